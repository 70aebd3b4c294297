"""Array types, and a few NumPy operations in faster forms."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A NumPy array of any shape and dtype.
Array = NDArray[Any]
#: C-contiguous complex64 (batch, symbols, antennas, pilots): a NumPy array or, for a GPU backend, a CuPy one.
Frames = Any
#: The size of NumPy's buffer within `unbuffered`, in elements. One symbol of the paper's frame has more: 512.
_SHORT_BUFFER = 256


@contextmanager
def unbuffered() -> Iterator[None]:
    """Shrink NumPy's ufunc buffer within the block, so that rows of a frame are worked on where they are.

    NumPy copies strided or broadcast rows into its buffer if they are shorter than it, which can treble an add's time.
    """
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
    """Join several batches into one. Each part holds the same fields, and each field's rows are concatenated."""
    if len(parts) == 1:
        return parts[0]
    return map(np.concatenate, zip(*parts, strict=True))
