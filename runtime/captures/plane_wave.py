"""Fit the strongest plane wave in a frame, as a measure of whether the frame was read rightly.

The model is X[n, m, k] = s[n] a[m] d[k] + noise, for symbol n, antenna m and pilot k. The steering vectors a and d each
have a constant phase step, for an angle and for a delay, and the waveform s is free. The steps are found at the peak of
the conventional (Bartlett) beamformer's energy, summed over the symbols.

Each frame is first scaled to a mean power of 1, so every energy here is in units of that mean power.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import energy_threshold
from runtime.scene import Scene
from runtime.scene.response import phasor

#: The floor of a divisor that may be zero, within float32's range.
TINY = 1e-30
#: The same, for a divisor in double precision.
_TINY_DOUBLE = 1e-300
#: The coarse search has this many beams to a resolution cell, in angle and in delay.
_OVERSAMPLING = 2
#: The beams of each finer search are this many times as close as those of the coarse one.
_ZOOMS = (4, 16, 64)
#: A finer search tries this many beams on each side of the best so far.
_BEAMS_EACH_SIDE = 2
#: A wave is clear if it passes the threshold for this many times as many beams as the coarse search has.
_FALSE_ALARM_MARGIN = 1000
#: The floor of the noise power, which is 50 dB below the frame's mean power.
_LEAST_NOISE = 1e-5
#: A wave is alone only if what it leaves of the channel is within this many standard deviations of the noise's share,
_ALONE_DEVIATIONS = 4
#: plus this share of its own energy.
_ALONE_SHARE = 0.02
#: A frame is of rank one if its second eigenvalue is below this many times the largest that noise gives,
_RANK_ONE_MARGIN = 1.15
#: plus this share of the channel's energy.
_RANK_ONE_SHARE = 0.003


class Wave(NamedTuple):
    """The strongest plane wave in a frame.

    Its channel is the frame's correlation with its waveform, at each antenna and pilot. That holds the wave, and every
    other path that has the same waveform.
    """

    #: (symbols,) complex: the waveform s, which is the best beam's output, scaled so that its noise has unit power.
    matched: Array
    #: That beam's energy, less what noise alone gives to a beam.
    energy: float
    #: Whether it stands clear of the noise.
    clear: bool
    #: Whether the frame holds nothing else but noise.
    alone: bool
    #: The noise power in one sample, which counts all that does not have the wave's waveform.
    noise: float
    #: The share of the channel's energy that neither the wave nor noise explains, from 0 to 1.
    unexplained: float


def _at_unit_power(frame: Array) -> Array:
    """The frame as complex64 with a mean power of 1, and with zeros in place of NaN and infinity."""
    with np.errstate(all="ignore"):
        frame = np.nan_to_num(frame.astype(complex), nan=0, posinf=0, neginf=0)
        frame = frame / max(np.abs(frame).max(), _TINY_DOUBLE)  # so that its squares cannot overflow
    rms = math.sqrt(np.vdot(frame, frame).real / frame.size)
    return (frame / max(rms, TINY)).astype(np.complex64)


def _is_rank_one(frame: Array, channel_energy: float, noise: float) -> bool:
    """Whether the frame, as a matrix of symbols by entries, holds no second waveform that stands above the noise."""
    matrix = frame.reshape(len(frame), -1)
    symbols, entries = matrix.shape
    second_eigenvalue = np.linalg.eigvalsh(matrix @ matrix.conj().T)[-2]
    # The upper edge of the Marchenko-Pastur distribution: about the largest eigenvalue of noise of unit power.
    noise_edge = (math.sqrt(symbols) + math.sqrt(entries)) ** 2
    return bool(second_eigenvalue < _RANK_ONE_MARGIN * noise * noise_edge + _RANK_ONE_SHARE * channel_energy)


class _Axis:
    """The antennas or the pilots. A beam along it is named by its phase step, in turns from one index to the next."""

    def __init__(self, indices: Array, cells: int) -> None:
        """`indices` are the elements' places on an even grid, and `cells` is the number of resolution cells."""
        self._indices = indices
        self._coarse_beams = _OVERSAMPLING * cells
        self.coarse_steps = np.arange(self._coarse_beams) / self._coarse_beams
        self.coarse_weights = self.weights(self.coarse_steps)

    def weights(self, steps: Array) -> Array:
        """The beamformer's weights (beams, elements) for these phase steps (beams,). Each row has unit norm."""
        return phasor(2 * math.pi * np.outer(steps, self._indices)) / math.sqrt(len(self._indices))

    def steps_around(self, step: float, zoom: int) -> Array:
        """A few phase steps that are centred on `step`, and `zoom` times as close as the coarse ones."""
        offsets = np.arange(-_BEAMS_EACH_SIDE, _BEAMS_EACH_SIDE + 1)
        return step + offsets / (zoom * self._coarse_beams)


