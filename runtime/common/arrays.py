"""Array types."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
#: C-contiguous complex64 (batch, symbols, antennas, pilots): a NumPy array or, for a GPU backend, a CuPy one.
Frames = Any


def join_rows(parts: Sequence[Sequence[Array]]) -> Iterable[Array]:
    """Several batches' arrays, field by field, as one batch's."""
    return parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
