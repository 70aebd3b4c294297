"""HDF5, as h5py, MATLAB v7.3 and Octave's `save -hdf5` write it."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from runtime.captures.blocks import Blocks, Wanted, check_whole
from runtime.captures.carried import SCENE_KEY, check_scene
from runtime.captures.cells import DEEPEST, stacked
from runtime.captures.foreign import DIGITAL_RF
from runtime.captures.iq_arrays import IQ_KINDS, RATE_NAME
from runtime.captures.layout import as_complex
from runtime.captures.variables import FRAME_KINDS, Variable, in_memory, read_variable
from runtime.common.arrays import Array
from runtime.errors import InputError

_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


def _parts(dataset: Any) -> tuple[str, str] | None:
    """The fields of a compound complex type."""
    fields = {name.lower(): name for name in dataset.dtype.names or ()}
    return next(((fields[re], fields[im]) for re, im in _PART_NAMES if fields.keys() == {re, im}), None)


def _from_octave(dataset: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in dataset.parent.attrs


def _is_numeric(item: Any, kinds: str = FRAME_KINDS) -> bool:
    is_array = isinstance(item, h5py.Dataset) and bool(item.shape) and "MATLAB_empty" not in item.attrs
    return is_array and (item.dtype.kind in kinds or bool(_parts(item)))


def _check_written(name: str, dataset: Any) -> None:
    """HDF5 reads what was never written as zeros, which would pass for frames."""
    if dataset.is_virtual:
        folder = Path(dataset.file.filename).parent
        for source in dataset.virtual_sources():
            if not (source.file_name == "." or (folder / source.file_name).exists() or Path(source.file_name).exists()):
                raise InputError(f"the samples of {name!r} are in {source.file_name}, which is missing")
        return
    needed = 1
    for size, chunk in zip(dataset.shape, dataset.chunks or dataset.shape, strict=True):
        needed *= -(-size // max(chunk, 1))
    if not (
        dataset.id.get_num_chunks() >= needed if dataset.chunks else dataset.id.get_storage_size() >= dataset.nbytes
    ):
        raise InputError(
            f"the header of {name!r} promises shape {dataset.shape}, which is more than the file holds: some of it was "
            "never written, and would read as all zero"
        )


def _variable(name: str, dataset: Any, matlab: bool) -> Variable:
    """Column-major tools store their axes last to first. They are turned back, to be as the user saw them."""
    parts = _parts(dataset)
    step = -1 if matlab or "MATLAB_class" in dataset.attrs or _from_octave(dataset) else 1

    def take(index: tuple[slice, ...]) -> Array:
        block = dataset[index[::step]]
        block = as_complex(block[parts[0]], block[parts[1]]) if parts else block
        return block.T if step < 0 else block

    def opened() -> Callable[[tuple[slice, ...]], Array]:
        _check_written(name, dataset)
        return take

    return Variable(dataset.shape[::step], dataset.dtype.kind in "cV", opened)


def _arrays(item: Any, depth: int = 0) -> dict[str, Array]:
    """The numeric arrays in one element of a MATLAB cell array, by their paths within it."""
    if _is_numeric(item):
        check_whole(item.name, item.nbytes)
        return {"": _variable(item.name, item, matlab=True).open()((slice(None),) * item.ndim)}
    members = item.items() if isinstance(item, h5py.Group) and depth < DEEPEST else ()
    return {f".{key}{path}": array for key, member in members for path, array in _arrays(member, depth + 1).items()}


def _close(file: Any) -> None:
    with suppress(Exception):  # a damaged file can fail again as it closes, and the first error says more
        file.close()


def _open(path: Path, resources: ExitStack) -> Any:
    file = h5py.File(path, "r")
    resources.callback(_close, file)
    if "rf_data_index" in file or "digital_rf_version" in file.attrs:
        raise InputError(DIGITAL_RF)
    return file


def _variables(file: Any, matlab: bool, kinds: str) -> dict[str, Variable]:
    variables = {}

    def collect(name: str, item: Any) -> None:
        if not isinstance(name, str) or name.startswith("#"):  # MATLAB keeps the elements of cells under #refs#
            return
        if _is_numeric(item, kinds):
            variables[name.removesuffix("/value") if _from_octave(item) else name] = _variable(name, item, matlab)
        elif isinstance(item, h5py.Dataset) and item.shape and h5py.check_ref_dtype(item.dtype):
            _check_written(name, item)
            variables.update(stacked(name, (_arrays(file[each]) if each else {} for each in item[()].ravel())))

    file.visititems(collect)
    return variables


def read_hdf5(path: Path, wanted: Wanted, resources: ExitStack, matlab: bool) -> Blocks:
    file = _open(path, resources)
    if SCENE_KEY in file.attrs:
        check_scene(file.attrs[SCENE_KEY], wanted)
    return read_variable(_variables(file, matlab, FRAME_KINDS), wanted)


def _rates(file: Any) -> dict[str, Variable]:
    """The attributes and the scalars that are named as a sample rate."""
    values = {}

    def collect(name: str, item: Any) -> None:
        for key in filter(RATE_NAME.fullmatch, item.attrs):
            values[f"{name}/{key}".lstrip("/")] = np.asarray(item.attrs[key])
        if isinstance(item, h5py.Dataset) and item.shape == () and RATE_NAME.fullmatch(str(name)):
            values[name] = np.asarray(item[()])

    collect("", file)
    file.visititems(collect)
    return {name: in_memory(value) for name, value in values.items() if value.dtype.kind in IQ_KINDS}


def hdf5_variables(path: Path, resources: ExitStack, matlab: bool) -> dict[str, Variable]:
    """The arrays that could be raw IQ, or its sample rate."""
    file = _open(path, resources)
    return _variables(file, matlab, IQ_KINDS) | _rates(file)
