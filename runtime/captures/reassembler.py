"""Whole frames out of messages that may split them anywhere, and may be lost."""

import math
import warnings
from collections import deque

from runtime.common.sources import Numbered
from runtime.errors import GeoframeWarning, InputError

#: The size of a complex64 sample.
SAMPLE_BYTES = 8
#: The most messages that are held while the vector length is in doubt. Beyond that, the oldest is dropped.
_MOST_HELD = 16
#: Messages are held once this many in a row have implied a shorter vector length than the stated one.
_DENIALS_TO_HOLD = 3
#: The stated length is refused once more than this many in a row have done so.
_MOST_DENIALS = 8


class Reassembler:
    """Frame n is bytes [n, n + 1) * `frame_bytes` of the sender's stream. A frame with a gap in it is skipped."""

    def __init__(self, frame_bytes: int) -> None:
        self._frame_bytes = frame_bytes
        #: The start of a frame whose end has not yet come. It is empty if that frame's start was lost.
        self._partial = bytearray()
        #: The position in the stream of the next byte that is expected.
        self._position = 0
        #: The number of the frame at position 0, which grows with each restart.
        self._first_number = 0

    def restart(self) -> None:
        """The stream starts again from 0, and the numbers go on. An unfinished frame keeps its number, as lost."""
        frames_begun = (self._position + self._frame_bytes - 1) // self._frame_bytes
        self._first_number += frames_begun
        self._position = 0
        self._partial.clear()

    def feed(self, content: bytes | memoryview, position: int | None = None) -> list[Numbered]:
        """Take some of the stream, and return the bytes of each frame that it completes, with the frame's number.

        `position` is where `content` starts in the stream, in bytes. By default it follows what came before. A position
        that goes back is taken as a restart of the sender.
        """
        size = self._frame_bytes
        if position is not None and position != self._position:
            if position < self._position:
                self.restart()
            self._partial.clear()
            self._position = position
        content = memoryview(content)
        start = -self._position % size  # the offset in `content` of the next frame to begin
        number = self._first_number + (self._position + start) // size  # that frame's
        self._position += len(content)

        frames = []
        if self._partial:
            self._partial += content[:start]
            if len(self._partial) == size:
                frames.append(Numbered(number - 1, self._partial))
                self._partial = bytearray()
        while start + size <= len(content):
            frames.append(Numbered(number, content[start : start + size]))  # a view, and not a copy
            number += 1
            start += size
        self._partial += content[start:]
        return frames


class ItemStream:
    """Messages with GNU Radio's offsets, which count items. An item is a vector of samples, of unstated length.

    Two messages with nothing lost between them show the length: it is the first one's samples over the difference of
    their offsets. A loss between them can only make it look shorter. Until it is known, messages are held.

    `vector_length` is the length that the user stated, if any, which is then checked against the messages.
    `frame_samples` is not used, and is kept for callers that pass it.
    """

    def __init__(self, reassembler: Reassembler, frame_samples: int, vector_length: int | None) -> None:
        self._reassembler = reassembler
        self._is_stated = vector_length is not None
        #: The vector length in samples, or 0 while it is not known.
        self._length = vector_length or 0
        #: How many messages in a row have implied a shorter length than the stated one.
        self._denials = 0
        #: The greatest common divisor of the messages' samples. Each is of whole items, so the length divides this.
        self._common_divisor = 0
        #: The last message's offset, and its number of samples.
        self._previous: tuple[int, int] | None = None
        #: The offset and the content of each message that is held.
        self._held: deque[tuple[int, memoryview]] = deque(maxlen=_MOST_HELD)

    def _implied_length(self, offset: int) -> int:
        """The vector length if a message at `offset` follows the last with no loss, or 0 if no length allows that."""
        if self._previous is None:
            return 0
        previous_offset, previous_samples = self._previous
        items = offset - previous_offset
        if items <= 0 or previous_samples % items:
            return 0
        return previous_samples // items

    def _learn(self, implied: int, samples: int) -> None:
        """Take the longest length that has been implied, of those that divide every message."""
        self._common_divisor = math.gcd(self._common_divisor, samples)
        if self._common_divisor == 1:
            length = 1
        elif implied and self._common_divisor % implied == 0:
            length = implied
        else:
            return
        if 0 < self._length < length:  # a loss between the first two messages made it look shorter
            message = f"the sink's vector length is {length}, not {self._length}, so frames before now may be wrong"
            warnings.warn(f"{message}: pass --vector-length", GeoframeWarning, stacklevel=2)
        self._length = max(self._length, length)

    def _check(self, implied: int, samples: int) -> None:
        """Refuse a stated length by which a message splits an item, or messages overlap, or they all follow gaps."""
        if 0 < implied < self._length:
            self._denials += 1
        else:
            self._denials = 0
        splits_an_item = samples % self._length != 0
        overlaps = implied > self._length
        if splits_an_item or overlaps or self._denials > _MOST_DENIALS:
            seen = f"offsets show that it is {implied}" if implied else f"message of {samples} samples does not fit it"
            raise InputError(f"--vector-length is {self._length}, but the sink's {seen}: correct it, or leave it out")

    def feed(self, offset: int, content: memoryview) -> list[Numbered]:
        """Take a message whose first item is at `offset`, and return the frames that can now be given."""
        samples = len(content) // SAMPLE_BYTES
        implied = self._implied_length(offset)
        self._previous = (offset, samples)
        if self._is_stated:
            self._check(implied, samples)
        else:
            self._learn(implied, samples)

        self._held.append((offset, content))
        if len(self._held) == _MOST_HELD:
            message = "so many messages are lost that the sink's vector length cannot be told: pass --vector-length"
            warnings.warn(message, GeoframeWarning, stacklevel=2)

        is_length_trusted = self._length != 0 and self._denials < _DENIALS_TO_HOLD
        frames = []
        while self._held:
            held_offset, held_content = self._held[0]
            # Only an offset of 0 is the same place in the stream whatever the length.
            if not is_length_trusted and held_offset != 0:
                break
            self._held.popleft()
            frames += self._reassembler.feed(held_content, held_offset * self._length * SAMPLE_BYTES)
        return frames
