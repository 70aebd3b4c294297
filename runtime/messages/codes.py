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

    def __call__(self, edges: Array) -> Soft: ...

    def waveform(self, bits: Array, edges: Array) -> Array:
        """The tag's state in each sample, about its middle, if it sent these bits. It is 0 outside the message."""


class Integral:
    """A sequence's sum between any two times."""

    def __init__(self, samples: Array) -> None:
        self._sums = np.concatenate([[0], np.cumsum(samples)])
        self._times = np.arange(len(self._sums), dtype=float)

    def __call__(self, times: Array) -> Array:
        """Between each of (..., count) and the next."""
        sums = np.interp(times, self._times, self._sums)
        return sums[..., 1:] - sums[..., :-1]


def half_bit_states(coding: str, bits: Array) -> Array:
    """1 for high and -1 for low, in each half of each bit: (2 bits,)."""
    signs = 2.0 * bits - 1
    if coding == "fm0":
        return -np.cumprod(np.column_stack([-np.ones(len(bits)), signs]).ravel())
    return np.column_stack([signs, signs if coding == "nrz" else -signs]).ravel()


def halved(edges: Array) -> Array:
    """With the middle of each bit between its edges."""
    halves = np.empty((*edges.shape[:-1], 2 * edges.shape[-1] - 1))
    halves[..., ::2], halves[..., 1::2] = edges, (edges[..., 1:] + edges[..., :-1]) / 2
    return halves


def sampled(states: Array, changes: Array, count: int) -> Array:
    """The mean over each of `count` samples of `states`, which hold between `changes` and are 0 outside them."""
    return np.diff(
        np.interp(np.arange(count + 1), changes, np.concatenate([[0], np.cumsum(states * np.diff(changes))]))
    )


class LineDemodulator:
    """`samples` are real, and 0 midway between the tag's states."""

    def __init__(self, coding: str, samples: Array) -> None:
        self._coding, self._count, self._integral = coding, len(samples), Integral(samples)
        self.self_clocking = coding != "nrz"

    def __call__(self, edges: Array) -> Soft:
        halves = self._integral(halved(edges))
        first, second = halves[..., ::2], halves[..., 1::2]
        if self._coding != "fm0":
            values = first + second if self._coding == "nrz" else first - second
            return Soft(values, np.abs(values))
        # The state always changes at an edge, so the halves on its two sides decide together which way it went.
        falls = np.concatenate([-first[..., :1], second[..., :-1] - first[..., 1:], second[..., -1:]], axis=-1)
        before, after = np.abs(falls[..., :-1]), np.abs(falls[..., 1:])
        return Soft(-np.sign(falls[..., :-1] * falls[..., 1:]) * np.minimum(before, after), (before + after) / 2)

    def waveform(self, bits: Array, edges: Array) -> Array:
        return sampled(half_bit_states(self._coding, bits), halved(edges), self._count)


class ToneDemodulator:
    """Noncoherent FSK, since the tones need not be in step with the bits. `tones` are in cycles a sample."""

    self_clocking = False

    def __init__(self, tones: Array, samples: Array) -> None:
        self._carriers = np.exp(2j * math.pi * np.outer(tones, np.arange(len(samples))))
        self._integrals = [Integral(samples * carrier.conj()) for carrier in self._carriers]

    def __call__(self, edges: Array) -> Soft:
        zero, one = (np.abs(integral(edges)) for integral in self._integrals)
        return Soft(one - zero, np.abs(one - zero))

    def waveform(self, bits: Array, edges: Array) -> Array:
        """Each bit's fundamental, at the phase that it was measured with."""
        times = np.arange(self._carriers.shape[1])
        phases = np.choose(bits, [integral(edges) for integral in self._integrals])
        which = np.searchsorted(edges, times + 0.5) - 1
        within, which = (which >= 0) & (which < len(bits)), which.clip(0, len(bits) - 1)
        return within * 4 / math.pi * (np.exp(1j * np.angle(phases))[which] * self._carriers[bits[which], times]).real
