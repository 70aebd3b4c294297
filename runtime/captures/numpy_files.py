"""NumPy's .npy and .npz. Object arrays are refused from their header, so nothing is unpickled."""

import math
import os
import zipfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from runtime.captures.blocks import Blocks, Wanted, check_whole, from_packets, in_sequence, is_packet, strided
from runtime.captures.carried import SCENE_KEY, check_scene
from runtime.captures.layout import Layout, Shape, infer_layout
from runtime.captures.variables import Variable, read_variable
from runtime.common.arrays import Array
from runtime.errors import InputError

PYTORCH = (
    "it is a PyTorch file, which is a pickle and is never loaded. Save the tensor with "
    "`numpy.save(path, tensor.numpy())` instead"
)
_NUMERIC = "cfi"
#: Deflate cannot shrink anything by more than about this.
_BEST_COMPRESSION = 1100


def _header(file: Any) -> tuple[Shape, bool, Any]:
    """The shape, whether it is in Fortran order, and the dtype."""
    version = npy.read_magic(file)
    shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if min(shape, default=0) < 0:
        raise InputError(f"its header is damaged: it gives the shape {shape}")
    return shape, fortran, dtype


def _checked_header(file: Any) -> tuple[Shape, bool, Any]:
    shape, fortran, dtype = _header(file)
    if dtype.kind not in _NUMERIC:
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
    held, promised = os.fstat(file.fileno()).st_size - file.tell(), math.prod(layout.shape) * dtype.itemsize
    whole_frames, end = held * layout.frames // promised, file.tell() + promised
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
    packets, size = holds_a_packet(file, wanted), os.fstat(file.fileno()).st_size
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


def read_npz(file: IO[bytes], wanted: Wanted) -> Blocks:
    with zipfile.ZipFile(file) as archive:
        if any(name.endswith("/data.pkl") for name in archive.namelist()):
            raise InputError(PYTORCH)

        def load(name: str, member: zipfile.ZipInfo, promised: int) -> Array:
            if promised > min(member.file_size, _BEST_COMPRESSION * os.fstat(file.fileno()).st_size):
                raise InputError(f"the header of {name!r} promises {promised} bytes, which is more than the file holds")
            check_whole(name, promised)
            with archive.open(member) as content:
                return npy.read_array(content, allow_pickle=False)

        variables = {}
        for member in (each for each in archive.infolist() if each.filename.endswith(".npy")):
            with archive.open(member) as content:
                name, (shape, _, dtype) = member.filename.removesuffix(".npy"), _header(content)
            whole = partial(load, name, member, math.prod(shape) * dtype.itemsize)
            if name == SCENE_KEY:
                check_scene(str(whole()), wanted)
            elif dtype.kind in _NUMERIC:
                variables[name] = Variable(shape, dtype.kind == "c", partial(lambda get: get().__getitem__, whole))
        return read_variable(variables, wanted)
