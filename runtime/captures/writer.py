"""Write frames in each format that the reader takes. All but .npz and MATLAB v5 are written a frame at a time."""

import json
import sys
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
from runtime.captures.sigmf_files import ARCHIVES, DATA, META
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.scene import Scene

VARIABLE = "frames"
SIGMF_DATATYPES = ("cf32_le", "cf32_be", "cf64_le", "cf64_be", "ci16_le", "ci16_be", "ci8", "cu8")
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
    if part.kind != "f":
        values = np.round(values * (half := 2 ** (8 * part.itemsize - 1)))
        if not 8 <= (peak := np.abs(values).max()) < half:
            fate, cure = ("vanish", "raise") if peak < 8 else ("clip", "lower")
            raise InputError(f"a frame would {fate} in {part.name}: {cure} --gain-db")
        values += half * (part.kind == "u")
    return values.astype(part).tobytes()


def _write_pair(path: Path, blocks: Iterable[Array], settings: dict[str, Any], capture: dict[str, Any]) -> None:
    from sigmf import SigMFFile

    with atomic_path(path.with_suffix(META)) as meta, atomic_path(path.with_suffix(DATA)) as data:
        with data.open("wb") as file:
            file.writelines(_encode(block, settings["core:datatype"]) for block in blocks)
        recording = SigMFFile(global_info=settings)
        recording.add_capture(0, capture)
        meta.write_text(recording.dumps())


def _write_sigmf(
    path: Path, is_archive: bool, blocks: Iterable[Array], settings: dict[str, Any], capture: dict[str, Any]
) -> None:
    if not is_archive:
        _write_pair(path, blocks, settings, capture)
        return
    if path.suffix in (".gz", ".xz", ".zip"):
        raise InputError("compressed SigMF archives are read but not written: end the name with .sigmf")
    with atomic_path(path) as scratch, tempfile.TemporaryDirectory(dir=scratch.parent) as folder:
        _write_pair(Path(folder, f"{path.stem}.sigmf-data"), blocks, settings, capture)
        with tarfile.open(scratch, "w", format=tarfile.PAX_FORMAT) as archive:
            archive.add(folder, path.stem)


def _of_frames(shape: Shape, datatype: str, scene: Scene | None) -> dict[str, Any]:
    about = f"Channel responses: frames of (symbols, antennas, pilots) = {shape[1:]}"
    settings: dict[str, Any] = {"core:datatype": datatype, "core:description": about}
    if scene:
        extension = {"name": "geoframe", "version": "1.0.0", "optional": True}
        settings |= {"core:extensions": [extension], "geoframe:scene": json.loads(json.dumps(scene.settings()))}
    return settings


def write_iq(
    path: Path | None, blocks: Iterable[Array], datatype: str, settings: dict[str, Any], carrier_hz: float
) -> None:
    """Blocks of (samples, antennas): as SigMF with these settings if the name says so, and otherwise with no header."""
    name = path.name.lower() if path else ""
    if name.endswith((".npy", ".npz", ".mat", ".h5", ".hdf5")):
        raise InputError("IQ is written as SigMF, or with no header: end the name with .sigmf-meta, say")
    if path and name.endswith((*ARCHIVES, META, DATA)):
        settings = settings | {"core:datatype": datatype, "core:description": "Simulated IQ"}
        _write_sigmf(path, name.endswith(ARCHIVES), blocks, settings, {"core:frequency": carrier_hz})
    elif path:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            file.writelines(_encode(block, datatype) for block in blocks)
    else:
        sys.stdout.buffer.writelines(_encode(block, datatype) for block in blocks)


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
    if format.startswith("sigmf"):
        _write_sigmf(path, format == "sigmf", frames, _of_frames(shape, datatype, scene), {})
        return
    if format in ("npz", "mat"):
        check_whole(VARIABLE, 8 * int(np.prod(shape)))
    with atomic_path(path) as scratch:
        if format in ("hdf5", "mat73"):
            _write_hdf5(scratch, frames, shape, format == "mat73", scene)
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
