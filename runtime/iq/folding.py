"""Decode, mix down and fold raw IQ: the one pass that every known source makes over a radio's samples.

To fold is to add up several periods of a signal, sample by sample. For a row that starts at sample s,

    sums[antenna, i] = mixer[i] * (sum over p of weights[p] * x[s + p * length + i, antenna]).

A tone is a period of one sample, so its fold is an integrate-and-dump filter. An LTE symbol is a single period.
`Fold` is the reference for `fold.c`, and runs where there is no compiler.
"""

import ctypes
import math
from collections.abc import Iterable
from functools import cache

import numpy as np

from runtime.captures.iq_samples import Block, to_complex
from runtime.common.arrays import Array
from runtime.native.declarations import declared
from runtime.native.library import choose_kernels
from runtime.native.structs import Packer, Threads, address
from runtime.scene.response import phasor

#: As the `PART_` numbers in fold.c.
_PART_TYPES = (np.dtype(np.int8), np.dtype(np.uint8), np.dtype(np.int16), np.dtype(np.float32))


def oscillator(cycles_a_sample: float, samples: Array) -> Array:
    """exp(2 pi j f n) as complex64. The phase is found in double precision, since n may be large."""
    cycles = cycles_a_sample * samples
    return phasor(2 * math.pi * (cycles - np.floor(cycles)))


class Fold:
    """`weights` has a value for each period, and `mixer` for each sample of a period."""

    def __init__(self, weights: Array, mixer: Array, antennas: int) -> None:
        self.weights = weights
        self.mixer = mixer
        self.antennas = antennas
        #: The samples of one row.
        self.span = len(weights) * len(mixer)

    def add(self, parts: Array, starts: Array, sums: Array) -> None:
        """Add one block's share to some rows of `sums`. `starts` count from the block's first sample."""
        at = starts[:, None] + np.arange(self.span)
        is_in_block = (at >= 0) & (at < len(parts))
        samples = to_complex(parts)[at.clip(0, len(parts) - 1)] * is_in_block[..., None]
        periods = samples.reshape(len(starts), len(self.weights), len(self.mixer), self.antennas)
        sums += np.einsum("p,rpia->rai", self.weights, periods) * self.mixer

    def __call__(self, blocks: Iterable[Block], starts: Array) -> tuple[Array, Array]:
        """The sums (rows, antennas, length) from rising `starts`, and the share of each row that was heard."""
        sums = np.zeros((len(starts), self.antennas, len(self.mixer)), np.complex64)
        heard = np.zeros(len(starts), np.int64)
        for first, parts in blocks:
            low, high = np.searchsorted(starts, [first - self.span + 1, first + len(parts)])
            if high > low:
                in_block = starts[low:high] - first
                self.add(parts, in_block, sums[low:high])
                heard[low:high] += np.minimum(in_block + self.span, len(parts)) - np.maximum(in_block, 0)
        return sums, heard / self.span


class NativeFold(Fold):
    """The same, in C."""

    def __init__(self, weights: Array, mixer: Array, antennas: int, threads: Threads) -> None:
        super().__init__(weights, mixer, antennas)
        self._library = threads.library
        self._pack = Packer()
        self._settings = declared("Fold", "fold.c")(
            weights=self._pack.array(weights, np.complex64),
            mixer=self._pack.array(mixer, np.complex64),
            periods=len(weights),
            length=len(mixer),
            antennas=antennas,
        )
        self._handle = threads.prepare("fold", self._settings, (type(self._settings), declared("Call", "fold.c")))

    def add(self, parts: Array, starts: Array, sums: Array) -> None:
        starts = starts.astype(np.intc)
        call = declared("Call", "fold.c")(
            folder=self._handle.pointer,
            parts=address(parts),
            part_type=_PART_TYPES.index(parts.dtype),
            samples=len(parts),
            starts=address(starts),
            rows=len(starts),
            sums=address(sums),
        )
        self._library.fold_run(ctypes.byref(call))


@cache
def _one_thread(library: ctypes.CDLL) -> Threads:
    return Threads(library, 1)


def mixing_fold(cycles_a_sample: float, taper: Array, length: int, antennas: int) -> Fold:
    """A fold that moves this frequency to 0 Hz, with a phase of 0 at each row's first sample.

    `taper` has a weight for each period of `length` samples.
    """
    weights = taper * oscillator(-cycles_a_sample, length * np.arange(len(taper)))
    mixer = oscillator(-cycles_a_sample, np.arange(length))
    library = choose_kernels().library
    if library is None:
        return Fold(weights, mixer, antennas)
    return NativeFold(weights, mixer, antennas, _one_thread(library))
