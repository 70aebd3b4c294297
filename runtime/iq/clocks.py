"""Following a source whose signal is known: its carrier and its sample clock, for as long as the recording runs."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.sources import Run
from runtime.errors import InputError
from runtime.estimators.lock import SymbolLock
from runtime.iq.recording import Recording
from runtime.iq.tones import Tones
from runtime.scene.response import phasor

#: The clocks are corrected once in so many estimates, or seconds if that is longer. That is many bits of any tag.
_BLOCK_ESTIMATES, _BLOCK_S = 128, 8e-3
#: The source is there if this share of a block's power is its mean, over at least so many estimates.
_COHERENT_SHARE, _FEWEST_ESTIMATES = 0.3, 8
#: An error beyond these, in radians and in resolution cells, is a jump, and is undone at once.
_JUMP_RAD, _JUMP_CELLS = 1.0, 0.3
#: The share of each block that goes into the static response.
_LEARNING = 0.25
_log = logging.getLogger("geoframe")


class SourceNotFoundError(InputError):
    """The recording does not hold the source here."""


@dataclass
class Clocks:
    """What the source sends at `time_s` arrives `late_s` later by the receiver's clock, and turned by `phase`."""

    time_s: float
    offset_hz: float
    late_s: float = 0.0
    phase: float = 0.0
    #: How fast `late_s` grows: the sample clock's error.
    drift: float = 0.0

    def at(self, times_s: Array | float) -> tuple[Array, Array]:
        """The phase, and the lateness."""
        since = np.asarray(times_s) - self.time_s
        return self.phase + 2 * math.pi * self.offset_hz * since, self.late_s + self.drift * since

    def turns(self, samples: Array, rate_hz: float) -> Array:
        """What undoes the carrier's offset, so many samples into a window."""
        return np.exp(-2j * math.pi * self.offset_hz / (rate_hz * (1 + self.drift)) * samples).astype(np.complex64)

    def undoing(self, times_s: Array, starts: Array, rate_hz: float, tones_hz: Array) -> Array:
        """For windows that start at these samples, and stand for these times: (windows, tones)."""
        phases, lateness = self.at(times_s)
        beyond_s = starts / rate_hz - times_s - lateness
        turns = phases[:, None] + 2 * math.pi * beyond_s[:, None] * (tones_hz + self.offset_hz)
        return phasor(-(turns % (2 * math.pi)))


class KnownSource(Protocol):
    tones: Tones
    #: The time from one estimate to the next, at the most that it can give.
    period_s: float
    #: None until it has been found, and while it is lost.
    clocks: Clocks | None

    def find(self, sample: int) -> None:
        """Sets the clocks, from the samples that follow this one. Raises `SourceNotFoundError`."""

    def measure(self, clocks: Clocks, first: int, count: int, step: int) -> tuple[Array, Array]:
        """Estimates (count, antennas, pilots) of `step` periods each, from number `first`; and which were heard."""


class ClockLoop:
    """It corrects a block by one straight line of phase and of delay, which starts where the last one ended."""

    def __init__(self, tones: Tones) -> None:
        self._tones, self._lock = tones, SymbolLock(tones.scene(1))
        self._static: Array | None = None

    def __call__(self, clocks: Clocks, estimates: Array, heard: Array, first_s: float, interval_s: float) -> bool:
        """Corrects the estimates and the clocks. Returns whether the source is there."""
        lock, count, steps = self._lock, len(estimates), np.arange(len(estimates))
        is_first, static = self._static is None, self._static
        if static is None:
            undone = lock.undoing(*np.outer(lock.drift(estimates, count // 2), steps))
            static = (estimates * undone[:, None])[heard].mean(axis=0)
        products = np.einsum("nmk,mk->nk", estimates, static.conj() / max(row_energies(static).sum(), 1e-30))
        phase_rate, delay_rate = lock.drift(products[:, None], count // 2)
        products *= lock.undoing(phase_rate * steps, delay_rate * steps)
        delay = float(lock.delays(products.sum(axis=0)[None, None])[0])
        gains = (products @ lock.advance(np.array(delay)))[heard]
        if not abs(gains.mean()) ** 2 > _COHERENT_SHARE * np.mean(np.abs(gains) ** 2):
            return False
        start = np.array([np.angle(gains.mean()), delay])
        end = start + count * np.array([phase_rate, delay_rate])
        jumped = is_first or abs(start[0]) > _JUMP_RAD or abs(delay) * self._tones.span > _JUMP_CELLS
        phases, delays = np.linspace(start * jumped, end, count, endpoint=False).T
        estimates *= lock.undoing(phases, delays)[:, None]
        self._static = static + (1 if is_first else _LEARNING) * (estimates[heard].mean(axis=0) - static)

        # The lock's delays turn about the middle of the pilots, and the clocks' about the carrier.
        late_s, drift = end[1] / self._tones.step_hz, delay_rate / self._tones.step_hz / interval_s
        middle_hz, end_s = float(self._tones.frequencies_hz.mean()), first_s + count * interval_s
        phase, lateness = clocks.at(end_s)
        clocks.time_s, clocks.late_s, clocks.drift = end_s, float(lateness + late_s), clocks.drift + drift
        clocks.phase = float(phase + end[0] + 2 * math.pi * middle_hz * late_s) % (2 * math.pi)
        clocks.offset_hz += phase_rate / (2 * math.pi * interval_s) + middle_hz * drift
        return True


def follow(source: KnownSource, recording: Recording, step: int) -> Iterator[Run]:
    """The estimates that were heard. Where the source is lost, it is looked for again."""
    loop, interval_s, number = ClockLoop(source.tones), step * source.period_s, 0
    count, late_s = max(_BLOCK_ESTIMATES, math.ceil(_BLOCK_S / interval_s)), 0.0
    while (
        sample := recording.next_heard(int((number * interval_s + late_s - source.period_s) * recording.rate_hz))
    ) is not None:
        number = max(number, int((sample / recording.rate_hz - late_s) / interval_s))
        if not source.clocks:
            with suppress(SourceNotFoundError):
                source.find(sample)
                _log.info("found the source again at %.3f s", sample / recording.rate_hz)
        if clocks := source.clocks:
            estimates, heard = source.measure(clocks, number, count, step)
            first_s = number * interval_s + (interval_s - source.period_s) / 2
            if heard.sum() < _FEWEST_ESTIMATES or loop(clocks, estimates, heard, first_s, interval_s):
                numbers = number + np.flatnonzero(heard)
                yield Run(estimates[heard], number, (numbers + 0.5) * interval_s, numbers)
            else:
                _log.warning("lost the source at %.3f s", sample / recording.rate_hz)
                source.clocks = None
            late_s = float(clocks.at(first_s)[1])
        number += count
