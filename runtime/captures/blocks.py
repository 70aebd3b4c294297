"""What every file format yields: frames, a bounded block at a time."""

import importlib
import logging
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.layout import Layout, Shape, infer_layout
from runtime.common.arrays import Array
from runtime.common.sources import Numbered, Run
from runtime.errors import InputError
from runtime.scene import Scene

_BLOCK_SAMPLES = 1 << 20
#: For the formats that must be loaded whole: .npz and MATLAB v5.
WHOLE_LIMIT_BYTES = 2 << 30


@dataclass(frozen=True)
class Wanted:
    """What the user said about a capture."""

    frame_shape: Shape
    axes: str | None = None
    variable: str | None = None
    datatype: str | None = None
    #: Samples of a file that has no axes, or packets of a run, before the first frame.
    skip: int | None = None
    scene: Scene | None = None
    chip: str | None = None
    #: Which of a log's links, and which transmit stream.
    link: int | None = None
    stream: int | None = None


class Blocks(NamedTuple):
    """Arrays of (frames, symbols, antennas, pilots), and how many frames there are, if that is known.

    After a gap, an array comes as `Numbered`, with the number of its first frame.
    """

    arrays: Iterator[Any]
    frames: int | None
    #: For samples with no axes of their own, how they were taken, so that other ways can be tried.
    flat: "Flat | None" = None
    #: In place of `arrays`, where the source has packets that are not whole frames: all of them.
    runs: Iterator[Run] | None = None
    has_times: bool = False
    #: The first frame as it would be if the antennas were stored apart, so that that can be tried too.
    apart: Array | None = None


def numbered(blocks: Blocks) -> Iterator[Numbered]:
    number = 0
    for block in blocks.arrays:
        number, frames = block if isinstance(block, Numbered) else (number, block)
        yield from map(Numbered, range(number, number + len(frames)), frames)
        number += len(frames)


class Flat(NamedTuple):
    datatype: str
    layout: Layout
    #: The samples that were passed over before the first frame.
    skipped: int
    #: Holds the bytes of the first frame, once that has been read.
    opening: bytearray


