"""A narrow notch filter for a spur or for the radio's DC spike.

A spur is A(t) exp(2 pi j f t), where its amplitude A on each antenna changes slowly. A is measured in tapered windows
that overlap by half, and is interpolated between them. A fold is linear, so the spur's share can then be taken from its
sums, and the samples themselves are never rewritten.
"""

from collections.abc import Callable

import numpy as np

from runtime.captures.iq_samples import Block
from runtime.common.arrays import Array
from runtime.iq.folding import Fold, mixing_fold, oscillator

#: The window's taper steps once in this many samples, which makes it a fold.
_TAPER_STEP = 32
#: A window lasts this many cycles of the beat between the spur and the source, so that the source does not leak into it.
_BEATS = 64
#: With fewer beats than this in the longest window, the spur cannot be told from the source, and is left in.
_FEWEST_BEATS = 3
#: The shortest window: this long, or this many samples if that is less.
_SHORTEST_S = 0.01
_SHORTEST_SAMPLES = 1 << 16
#: The longest window, in the same way.
_LONGEST_S = 0.1
_LONGEST_SAMPLES = 1 << 18
#: A window counts only if this share of its samples were heard.
_LEAST_HEARD = 0.9

#: Gives the blocks that hold the samples from one number up to another.
BlocksBetween = Callable[[int, int], list[Block]]


def longest_window(rate_hz: float) -> int:
    """In samples."""
    return int(min(_LONGEST_S * rate_hz, _LONGEST_SAMPLES))


def can_notch(distance_hz: float, rate_hz: float) -> bool:
    """Whether a line that is this far from the source can be taken out without harm to it."""
    return distance_hz * longest_window(rate_hz) / rate_hz >= _FEWEST_BEATS


class Notch:
    """`distance_hz` is how far the spur is from the nearest line of the source."""

    def __init__(self, frequency_hz: float, distance_hz: float, rate_hz: float, antennas: int) -> None:
        self._cycles_a_sample = frequency_hz / rate_hz
        shortest = min(_SHORTEST_S * rate_hz, _SHORTEST_SAMPLES)
        samples = np.clip(_BEATS * rate_hz / distance_hz, shortest, longest_window(rate_hz))
        steps = max(int(samples) // _TAPER_STEP, 1)
        taper = np.hanning(steps + 2)[1:-1] ** 2  # squared, its side lobes fall far faster
        self._window = mixing_fold(self._cycles_a_sample, taper / (taper.sum() * _TAPER_STEP), _TAPER_STEP, antennas)

    def _amplitudes(self, blocks_between: BlocksBetween, at: Array) -> Array:
        """A at each of some rising sample numbers: (count, antennas). It is 0 if no window near them was heard."""
        span = self._window.span
        starts = np.arange(at[0] - span, at[-1] + span // 2, span // 2) // (span // 2) * (span // 2)
        sums, heard = self._window(blocks_between(starts[0], starts[-1] + span), starts)
        counted = heard >= _LEAST_HEARD
        if not counted.any():
            return np.zeros((len(at), self._window.antennas), np.complex64)
        amplitudes = sums[counted].sum(axis=2) * oscillator(-self._cycles_a_sample, starts[counted])[:, None]
        middles = starts[counted] + span / 2
        return np.stack([np.interp(at, middles, each) for each in amplitudes.T], axis=1).astype(np.complex64)

    def samples(self, blocks_between: BlocksBetween, start: int, count: int) -> Array:
        """The spur by itself: (count, antennas)."""
        numbers = start + np.arange(count)
        return self._amplitudes(blocks_between, numbers) * oscillator(self._cycles_a_sample, numbers)[:, None]

    def folded(self, blocks_between: BlocksBetween, fold: Fold, starts: Array) -> Array:
        """What the spur adds to the sums of a fold: (rows, antennas, length)."""
        length = len(fold.mixer)
        over_periods = fold.weights @ oscillator(self._cycles_a_sample, length * np.arange(len(fold.weights)))
        response = np.complex64(over_periods) * fold.mixer * oscillator(self._cycles_a_sample, np.arange(length))
        amplitudes = self._amplitudes(blocks_between, starts + fold.span // 2)
        at_starts = amplitudes * oscillator(self._cycles_a_sample, starts)[:, None]
        return at_starts[..., None] * response
