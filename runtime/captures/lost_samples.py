"""Leave out the samples that a radio never gave: long runs of zeros, and floats that are not finite or are absurd.

Most blocks have none. That is seen from a few of their samples, and for floats from one dot product.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.captures.datatypes import half_range
from runtime.common.arrays import Array

#: So many zeros on end are samples that were dropped, and filled in.
_ZEROS = 64
#: No sample is as large as this. Bytes of another type, taken for floats, often are.
LARGEST_FLOAT = 1e15


class Rows(NamedTuple):
    """Samples as they are stored."""

    #: The number of the first.
    first: int
    #: (samples, values), with all the values of all the antennas in a row.
    values: Array

    @property
    def end(self) -> int:
        return self.first + len(self.values)


def _all_equal(values: Array, level: int) -> Array:
    """Along the last axis. That is short, and NumPy is many times faster along the others."""
    equal = values[..., 0] == level
    for column in range(1, values.shape[-1]):
        equal &= values[..., column] == level
    return equal


def _is_zero(values: Array) -> Array:
    """Along the last axis. An unsigned type has two zeros: bytes that were never written, and the middle value."""
    is_zero = _all_equal(values, 0)
    if values.dtype.kind == "u":
        is_zero |= _all_equal(values, half_range(values.dtype))
    return is_zero


def _may_have_a_run(values: Array) -> bool:
    """Any run of `_ZEROS` covers a whole group of half as many. Only groups that start with a zero are looked into."""
    length = _ZEROS // 2
    groups = values[: len(values) // length * length].reshape(-1, length, values.shape[1])
    suspects = groups[_is_zero(groups[:, 0, :1])]
    for sample in (length // 4, length // 2, length - 1):
        if not len(suspects):
            return False
        suspects = suspects[_is_zero(suspects[:, sample])]
    return bool(_is_zero(suspects).all(axis=1).any())


def _zeros_at_start(values: Array) -> int:
    """Counted up to `_ZEROS`."""
    if not _is_zero(values[0]):
        return 0
    return int(np.argmin(np.append(_is_zero(values[:_ZEROS]), False)))


def _absurd_rows(values: Array) -> Array | None:
    """None if there are none."""
    if values.dtype.kind != "f":
        return None
    flat = values.reshape(-1)
    with np.errstate(all="ignore"):
        if flat @ flat < LARGEST_FLOAT**2:
            return None
        return np.asarray(~(np.abs(values) < LARGEST_FLOAT).all(axis=1))


def _runs(flags: Array) -> list[list[int]]:
    """The start and the end of each run of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def kept_parts(rows: Rows, zeros_before: int = 0, zeros_after: int = 0) -> Iterator[Rows]:
    """Views of what was not lost. A run of zeros may go on for so many samples before the rows, and after them."""
    values = rows.values
    if len(values) >= _ZEROS and _is_zero(values[0]) and _is_zero(values).all():
        return
    lost = _absurd_rows(values)
    starts_in_a_run = zeros_before and zeros_before + _zeros_at_start(values) >= _ZEROS
    ends_in_a_run = zeros_after and zeros_after + _zeros_at_start(values[::-1]) >= _ZEROS
    if len(values) < _ZEROS or starts_in_a_run or ends_in_a_run or _may_have_a_run(values):
        if lost is None:
            lost = np.zeros(len(values), bool)
        is_zero = np.concatenate([np.ones(zeros_before, bool), _is_zero(values), np.ones(zeros_after, bool)])
        for start, end in _runs(is_zero):
            if end - start >= _ZEROS:
                lost[max(start - zeros_before, 0) : max(end - zeros_before, 0)] = True
    if lost is None:
        yield rows
        return
    for start, end in _runs(~lost):
        yield Rows(rows.first + start, values[start:end])


def without_lost(blocks: Iterator[Rows]) -> Iterator[Rows]:
    """A run of zeros may span two blocks, so a block that ends with a zero waits for the next."""
    waiting: Rows | None = None
    zeros_before_waiting = 0
    for rows in blocks:
        zeros_before = 0
        if waiting:
            touches = waiting.end == rows.first
            yield from kept_parts(waiting, zeros_before_waiting, _zeros_at_start(rows.values) if touches else 0)
            if touches:
                zeros_before = _zeros_at_start(waiting.values[::-1])
            waiting = None
        if _is_zero(rows.values[-1]):
            waiting = rows
            zeros_before_waiting = zeros_before
        else:
            yield from kept_parts(rows, zeros_before)
    if waiting:
        yield from kept_parts(waiting, zeros_before_waiting)
