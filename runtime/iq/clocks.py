"""The source's carrier and sample clock, as the receiver's own clock sees them."""

import math
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.drift import Rates
from runtime.iq.tones import Tones
from runtime.scene.response import phasor


@dataclass
class Clocks:
    """A straight line of phase and one of timing, both through the moment `time_s` of the source's own clock."""

    time_s: float
    #: The carrier frequency offset (CFO).
    offset_hz: float
    #: What the source sends at `time_s` arrives this much later, by the receiver's clock.
    late_s: float = 0.0
    #: The carrier's phase as it arrives, in radians.
    phase: float = 0.0
    #: How fast `late_s` grows: the sampling frequency offset (SFO).
    drift: float = 0.0

    def arrival_s(self, sent_s: Array | float) -> Array:
        """When what the source sends at these times arrives."""
        return sent_s + self.late_s + self.drift * (np.asarray(sent_s) - self.time_s)

    def sent_s(self, arrival_s: float) -> float:
        """The inverse of `arrival_s`."""
        return self.time_s + (arrival_s - self.time_s - self.late_s) / (1 + self.drift)

    def _carrier_phase(self, arrival_s: Array) -> Array:
        return self.phase + 2 * math.pi * self.offset_hz * (arrival_s - self.time_s - self.late_s)

    def undoing(self, opened_s: Array, due_s: Array, tones_hz: Array) -> Array:
        """The phasors (windows, tones) that undo the carrier's phase and the timing in the spectra of some windows.

        A window opens on a whole sample, at `opened_s`, while its symbol arrives at `due_s`.
        """
        carrier = self._carrier_phase(opened_s) % (2 * math.pi)
        timing = 2 * math.pi * (opened_s - due_s)
        return phasor(-carrier.astype(np.float32)[:, None] - np.outer(timing.astype(np.float32), tones_hz.astype("f4")))

    def correct(self, time_s: float, phase: float, delay: float, rates: Rates, tones: Tones, interval_s: float) -> None:
        """Take up the phase and normalised delay that the estimate of this time showed, and their rates of change.

        Estimates are `interval_s` apart.
        """
        late_s = delay / tones.step_hz
        drift = rates.delay / tones.step_hz / interval_s
        # A fitted delay turns the pilots about their middle, and the clocks' timing turns them about the carrier.
        middle_hz = float(tones.frequencies_hz.mean())
        phase += 2 * math.pi * middle_hz * late_s
        offset_hz = rates.phase / (2 * math.pi * interval_s) + middle_hz * drift

        arrival_s = self.arrival_s(time_s) + late_s
        self.phase = float(self._carrier_phase(arrival_s) + phase) % (2 * math.pi)
        self.time_s = time_s
        self.late_s = float(arrival_s) - time_s
        self.offset_hz += offset_hz
        self.drift += drift
