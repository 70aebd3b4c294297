"""One pass over a run of estimates, seen at every rate: a multirate pyramid, as in the Haar transform.

Level 0 holds the estimates on an even grid of time. Each later level averages pairs of samples of the one below, which
halves the rate and the noise. So whatever a tag's rate, some level has two to four samples in its shortest state.
Each level keeps only one block, and blocks overlap by half, so memory does not grow with the recording.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array

#: A block has at most this many samples.
_BLOCK_SAMPLES = 1 << 16
#: It has at most this many values, over all of the entries of its samples.
_BLOCK_VALUES = 1 << 21
#: It has at least this many samples, however many entries they have.
_LEAST_BLOCK_SAMPLES = 1 << 10
#: A block with fewer samples than this cannot hold a message.
_FEWEST_SAMPLES = 48


class Block(NamedTuple):
    """Successive samples of one level."""

    #: (count, entries): the mean of the estimates in each sample, or zeros if it has none.
    samples: Array
    #: (count,) the number of those estimates.
    counts: Array
    #: (count,) how many of them fall in a pause of the source, such as a reader's command.
    paused: Array
    #: When the first sample begins, and how long each lasts.
    start_s: float
    sample_s: float
    #: A sample spans 2**level estimates.
    level: int

    def cut(self, first: int, end: int | None = None) -> "Block":
        rows = slice(first, end)
        start_s = self.start_s + first * self.sample_s
        return Block(self.samples[rows], self.counts[rows], self.paused[rows], start_s, self.sample_s, self.level)

    def halved(self) -> "Block":
        """The same time at the next level. An odd last sample is left out."""
        even = slice(0, len(self.counts) // 2 * 2, 2)
        odd = slice(1, None, 2)
        counts = self.counts[even] + self.counts[odd]
        odd_share = (self.counts[odd] / np.maximum(counts, 1))[:, None]
        samples = self.samples[even] * (1 - odd_share) + self.samples[odd] * odd_share
        paused = self.paused[even] + self.paused[odd]
        return Block(samples, counts, paused, self.start_s, 2 * self.sample_s, self.level + 1)


def _joined(first: Block, second: Block) -> Block:
    return first._replace(
        samples=np.concatenate([first.samples, second.samples]),
        counts=np.concatenate([first.counts, second.counts]),
        paused=np.concatenate([first.paused, second.paused]),
    )


class Pyramid:
    """Takes estimates that are about `interval_s` apart, and gives each level's blocks as they fill.

    `prepare` is applied to each new half block of level 0, before any level sees it.
    """

    def __init__(self, interval_s: float, entries: int, prepare: Callable[[Block], Block]) -> None:
        self._interval_s = interval_s
        self._entries = entries
        self._prepare = prepare
        self._half = max(min(_BLOCK_SAMPLES, _BLOCK_VALUES // entries), _LEAST_BLOCK_SAMPLES) // 4 * 2
        #: For each level, the samples that its next block starts with.
        self._held: list[Block] = []
        #: The half block of level 0 that is being filled. Its samples are still sums.
        self._filling: Block | None = None

    def _empty(self, start_s: float) -> Block:
        sums = np.zeros((self._half, self._entries), np.complex64)
        counts = np.zeros(self._half, np.float32)
        return Block(sums, counts, np.zeros_like(counts), start_s, self._interval_s, 0)

    def _means(self, sums: Block) -> Block:
        return self._prepare(sums._replace(samples=sums.samples / np.maximum(sums.counts, 1)[:, None]))

    def _append(self, new: Block) -> Iterator[Block]:
        """Add samples to their level, and to all of those above it."""
        if new.level == len(self._held):
            self._held.append(new.cut(0, 0))
        block = _joined(self._held[new.level], new)
        self._held[new.level] = block
        if len(block.counts) == 2 * self._half:
            yield block
            self._held[new.level] = block.cut(self._half)
            yield from self._append(block.cut(0, self._half).halved())

    def add(self, estimates: Array, times_s: Array) -> Iterator[Block]:
        """`estimates` are (count, entries), and their times do not fall."""
        while len(times_s):
            if self._filling is None:
                self._filling = self._empty(times_s[0] - self._interval_s / 2)
            filling = self._filling
            slots = ((times_s - filling.start_s) / self._interval_s).astype(np.int64).clip(0)
            fitting = int(np.searchsorted(slots, self._half))
            firsts = np.flatnonzero(np.diff(slots[:fitting], prepend=-1))
            if fitting:
                sums = estimates[:fitting] if len(firsts) == fitting else np.add.reduceat(estimates[:fitting], firsts)
                filling.samples[slots[firsts]] += sums
                filling.counts[slots[firsts]] += np.diff(firsts, append=fitting)
            if fitting == len(slots):
                return
            if slots[fitting] < 2 * self._half:
                self._filling = self._empty(filling.start_s + self._half * self._interval_s)
                yield from self._append(self._means(filling))
            else:  # a long silence is passed over
                yield from self.flush()
            estimates = estimates[fitting:]
            times_s = times_s[fitting:]

    def flush(self) -> Iterator[Block]:
        """Give what each level still holds, and start afresh."""
        if self._filling is None:
            return
        block = self._means(self._filling.cut(0, int(np.flatnonzero(self._filling.counts).max(initial=0)) + 1))
        held = self._held
        self._filling = None
        self._held = []
        while block.level < len(held) or len(block.counts) >= _FEWEST_SAMPLES:
            if block.level < len(held):
                block = _joined(held[block.level], block)
            if len(block.counts) >= _FEWEST_SAMPLES:
                yield block
            block = block.halved()
