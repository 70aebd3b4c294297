"""How a stream keeps a frame until its turn: copied once at most, and next to its neighbours."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from runtime.common.stages import Unusable
from runtime.errors import InputError
from runtime.frontend.checks import contiguous


class Block:
    """Frames that lie one after another in memory."""

    def __init__(self, frames: Any) -> None:
        self.frames = frames


class Slot(NamedTuple):
    block: Block
    row: int


def runs(slots: list[Slot]) -> list[Any]:
    """The slots' frames, in order, as the fewest batches that need no copy."""
    batches, start = [], 0
    for end, slot in enumerate(slots, 1):
        if end == len(slots) or slots[end].block is not slot.block or slots[end].row != slot.row + 1:
            batches.append(slot.block.frames[slots[start].row : slot.row + 1])
            start = end
    return batches


class Intake:
    """Turns each of a source's frames into a `Slot`, or into the reason that it cannot be used."""

    def __init__(
        self, admit: Callable[[Any], tuple[Any, bool]], shape: tuple[int, ...], block_frames: int, backend: Any
    ) -> None:
        self._admit, self._shape, self._backend = admit, (block_frames, *shape), backend
        self.is_pinned = hasattr(backend, "host_buffer")
        self._spare: list[Any] = []
        self._block, self._used = Block(()), 0

    def _checked(self, frame: Any) -> Any:
        if isinstance(frame, Unusable):
            return frame
        try:
            batch, single = self._admit(frame)
        except InputError as error:
            return f"is not usable: {error}"
        return batch if single else f"is a batch of shape {batch.shape}, but a stream takes one frame at a time"

    def whole(self, source: Any) -> Block | None:
        """The source as one block, if it is an array of frames that can be read where it lies."""
        fits = (
            isinstance(source, np.ndarray) and not np.ma.isMaskedArray(source) and source.shape[1:] == self._shape[1:]
        )
        return Block(np.asarray(source)) if fits and source.dtype.kind == "c" else None

    def borrow(self, frame: Any) -> Slot | str:
        """For a frame that its source will not write to again."""
        batch = self._checked(frame)
        return batch if isinstance(batch, str) else Slot(Block(contiguous(batch)), 0)

    def copy(self, frame: Any) -> Slot | str:
        """For a source that may use its buffer again. A GPU backend's blocks are pinned, so it needs no second copy."""
        batch = self._checked(frame)
        if isinstance(batch, str):
            return batch
        if not isinstance(batch, np.ndarray):
            return Slot(Block(self._backend.own_copy(batch)), 0)
        if self._used == len(self._block.frames):
            empty = self._backend.host_buffer if self.is_pinned else np.empty
            frames = self._spare.pop() if self._spare else empty(self._shape, np.complex64)
            self._block, self._used = Block(frames), 0
            weakref.finalize(self._block, self._spare.append, frames)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is reported with its frame, by its level
            self._block.frames[self._used] = batch[0]
        self._used += 1
        return Slot(self._block, self._used - 1)
