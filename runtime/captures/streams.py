"""What every container of raw IQ yields: a flat stream of bytes, and what the container says of them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.blocks import read_up_to
from runtime.captures.datatypes import SampleType
from runtime.captures.samples import Segment
from runtime.common.arrays import Array
from runtime.errors import InputError

#: No array has more antennas than this.
MOST_ANTENNAS = 256


@dataclass(frozen=True)
class IqReading:
    """What the user said about a recording. What is left out is taken from its header or its name."""

    sample_rate_hz: float | None = None
    #: By its SigMF name, such as "cu8" or "ri16_le".
    datatype: str | None = None
    antennas: int | None = None
    #: One of `READ_FORMATS`.
    format: str | None = None
    #: The array, or the recording of a SigMF archive, to read.
    variable: str | None = None
    #: Bytes to pass over at the start of a headerless file.
    header_bytes: int | None = None
    #: Samples of each antenna to pass over.
    skip: int | None = None
    #: Negate Q, which undoes a swap of I and Q but for a constant phase.
    conjugate: bool = False
    reverse_antennas: bool = False
    #: Samples in each item of a ZeroMQ sink.
    vector_length: int | None = None


class Chunk(NamedTuple):
    """Bytes with none lost between them."""

    #: The place of the first in the stream that was recorded, in which lost bytes count.
    start: int
    #: One axis of uint8.
    content: Array

    @property
    def end(self) -> int:
        return self.start + len(self.content)


class Stated(NamedTuple):
    """A fact that a recording states of itself."""

    value: Any
    #: Where it does so, as in "its WAV header".
    by: str


@dataclass(frozen=True)
class SampleStream:
    """Samples in the order of time, with the antennas interleaved sample by sample."""

    #: Call it once, with the most bytes that a chunk should have.
    chunks: Callable[[int], Iterator[Chunk]]
    #: Its value is a `SampleType`.
    datatype: Stated | None = None
    rate_hz: Stated | None = None
    antennas: int | None = None
    #: Whether it has no header that we know of, so that it may have one that we do not.
    is_headerless: bool = False
    #: In bytes, for a headerless file.
    size: int | None = None
    #: The only other types that --datatype could give to the bytes. None if it could give any.
    other_types: tuple[SampleType, ...] | None = None
    #: The name of its file, where it is one of several.
    label: str | None = None


def in_chunks(read: Callable[[int], bytes], segments: Iterable[Segment], size: int) -> Iterator[Chunk]:
    """The bytes of each segment, whose `start` is in bytes too."""
    for start, length in segments:
        end = math.inf if length is None else start + length
        while start < end:
            content = read_up_to(read, int(min(size, end - start)))
            if not content:
                break
            yield Chunk(start, np.frombuffer(content, np.uint8))
            start += len(content)


def _facts(stream: SampleStream) -> dict[str, Any]:
    return {
        "type": stream.datatype.value.name if stream.datatype else None,
        "sample rate": stream.rate_hz.value if stream.rate_hz else None,
        "number of antennas": stream.antennas,
    }


def in_succession(parts: Iterator[SampleStream]) -> SampleStream:
    """One stream from the successive parts of a recording. A part is asked for when the one before it has been read."""
    first = next(parts)

    def chunks(size: int) -> Iterator[Chunk]:
        part: SampleStream | None = first
        end = 0
        while part:
            for fact, value in _facts(part).items():
                expected = _facts(first)[fact]
                if value != expected:
                    raise InputError(
                        f"its parts are not of one recording: the {fact} of {part.label} is {value}, and that of "
                        f"{first.label} is {expected}"
                    )
            offset = end
            if part.datatype and not part.is_headerless:
                # It starts with a whole sample, even if the part before it was cut short within one.
                offset += -end % (part.datatype.value.size * (part.antennas or 1))
            for start, content in part.chunks(size):
                yield Chunk(offset + start, content)
                end = offset + start + len(content)
            part = next(parts, None)

    return replace(first, chunks=chunks, size=None, label=None)
