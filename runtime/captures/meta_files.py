"""What GNU Radio's File Meta Sink writes: samples in segments, each with a header among them or in a file beside."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from runtime.captures.blocks import Blocks, Flat, Wanted
from runtime.captures.datatypes import SampleType, part_type, sample_type
from runtime.captures.pmt import dictionary
from runtime.captures.samples import Segment, in_segments, pass_over, sample_layout
from runtime.captures.streams import IqReading, SampleStream, Stated, in_chunks
from runtime.errors import InputError

HEADERS = ".hdr"
#: The fixed part of a header. Its `strt` says how long the whole is.
_HEADER_BYTES = 149
#: By a header's `type`.
_PARTS = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 5: "cf32_le", 6: "cf64_le"}
#: An item with more samples than this is a stretch of time, and not a sample of each antenna.
_MOST_ANTENNAS_IN_AN_ITEM = 16
_BY = "its File Meta Sink header"


def _next_header(file: IO[bytes]) -> dict[str, Any] | None:
    content = file.read(_HEADER_BYTES)
    if not content:
        return None
    header = dictionary(content)
    if (
        any(type(header[key]) is not int for key in ("strt", "bytes", "size"))
        or header["strt"] < _HEADER_BYTES
        or header["size"] < 1
    ):
        raise InputError("one of its File Meta Sink headers is damaged")
    pass_over(file.read, header["strt"] - _HEADER_BYTES)
    return header


def _lost_items(before: dict[str, Any], after: dict[str, Any]) -> int:
    """The sink moves `rx_time` on by itself, and takes a radio's own after an overflow."""
    seconds, fraction = before["rx_time"]
    later, later_fraction = after["rx_time"]
    lost = ((later - seconds) + (later_fraction - fraction)) * before["rx_rate"] - before["bytes"] // before["size"]
    if lost < -0.5:
        raise InputError("its rx_time goes back, so its frames cannot be numbered: check the sink's sample rate")
    return round(lost)


class _Recording:
    """`path` is the samples, or their detached headers."""

    def __init__(self, path: Path, file: IO[bytes], resources: ExitStack) -> None:
        self.samples = file
        self._headers = file
        detached = path.with_name(path.name + HEADERS)
        if path.name.endswith(HEADERS):
            self.samples = resources.enter_context(path.with_suffix("").open("rb"))
        elif detached.is_file():
            self._headers = resources.enter_context(detached.open("rb"))
        first = _next_header(self._headers)
        if not first:
            raise InputError("it has no File Meta Sink header")
        self.first = first

    def _length(self, header: dict[str, Any]) -> int:
        """The bytes of the segment that comes next. A flowgraph that was killed never filled in the last length."""
        size = os.fstat(self.samples.fileno()).st_size
        if header["bytes"]:
            return min(header["bytes"], size)
        if self._headers is self.samples:
            is_last = os.pread(self.samples.fileno(), 3, self.samples.tell())[1:] != b"\x07\x02"  # no header follows
        else:
            is_last = self._headers.tell() >= os.fstat(self._headers.fileno()).st_size
        return size - self.samples.tell() if is_last else 0

    def segments(self, width: int, skip: int) -> Iterator[Segment]:
        """Their starts, and `skip`, count samples of `width` bytes. Read each segment before asking for the next."""
        header = self.first
        start = -skip
        while True:
            length = self._length(header)
            skipped = min(max(-start, 0) * width, length)
            pass_over(self.samples.read, skipped)
            yield Segment(start + skipped // width, length - skipped)
            following = _next_header(self._headers)
            if not following:
                return
            has_begun = length or start + skip
            lost = _lost_items(header, following) * header["size"] if has_begun else 0
            start += (length + lost) // width
            header = following


def read_meta(path: Path, file: IO[bytes], wanted: Wanted, resources: ExitStack) -> Blocks:
    recording = _Recording(path, file, resources)
    first = recording.first
    if not wanted.datatype and (not first["cplx"] or first["type"] not in _PARTS):
        raise InputError("its File Meta Sink header says that its items are not complex: if they are, pass --datatype")
    flat = Flat(wanted.datatype or _PARTS[first["type"]], sample_layout(wanted), wanted.skip or 0, bytearray())
    segments = recording.segments(2 * part_type(flat.datatype).itemsize, flat.skipped)
    return Blocks(in_segments(recording.samples.read, segments, flat), None, flat)


def meta_stream(path: Path, file: IO[bytes], reading: IqReading, resources: ExitStack) -> SampleStream:
    """Raw IQ. An item that is a short vector has a sample of each antenna, unless --antennas says otherwise."""
    recording = _Recording(path, file, resources)
    first = recording.first
    stated = None
    if first["type"] in _PARTS:
        part = part_type(_PARTS[first["type"]])
        is_pair = first["size"] == 2 * part.itemsize  # GNU Radio has complex integers only as vectors of two
        stated = Stated(SampleType(part, bool(first["cplx"]) or is_pair), _BY)
    if reading.datatype:
        used = sample_type(reading.datatype)
    elif stated:
        used = stated.value
    else:
        raise InputError("its File Meta Sink header gives a type that geoframe does not know: pass --datatype")
    in_an_item = max(first["size"] // used.size, 1)
    antennas = reading.antennas or (in_an_item if in_an_item <= _MOST_ANTENNAS_IN_AN_ITEM else 1)
    if reading.antennas is None and antennas > 1:
        logging.getLogger("geoframe").info("%s gives vectors of %d, which are taken for the antennas", _BY, antennas)
    items_hold = max(in_an_item // antennas, 1)  # samples of each antenna, while `rx_rate` counts items
    return SampleStream(
        lambda size: in_chunks(recording.samples.read, recording.segments(width=1, skip=0), size),
        datatype=stated,
        rate_hz=Stated(first["rx_rate"] * items_hold, _BY),
        antennas=antennas,
    )