def _best_beam(frame: Array, angle_weights: Array, delay_weights: Array) -> tuple[int, int, Array]:
    """The beam with the most energy: its row in each set of weights, and its output (symbols,)."""
    outputs = angle_weights @ (frame @ delay_weights.T)  # (symbols, angles, delays)
    energies = np.sum(outputs.real**2 + outputs.imag**2, axis=0)
    angle, delay = np.unravel_index(energies.argmax(), energies.shape)
    return int(angle), int(delay), outputs[:, angle, delay]


class PlaneWaveFit:
    """Fits a plane wave to frames of one scene. Calling it gives a frame's `Wave`."""

    def __init__(self, scene: Scene) -> None:
        self._antennas = _Axis(np.arange(scene.antennas), scene.antennas)
        self._pilots = _Axis(scene.pilot_offsets, scene.pilot_span)
        beams = len(self._antennas.coarse_steps) * len(self._pilots.coarse_steps)
        self._threshold = energy_threshold(scene.symbols, _FALSE_ALARM_MARGIN * beams)

    def _waveform(self, frame: Array) -> Array:
        """The output (symbols,) of the strongest beam, by a coarse search and then ever finer ones around its peak."""
        angle_steps = self._antennas.coarse_steps
        delay_steps = self._pilots.coarse_steps
        angle, delay, output = _best_beam(frame, self._antennas.coarse_weights, self._pilots.coarse_weights)
        for zoom in _ZOOMS:
            angle_steps = self._antennas.steps_around(angle_steps[angle], zoom)
            delay_steps = self._pilots.steps_around(delay_steps[delay], zoom)
            angle_weights = self._antennas.weights(angle_steps)
            delay_weights = self._pilots.weights(delay_steps)
            angle, delay, output = _best_beam(frame, angle_weights, delay_weights)
        return output.astype(complex)

    def __call__(self, frame: Array) -> Wave:
        """Fit a frame (symbols, antennas, pilots), which may be of any scale and need not be finite."""
        frame = _at_unit_power(frame)
        symbols = len(frame)
        entries = frame[0].size
        waveform = self._waveform(frame)
        beam_energy = float(np.vdot(waveform, waveform).real)

        # Project the frame on the waveform. The rest is taken as noise, with symbols - 1 degrees of freedom an entry.
        channel = waveform.conj() @ frame.reshape(symbols, -1) / math.sqrt(max(beam_energy, TINY))  # (entries,)
        channel_energy = float(np.vdot(channel, channel).real)
        frame_energy = frame.size
        noise = max((frame_energy - channel_energy) / (entries * max(symbols - 1, 1)), _LEAST_NOISE)

        unexplained_energy = channel_energy - beam_energy - noise * entries
        tolerance = _ALONE_DEVIATIONS * noise * math.sqrt(entries) + _ALONE_SHARE * beam_energy
        alone = unexplained_energy < tolerance and _is_rank_one(frame, channel_energy, noise)
        return Wave(
            matched=waveform / math.sqrt(noise),
            energy=beam_energy - symbols * noise,
            clear=beam_energy > self._threshold * noise,
            alone=alone,
            noise=noise,
            unexplained=max(unexplained_energy, 0) / max(channel_energy, TINY),
        )
