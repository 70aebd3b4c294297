"""Antennas that are stored apart, as an SDR's tools do: a file for each, or one stretch of a file after another."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from runtime.captures.blocks import Blocks, Wanted, numbered
from runtime.captures.datatypes import DEFAULT_DATATYPE, part_type
from runtime.captures.layout import parse_axes
from runtime.captures.samples import read_raw
from runtime.common.arrays import Array
from runtime.common.sources import Numbered
from runtime.errors import InputError

#: What says that each antenna's frames come before the next antenna's.
AXES = "antenna,frame,symbol,pilot"
_ANTENNA_NAME = re.compile(r"(?<![a-z])(ch|chan|channel|ant|antenna|rx)[_ .-]?\d", re.IGNORECASE)
_PART_NAME = re.compile(r"(?<![a-z])(part|seg|segment|chunk|block)[_ .-]?\d", re.IGNORECASE)


def is_stated(wanted: Wanted) -> bool:
    return wanted.axes is not None and parse_axes(wanted.axes) == AXES.split(",")


def named_as_antennas(files: list[Path]) -> bool:
    """Whether the names differ only in the number after a word such as "ch" or "antenna"."""
    stems = {re.sub(r"#\d*", "#", _ANTENNA_NAME.sub("#", each.name)) for each in files}
    return len(files) > 1 and len(stems) == 1 and "#" in stems.pop()


def named_as_parts(files: list[Path]) -> bool:
    """Whether each name has a number after a word such as "part"."""
    return all(_PART_NAME.search(each.name) for each in files)


def of_one_antenna(wanted: Wanted) -> Wanted:
    symbols, _, pilots = wanted.frame_shape
    return replace(wanted, frame_shape=(symbols, 1, pilots), axes=None, scene=None)


def side_by_side(antennas: list[Blocks]) -> Blocks:
    def arrays() -> Iterator[Numbered]:
        for parts in zip(*map(numbered, antennas), strict=False):
            if len({part.number for part in parts}) > 1:
                raise InputError(f"its antennas have gaps at different places, near frame {parts[0].number}")
            yield Numbered(parts[0].number, np.concatenate([part.frame for part in parts], axis=1)[None])

    if len({each.frames for each in antennas} - {None}) > 1:
        raise InputError(f"its antennas have different numbers of frames: {[each.frames for each in antennas]}")
    return Blocks(arrays(), antennas[0].frames)


def _reader(descriptor: int, at: int, end: int) -> Callable[[int], bytes]:
    def read(size: int) -> bytes:
        nonlocal at
        content = os.pread(descriptor, min(size, end - at), at)
        at += len(content)
        return content

    return read


def read_stretches(descriptor: int, wanted: Wanted, header_bytes: int) -> Blocks:
    """Headerless samples, with all of one antenna before the next."""
    antennas = wanted.frame_shape[1]
    width = 2 * part_type(wanted.datatype or DEFAULT_DATATYPE).itemsize
    size, left = divmod(os.fstat(descriptor).st_size - header_bytes, antennas)
    if left or size % width:
        raise InputError(f"its length does not divide into one stretch for each of {antennas} antennas")
    one = of_one_antenna(wanted)
    starts = [header_bytes + antenna * size for antenna in range(antennas)]
    return side_by_side([read_raw(_reader(descriptor, start, start + size), size, one) for start in starts])


def first_frame(open_blocks: Callable[[], Blocks]) -> Array | None:
    """As the samples would give it if they were stored apart, or None if they cannot be."""
    try:
        return next(numbered(open_blocks())).frame
    except InputError:
        return None
