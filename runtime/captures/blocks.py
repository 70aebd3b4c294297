"""What every file format yields: frames, a bounded block at a time."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.layout import Layout, Shape, parse_axes, possible_layouts
from runtime.common.arrays import Array
from runtime.errors import InputError

_BLOCK_SAMPLES = 1 << 20
#: For the formats that must be loaded whole: .npz and MATLAB v5.
WHOLE_LIMIT_BYTES = 2 << 30


@dataclass(frozen=True)
class Wanted:
    """What the user said about a capture."""

    frame_shape: Shape
    axes: str | None = None
    variable: str | None = None


class Blocks(NamedTuple):
    """Arrays of (frames, symbols, antennas, pilots), and how many frames there are, if that is known."""

    arrays: Iterator[Array]
    frames: int | None


def sample_layout(wanted: Wanted, default: str = "symbol,antenna,pilot") -> Layout:
    """The layout of one frame of a flat run of complex samples."""
    roles = parse_axes(wanted.axes or default)
    roles = roles[1:] if roles[0] == "frame" else roles
    lengths = dict(zip(("symbol", "antenna", "pilot"), wanted.frame_shape, strict=True))
    if set(roles) != set(lengths):
        raise InputError("for a run of samples, --axes gives the order of symbol, antenna and pilot within each frame")
    return Layout((1, *(lengths[role] for role in roles)), ("frame", *roles))


def _read_up_to(read: Callable[[int], bytes], size: int) -> bytes:
    """A pipe gives what it has, which may be less than was asked for."""
    parts = []
    while size and (part := read(size)):
        parts.append(part)
        size -= len(part)
    return b"".join(parts)


def in_sequence(read: Callable[[int], bytes], dtype: Any, layout: Layout, promised: int | None) -> Iterator[Array]:
    """Frames that follow one another in the bytes: `promised` of them, or as many as there are."""
    shape = tuple(1 if role == "frame" else size for role, size in zip(layout.roles, layout.shape, strict=True))
    size, count = math.prod(shape) * np.dtype(dtype).itemsize, 0
    while count != promised and len(content := _read_up_to(read, size)) == size:
        yield layout.arrange(np.frombuffer(content, dtype).reshape(shape))
        count += 1
    if count == promised:
        if read(1):
            raise InputError(f"it goes on after the {count} frames that its header promises, and the rest was not read")
    elif content or promised:
        whole = f"{count} whole frames" + (f" of the {promised} that its header promises" if promised else "")
        raise InputError(f"it is cut short: after {whole}, {len(content)} bytes were left over (a frame has {size})")
    elif not count:
        raise InputError("it is empty")


def in_slices(take: Callable[[tuple[slice, ...]], Array], layout: Layout) -> Blocks:
    """Frames from an array that can be sliced along any axis."""
    step = max(1, _BLOCK_SAMPLES * layout.frames // math.prod(layout.shape))

    def arrays() -> Iterator[Array]:
        for first in range(0, layout.frames, step):
            frames = slice(first, min(first + step, layout.frames))
            yield layout.arrange(take(tuple(frames if role == "frame" else slice(None) for role in layout.roles)))

    return Blocks(arrays(), layout.frames)


def strided(descriptor: int, offset: int, dtype: Any, layout: Layout) -> Blocks:
    """Frames that are interleaved in a C-ordered file. It is read, not mapped, to keep memory flat."""
    axis = layout.roles.index("frame")
    lines, width = math.prod(layout.shape[:axis]), math.prod(layout.shape[axis + 1 :]) * np.dtype(dtype).itemsize

    def take(index: tuple[slice, ...]) -> Array:
        first, count = index[axis].start, index[axis].stop - index[axis].start
        starts = range(offset + first * width, offset + lines * layout.frames * width, layout.frames * width)
        content = b"".join([os.pread(descriptor, count * width, start) for start in starts])
        return np.frombuffer(content, dtype).reshape(*layout.shape[:axis], count, *layout.shape[axis + 1 :])

    return in_slices(take, layout)


def check_whole(name: str, size: int) -> None:
    if size > WHOLE_LIMIT_BYTES:
        raise InputError(
            f"variable {name!r} takes {size / 2**30:.1f} GiB, and this format is loaded whole, up to "
            f"{WHOLE_LIMIT_BYTES >> 30} GiB: save it as .npy, HDF5 or MATLAB v7.3, which are read in blocks"
        )


def choose_variable(variables: dict[str, tuple[Shape, bool]], wanted: Wanted) -> str:
    """From each numeric variable's shape and whether it is complex, the one that is the capture."""
    listing = ", ".join(f"{name!r} {shape}" for name, (shape, _) in list(variables.items())[:20]) or "no numeric array"
    if wanted.variable is not None:
        if (name := wanted.variable.strip("/")) not in variables:
            raise InputError(f"it has no numeric variable {wanted.variable!r}: it holds {listing}")
        return name
    fitting = [name for name, kind in variables.items() if possible_layouts(*kind, wanted.frame_shape)]
    if len(fitting) > 1 and wanted.axes:
        fitting = [
            name for name in fitting if possible_layouts(*variables[name], wanted.frame_shape, wanted.axes)
        ] or fitting
    if len(fitting) > 1:
        raise InputError(f"{' and '.join(map(repr, fitting))} could each be the capture: choose one with --variable")
    if not fitting and len(variables) != 1:
        raise InputError(
            f"no variable has complex frames of (symbols, antennas, pilots) = {wanted.frame_shape}: it holds {listing}"
        )
    return (fitting or list(variables))[0]
