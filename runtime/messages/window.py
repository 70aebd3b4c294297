"""Estimates on an even grid of time, a window of a few messages at once. A sample with no estimate is an erasure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.messages.run import Steady


class Window(NamedTuple):
    #: (samples, entries): the mean of the estimates in each sample, or zeros; and how many those are.
    samples: Array
    counts: Array
    #: The number of its first sample, and how many of its samples a message may start in.
    first: int
    starts: int
    #: The latest estimates that went into it.
    latest: Steady


class Windows:
    """Windows overlap by `span`, so that every message lies whole in the one that it starts in.

    Sample 0 begins at `origin_s`, and each lasts `sample_s`.
    """

    def __init__(self, origin_s: float, sample_s: float, span: int, hop: int, entries: int) -> None:
        self._origin_s, self._sample_s, self._hop, self._first = origin_s, sample_s, hop, 0
        self._sums, self._counts = np.zeros((hop + span, entries), np.complex64), np.zeros(hop + span, np.float32)
        #: How many rows of the sums have been written. The rest stand for zeros, whatever they hold.
        self._written = 0

    def _write_up_to(self, end: int) -> None:
        self._sums[self._written : end] = 0
        self._written = max(self._written, end)

    def _window(self, latest: Steady, size: int) -> Window:
        self._write_up_to(size)
        sums, counts = self._sums[:size], self._counts[:size]
        samples = sums / np.maximum(counts, 1)[:, None] if counts.max() > 1 else sums
        return Window(samples, counts, self._first, self._hop, latest)

    def _advance(self) -> None:
        self._written = max(self._written - self._hop, 0)
        self._sums[: self._written] = self._sums[self._hop : self._hop + self._written]
        self._counts[: -self._hop] = self._counts[self._hop :]
        self._counts[-self._hop :] = 0
        self._first += self._hop

    def _add(self, estimates: Array, numbers: Array) -> None:
        used, starts, counts = np.unique(numbers - self._first, return_index=True, return_counts=True)
        self._counts[used] += counts
        self._write_up_to(used[0])
        one_each = used[-1] - used[0] + 1 == len(used) == len(numbers)
        if one_each and used[0] == self._written:
            self._sums[used[0] : used[-1] + 1], self._written = estimates, used[-1] + 1
        else:
            self._write_up_to(used[-1] + 1)
            self._sums[used] += np.add.reduceat(estimates, starts)

    def __call__(self, runs: Iterator[Steady]) -> Iterator[Window]:
        """A window holds until the next is asked for."""
        latest = None
        for latest in runs:
            estimates, numbers = latest.estimates, ((latest.times_s - self._origin_s) / self._sample_s).astype(np.int64)
            while len(numbers):
                if not self._counts.any():  # a long silence is passed over
                    self._first += max(numbers[0] - self._first - 1, 0) // self._hop * self._hop
                fitting = np.searchsorted(numbers, self._first + len(self._counts))
                if fitting:
                    self._add(estimates[:fitting], numbers[:fitting])
                estimates, numbers = estimates[fitting:], numbers[fitting:]
                if len(numbers):
                    yield self._window(latest, len(self._counts))
                    self._advance()
        while latest and self._counts.any():
            yield self._window(latest, np.flatnonzero(self._counts)[-1] + 1)
            self._advance()
