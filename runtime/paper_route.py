"""The paper's route: frames go through a network, and its outputs are the result.

The backend scales each frame, projects it onto the delay-angle lattice and runs GeoFrameNet. What is left for this
file is to split a large batch, to refuse a frame that is not finite, and to lay the outputs out as a `Result`.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

import numpy as np

from runtime.backends.interface import DirectReceiver
from runtime.common.arrays import Frames
from runtime.common.stages import Outputs
from runtime.frontend.checks import FrameError, check_finite, contiguous
from runtime.frontend.watch import LevelWatch, RoomWatch
from runtime.result import PosteriorLayout, Result, joined


class Route(Protocol):
    """A way from frames (count, symbols, antennas, pilots) to a result. Their shape and type have been checked."""

    def receive(self, batch: Frames) -> Result:
        """A row for each frame."""

    def fuse(self, group: Frames) -> Result:
        """One position from two or more frames of one tag, as a batch of one, with a row of bits for each frame."""


def in_parts(batch: Frames, max_batch: int) -> Iterator[Frames]:
    """A batch in parts of up to `max_batch` frames. Each is converted to complex64 only when its turn comes."""
    for first in range(0, len(batch), max_batch):
        yield contiguous(batch[first : first + max_batch])


def join_parts(results: Iterable[Result], max_batch: int) -> Result:
    """The results of a batch's parts as one. A bad frame is named by its place in the batch, and not in its part."""
    done: list[Result] = []
    try:
        for result in results:
            done.append(result)
    except FrameError as error:
        raise FrameError(len(done) * max_batch + error.frame, error.cause) from None
    return joined(done)


def result_of(outputs: Outputs, layout: PosteriorLayout) -> Result:
    """A network's outputs as a result. A bit is 1 where its logit is positive."""
    bits = (outputs.bit_logits > 0).view(np.uint8)
    return Result(outputs.position, bits, outputs.bit_logits, layout.spread(outputs.posterior))


class PaperRoute:
    """Receives with GeoFrameNet, or with the paper's Grid-LS baseline in its place.

    Args:
        network: Goes from frames to positions and bits.
        layout: Where the network's sites lie in a result's posterior.
        max_batch: The most frames that the network is given at a time.
        levels: Warns of a frame whose level the network was not trained on.
        room: Warns of a frame that still holds the direct path. Frames that are suppressed need none.
        suppress: Takes the direct path and the room out of frames before the network sees them, if that is wanted.
    """

    def __init__(
        self,
        network: DirectReceiver,
        layout: PosteriorLayout,
        max_batch: int,
        levels: LevelWatch,
        room: RoomWatch | None = None,
        suppress: Callable[[Frames], Frames] | None = None,
    ) -> None:
        self._network = network
        self._layout = layout
        self._max_batch = max_batch
        self._levels = levels
        self._room = room
        self._suppress = suppress

    def receive(self, batch: Frames) -> Result:
        return join_parts(self._receive_parts(batch), self._max_batch)

    def fuse(self, group: Frames) -> Result:
        frames = self._suppress(group) if self._suppress else group
        outputs = self._network.fuse(in_parts(frames, self._max_batch), len(group))
        return self._checked_result(group, outputs)

    def _receive_parts(self, batch: Frames) -> Iterator[Result]:
        parts = in_parts(batch, self._max_batch)
        if self._suppress:
            parts = map(self._suppress, parts)
        firsts = range(0, len(batch), self._max_batch)
        for first, outputs in zip(firsts, self._network.run_all(parts), strict=True):
            yield self._checked_result(batch[first : first + self._max_batch], outputs)

    def _checked_result(self, frames: Frames, outputs: Outputs) -> Result:
        check_finite(outputs.level)
        self._levels.check(outputs.level.tolist())
        if self._room:
            self._room.check(frames, outputs.level)
        return result_of(outputs, self._layout)
