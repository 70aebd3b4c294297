"""Raw IQ from any source, as blocks of I and Q, read forwards in bounded memory.

    container -> chunks of bytes -> rows of whole samples -> less those that were lost -> blocks

The first chunks that are not silence are read ahead, to judge the type and the clipping. For ci8, cu8, ci16_le and
cf32_le a block is a view of the bytes that were read.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.clipping import clipped_share
from runtime.captures.containers import Opening, open_source
from runtime.captures.datatypes import DEFAULT_DATATYPE, SampleType, as_float32
from runtime.captures.iq_arrays import stream_of_array
from runtime.captures.iq_settings import check_reading, settle_antennas, settle_rate, settle_types
from runtime.captures.lost_samples import Rows, kept_parts, without_lost
from runtime.captures.sources import is_in_memory, is_live, source_name
from runtime.captures.streams import Chunk, IqReading, SampleStream
from runtime.captures.type_doubts import Verdict, judge, varying_bytes
from runtime.captures.variables import in_memory
from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError

__all__ = ["Block", "IqReading", "IqSamples", "open_iq", "to_complex"]

#: A block lasts about this long.
_BLOCK_S = 16e-3
#: It has at least so many samples.
_FEWEST_SAMPLES = 1 << 10
#: Beyond those, it has at most so many samples over all its antennas.
_MOST_SAMPLES = 1 << 18
#: So many bytes that are not silence are read ahead, to be judged.
_OPENING_BYTES = 1 << 17
#: The most bytes that are held while those are looked for. Only a constant that is not zero has to be held.
_MOST_HELD_BYTES = 1 << 25
#: The types of I and Q that are passed on as they are stored.
_DIRECT_PARTS = tuple(np.dtype(each) for each in (np.int8, np.uint8, np.int16, np.float32))


class Block(NamedTuple):
    #: The number of its first sample, counted on one antenna, with 0 the first after `skip`.
    first: int
    #: (count, antennas, 2): I and Q. C-contiguous, in native byte order, and one of int8, uint8, int16 and float32.
    #: It may be read-only.
    parts: Array


def to_complex(parts: Array) -> Array:
    """A block's parts as (count, antennas) complex64. Integers are scaled to +-1, and uint8 is (v - 128) / 128."""
    floats = parts if parts.dtype == np.float32 else as_float32(parts)
    return np.ascontiguousarray(floats).view(np.complex64)[..., 0]


@dataclass
class IqSamples:
    #: For messages: the path, "standard input", or "the IQ" for an array.
    name: str
    rate_hz: float
    antennas: int
    #: Whether it is a ZeroMQ address.
    is_live: bool
    #: Whether the samples are real, so that Q is zero.
    is_real: bool
    #: The usual length of a block.
    block_samples: int
    #: In rising order. Samples that were lost are left out, so `first` can skip.
    blocks: Iterator[Block]
    #: The share of the opening's values that are at the converter's limit, or 0 if it does not clip.
    clipped_share: float
    #: Strong doubts of the type, each a clause that names the flag which cures it. Each was also given as a warning.
    doubts: list[str]
    #: Weak suspicions of the same form, which were not warned of.
    hints: list[str]


def _block_samples(rate_hz: float, antennas: int) -> int:
    """A power of two."""
    for_the_time = 2 ** round(math.log2(_BLOCK_S * rate_hz))
    most = 2 ** math.floor(math.log2(_MOST_SAMPLES / antennas))
    return int(max(min(for_the_time, most), _FEWEST_SAMPLES))


