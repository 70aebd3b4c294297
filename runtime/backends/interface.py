"""What a backend does. Backends take checked frames, one call at a time, and return fresh arrays."""

from collections.abc import Iterator
from typing import Protocol

from runtime.common.arrays import Frames, join_rows
from runtime.common.stages import Outputs, Summary

__all__ = ["Backend", "Frames", "Outputs", "Summary", "join_rows"]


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
