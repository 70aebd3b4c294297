"""Estimates on an even grid of time, in overlapping windows of a few messages each.

A sample is one step of the grid: the mean of the estimates that fall in it. A sample with none is an erasure.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.messages.run import Steady


class Window(NamedTuple):
    #: (samples, entries), with zeros for the erasures.
    samples: Array
    #: (samples,) how many estimates each is the mean of.
    counts: Array
    #: The number of its first sample.
    first: int
    #: How many samples later the next window begins.
    starts: int
    #: The latest estimates that went into it.
    latest: Steady


class Windows:
    """Each window begins `hop` samples after the last, and overlaps it by `span`, so that every message lies in one.

    Sample 0 begins at `origin_s`, and each lasts `sample_s`.
    """

    def __init__(self, origin_s: float, sample_s: float, span: int, hop: int, entries: int) -> None:
        self._origin_s = origin_s
        self._sample_s = sample_s
        self._hop = hop
        #: The number of the current window's first sample.
        self._first = 0
        self._sums = np.zeros((hop + span, entries), np.complex64)
        self._counts = np.zeros(hop + span, np.float32)
        #: How many rows of the sums have been written. The rest stand for zeros, whatever they hold.
        self._written = 0

    def _clear_up_to(self, end: int) -> None:
        self._sums[self._written : end] = 0
        self._written = max(self._written, end)

    def _window(self, latest: Steady, size: int) -> Window:
        self._clear_up_to(size)
        sums = self._sums[:size]
        counts = self._counts[:size]
        samples = sums / np.maximum(counts, 1)[:, None] if counts.max() > 1 else sums
        return Window(samples, counts, self._first, self._hop, latest)

    def _advance(self) -> None:
        self._written = max(self._written - self._hop, 0)
        self._sums[: self._written] = self._sums[self._hop : self._hop + self._written]
        self._counts[: -self._hop] = self._counts[self._hop :]
        self._counts[-self._hop :] = 0
        self._first += self._hop

    def _add(self, estimates: Array, numbers: Array) -> None:
        """Add estimates to the samples with these numbers, which do not fall."""
        rows, firsts, counts = np.unique(numbers - self._first, return_index=True, return_counts=True)
        end = rows[-1] + 1
        self._counts[rows] += counts
        self._clear_up_to(rows[0])
        is_one_to_one = end - rows[0] == len(rows) == len(numbers)
        if is_one_to_one and rows[0] == self._written:
            self._sums[rows[0] : end] = estimates
            self._written = end
        else:
            self._clear_up_to(end)
            self._sums[rows] += np.add.reduceat(estimates, firsts)

    def __call__(self, runs: Iterator[Steady]) -> Iterator[Window]:
        """A window's arrays hold only until the next window is asked for."""
        latest = None
        for latest in runs:
            estimates = latest.estimates
            numbers = ((latest.times_s - self._origin_s) / self._sample_s).astype(np.int64)
            while len(numbers):
                if not self._counts.any():  # a long silence is passed over
                    self._first += max(numbers[0] - self._first - 1, 0) // self._hop * self._hop
                fitting = np.searchsorted(numbers, self._first + len(self._counts))
                if fitting:
                    self._add(estimates[:fitting], numbers[:fitting])
                estimates = estimates[fitting:]
                numbers = numbers[fitting:]
                if len(numbers):
                    yield self._window(latest, len(self._counts))
                    self._advance()
        while latest and self._counts.any():
            yield self._window(latest, np.flatnonzero(self._counts)[-1] + 1)
            self._advance()
