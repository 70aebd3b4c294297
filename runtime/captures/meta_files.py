"""What GNU Radio's File Meta Sink writes: samples in segments, each with a header among them or in a file beside."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from runtime.captures.blocks import Blocks, Flat, Wanted
from runtime.captures.pmt import dictionary
from runtime.captures.samples import Segment, in_segments, part_type, pass_over, sample_layout
from runtime.errors import InputError

HEADERS = ".hdr"
_HEADER_BYTES = 149
#: By a header's `type`.
_PARTS = {0: "ci8", 1: "ci16_le", 2: "ci32_le", 5: "cf32_le", 6: "cf64_le"}


def _next_header(file: IO[bytes]) -> dict[str, Any] | None:
    if not (content := file.read(_HEADER_BYTES)):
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
    (seconds, fraction), (later, later_fraction) = before["rx_time"], after["rx_time"]
    lost = ((later - seconds) + (later_fraction - fraction)) * before["rx_rate"] - before["bytes"] // before["size"]
    if lost < -0.5:
        raise InputError("its rx_time goes back, so its frames cannot be numbered: check the sink's sample rate")
    return round(lost)


def read_meta(path: Path, file: IO[bytes], wanted: Wanted, resources: ExitStack) -> Blocks:
    """`path` is the samples, or their detached headers."""
    headers = file
    if path.name.endswith(HEADERS):
        file = resources.enter_context(path.with_suffix("").open("rb"))
    elif (detached := path.with_name(path.name + HEADERS)).is_file():
        headers = resources.enter_context(detached.open("rb"))
    if not (first := _next_header(headers)):
        raise InputError("it has no File Meta Sink header")
    if not wanted.datatype and (not first["cplx"] or first["type"] not in _PARTS):
        raise InputError("its File Meta Sink header says that its items are not complex: if they are, pass --datatype")
    datatype, layout, skip = wanted.datatype or _PARTS[first["type"]], sample_layout(wanted), wanted.skip or 0
    width, size = 2 * part_type(datatype).itemsize, os.fstat(file.fileno()).st_size

    def segments() -> Iterator[Segment]:
        header, start = first, -skip
        while True:
            length = min(header["bytes"], size)
            following_at = file.tell() + length
            is_last = headers is not file and headers.tell() >= os.fstat(headers.fileno()).st_size
            if (
                not length
                and (is_last or os.pread(file.fileno(), 3, following_at)[1:] != b"\x07\x02")
                and (is_last or headers is file)
            ):
                length = size - file.tell()  # a flowgraph that was killed never filled in the last length
            pass_over(file.read, early := min(max(-start, 0) * width, length))
            yield Segment(start + early // width, length - early)
            if not (following := _next_header(headers)):
                return
            lost = _lost_items(header, following) * header["size"] if length or start + skip else 0
            header, start = following, start + (length + lost) // width

    flat = Flat(datatype, layout, skip, bytearray())
    return Blocks(in_segments(file.read, segments(), flat), None, flat)
