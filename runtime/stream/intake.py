"""How a stream keeps a frame until its turn: copied once at most, and next to its neighbours."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from runtime.common.sources import Unusable
from runtime.common.stages import Memory
from runtime.errors import InputError
from runtime.frontend.checks import contiguous

#: Checks a frame, and returns it as a batch, with whether it was a single frame.
Admit = Callable[[Any], tuple[Any, bool]]


class Block:
    """Frames that lie one after another in memory."""

    def __init__(self, frames: Any) -> None:
        self.frames = frames


class Slot(NamedTuple):
    block: Block
    row: int


def runs(slots: list[Slot]) -> list[Any]:
    """The slots' frames, in order, as the fewest batches that need no copy."""
    batches, (block, start) = [], slots[0]
    end = start
    for its_block, row in slots:
        if its_block is not block or row != end:
            batches.append(block.frames[start:end])
            block, start = its_block, row
        end = row + 1
    return [*batches, block.frames[start:end]]


class Blocks:
    """Fills one block after another, and uses a block's memory again once nothing refers to the block."""

    def __init__(self, empty: Callable[..., Any], copy: Callable[[Any, Any], Any], shape: tuple[int, ...]) -> None:
        self._empty, self._copy, self._shape = empty, copy, shape
        self._spare: list[Any] = []
        self._block, self._used = Block(()), 0

    def keep(self, batch_of_one: Any) -> Slot:
        if self._used == len(self._block.frames):
            frames = self._spare.pop() if self._spare else self._empty(self._shape, np.complex64)
            self._block, self._used = Block(frames), 0
            weakref.finalize(self._block, self._spare.append, frames)
        self._copy(self._block.frames[self._used : self._used + 1], batch_of_one)
        self._used += 1
        return Slot(self._block, self._used - 1)


def _checked(admit: Admit, frame: Any) -> Any:
    """A batch of one, or the reason that there is none."""
    if isinstance(frame, Unusable):
        return frame
    try:
        batch, single = admit(frame)
    except InputError as error:
        return f"is not usable: {error}"
    return batch if single else f"is a batch of shape {batch.shape}, but a stream takes one frame at a time"


def own_copy(admit: Admit, frame: Any) -> Any:
    """For a stream that has no `Intake`: each frame is copied into memory of its own."""
    batch = _checked(admit, frame)
    return batch if isinstance(batch, str) else batch.copy()


class Intake:
    """Turns each of a source's frames into a `Slot`, or into the reason that it cannot be used."""

    def __init__(self, admit: Admit, shape: tuple[int, ...], memory: Memory) -> None:
        self._admit, self._shape, self.is_pinned = admit, (memory.frames, *shape), memory.device is not None
        self._host = Blocks(memory.host, memory.copy, self._shape)
        self._device = memory.device and memory.device_copy and Blocks(memory.device, memory.device_copy, self._shape)

    def whole(self, source: Any) -> Block | None:
        """The source as one block, if it is an array of frames that can be read where it lies."""
        fits = (
            isinstance(source, np.ndarray) and not np.ma.isMaskedArray(source) and source.shape[1:] == self._shape[1:]
        )
        return Block(np.asarray(source)) if fits and source.dtype.kind == "c" else None

    def borrow(self, frame: Any) -> Slot | str:
        """For a frame that its source will not write to again."""
        batch = _checked(self._admit, frame)
        return batch if isinstance(batch, str) else Slot(Block(contiguous(batch, aligned=False)), 0)

    def copy(self, frame: Any) -> Slot | str:
        """For a source that may use its buffer again. A GPU backend's blocks are pinned, so it needs no second copy."""
        batch = _checked(self._admit, frame)
        if isinstance(batch, str):
            return batch
        return (
            self._host.keep(contiguous(batch, aligned=False))
            if isinstance(batch, np.ndarray) or not self._device
            else self._device.keep(batch)
        )
