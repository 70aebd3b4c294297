"""NumPy's .npy and .npz. Object arrays are refused from their header, so nothing is unpickled."""

import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from runtime.captures.blocks import Blocks, Wanted, check_whole, from_packets, in_sequence, is_packet, strided
from runtime.captures.carried import SCENE_KEY, check_scene
from runtime.captures.iq_arrays import IQ_KINDS, stream_of_array
from runtime.captures.layout import Layout, Shape, infer_layout
from runtime.captures.pipes import Rewindable
from runtime.captures.streams import IqReading, SampleStream, in_succession
from runtime.captures.variables import FRAME_KINDS, Variable, read_variable
from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError

PYTORCH = (
    "it is a PyTorch file, which is a pickle and is never loaded. Save the tensor with "
    "`numpy.save(path, tensor.numpy())` instead"
)
#: Deflate cannot shrink anything by more than about this.
_BEST_COMPRESSION = 1100


def _header(file: Any) -> tuple[Shape, bool, Any]:
    """The shape, whether it is in Fortran order, and the dtype."""
    version = npy.read_magic(file)
    shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if min(shape, default=0) < 0:
        raise InputError(f"its header is damaged: it gives the shape {shape}")
    return shape, fortran, dtype


def _checked_header(file: Any, kinds: str = FRAME_KINDS) -> tuple[Shape, bool, Any]:
    shape, fortran, dtype = _header(file)
    if dtype.kind not in kinds:
        raise InputError(
            f"it holds {'pickled objects, which are never loaded' if dtype.hasobject else dtype}, not samples"
        )
    return shape, fortran, dtype


def stored_layout(file: Any, wanted: Wanted) -> tuple[Layout, Any]:
    """Read a .npy header. Returns the layout of the bytes that follow, as a C-ordered array, and their dtype."""
    shape, fortran, dtype = _checked_header(file)
    layout = infer_layout(shape, dtype.kind == "c", wanted.frame_shape, wanted.axes, wanted.stream)
    return layout.reversed() if fortran else layout, dtype


def is_sequential(layout: Layout) -> bool:
    return not layout.run and math.prod(layout.shape[: layout.frame_axis or 0]) == 1


def holds_a_packet(file: Any, wanted: Wanted) -> bool:
    """Whether the header that comes next is of a single packet."""
    shape, _, dtype = _checked_header(file)
    return is_packet(shape, dtype.kind == "c", wanted.frame_shape)


def packets_in(file: IO[bytes], wanted: Wanted) -> Iterator[Array]:
    """The arrays that were saved into a file one after another, each of which must be a packet."""
    while file.tell() < os.fstat(file.fileno()).st_size:
        shape, fortran, dtype = _checked_header(file)
        if not is_packet(shape, dtype.kind == "c", wanted.frame_shape):
            raise InputError(f"among its packets is an array of shape {shape}")
        content = file.read(math.prod(shape) * dtype.itemsize)
        yield np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C")


def _one_array(file: IO[bytes], wanted: Wanted) -> tuple[Blocks, int]:
    """The frames of the array that comes next, and where it ends."""
    layout, dtype = stored_layout(file, wanted)
    held = os.fstat(file.fileno()).st_size - file.tell()
    promised = math.prod(layout.shape) * dtype.itemsize
    whole_frames = held * layout.frames // promised
    end = file.tell() + promised
    if held < promised and not (whole_frames and is_sequential(layout)):
        raise InputError(f"its header promises {promised} bytes of samples, but it holds {held}: it is cut short")
    if is_sequential(layout):
        if wanted.skip:
            raise InputError("it has an axis of frames, so --skip does not apply")
        return Blocks(in_sequence(file.read, dtype, layout, layout.frames), min(whole_frames, layout.frames)), end
    if layout.run and held > promised and layout.shape[layout.frame_axis or 0] % layout.run:
        raise InputError("it holds runs of packets that are not whole frames, one after another: save them as one")
    return strided(file.fileno(), file.tell(), dtype, layout, wanted.skip), end


def read_npy(file: IO[bytes], wanted: Wanted) -> Blocks:
    """`np.save` on an open file adds one array after another, and all of them are read."""
    packets = holds_a_packet(file, wanted)
    size = os.fstat(file.fileno()).st_size
    file.seek(0)
    if packets:
        return Blocks(from_packets(packets_in(file, wanted), wanted), None)
    first, first_end = _one_array(file, wanted)

    def arrays() -> Iterator[Array]:
        yield from first.arrays
        end = first_end
        while end < size:
            if os.pread(file.fileno(), len(npy.MAGIC_PREFIX), end) != npy.MAGIC_PREFIX:
                raise InputError("it goes on after the frames that its header promises, and the rest was not read")
            file.seek(end)
            following, end = _one_array(file, wanted)
            yield from following.arrays

    return Blocks(arrays(), first.frames, runs=first.runs) if first_end >= size else Blocks(arrays(), None)