def read_up_to(read: Callable[[int], bytes], size: int) -> bytes:
    """A pipe gives what it has, which may be less than was asked for."""
    parts = []
    while size and (part := read(size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


def in_sequence(read: Callable[[int], bytes], dtype: Any, layout: Layout, promised: int) -> Iterator[Array]:
    """The `promised` frames that follow one another in the bytes."""
    shape = tuple(1 if role == "frame" else size for role, size in zip(layout.roles, layout.shape, strict=True))
    size = math.prod(shape) * np.dtype(dtype).itemsize
    for count in range(promised):
        if len(content := read_up_to(read, size)) < size:
            raise InputError(
                f"it is cut short: after {count} whole frames of the {promised} that its header promises, "
                f"{len(content)} bytes were left over (a frame has {size})"
            )
        yield checked_parts(layout.arrange(np.frombuffer(content, dtype).reshape(shape)), layout, count)


def checked_parts(frames: Array, layout: Layout, first: int) -> Array:
    """The frames, unless they open the capture and what was taken for their real and imaginary parts is not."""
    real, imaginary = frames[0].real, frames[0].imag
    if first or "reim" not in layout.roles or real.size < 64 or not real.min() >= 0 or not real.max() > 0:
        return frames
    if imaginary.min() >= 0 and imaginary.max() > 0:
        raise InputError(
            "its values are never negative, so they are magnitudes, and not real and imaginary parts. A tag's bits and "
            "position are in the phase: save the complex values"
        )
    if any(0.9 * half < np.abs(imaginary).max() <= 1.0001 * half for half in (math.pi, 180)):
        raise InputError("it holds magnitudes and phases, and not real and imaginary parts: save the complex values")
    return frames


def note_leftover(packets: int, symbols: int) -> None:
    if packets:
        logging.getLogger("geoframe").warning("the last %d packets are left out: a frame has %d", packets, symbols)


def in_slices(take: Callable[[tuple[slice, ...]], Array], layout: Layout, skip: int | None = None) -> Blocks:
    """Frames from an array that can be sliced along any axis."""
    if skip and not layout.run:
        raise InputError("it has an axis of frames, so --skip does not apply")
    axis, each, start = layout.frame_axis, layout.run or 1, skip or 0
    count, left = (1, 0) if axis is None else divmod(max(layout.shape[axis] - start, 0), each)
    step = max(1, _BLOCK_SAMPLES * count // math.prod(layout.shape))
    if not count:
        raise InputError(f"after --skip {skip} it has fewer packets than the {each} of one frame")

    def between(low: int, high: int) -> Array:
        index = tuple(slice(low, high) if at == axis else slice(None) for at in range(len(layout.shape)))
        return checked_parts(layout.arrange(take(index)), layout, low - start)

    def arrays() -> Iterator[Array]:
        for first in range(0, count, step):
            yield between(start + first * each, start + min(first + step, count) * each)
        note_leftover(left, each)

    def runs() -> Iterator[Run]:
        end = start + count * each + left
        for first in range(start, end, step * each):
            frames = between(first, min(first + step * each, end))
            yield Run(frames.reshape(-1, *frames.shape[2:]), first - start)

    return Blocks(arrays(), count, runs=runs() if layout.run else None)


def strided(descriptor: int, offset: int, dtype: Any, layout: Layout, skip: int | None = None) -> Blocks:
    """Frames that are interleaved in a C-ordered file. It is read, not mapped, to keep memory flat."""
    axis = layout.frame_axis or 0
    lines, width = math.prod(layout.shape[:axis]), math.prod(layout.shape[axis + 1 :]) * np.dtype(dtype).itemsize
    line = layout.shape[axis] * width

    def take(index: tuple[slice, ...]) -> Array:
        first, count = index[axis].start, index[axis].stop - index[axis].start
        starts = range(offset + first * width, offset + lines * line, line)
        content = b"".join([os.pread(descriptor, count * width, start) for start in starts])
        return np.frombuffer(content, dtype).reshape(*layout.shape[:axis], count, *layout.shape[axis + 1 :])

    return in_slices(take, layout, skip)


def is_packet(shape: Shape, is_complex: bool, frame_shape: Shape) -> bool:
    """Whether an array is one symbol: antennas and pilots, and nothing else."""
    wanted = [*frame_shape[1:], *[2] * (not is_complex)]
    return frame_shape[1:] != (1, 1) and sorted(size for size in shape if size != 1) == sorted(
        size for size in wanted if size != 1
    )


def from_packets(packets: Iterator[Array], wanted: Wanted) -> Iterator[Array]:
    """Frames from arrays that hold a packet each."""
    packets, symbols, count = islice(packets, wanted.skip or 0, None), wanted.frame_shape[0], 0
    while len(run := list(islice(packets, symbols))) == symbols:
        if len({packet.shape for packet in run}) > 1:
            raise InputError(f"the packets of frame {count} are not all of one shape")
        stacked = np.stack(run)
        layout = infer_layout(stacked.shape, stacked.dtype.kind == "c", wanted.frame_shape, wanted.axes, wanted.stream)
        yield checked_parts(layout.arrange(stacked), layout, count)
        count += 1
    if not count:
        raise InputError(f"it has {len(run)} packets, and a frame needs {symbols}")
    note_leftover(len(run), symbols)


def check_whole(name: str, size: int) -> None:
    if size > WHOLE_LIMIT_BYTES:
        raise InputError(
            f"variable {name!r} takes {size / 2**30:.1f} GiB, and this format is loaded whole, up to "
            f"{WHOLE_LIMIT_BYTES >> 30} GiB: save it as .npy, HDF5 or MATLAB v7.3, which are read in blocks"
        )


def __getattr__(name: str) -> Any:
    """Two functions that were released in this module, and whose homes now import it."""
    homes = {"sample_layout": ("samples", "sample_layout"), "choose_variable": ("variables", "choose_by_shape")}
    if name not in homes:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"runtime.captures.{homes[name][0]}"), homes[name][1])
