"""Samples with no axes of their own: their order within a frame, and frames across the gaps in them."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.blocks import Blocks, Flat, Wanted, read_up_to
from runtime.captures.datatypes import DATATYPES, DEFAULT_DATATYPE, part_type
from runtime.captures.layout import Layout, parse_axes
from runtime.common.arrays import Array
from runtime.common.sources import Numbered
from runtime.errors import InputError

__all__ = [
    "DATATYPES",
    "RAW_IQ",
    "CutShortError",
    "Segment",
    "channel_layout",
    "decode",
    "in_segments",
    "part_type",
    "pass_over",
    "read_raw",
    "sample_layout",
]

#: The advice for a file that may not hold frames at all.
RAW_IQ = "For raw IQ, pass --iq with the kind of source: tone, sounding, lte or any"
#: What is passed over is read so many bytes at a time.
_SKIP_BYTES = 1 << 20


def sample_layout(wanted: Wanted, default: str = "symbol,antenna,pilot") -> Layout:
    """The layout of one frame of a flat run of samples, slowest axis first.

    Frames follow one another, so `axes` that end with the frame are a column-major tool's, fastest first.
    """
    roles = [role for role in parse_axes(wanted.axes or default) if role != "_"]
    roles = roles[:-1][::-1] if roles[-1] == "frame" else roles[1:] if roles[0] == "frame" else roles
    if "frame" in roles:
        raise InputError(
            "for a run of samples, frame must be first in --axes, as NumPy writes, or last, as MATLAB does"
        )
    lengths = dict(zip(("symbol", "antenna", "pilot"), wanted.frame_shape, strict=True)) | {"reim": 2}
    roles = roles[:-1] if roles[-1] == "reim" else roles
    return Layout((1, *(lengths[role] for role in roles)), ("frame", *roles))


def channel_layout(channels: int, wanted: Wanted) -> Layout:
    """The layout of a recording with complex channels. They are interleaved sample by sample, as the last axis."""
    _, antennas, pilots = wanted.frame_shape
    if not channels or (not wanted.axes and channels not in (1, antennas, pilots, antennas * pilots)):
        raise InputError(
            f"it has {channels} channels, but the scene has {antennas} antennas: if that is right, "
            "give the order of the samples with --axes"
        )
    return sample_layout(wanted, "symbol,pilot,antenna" if channels == antennas else "symbol,antenna,pilot")


@cache
def _complex_type(part: Any) -> Any:
    return np.dtype(f"{part.str[0]}c{2 * part.itemsize}")


def decode(content: Any, part: Any, layout: Layout) -> Array:
    """Whole frames' bytes as complex (frames, symbols, antennas, pilots). Integers are scaled to +-1, as SigMF does."""
    values = np.frombuffer(content, part)
    if part.kind != "f":
        half = 2.0 ** (8 * part.itemsize - 1)
        values = np.multiply(values, 1 / half, dtype=np.float32 if part.itemsize < 4 else float)
        if part.kind == "u":
            values -= 1
    if "reim" not in layout.roles:
        values = values.view(_complex_type(values.dtype))
    return layout.arrange(values.reshape(-1, *layout.shape[1:]))


class Segment(NamedTuple):
    """Samples with none lost between them."""

    #: The place of the first in the whole stream, whose frame n starts at n times a frame's samples.
    start: int
    #: In bytes, or None for all that there is.
    size: int | None


class CutShortError(InputError):
    """`rest` is the last frame, if it has whole symbols but too few of them."""

    def __init__(self, message: str, rest: Numbered | None) -> None:
        super().__init__(message)
        self.rest = rest


def pass_over(read: Callable[[int], bytes], size: int) -> None:
    while size > 0 and (part := read(min(size, _SKIP_BYTES))):
        size -= len(part)


def in_segments(read: Callable[[int], bytes], segments: Iterable[Segment], flat: Flat) -> Iterator[Numbered]:
    """Every whole frame, with its number. `segments` may read what lies between them, as each is asked for."""
    part, layout = part_type(flat.datatype), flat.layout
    samples = math.prod(size for size, role in zip(layout.shape, layout.roles, strict=True) if role != "reim")
    width, count, held = 2 * part.itemsize, 0, b""
    size, position = samples * width, 0  # in bytes of the whole stream
    for start, left in segments:
        if start * width != position:
            held, position = b"", start * width
        remaining = math.inf if left is None else left
        if not held:
            pass_over(read, unaligned := int(min(-position % size, remaining)))
            position, remaining = position + unaligned, remaining - unaligned
        while remaining and (content := read_up_to(read, int(min(size - len(held), remaining)))):
            held, position, remaining = held + content, position + len(content), remaining - len(content)
            if len(held) == size:
                flat.opening.extend(b"" if count else held)
                yield Numbered(position // size - 1, decode(held, part, layout))
                held, count = b"", count + 1
    if held:
        symbol = size // layout.shape[1]
        whole_symbols = layout.roles[1] == "symbol" and not len(held) % symbol
        rest = (
            decode(held, part, Layout((1, len(held) // symbol, *layout.shape[2:]), layout.roles))
            if whole_symbols
            else None
        )
        raise CutShortError(
            f"it is cut short: after {count} whole frames, {len(held)} bytes were left over (a frame has {size}). "
            + RAW_IQ,
            None if rest is None else Numbered(position // size, rest[0]),
        )
    if not count:
        raise InputError("it is empty" if position <= 0 else "it holds no whole frame")


def read_raw(read: Callable[[int], bytes], size: int | None, wanted: Wanted, layout: Layout | None = None) -> Blocks:
    """Headerless samples. `size` is in bytes, where it is known."""
    skip = wanted.skip or 0
    flat = Flat(wanted.datatype or DEFAULT_DATATYPE, layout or sample_layout(wanted), skip, bytearray())
    width = 2 * part_type(flat.datatype).itemsize
    pass_over(read, skip * width)
    count = None if size is None else max(size // width - skip, 0) // math.prod(wanted.frame_shape)
    return Blocks(in_segments(read, [Segment(0, None)], flat), count, flat)
