"""Write frames in each format that the reader takes. All but .npz and MATLAB v5 are written a frame at a time."""

import json
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from runtime.captures.blocks import check_whole
from runtime.captures.carried import SCENE_KEY
from runtime.captures.layout import Shape
from runtime.captures.samples import part_type
from runtime.captures.sigmf_files import DATA, META
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.scene import Scene

VARIABLE = "frames"
SIGMF_DATATYPES = ("cf32_le", "cf32_be", "cf64_le", "cf64_be", "ci16_le", "ci16_be")
#: MATLAB users write antennas x pilots x symbols x frames.
_MATLAB_ORDER = (2, 3, 1, 0)
_MAT73_HEADER = b"MATLAB 7.3 MAT-file, written by geoframe, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


def _carried(scene: Scene | None) -> dict[str, Any]:
    return {SCENE_KEY: json.dumps(scene.settings())} if scene else {}


def write_samples(file: IO[bytes], frames: Iterable[Array]) -> None:
    for frame in frames:
        file.write(frame.astype(np.complex64).tobytes())


def _write_hdf5(path: Path, frames: Iterable[Array], shape: Shape, matlab: bool, scene: Scene | None) -> None:
    import h5py

    dtype = np.dtype([("real", "<f4"), ("imag", "<f4")] if matlab else np.complex64)
    order = _MATLAB_ORDER[::-1] if matlab else (0, 1, 2, 3)
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        file.attrs.update(_carried(scene))
        dataset = file.create_dataset(VARIABLE, [shape[axis] for axis in order], dtype)
        for index, frame in enumerate(frames):
            dataset[index] = np.ascontiguousarray(frame[None].transpose(order)[0], np.complex64).view(dtype)
        if matlab:
            dataset.attrs["MATLAB_class"] = np.bytes_("single")
    if matlab:
        with path.open("r+b") as header:
            header.write(_MAT73_HEADER)


def _encode(frame: Array, datatype: str) -> bytes:
    part, values = part_type(datatype), np.stack([frame.real, frame.imag], axis=-1)
    if part.kind == "i":
        values = np.round(values * 2**15)
        if not 8 <= (peak := np.abs(values).max()) < 2**15:
            fate, cure = ("vanish", "raise") if peak < 8 else ("clip", "lower")
            raise InputError(f"a frame would {fate} in int16: {cure} --gain-db")
    return values.astype(part).tobytes()


def _write_pair(path: Path, frames: Iterable[Array], shape: Shape, datatype: str, scene: Scene | None) -> None:
    from sigmf import SigMFFile

    with atomic_path(path.with_suffix(META)) as meta, atomic_path(path.with_suffix(DATA)) as data:
        with data.open("wb") as file:
            for frame in frames:
                file.write(_encode(frame, datatype))
        about = f"Channel responses: frames of (symbols, antennas, pilots) = {shape[1:]}"
        settings: dict[str, Any] = {"core:datatype": datatype, "core:description": about}
        if scene:
            extension = {"name": "geoframe", "version": "1.0.0", "optional": True}
            settings |= {"core:extensions": [extension], "geoframe:scene": json.loads(json.dumps(scene.settings()))}
        recording = SigMFFile(global_info=settings)
        recording.add_capture(0)
        meta.write_text(recording.dumps())


def _write_archive(
    scratch: Path, name: str, frames: Iterable[Array], shape: Shape, datatype: str, scene: Scene | None
) -> None:
    with tempfile.TemporaryDirectory(dir=scratch.parent) as folder:
        _write_pair(Path(folder, f"{name}.sigmf-data"), frames, shape, datatype, scene)
        with tarfile.open(scratch, "w", format=tarfile.PAX_FORMAT) as archive:
            archive.add(folder, name)


def write_capture(
    path: Path,
    format: str,
    frames: Iterable[Array],
    shape: Shape,
    datatype: str = "cf32_le",
    scene: Scene | None = None,
) -> None:
    """`shape` is (frames, symbols, antennas, pilots). `datatype` is for SigMF and raw.

    Every format but raw and npy carries `scene`.
    """
    if format == "sigmf-pair":
        _write_pair(path, frames, shape, datatype, scene)
        return
    if format in ("npz", "mat"):
        check_whole(VARIABLE, 8 * int(np.prod(shape)))
    if format == "sigmf" and path.suffix in (".gz", ".xz", ".zip"):
        raise InputError("compressed SigMF archives are read but not written: end the name with .sigmf")
    with atomic_path(path) as scratch:
        if format in ("hdf5", "mat73"):
            _write_hdf5(scratch, frames, shape, format == "mat73", scene)
        elif format == "sigmf":
            _write_archive(scratch, path.stem, frames, shape, datatype, scene)
        else:
            with scratch.open("wb") as file:
                if format == "raw":
                    file.writelines(_encode(frame, datatype) for frame in frames)
                else:
                    write_stream(file, format, frames, shape, scene)


def write_stream(
    file: IO[bytes], format: str, frames: Iterable[Array], shape: Shape, scene: Scene | None = None
) -> None:
    """The formats that an open file can take: raw, npy, npz and mat."""
    if format == "npz":
        np.savez(file, frames=np.stack(list(frames)), **_carried(scene))
    elif format == "mat":
        import scipy.io

        scipy.io.savemat(file, {VARIABLE: np.stack(list(frames)).transpose(_MATLAB_ORDER)} | _carried(scene))
    else:
        if format == "npy":
            np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
        write_samples(file, frames)
