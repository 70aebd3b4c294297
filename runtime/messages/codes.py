"""Line codes: from bits to a tag's two states, and back by integrate-and-dump.

Time is in samples, and sample n covers n to n + 1. `edges` (..., bits + 1) are the times at which bits begin and end.
They need not be whole numbers, and their leading axes hold several trial timings at once.
"""

from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array

#: The median size of the difference between two samples of Gaussian noise whose variance is 1.
_MEDIAN_CHANGE = 0.954


class Soft(NamedTuple):
    """Soft decisions."""

    #: (..., bits) positive for a 1, and negative for a 0.
    values: Array
    #: (..., bits) how strongly each bit shows at this timing, whichever it is. It is near 0 where the code is broken.
    strength: Array


class Demodulator(Protocol):
    """It holds the real samples of one stretch of time, and reads bits from them at any timing."""

    #: Whether a run of equal bits shows their timing.
    self_clocking: bool

    def __call__(self, edges: Array, first: int = 0) -> Soft:
        """`first` is the number of the first of these bits in their message."""

    def agreement(self, bits: Array, edges: Array) -> Array:
        """For each symbol of a message's first bits, which are known: its soft value, negative if it is wrong."""

    def noise(self, edges: Array) -> float:
        """The variance that white noise gives to the strength of one of these bits."""

    def waveform(self, bits: Array, edges: Array) -> Array:
        """The tag's state in each sample, from -1 to 1, if it sent these bits. It is 0 outside the message."""


@cache
def _subcarrier(cycles: int) -> Array:
    return np.resize([1.0, -1.0], 2 * cycles) if cycles else np.ones(2)


class LineCode(NamedTuple):
    """A bit is two halves, each high or low, times a square wave of `cycles`. FSK's bits have NRZ's halves.

    A chip is half a cycle of that subcarrier, or with no subcarrier half a bit.
    """

    coding: str
    cycles: int = 0
    #: The bits of a message that are FM0's violations.
    violations: tuple[int, ...] = ()

    @property
    def subcarrier(self) -> Array:
        """The square wave's sign in each chip of a bit."""
        return _subcarrier(self.cycles)

    @property
    def is_plain(self) -> bool:
        """Whether a whole bit is one state, so that a run of equal bits looks like a tag at rest."""
        return self.coding in ("nrz", "fsk") and not self.cycles

    @property
    def state_bits(self) -> float:
        """The length of the shortest state, in bits."""
        return 1.0 if self.is_plain else 1 / len(self.subcarrier)

    def boundaries(self, first: int, count: int) -> Array:
        """What FM0 multiplies the state by at the start of each of some bits: -1, or 1 for a violation."""
        changes = np.full(count, -1.0)
        for violation in self.violations:
            if first <= violation < first + count:
                changes[violation - first] = 1
        return changes

    def halves(self, bits: Array) -> Array:
        """(bits, 2) 1 for high and -1 for low. FM0 and Miller are differential, and are taken to start high."""
        signs = 2.0 * bits - 1
        if self.coding == "fm0":
            at_start = self.boundaries(0, len(bits))
            in_middle = signs
        elif self.coding == "miller":
            previous = np.concatenate([[1], signs[:-1]])
            at_start = np.where((signs < 0) & (previous < 0), -1.0, 1.0)
            in_middle = -signs
        else:
            return np.column_stack([signs, -signs if self.coding == "manchester" else signs])
        levels = np.cumprod(np.column_stack([at_start, in_middle]))
        return levels.reshape(-1, 2) * levels[0]

    def states(self, bits: Array) -> Array:
        """1 for high and -1 for low, in each chip of a message's first bits."""
        chips_a_half = len(self.subcarrier) // 2
        return (self.halves(bits).repeat(chips_a_half, axis=1) * self.subcarrier).ravel()

    def chip_edges(self, edges: Array) -> Array:
        """(..., chips + 1) from the edges of the bits."""
        chips = len(self.subcarrier)
        starts = edges[..., :-1, None]
        inner = starts + (edges[..., 1:, None] - starts) * (np.arange(chips) / chips)
        return np.concatenate([inner.reshape(*edges.shape[:-1], -1), edges[..., -1:]], axis=-1)


