"""Whole frames out of messages that may split them anywhere, and may be lost."""

import math
import warnings
from collections import deque

from runtime.common.sources import Numbered
from runtime.errors import GeoframeWarning, InputError

SAMPLE_BYTES = 8
_MOST_HELD, _MOST_DENIALS = 16, 8


class Reassembler:
    """Frame n is bytes [n, n + 1) * `frame_bytes` of the sender's stream. A frame with a gap in it is skipped."""

    def __init__(self, frame_bytes: int) -> None:
        self._frame_bytes = frame_bytes
        self._partial = bytearray()
        self._position = self._first_number = 0

    def restart(self) -> None:
        """The stream starts again from 0, and the numbers go on. An unfinished frame keeps its number, as lost."""
        self._first_number += -(-self._position // self._frame_bytes)
        self._position = 0
        self._partial.clear()

    def feed(self, content: bytes | memoryview, position: int | None = None) -> list[Numbered]:
        """`position` is where `content` starts in the stream, in bytes. By default it follows what came before."""
        size = self._frame_bytes
        if position is not None and position != self._position:
            if position < self._position:
                self.restart()
            self._partial.clear()
            self._position = position
        content, frames = memoryview(content), []
        at = -self._position % size  # where the next frame starts
        number = self._first_number + (self._position + at) // size
        self._position += len(content)
        if self._partial:
            self._partial += content[:at]
            if len(self._partial) == size:
                frames, self._partial = [Numbered(number - 1, self._partial)], bytearray()
        whole = max(len(content) - at, 0) // size  # these are not copied
        frames += [Numbered(number + i, content[at + i * size : at + (i + 1) * size]) for i in range(whole)]
        self._partial += content[at + whole * size :]
        return frames


class ItemStream:
    """Messages with GNU Radio's offsets, which count items. An item is a vector of samples, of unstated length.

    Two messages with nothing lost between them show the length. Until then messages are held, not guessed at.
    `frame_samples` is not used, and is kept for callers that pass it.
    """

    def __init__(self, reassembler: Reassembler, frame_samples: int, vector_length: int | None) -> None:
        self._reassembler = reassembler
        self._stated = vector_length is not None
        self._length = vector_length or 0
        self._denials = 0
        self._common = 0  # every message is a whole number of items, so the length divides this
        self._previous: tuple[int, int] | None = None
        self._held: deque[tuple[int, memoryview]] = deque(maxlen=_MOST_HELD)

    def _learn(self, offset: int, samples: int) -> None:
        self._common, shown = math.gcd(self._common, samples), 0
        if self._previous and (items := offset - self._previous[0]) > 0 and self._previous[1] % items == 0:
            shown = self._previous[1] // items
        self._previous = (offset, samples)
        if self._common == 1 or not shown or self._common % shown:
            shown = int(self._common == 1)
        if shown > self._length > 0:  # a loss between the first two messages made it look shorter
            message = f"the sink's vector length is {shown}, not {self._length}, so frames before now may be wrong"
            warnings.warn(f"{message}: pass --vector-length", GeoframeWarning, stacklevel=2)
        self._length = max(self._length, shown)

    def _check(self, offset: int, samples: int) -> None:
        """A stated length is wrong if it splits an item, or if messages overlap or all follow a gap."""
        before, self._previous = self._previous, (offset, samples)
        items = offset - before[0] if before else 0
        shown = before[1] // items if before and items > 0 and before[1] % items == 0 else 0
        self._denials = self._denials + 1 if 0 < shown < self._length else 0
        if samples % self._length or shown > self._length or self._denials > _MOST_DENIALS:
            seen = f"offsets show that it is {shown}" if shown else f"message of {samples} samples does not fit it"
            raise InputError(f"--vector-length is {self._length}, but the sink's {seen}: correct it, or leave it out")

    def feed(self, offset: int, content: memoryview) -> list[Numbered]:
        (self._check if self._stated else self._learn)(offset, len(content) // SAMPLE_BYTES)
        self._held.append((offset, content))
        if len(self._held) == _MOST_HELD:
            message = "so many messages are lost that the sink's vector length cannot be told: pass --vector-length"
            warnings.warn(message, GeoframeWarning, stacklevel=2)
        frames = []
        # Only an offset of 0 is the same place in the stream whatever the length.
        while self._held and ((self._length and self._denials < 3) or self._held[0][0] == 0):
            offset, content = self._held.popleft()
            frames += self._reassembler.feed(content, offset * (self._length or 1) * SAMPLE_BYTES)
        return frames
