"""Line codes and FSK: from a tag's state in each sample to its bits, and back.

Time is in samples, and sample n covers n to n + 1. `edges` (..., bits + 1) are the times at which bits begin and end.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array


class Soft(NamedTuple):
    #: Positive for a 1: (..., bits).
    values: Array
    #: How strongly each bit shows at this timing, whatever it is.
    strength: Array


class Demodulator(Protocol):
    #: Whether a run of equal bits shows their timing.
    self_clocking: bool

    def __call__(self, edges: Array, first: int = 0) -> Soft:
        """`first` is the number of the first of these bits in their message."""

    def waveform(self, bits: Array, edges: Array) -> Array:
        """The tag's state in each sample, about its middle, if it sent these bits. It is 0 outside the message."""


class LineCode(NamedTuple):
    """A bit is two halves, each high or low, times a square wave of `cycles`. FSK's bits have NRZ's halves."""

    coding: str
    cycles: int = 0
    #: The bits of a message that are FM0's violations.
    violations: tuple[int, ...] = ()

    @property
    def subcarrier(self) -> Array:
        """The square wave in each chip of a bit. A chip is half of its cycle, or with none half of the bit."""
        return np.resize([1.0, -1.0], 2 * self.cycles) if self.cycles else np.ones(2)

    @property
    def is_plain(self) -> bool:
        """Whether a whole bit is one state, so that a run of equal bits looks like a rest."""
        return self.coding in ("nrz", "fsk") and not self.cycles

    @property
    def state_bits(self) -> float:
        """The step of time on which its changes of state lie, in bits."""
        return 1.0 if self.is_plain else 1 / len(self.subcarrier)

    def boundaries(self, first: int, count: int) -> Array:
        """FM0's change at the start of each of some bits: -1, or 1 for a violation."""
        changes = np.full(count, -1.0)
        changes[[at - first for at in self.violations if 0 <= at - first < count]] = 1
        return changes

    def _halves(self, bits: Array) -> Array:
        signs = 2.0 * bits - 1
        if self.coding == "fm0":
            changes = self.boundaries(0, len(bits)), signs
        elif self.coding == "miller":
            changes = np.where((signs < 0) & (np.concatenate([[1], signs[:-1]]) < 0), -1.0, 1.0), -signs
        else:
            return np.column_stack([signs, -signs if self.coding == "manchester" else signs])
        levels = np.cumprod(np.column_stack(changes))
        return levels.reshape(-1, 2) * levels[0]

    def states(self, bits: Array) -> Array:
        """1 for high and -1 for low, in each chip of a message's first bits."""
        return (self._halves(bits).repeat(len(self.subcarrier) // 2, axis=1) * self.subcarrier).ravel()

    def chip_edges(self, edges: Array) -> Array:
        steps = np.arange(chips := len(self.subcarrier)) / chips
        starts = edges[..., :-1, None] + np.diff(edges)[..., None] * steps
        return np.concatenate([starts.reshape(*edges.shape[:-1], -1), edges[..., -1:]], axis=-1)


class Integral:
    """A sequence's sum between any two times."""

    def __init__(self, samples: Array) -> None:
        self._sums = np.concatenate([[0], np.cumsum(samples)])
        self._times = np.arange(len(self._sums), dtype=float)

    def __call__(self, times: Array) -> Array:
        """Between each of (..., count) and the next."""
        sums = np.interp(times, self._times, self._sums)
        return sums[..., 1:] - sums[..., :-1]


def sampled(states: Array, changes: Array, count: int) -> Array:
    """The mean over each of `count` samples of `states`, which hold between `changes` and are 0 outside them."""
    return np.diff(
        np.interp(np.arange(count + 1), changes, np.concatenate([[0], np.cumsum(states * np.diff(changes))]))
    )


def _fm0(first: Array, second: Array, boundaries: Array) -> Soft:
    """The change at a boundary is known, so the halves on its two sides decide together how a bit ends."""
    following = boundaries * first
    ends = np.concatenate([following[..., :1], second[..., :-1] + following[..., 1:], second[..., -1:]], axis=-1)
    before, after = np.abs(ends[..., :-1]), np.abs(ends[..., 1:])
    return Soft(np.sign(boundaries * ends[..., :-1] * ends[..., 1:]) * np.minimum(before, after), (before + after) / 2)


def _miller(first: Array, second: Array) -> Soft:
    """A bit is 1 if its halves differ. A boundary that breaks the code takes from the strength of the bit after it."""
    values, strength = (
        -np.sign(first * second) * np.minimum(np.abs(first), np.abs(second)),
        np.abs(first) + np.abs(second),
    )
    broken = (second[..., :-1] * first[..., 1:] < 0) != ((values[..., :-1] < 0) & (values[..., 1:] < 0))
    strength[..., 1:] -= 2 * broken * np.minimum(np.abs(second[..., :-1]), np.abs(first[..., 1:]))
    return Soft(values, np.abs(strength))


class LineDemodulator:
    """`samples` are real, and 0 midway between the tag's states."""

    def __init__(self, code: LineCode, samples: Array) -> None:
        self._code, self._count, self._integral = code, len(samples), Integral(samples)
        self.self_clocking = not code.is_plain
        #: From a bit's chips to its halves.
        self._despread = code.subcarrier[:, None] * np.eye(2).repeat(len(code.subcarrier) // 2, axis=0)

    def __call__(self, edges: Array, first: int = 0) -> Soft:
        code = self._code
        halves = (
            self._integral(code.chip_edges(edges)).reshape(*edges.shape[:-1], -1, len(self._despread)) @ self._despread
        )
        early, late = halves[..., 0], halves[..., 1]
        if code.coding == "fm0":
            return _fm0(early, late, code.boundaries(first, early.shape[-1]))
        if code.coding == "miller":
            return _miller(early, late)
        values = early + late if code.coding == "nrz" else early - late
        return Soft(values, np.abs(values))

    def waveform(self, bits: Array, edges: Array) -> Array:
        return sampled(self._code.states(bits), self._code.chip_edges(edges), self._count)


class ToneDemodulator:
    """Noncoherent FSK, since the tones need not be in step with the bits. `tones` are in cycles a sample."""

    self_clocking = False

    def __init__(self, tones: Array, samples: Array) -> None:
        self._carriers = np.exp(2j * math.pi * np.outer(tones, np.arange(len(samples))))
        self._integrals = [Integral(samples * carrier.conj()) for carrier in self._carriers]

    def __call__(self, edges: Array, first: int = 0) -> Soft:
        zero, one = (np.abs(integral(edges)) for integral in self._integrals)
        return Soft(one - zero, np.abs(one - zero))

    def waveform(self, bits: Array, edges: Array) -> Array:
        """Each bit's fundamental, at the phase that it was measured with."""
        times = np.arange(self._carriers.shape[1])
        phases = np.choose(bits, [integral(edges) for integral in self._integrals])
        which = np.searchsorted(edges, times + 0.5) - 1
        within, which = (which >= 0) & (which < len(bits)), which.clip(0, len(bits) - 1)
        return within * 4 / math.pi * (np.exp(1j * np.angle(phases))[which] * self._carriers[bits[which], times]).real