class _StreamReader:
    """Reads one stream, which has one antenna or all of them."""

    def __init__(self, stream: SampleStream, taken_as: SampleType, antennas: int, name: str) -> None:
        self._stream = stream
        self._type = taken_as
        self._antennas = antennas
        self._name = stream.label or name
        #: The bytes of one sample of all its antennas.
        self._width = taken_as.size * antennas
        self._coming: Iterator[Chunk] = iter(())
        self._opening: list[Chunk] = []
        #: What went wrong in reading ahead. It is raised after the samples before it have been given.
        self._failure: Exception | None = None

    def _after(self, chunks: Iterator[Chunk], skip: int) -> Iterator[Chunk]:
        """The chunks without the first `skip` samples."""
        skipped = skip * self._width
        for start, content in chunks:
            if start + len(content) > skipped:
                yield Chunk(max(start - skipped, 0), content[max(skipped - start, 0) :])

    def _rows(self, chunk: Chunk) -> Rows:
        """The whole samples in a chunk."""
        content = chunk.content[-chunk.start % self._width :]
        count = len(content) // self._width
        values = np.require(content[: count * self._width].view(self._type.part), requirements="A")
        return Rows(-(-chunk.start // self._width), values.reshape(count, self._type.parts * self._antennas))

    def _kept(self, chunk: Chunk) -> list[Rows]:
        rows = self._rows(chunk)
        return list(kept_parts(rows)) if len(rows.values) else []

    def read_ahead(self, block_samples: int, skip: int, can_wait: bool) -> None:
        """Hold the first chunks that are not silence. If it `can_wait`, a constant other than zero is silence too."""
        self._coming = self._after(self._stream.chunks(block_samples * self._width), skip)
        read_bytes = 0
        held_bytes = 0
        telling_bytes = 0
        was_silent = False
        try:
            for chunk in self._coming:
                read_bytes += len(chunk.content)
                varying = varying_bytes(chunk, self._antennas)
                is_silent = not varying and len(chunk.content) >= self._width and not self._kept(chunk)
                # Only the two ends of a silence are held. They show that the zeros beside them are part of it.
                if is_silent and was_silent and len(self._opening) > 1 and not self._kept(self._opening[-2]):
                    held_bytes -= len(self._opening.pop().content)
                was_silent = is_silent
                self._opening.append(chunk)
                held_bytes += len(chunk.content)
                telling_bytes += varying if can_wait or is_silent else len(chunk.content)
                if telling_bytes >= _OPENING_BYTES or held_bytes >= _MOST_HELD_BYTES:
                    break
        except InputError as error:
            if not telling_bytes:
                raise
            self._failure = error
        if read_bytes < self._width:
            raise InputError(f"it has no samples after --skip {skip}" if skip else "it holds no samples")

    def verdict(self, reading: IqReading) -> Verdict:
        """The doubts of the opening. Where the stream is one of several, each names its file."""
        verdict = judge(self._opening, self._stream, self._type, self._antennas, reading)
        if not self._stream.label:
            return verdict
        doubts = [f"in {self._name}, {each}" for each in verdict.doubts]
        hints = [f"in {self._name}, {each}" for each in verdict.hints]
        return Verdict(doubts, hints)

    def opening_values(self) -> Array:
        """The stored values of the opening's samples that were not lost. It is refused if there are none."""
        kept = [rows.values.reshape(-1) for chunk in self._opening for rows in self._kept(chunk)]
        if not any(as_float32(values).any() for values in kept):
            subject = self._stream.label or "it"
            raise InputError(
                f"{subject} holds only zeros, or values that are not finite or are absurd as {self._type.name}: "
                "check the radio, and --datatype"
            )
        return np.concatenate(kept)

    def _chunks(self) -> Iterator[Chunk]:
        while self._opening:
            yield self._opening.pop(0)
        if self._failure:
            raise self._failure
        yield from self._coming

    def _whole_samples(self) -> Iterator[Rows]:
        """A sample that is split between two chunks is put together."""
        left_over = Chunk(0, np.empty(0, np.uint8))
        for chunk in self._chunks():
            if len(left_over.content) and left_over.end == chunk.start:
                chunk = Chunk(left_over.start, np.concatenate([left_over.content, chunk.content]))
            spare = min(chunk.end % self._width, len(chunk.content))
            left_over = Chunk(chunk.end - spare, chunk.content[len(chunk.content) - spare :])
            rows = self._rows(chunk)
            if len(rows.values):
                yield rows
        if len(left_over.content):
            message = (
                f"{self._name} ends within a sample, so its last {len(left_over.content)} bytes are left out. If it "
                "was not cut short, check --datatype, --antennas and --header-bytes"
            )
            warnings.warn(message, GeoframeWarning, stacklevel=2)

    def blocks(self) -> Iterator[Block]:
        for first, values in without_lost(self._whole_samples()):
            parts = values.reshape(len(values), self._antennas, self._type.parts)
            if not self._type.is_complex:
                in_phase = as_float32(parts)
                parts = np.concatenate([in_phase, np.zeros_like(in_phase)], axis=2)
            elif parts.dtype not in _DIRECT_PARTS:
                parts = as_float32(parts)
            yield Block(first, parts)


def _side_by_side(streams: list[Iterator[Block]], name: str) -> Iterator[Block]:
    """The antennas of several streams together, over the samples that all of them have."""
    heads = [next(stream, None) for stream in streams]
    while all(heads):
        blocks = [head for head in heads if head]
        ends = [block.first + len(block.parts) for block in blocks]
        first = max(block.first for block in blocks)
        end = min(ends)
        if first < end:
            parts = [block.parts[first - block.first : end - block.first] for block in blocks]
            if len({each.dtype for each in parts}) > 1:
                parts = [as_float32(each) for each in parts]
            yield Block(first, np.concatenate(parts, axis=1))
        for index, stream in enumerate(streams):
            if ends[index] == end:
                heads[index] = next(stream, None)
    if any(heads):
        message = f"the antennas of {name} are not equally long, so it is read to the end of the shortest"
        warnings.warn(message, GeoframeWarning, stacklevel=2)


def _conventional(blocks: Iterator[Block], reading: IqReading) -> Iterator[Block]:
    for first, parts in blocks:
        if reading.reverse_antennas:
            parts = np.ascontiguousarray(parts[:, ::-1])
        if reading.conjugate:
            parts = as_float32(parts)
            parts[..., 1] *= -1
        yield Block(first, parts)


def _open_streams(source: Any, reading: IqReading, resources: ExitStack) -> list[SampleStream]:
    if reading.vector_length is not None and not is_live(source):
        raise InputError("it is not a ZeroMQ sink, so --vector-length does not apply")
    if not is_in_memory(source):
        opening = Opening(reading.format, reading.header_bytes, reading.vector_length, is_iq=True)
        return open_source(source, opening, resources).streams(reading)
    if reading.format or reading.variable or reading.header_bytes:
        raise InputError("it is an array in memory, so format, variable and header_bytes do not apply")
    return [stream_of_array(in_memory(np.asarray(source)), reading)]


def _report(doubts: list[str], source: Any, stream: SampleStream, reading: IqReading) -> None:
    """A type that was stated is only warned of. One that was merely the default is refused."""
    if not doubts:
        return
    if reading.datatype or stream.datatype:
        for doubt in doubts:
            warnings.warn(f"{source_name(source)} is doubtful, as {doubt}", GeoframeWarning, stacklevel=3)
    elif is_live(source):
        raise InputError("its bytes are not complex64, which a ZeroMQ sink must send: convert them in the flowgraph")
    else:
        raise InputError(f"{'; and '.join(doubts)}. To read it as it is, pass --datatype {DEFAULT_DATATYPE}")


def open_iq(source: Any, reading: IqReading, resources: ExitStack) -> IqSamples:
    """Open a file, a folder, "-", a named pipe, a ZeroMQ address or an array, and judge its first samples.

    It stays open until `resources` is closed. Call this, and iterate over the blocks, within `sources.explained`.
    """
    check_reading(reading)
    name = source_name(source)
    streams = _open_streams(source, reading, resources)
    rate_hz = settle_rate(streams, reading)
    types = settle_types(streams, reading)
    antennas = settle_antennas(streams, reading)
    block_samples = _block_samples(rate_hz, sum(antennas))

    readers = []
    shares = []
    doubts: list[str] = []
    hints: list[str] = []
    for stream, taken_as, count in zip(streams, types, antennas, strict=True):
        reader = _StreamReader(stream, taken_as, count, name)
        reader.read_ahead(block_samples, int(reading.skip or 0), can_wait=not is_live(source))
        verdict = reader.verdict(reading)
        _report(verdict.doubts, source, stream, reading)
        doubts += verdict.doubts
        hints += verdict.hints
        shares.append(clipped_share(reader.opening_values()))
        readers.append(reader)

    blocks = readers[0].blocks() if len(readers) == 1 else _side_by_side([each.blocks() for each in readers], name)
    return IqSamples(
        name=name,
        rate_hz=rate_hz,
        antennas=sum(antennas),
        is_live=is_live(source),
        is_real=not any(each.is_complex for each in types),
        block_samples=block_samples,
        blocks=_conventional(blocks, reading),
        clipped_share=float(np.average(shares, weights=antennas)),
        doubts=doubts,
        hints=hints,
    )
