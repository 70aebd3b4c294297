"""Array types."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: C-contiguous complex64 (batch, symbols, antennas, pilots): a NumPy array or, for a GPU backend, a CuPy one.
Frames = Any
#: In elements. It is less than a symbol of the paper's frame has.
_SHORT_BUFFER = 256


@contextmanager
def unbuffered() -> Iterator[None]:
    """NumPy copies strided or broadcast rows into a buffer if they are shorter than it, which can treble an add."""
    before = np.setbufsize(_SHORT_BUFFER)
    try:
        yield
    finally:
        np.setbufsize(before)


def row_energies(rows: Array) -> Array:
    """The sum of |x|^2 along the last axis of a complex array, several times faster than by `abs`."""
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    return np.einsum("...i,...i->...", parts, parts)


def middle_of(values: Array) -> Array:
    """The upper median along the first axis, at a fraction of the cost of `np.median`."""
    return np.sort(values, axis=0)[len(values) // 2]


def join_rows(parts: Sequence[Sequence[Array]]) -> Iterable[Array]:
    """Several batches' arrays, field by field, as one batch's."""
    return parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
