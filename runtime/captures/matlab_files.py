"""MATLAB v5 to v7 files, as Octave's `save -v7` also writes. Version 7.3 is HDF5."""

import math
import os
import struct
from typing import IO

import scipy.io

from runtime.captures.blocks import Blocks, Wanted, check_whole, choose_variable, in_slices
from runtime.captures.layout import infer_layout, possible_layouts
from runtime.errors import InputError

_HEADER_BYTES = 128
_COMPLEX_BYTES = {"double": 16, "single": 8, "int8": 8, "int16": 8, "int32": 16, "int64": 16}


def _check_lengths(file: IO[bytes]) -> None:
    """SciPy allocates what an element's tag promises, so the tags are held against the file's size first."""
    size, at = os.fstat(file.fileno()).st_size, _HEADER_BYTES
    order = "<" if os.pread(file.fileno(), 2, _HEADER_BYTES - 2) == b"IM" else ">"
    while at + 8 <= size:
        at += 8 + struct.unpack(f"{order}2I", os.pread(file.fileno(), 8, at))[1]
    if at > size:
        raise InputError(f"its header promises {at} bytes, but it holds {size}: it is cut short")


def read_mat(file: IO[bytes], wanted: Wanted) -> Blocks:
    _check_lengths(file)
    listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file) if kind in _COMPLEX_BYTES}
    # Only loading a variable shows whether it is complex, so those of a likely shape are loaded.
    likely = [
        name
        for name, (shape, _) in listed.items()
        if wanted.variable in (None, name)
        and any(possible_layouts(shape, c, wanted.frame_shape) for c in (True, False))
    ]
    check_whole(", ".join(likely), sum(math.prod(listed[name][0]) * _COMPLEX_BYTES[listed[name][1]] for name in likely))
    loaded = scipy.io.loadmat(file, variable_names=likely) if likely else {}
    kinds = {name: (shape, name not in likely or loaded[name].dtype.kind == "c") for name, (shape, _) in listed.items()}
    name = choose_variable(kinds, wanted)
    layout = infer_layout(*kinds[name], wanted.frame_shape, wanted.axes)
    return in_slices(loaded[name].__getitem__, layout)
