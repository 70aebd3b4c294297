"""HDF5, as h5py, MATLAB v7.3 and Octave's `save -hdf5` write it."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py

from runtime.captures.blocks import Blocks, Wanted, choose_variable, in_slices
from runtime.captures.layout import as_complex, infer_layout
from runtime.common.arrays import Array
from runtime.errors import InputError

_PART_NAMES = (("real", "imag"), ("r", "i"), ("re", "im"))


def _parts(dataset: Any) -> tuple[str, str] | None:
    """The fields of a compound complex type."""
    fields = {name.lower(): name for name in dataset.dtype.names or ()}
    return next(((fields[re], fields[im]) for re, im in _PART_NAMES if fields.keys() == {re, im}), None)


def _from_octave(dataset: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in dataset.parent.attrs


def read_hdf5(path: Path, wanted: Wanted, resources: ExitStack, matlab: bool) -> Blocks:
    file = resources.enter_context(h5py.File(path, "r"))
    datasets = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and (item.dtype.kind in "cfi" or _parts(item)):
            datasets[name.removesuffix("/value") if _from_octave(item) else name] = item

    def is_reversed(dataset: Any) -> bool:
        """Column-major tools store their axes last to first. --axes names them as the user saw them."""
        return matlab or "MATLAB_class" in dataset.attrs or _from_octave(dataset)

    file.visititems(collect)
    kinds = {
        name: (each.shape[:: -1 if is_reversed(each) else 1], each.dtype.kind in "cV")
        for name, each in datasets.items()
    }
    name = choose_variable(kinds, wanted)
    dataset, layout = datasets[name], infer_layout(*kinds[name], wanted.frame_shape, wanted.axes)
    if not dataset.is_virtual and not _is_written(dataset):
        raise InputError(f"the header of {name!r} promises shape {layout.shape}, which is more than the file holds")
    parts = _parts(dataset)

    def take(index: tuple[slice, ...]) -> Array:
        block = dataset[index]
        return as_complex(block[parts[0]], block[parts[1]]) if parts else block

    return in_slices(take, layout.reversed() if is_reversed(dataset) else layout)


def _is_written(dataset: Any) -> bool:
    """HDF5 reads what was never written as zeros, which would pass for frames."""
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() >= dataset.nbytes)
    needed = 1
    for size, chunk in zip(dataset.shape, dataset.chunks, strict=True):
        needed *= -(-size // chunk)
    return bool(dataset.id.get_num_chunks() >= needed)
