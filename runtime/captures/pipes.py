"""Standard input and named pipes, whose start must be read once to tell the format and again to read it."""

import io
from typing import IO

from runtime.captures.blocks import read_up_to

#: Enough to show every format's signature. HDF5's may follow 512 bytes of its owner's own.
_HEAD_BYTES = 520


class Rewindable:
    """A pipe whose start can be read again. Reads are unbuffered, so a frame is seen as soon as it is whole."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe = pipe
        self.head = read_up_to(pipe.read, _HEAD_BYTES)
        self._start = io.BytesIO(self.head)
        #: Whether what is read is kept, so that it can be read again.
        self.recording = True

    def read(self, size: int) -> bytes:
        content = self._start.read(size)
        if content:
            return content
        content = self._pipe.read(size)
        if self.recording:
            self._start.write(content)
        return content

    def rewind(self, keep: bool = False) -> None:
        """With `keep`, it can be rewound again."""
        self._start.seek(0)
        self.recording = keep

    def has_more(self) -> bool:
        following = self.read(1) + self._start.read()
        self._start = io.BytesIO(following)
        return bool(following)
