"""MATLAB v5 to v7 files, as Octave's `save -v7` also writes. Version 7.3 is HDF5."""

import math
import os
import struct
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np
import scipy.io

from runtime.captures.blocks import Blocks, Wanted, check_whole
from runtime.captures.carried import SCENE_KEY, check_scene
from runtime.captures.cells import DEEPEST, stacked
from runtime.captures.iq_arrays import IQ_KINDS
from runtime.captures.layout import Shape, possible_layouts, with_streams
from runtime.captures.variables import FRAME_KINDS, Variable, in_memory, read_variable
from runtime.common.arrays import Array
from runtime.errors import InputError

_HEADER_BYTES = 128
#: The bytes of a complex value of each class that can be frames, once SciPy has loaded it.
_COMPLEX_BYTES = {"double": 16, "single": 8, "int8": 8, "int16": 8, "int32": 16, "int64": 16}
#: The same for the classes that can be raw IQ.
_IQ_BYTES = _COMPLEX_BYTES | {"uint8": 8, "uint16": 8, "uint32": 16, "uint64": 16}


def _check_lengths(file: IO[bytes]) -> None:
    """SciPy allocates what an element's tag promises, so the tags are held against the file's size first."""
    size = os.fstat(file.fileno()).st_size
    at = _HEADER_BYTES
    order = "<" if os.pread(file.fileno(), 2, _HEADER_BYTES - 2) == b"IM" else ">"
    while at + 8 <= size:
        at += 8 + struct.unpack(f"{order}2I", os.pread(file.fileno(), 8, at))[1]
    if at > size:
        raise InputError(f"its header promises {at} bytes, but it holds {size}: it is cut short")


def _arrays(value: Array, depth: int = 0) -> dict[str, Array]:
    """The numeric arrays in a value that is one of them, or a single struct or cell, by their paths within it."""
    if not isinstance(value, np.ndarray) or depth > DEEPEST:
        return {}
    if value.dtype.kind in FRAME_KINDS:
        return {"": value}
    if value.size != 1:
        return {}
    if value.dtype.hasobject and not value.dtype.names:
        return _arrays(value.item(), depth + 1)
    fields = ((field, _arrays(value[field].item(), depth + 1)) for field in value.dtype.names or ())
    return {f".{field}{path}": array for field, arrays in fields for path, array in arrays.items()}


def _variables(name: str, value: Array, kinds: str, depth: int = 0) -> dict[str, Variable]:
    if not isinstance(value, np.ndarray) or not value.size or depth > DEEPEST:
        return {}
    if not value.dtype.hasobject:
        return {name: in_memory(value)} if value.dtype.kind in kinds else {}
    if value.size > 1:
        elements = value.ravel(order="F")
        return stacked(name, (_arrays(elements[index : index + 1]) for index in range(len(elements))))
    members = {f"{name}.{field}": value[field].item() for field in value.dtype.names or ()} or {name: value.item()}
    return {
        path: each
        for inner, member in members.items()
        for path, each in _variables(inner, member, kinds, depth + 1).items()
    }


def _not_loaded(name: str, shape: Shape) -> Variable:
    def refuse() -> None:
        raise InputError(f"{name!r} has shape {shape}, which does not fit the scene")

    return Variable(shape, True, refuse)  # type: ignore[arg-type]


def _may_fit(shape: Shape, wanted: Wanted) -> bool:
    """As frames or packets, complex or not, with a transmit axis or too few packets."""
    fits = any(possible_layouts(shape, is_complex, wanted.frame_shape) for is_complex in (True, False))
    short = (
        len(shape) == 3
        and math.prod(shape) < math.prod(wanted.frame_shape)
        and set(wanted.frame_shape[1:]) <= set(shape)
    )
    return fits or short or bool(with_streams(shape, True, wanted.frame_shape))


def read_mat(file: IO[bytes], wanted: Wanted) -> Blocks:
    _check_lengths(file)
    listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
    numeric = {name: each for name, each in listed.items() if each[1] in _COMPLEX_BYTES}
    asked = {part.strip().replace("/", ".").split(".")[0] for part in (wanted.variable or "").split(",")} - {""}
    # Only loading a variable shows whether it is complex, so those of a likely shape are loaded.
    likely = [name for name, (shape, _) in numeric.items() if (not asked or name in asked) and _may_fit(shape, wanted)]
    check_whole(", ".join(likely), sum(math.prod(listed[name][0]) * _COMPLEX_BYTES[listed[name][1]] for name in likely))
    likely += [
        name for name, (_, kind) in listed.items() if kind in ("struct", "cell") and (not asked or name in asked)
    ]
    loaded = scipy.io.loadmat(file, variable_names=[*likely, SCENE_KEY])
    if SCENE_KEY in loaded:
        check_scene(str(loaded[SCENE_KEY].item()), wanted)
    variables = {name: _not_loaded(name, shape) for name, (shape, _) in numeric.items()}
    for name in likely:
        variables |= _variables(name, loaded[name], FRAME_KINDS)
    return read_variable(variables, wanted)


def mat_variables(file: IO[bytes]) -> dict[str, Variable]:
    """The arrays that could be raw IQ, or its sample rate. A plain array is loaded only when it is opened."""
    _check_lengths(file)

    def load(name: str, shape: Shape, matlab_class: str) -> Callable[[tuple[slice, ...]], Array]:
        check_whole(name, math.prod(shape) * _IQ_BYTES[matlab_class])
        array = scipy.io.loadmat(file, variable_names=[name])[name]
        if matlab_class in ("double", "single") and array.dtype.kind in "iu":
            array = array.astype(matlab_class)  # MATLAB stores floats that are whole numbers as integers
        return array.__getitem__

    variables = {}
    for name, shape, matlab_class in scipy.io.whosmat(file):
        if matlab_class in _IQ_BYTES:
            # Only loading shows whether it is complex. Until then it counts as real.
            variables[name] = Variable(shape, False, partial(load, name, shape, matlab_class))
        elif matlab_class in ("struct", "cell"):
            variables |= _variables(name, scipy.io.loadmat(file, variable_names=[name])[name], IQ_KINDS)
    return variables
