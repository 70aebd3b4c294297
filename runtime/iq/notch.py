"""A narrow notch filter for a spur or for the radio's DC spike.

A spur is A(t) exp(2 pi j f t), where its amplitude A on each antenna changes slowly. A is measured in tapered windows,
and is interpolated between them. A fold is linear, so the spur's share can then be taken from its
sums, and the samples themselves are never rewritten.
"""

import math
from collections.abc import Callable

import numpy as np

from runtime.captures.iq_samples import Block
from runtime.common.arrays import Array
from runtime.iq.folding import Fold, mixing_fold, oscillator
from runtime.scene.response import phasor

#: The window's taper is a staircase of about this many steps, which makes it a fold.
_TAPER_STEPS = 250
#: Windows overlap by half, but start at least this far apart.
_LEAST_HOP_S = 3e-3
#: A window lasts this many cycles of the beat between the spur and the source, so that the source does not leak in.
_BEATS = 64
#: With fewer beats than this in the longest window, the spur cannot be told from the source, and is left in.
_FEWEST_BEATS = 3
#: The shortest window: this long, or this many samples if that is less.
_SHORTEST_S = 0.01
_SHORTEST_SAMPLES = 1 << 16
#: The longest window, in the same way.
_LONGEST_S = 0.1
_LONGEST_SAMPLES = 1 << 18
#: Where samples are cleaned one by one, the amplitude is taken as steady over this many.
_STEADY_SAMPLES = 64
#: A window counts only if this share of its samples were heard.
_LEAST_HEARD = 0.9

#: Gives the blocks that hold the samples from one number up to another.
BlocksBetween = Callable[[int, int], list[Block]]


def _longest_window(rate_hz: float) -> int:
    """In samples."""
    return int(min(_LONGEST_S * rate_hz, _LONGEST_SAMPLES))


def can_notch(distance_hz: float, rate_hz: float) -> bool:
    """Whether a line that is this far from the source can be taken out without harm to it."""
    return distance_hz * _longest_window(rate_hz) / rate_hz >= _FEWEST_BEATS


class Notch:
    """`distance_hz` is how far the spur is from the nearest line of the source."""

    def __init__(self, frequency_hz: float, distance_hz: float, rate_hz: float, antennas: int) -> None:
        self._cycles_a_sample = frequency_hz / rate_hz
        shortest = min(_SHORTEST_S * rate_hz, _SHORTEST_SAMPLES)
        samples = np.clip(_BEATS * rate_hz / distance_hz, shortest, _longest_window(rate_hz))
        step = math.ceil(samples / _TAPER_STEPS)
        taper = np.hanning(math.ceil(samples / step) + 2)[1:-1] ** 2  # squared, its side lobes fall far faster
        self._window = mixing_fold(self._cycles_a_sample, taper / (taper.sum() * step), step, antennas)
        self._hop = math.ceil(max(self._window.span / 2, _LEAST_HOP_S * rate_hz))
        #: It needs the samples that are this far before those that it cleans.
        self.reach = 2 * self._hop + self._window.span

    def _amplitudes(self, blocks_between: BlocksBetween, at: Array) -> Array:
        """A at each of some rising sample numbers: (count, antennas). It is 0 if no window near them was heard."""
        span = self._window.span
        first, last = (at[[0, -1]] - span // 2) // self._hop
        # There is one more before them, since at the end of a recording the later ones are not heard.
        starts = self._hop * np.arange(first - 1, last + 2)
        sums, heard = self._window(blocks_between(starts[0], starts[-1] + span), starts)
        counted = heard >= _LEAST_HEARD
        if not counted.any():
            return np.zeros((len(at), self._window.antennas), np.complex64)
        amplitudes = sums[counted].sum(axis=2) * oscillator(-self._cycles_a_sample, starts[counted])[:, None]
        middles = starts[counted] + span / 2
        # In polar form, a small error in the frequency is only a straight line of phase.
        sizes = [np.interp(at, middles, each) for each in np.abs(amplitudes).T]
        phases = [np.interp(at, middles, each) for each in np.unwrap(np.angle(amplitudes).T)]
        return (np.array(sizes, np.float32) * phasor(np.array(phases))).T

    def samples(self, blocks_between: BlocksBetween, start: int, count: int) -> Array:
        """The spur by itself: (count, antennas)."""
        starts = np.arange(start, start + count, _STEADY_SAMPLES)
        unmixed = Fold(np.ones(1), np.ones(_STEADY_SAMPLES, np.complex64), self._window.antennas)
        rows = self.folded(blocks_between, unmixed, starts)
        return rows.swapaxes(1, 2).reshape(-1, unmixed.antennas)[:count]

    def folded(self, blocks_between: BlocksBetween, fold: Fold, starts: Array) -> Array:
        """What the spur adds to the sums of a fold: (rows, antennas, length)."""
        length = len(fold.mixer)
        over_periods = fold.weights @ oscillator(self._cycles_a_sample, length * np.arange(len(fold.weights)))
        response = np.complex64(over_periods) * fold.mixer * oscillator(self._cycles_a_sample, np.arange(length))
        amplitudes = self._amplitudes(blocks_between, starts + fold.span // 2)
        at_starts = amplitudes * oscillator(self._cycles_a_sample, starts)[:, None]
        return at_starts[..., None] * response