def _piped_arrays(source: Rewindable, layout: Layout, dtype: Any, wanted: Wanted) -> Iterator[Array]:
    """One array after another, as `np.save` on an open pipe writes them."""
    yield from in_sequence(source.read, dtype, layout, layout.frames)
    while source.has_more():
        layout, dtype = stored_layout(source, wanted)
        if not is_sequential(layout):
            raise InputError("a later array in it does not have its frames one after another")
        yield from in_sequence(source.read, dtype, layout, layout.frames)


def read_piped_npy(source: Rewindable, wanted: Wanted) -> Blocks | None:
    """Frames as they arrive. None, with the pipe still rewindable, if they do not lie one after another."""
    if holds_a_packet(source, wanted):
        return None
    source.rewind(keep=True)
    layout, dtype = stored_layout(source, wanted)
    if not is_sequential(layout) or wanted.skip:
        return None
    source.recording = False
    return Blocks(_piped_arrays(source, layout, dtype, wanted), None)


def _shape_held(shape: Shape, fortran: bool, itemsize: int, held: int) -> Shape:
    """What is left of an array that was cut short to `held` bytes. That is of use only if time is its slowest axis."""
    promised = math.prod(shape) * itemsize
    cause = f"its header promises {promised} bytes of samples, but it holds {held}: it is cut short"
    time = int(np.argmax(shape)) if shape else 0
    slower = shape[time + 1 :] if fortran else shape[:time]
    if not shape or math.prod(slower) > 1 or held * shape[time] // promised <= min(math.prod(shape) // shape[time], 2):
        raise InputError(cause)
    warnings.warn(f"the .npy gives only what it holds, as {cause}", GeoframeWarning, stacklevel=2)
    return (*shape[:time], held * shape[time] // promised, *shape[time + 1 :])


def _next_variable(file: IO[bytes], size: int) -> Variable:
    """The array that comes next in a file of `size` bytes. The file is left at the array's end."""
    shape, fortran, dtype = _checked_header(file, IQ_KINDS)
    offset = file.tell()
    end = offset + math.prod(shape) * dtype.itemsize
    if end == offset:
        raise InputError(f"it holds no samples: its shape is {shape}")
    if end > size:
        shape = _shape_held(shape, fortran, dtype.itemsize, size - offset)

    def take(index: tuple[slice, ...]) -> Array:
        """The file is mapped anew each time, so that what has been read does not stay in memory."""
        mapped = np.memmap(file, dtype, "r", offset, shape, "F" if fortran else "C")  # type: ignore[call-overload]
        return np.array(mapped[index])

    file.seek(min(end, size))
    return Variable(shape, dtype.kind == "c", lambda: take)


def npy_stream(file: IO[bytes], reading: IqReading) -> SampleStream:
    """Raw IQ. Arrays that were saved into the file one after another are successive parts of it."""
    size = os.fstat(file.fileno()).st_size

    def parts() -> Iterator[SampleStream]:
        start = 0
        while True:
            file.seek(start)
            variable = _next_variable(file, size)
            end = file.tell()
            yield replace(stream_of_array(variable, reading), label=f"the array at byte {start}")
            start = end
            if os.pread(file.fileno(), len(npy.MAGIC_PREFIX), start) != npy.MAGIC_PREFIX:
                break
        if start < size:
            message = f"the .npy goes on for {size - start} bytes after the samples that its header promises"
            warnings.warn(f"{message}, and those are not read", GeoframeWarning, stacklevel=2)

    return in_succession(parts())


def _members(file: IO[bytes], archive: zipfile.ZipFile) -> Iterator[tuple[str, str, Variable]]:
    """Each array of a .npz: its name, NumPy's kind of its values, and the array, which is loaded when it is opened."""
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        raise InputError(PYTORCH)

    def load(name: str, member: zipfile.ZipInfo, promised: int) -> Callable[[tuple[slice, ...]], Array]:
        if promised > min(member.file_size, _BEST_COMPRESSION * os.fstat(file.fileno()).st_size):
            raise InputError(f"the header of {name!r} promises {promised} bytes, which is more than the file holds")
        check_whole(name, promised)
        with archive.open(member) as content:
            return npy.read_array(content, allow_pickle=False).__getitem__

    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as content:
                shape, _, dtype = _header(content)
            opener = partial(load, name, member, math.prod(shape) * dtype.itemsize)
            yield name, dtype.kind, Variable(shape, dtype.kind == "c", opener)


def read_npz(file: IO[bytes], wanted: Wanted) -> Blocks:
    with zipfile.ZipFile(file) as archive:
        variables = {}
        for name, kind, variable in _members(file, archive):
            if name == SCENE_KEY:
                check_scene(str(variable.open()(())), wanted)
            elif kind in FRAME_KINDS:
                variables[name] = variable
        return read_variable(variables, wanted)


def npz_variables(file: IO[bytes], resources: ExitStack) -> dict[str, Variable]:
    """The arrays that could be raw IQ, or its sample rate."""
    archive = resources.enter_context(zipfile.ZipFile(file))
    return {name: variable for name, kind, variable in _members(file, archive) if kind in IQ_KINDS}