class Integral:
    """A sequence's sum between any two times."""

    def __init__(self, samples: Array) -> None:
        self._sums = np.concatenate([[0], np.cumsum(samples)])
        self._times = np.arange(len(self._sums), dtype=float)

    def __call__(self, times: Array) -> Array:
        """The sums between each of some times (..., count) and the next."""
        sums = np.interp(times, self._times, self._sums)
        return sums[..., 1:] - sums[..., :-1]


def sampled(states: Array, changes: Array, count: int) -> Array:
    """The mean over each of `count` samples of `states`, which hold between `changes` and are 0 outside them."""
    areas = np.concatenate([[0], np.cumsum(states * (changes[1:] - changes[:-1]))])
    areas = np.interp(np.arange(count + 1), changes, areas)
    return areas[1:] - areas[:-1]


def noise_in_a_bit(samples: Array, edges: Array) -> float:
    """The variance that white noise gives to the sum of real samples over one of these bits.

    It is measured by the median change from one sample to the next, which the tag's own edges hardly touch.
    """
    changes = np.abs(np.diff(samples[max(int(edges[0]), 0) : max(int(edges[-1]), 0)]))
    changes = changes[changes > 0]  # erased samples have no noise
    if not len(changes):
        return 0.0
    median = np.partition(changes, len(changes) // 2)[len(changes) // 2]
    return float((median / _MEDIAN_CHANGE) ** 2 * (edges[1] - edges[0]))


def _fm0(early: Array, late: Array, boundaries: Array) -> Soft:
    """The change at a boundary is known, so the two halves beside it measure one level together.

    A bit is then decided from the levels at its two boundaries, and is as sure as the weaker of them.
    """
    before_start = boundaries * early  # what each bit's first half says of the level just before it
    inner = late[..., :-1] + before_start[..., 1:]
    levels = np.concatenate([before_start[..., :1], inner, late[..., -1:]], axis=-1)
    signs = np.sign(boundaries * levels[..., :-1] * levels[..., 1:])
    at_start = np.abs(levels[..., :-1])
    at_end = np.abs(levels[..., 1:])
    return Soft(signs * np.minimum(at_start, at_end), (at_start + at_end) / 2)


def _miller(early: Array, late: Array) -> Soft:
    """A bit is 1 if its halves differ. A boundary that breaks the code takes from the strength of the bit after it."""
    early_size = np.abs(early)
    late_size = np.abs(late)
    values = -np.sign(early * late) * np.minimum(early_size, late_size)
    changes = late[..., :-1] * early[..., 1:] < 0
    should_change = (values[..., :-1] < 0) & (values[..., 1:] < 0)
    strength = early_size + late_size
    strength[..., 1:] -= 2 * (changes != should_change) * np.minimum(late_size[..., :-1], early_size[..., 1:])
    return Soft(values, np.abs(strength))


class LineDemodulator:
    """A `Demodulator` of a line code. `samples` are real, and 0 midway between the tag's states."""

    def __init__(self, code: LineCode, samples: Array) -> None:
        self.self_clocking = not code.is_plain
        self._code = code
        self._samples = samples
        self._integral = Integral(samples)
        #: (chips, 2) takes a bit's chips to its halves, and takes the subcarrier off.
        self._despread = code.subcarrier[:, None] * np.eye(2).repeat(len(code.subcarrier) // 2, axis=0)

    def _halves(self, edges: Array) -> Array:
        """(..., bits, 2) the sum over each half of each bit."""
        chips = self._integral(self._code.chip_edges(edges))
        return chips.reshape(*edges.shape[:-1], -1, len(self._despread)) @ self._despread

    def __call__(self, edges: Array, first: int = 0) -> Soft:
        code = self._code
        halves = self._halves(edges)
        early, late = halves[..., 0], halves[..., 1]
        if code.coding == "fm0":
            return _fm0(early, late, code.boundaries(first, early.shape[-1]))
        if code.coding == "miller":
            return _miller(early, late)
        values = early - late if code.coding == "manchester" else early + late
        return Soft(values, np.abs(values))

    def agreement(self, bits: Array, edges: Array) -> Array:
        """A differential code's symbols are half bits, so that its boundaries and its violations are checked too."""
        products = self._halves(edges) * self._code.halves(bits)
        return products.ravel() if self._code.coding in ("fm0", "miller") else products.sum(axis=1)

    def noise(self, edges: Array) -> float:
        return noise_in_a_bit(self._samples, edges)

    def waveform(self, bits: Array, edges: Array) -> Array:
        return sampled(self._code.states(bits), self._code.chip_edges(edges), len(self._samples))
