"""What a backend does. Backends take checked frames, one call at a time, and return fresh arrays."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from runtime.scene import Array

#: C-contiguous complex64 (batch, symbols, antennas, pilots): a NumPy array or, for a GPU backend, a CuPy one.
Frames = Any


def join_rows(parts: Sequence[Sequence[Array]]) -> Iterable[Array]:
    """Several batches' arrays, field by field, as one batch's."""
    return parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))


class Outputs(NamedTuple):
    position: Array  # (batch, 2)
    bit_logits: Array  # (batch, symbols - 1)
    posterior: Array  # (batch, valid sites)
    level: Array  # (batch,) RMS after correction; not finite if the frame is not, and then the rest means nothing

    @classmethod
    def join(cls, parts: list["Outputs"]) -> "Outputs":
        return cls(*join_rows(parts))


class Summary(NamedTuple):
    """What CFGC-Net takes from each frame."""

    features: Array  # (batch, halo sites, channels)
    scores: Array  # (batch, valid sites)


class Backend(Protocol):
    name: str
    #: In words, for people.
    description: str
    #: The largest batch that it takes, if it has a limit.
    max_batch: int | None

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        """Up to `max_batch` frames. With `bits` false a backend may leave the bit logits out."""

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        """A group of `count` frames. Position and posterior have one row; the rest, a row a frame."""

    def close(self) -> None: ...
