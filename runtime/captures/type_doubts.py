"""Whether a stream's first bytes were read rightly. Another reading is never taken, only named, with its flag."""

from typing import NamedTuple

import numpy as np

from runtime.captures.datatypes import SampleType
from runtime.captures.description_length import (
    PARTS,
    SPARE_BYTES,
    STRETCH_BYTES,
    Reading,
    far_better_reading,
    seems_complex,
)
from runtime.captures.stray_headers import StrayHeader, binary_header, padded, text_header
from runtime.captures.streams import Chunk, IqReading, SampleStream
from runtime.common.arrays import Array

#: The most stretches of one antenna that are judged.
_MOST_STRETCHES = 32
#: The bytes of the widest sample, which is cf64. Any constant signal repeats after so many, on each antenna.
_WIDEST_SAMPLE = 16


class Verdict(NamedTuple):
    """Each entry is a clause that names the flag which cures it."""

    doubts: list[str]
    #: Suspicions that are too weak to warn of.
    hints: list[str]


def varying_bytes(chunk: Chunk, antennas: int) -> int:
    """How many of the chunk's bytes lie in stretches that are not constant, to the nearest stretch."""
    period = _WIDEST_SAMPLE * antennas
    length = STRETCH_BYTES * antennas
    differs = chunk.content[period:] != chunk.content[:-period]
    if not differs.any():
        return 0
    stretches = np.logical_or.reduceat(differs, np.arange(0, len(differs), length))
    return min(int(stretches.sum()) * length, len(chunk.content))


def _varying_stretches(chunk: Chunk, antennas: int) -> Array:
    """The chunk's stretches, as rows of bytes, but for the constant ones: silence of any type says nothing of it."""
    period = _WIDEST_SAMPLE * antennas
    length = STRETCH_BYTES * antennas
    content = chunk.content[-chunk.start % period :]
    if len(content) < length + SPARE_BYTES:
        return np.empty((0, length + SPARE_BYTES), np.uint8)
    rows = np.lib.stride_tricks.sliding_window_view(content, length + SPARE_BYTES)[::length]
    varies = (rows[:, period:length] != rows[:, : length - period]).any(axis=1)
    return rows[varies]


def _joined(chunks: list[Chunk]) -> list[Chunk]:
    """Chunks that touch, as one."""
    groups: list[list[Chunk]] = []
    for chunk in chunks:
        if groups and groups[-1][-1].end == chunk.start:
            groups[-1].append(chunk)
        else:
            groups.append([chunk])
    return [Chunk(group[0].start, np.concatenate([each.content for each in group])) for group in groups]


def _stretches(chunks: list[Chunk], antennas: int, header_bytes: int) -> Array:
    """Some stretches from all over the chunks, counted from the end of a header."""
    shifted = [
        Chunk(max(start - header_bytes, 0), content[max(header_bytes - start, 0) :]) for start, content in chunks
    ]
    rows = np.concatenate([_varying_stretches(chunk, antennas) for chunk in shifted])
    count = min(len(rows), max(_MOST_STRETCHES // antennas, 4))
    return rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def _rivals(stream: SampleStream) -> list[Reading]:
    if stream.other_types is not None:
        return [Reading(each.part) for each in stream.other_types]
    if stream.is_headerless:
        return [Reading(part, offset) for part in PARTS for offset in range(part.itemsize)]
    return [Reading(part) for part in PARTS]


def _other_kind(stretches: Array, reading: Reading, is_complex: bool, antennas: int) -> str | None:
    """The real type, if a complex one seems wrong; or the complex type, if a real one does."""
    if antennas > 1 or not len(stretches) or seems_complex(stretches, reading) in (None, is_complex):
        return None
    return SampleType(reading.part, not is_complex).name


def _header(head: Array, text_bytes: int, reading: Reading, lanes: int, size: int | None) -> StrayHeader | None:
    """The header, given its text, if it starts with some, and the best reading of what follows that."""
    width = lanes * reading.part.itemsize
    size_left = None if size is None else size - text_bytes
    binary = binary_header(head[text_bytes:], reading, lanes, size_left)
    if binary:
        return StrayHeader(text_bytes + binary.length, bool(binary.is_sure or text_bytes or reading.offset))
    if text_bytes and not reading.offset:
        return StrayHeader(padded(head, text_bytes, size, width), True)
    if not reading.offset:
        return None
    leaves_whole_values = size_left is not None and size_left % reading.part.itemsize == reading.offset
    unseen = size_left % width if size_left and leaves_whole_values else reading.offset
    return StrayHeader(padded(head, text_bytes + unseen, size, width) if text_bytes else unseen, True)


@np.errstate(all="ignore")  # bytes of another type make floats of every kind, signalling NaN among them
def judge(opening: list[Chunk], stream: SampleStream, taken_as: SampleType, antennas: int, said: IqReading) -> Verdict:
    """`opening` is the first chunks that are not silence. `said` is what the user said of them."""
    verdict = Verdict([], [])
    chunks = _joined(opening)
    may_have_header = stream.is_headerless and chunks[0].start == 0 and not said.skip
    head = chunks[0].content if may_have_header else chunks[0].content[:0]
    text_bytes = text_header(head) or 0
    size_left = None if stream.size is None else stream.size - text_bytes

    stretches = _stretches(chunks, antennas, text_bytes)
    reading = Reading(taken_as.part)
    if len(stretches):
        reading = far_better_reading(stretches, taken_as.part, antennas, _rivals(stream), size_left) or reading
    other_kind = _other_kind(stretches, reading, taken_as.is_complex, antennas)
    kind = "real samples" if taken_as.is_complex else "I and Q in turn"

    if reading.part != taken_as.part:
        better = SampleType(reading.part, taken_as.is_complex).name
        doubt = f"its bytes fit {better} far better than {taken_as.name}: pass --datatype {better}"
        verdict.doubts.append(f"{doubt}, or {other_kind} if they are {kind}" if other_kind else doubt)
    elif other_kind and (stream.other_types is None or not taken_as.is_complex):
        verdict.hints.append(f"its values may be {kind}: if so, pass --datatype {other_kind}")

    header = _header(head, text_bytes, reading, taken_as.parts * antennas, stream.size)
    if header:
        cure = f"pass --header-bytes {(said.header_bytes or 0) + header.length}"
        if header.length == text_bytes:
            verdict.doubts.append(f"it starts with a header of {text_bytes} bytes of text: {cure}")
        elif header.is_sure:
            verdict.doubts.append(f"it seems to start with a header: {cure}, or its true length if you know that")
        else:
            verdict.hints.append(f"its first {header.length} bytes are unlike the rest: if they are a header, {cure}")
    return verdict
