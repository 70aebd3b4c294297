"""NumPy's .npy and .npz. Object arrays are refused from their header, so nothing is unpickled."""

import math
import os
import zipfile
from typing import IO, Any

from numpy.lib import format as npy

from runtime.captures.blocks import Blocks, Wanted, check_whole, choose_variable, in_sequence, in_slices, strided
from runtime.captures.layout import Layout, Shape, infer_layout
from runtime.errors import InputError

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


def stored_layout(file: Any, wanted: Wanted) -> tuple[Layout, Any]:
    """Read a .npy header. Returns the layout of the bytes that follow, as a C-ordered array, and their dtype."""
    shape, fortran, dtype = _header(file)
    if dtype.kind not in _NUMERIC:
        raise InputError(
            f"it holds {'pickled objects, which are never loaded' if dtype.hasobject else dtype}, not samples"
        )
    layout = infer_layout(shape, dtype.kind == "c", wanted.frame_shape, wanted.axes)
    return layout.reversed() if fortran else layout, dtype


def is_sequential(layout: Layout) -> bool:
    return math.prod(layout.shape[: layout.frame_axis or 0]) == 1


def read_npy(file: IO[bytes], wanted: Wanted) -> Blocks:
    layout, dtype = stored_layout(file, wanted)
    held, promised = os.fstat(file.fileno()).st_size - file.tell(), math.prod(layout.shape) * dtype.itemsize
    whole_frames = held * layout.frames // promised
    if held < promised and not (whole_frames and is_sequential(layout)):
        raise InputError(f"its header promises {promised} bytes of samples, but it holds {held}: it is cut short")
    if is_sequential(layout):
        return Blocks(in_sequence(file.read, dtype, layout, layout.frames), min(whole_frames, layout.frames))
    return strided(file.fileno(), file.tell(), dtype, layout)


def read_npz(file: IO[bytes], wanted: Wanted) -> Blocks:
    with zipfile.ZipFile(file) as archive:
        members = {
            each.filename.removesuffix(".npy"): each for each in archive.infolist() if each.filename.endswith(".npy")
        }
        headers = {}
        for name, member in members.items():
            with archive.open(member) as content:
                headers[name] = _header(content)
        numeric = {
            name: (shape, dtype.kind == "c") for name, (shape, _, dtype) in headers.items() if dtype.kind in _NUMERIC
        }
        name = choose_variable(numeric, wanted)
        layout, member = infer_layout(*numeric[name], wanted.frame_shape, wanted.axes), members[name]
        promised = math.prod(layout.shape) * headers[name][2].itemsize
        if promised > min(member.file_size, _BEST_COMPRESSION * os.fstat(file.fileno()).st_size):
            raise InputError(f"the header of {name!r} promises {promised} bytes, which is more than the file holds")
        check_whole(name, promised)
        with archive.open(member) as content:
            return in_slices(npy.read_array(content, allow_pickle=False).__getitem__, layout)
