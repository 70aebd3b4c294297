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

#: The name of the array, in the formats that name theirs.
VARIABLE = "frames"
#: The types in which SigMF and raw samples are written.
SIGMF_DATATYPES = ("cf32_le", "cf32_be", "cf64_le", "cf64_be", "ci16_le", "ci16_be", "ci8", "cu8")
#: The transposition from our axes to those that MATLAB users write: (antennas, pilots, symbols, frames).
_MATLAB_ORDER = (2, 3, 1, 0)
#: The size of the HDF5 user block that opens a MATLAB v7.3 file.
_MAT73_USER_BLOCK_BYTES = 512
#: What that block starts with: 116 bytes of text, 8 of subsystem offset, the version 0x0200, and "IM": little-endian.
_MAT73_HEADER = b"MATLAB 7.3 MAT-file, written by geoframe, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"
#: A frame is written as integers only if its largest part is at least this many counts.
_LEAST_PEAK = 8


def _carried(scene: Scene | None) -> dict[str, Any]:
    """The variable or attribute that carries the scene, by its name. It is empty if there is no scene."""
    return {SCENE_KEY: json.dumps(scene.settings())} if scene else {}


def write_samples(file: IO[bytes], frames: Iterable[Array]) -> None:
    """Write frames as complex64, with no header."""
    for frame in frames:
        file.write(frame.astype(np.complex64).tobytes())


def _write_hdf5(path: Path, frames: Iterable[Array], shape: Shape, matlab: bool, scene: Scene | None) -> None:
    """Write plain HDF5 or, with `matlab`, a MATLAB v7.3 file."""
    import h5py

    dtype = np.dtype([("real", "<f4"), ("imag", "<f4")] if matlab else np.complex64)
    # MATLAB is column-major, so HDF5 holds its axes reversed. Either way, the axis of frames is the first.
    order = _MATLAB_ORDER[::-1] if matlab else (0, 1, 2, 3)
    with h5py.File(path, "w", userblock_size=_MAT73_USER_BLOCK_BYTES if matlab else 0) as file:
        file.attrs.update(_carried(scene))
        dataset = file.create_dataset(VARIABLE, [shape[axis] for axis in order], dtype)
        for index, frame in enumerate(frames):
            stored = frame[None].transpose(order)[0]
            dataset[index] = np.ascontiguousarray(stored, np.complex64).view(dtype)
        if matlab:
            dataset.attrs["MATLAB_class"] = np.bytes_("single")
    if matlab:
        with path.open("r+b") as header:
            header.write(_MAT73_HEADER)


def _encode(frame: Array, datatype: str) -> bytes:
    """The samples' bytes, with each real part before its imaginary one. An integer's full scale stands for 1."""
    part = part_type(datatype)
    values = np.stack([frame.real, frame.imag], axis=-1)
    if part.kind != "f":
        full_scale = 2 ** (8 * part.itemsize - 1)
        values = np.round(values * full_scale)
        peak = np.abs(values).max()
        if peak < _LEAST_PEAK:
            raise InputError(f"a frame would vanish in {part.name}: raise --gain-db")
        if peak >= full_scale or np.isnan(peak):
            raise InputError(f"a frame would clip in {part.name}: lower --gain-db")
        if part.kind == "u":
            values += full_scale  # offset binary
    return values.astype(part).tobytes()


def _write_pair(path: Path, blocks: Iterable[Array], settings: dict[str, Any], capture: dict[str, Any]) -> None:
    """Write a SigMF data file and its metadata: the global fields `settings`, and one segment with `capture`'s."""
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
    """Write a SigMF recording as a pair of files, or as an archive, which is a tar of a folder that holds the pair."""
    if not is_archive:
        _write_pair(path, blocks, settings, capture)
        return
    if path.suffix in (".gz", ".xz", ".zip"):
        raise InputError("compressed SigMF archives are read but not written: end the name with .sigmf")
    with atomic_path(path) as scratch, tempfile.TemporaryDirectory(dir=scratch.parent) as folder:
        _write_pair(Path(folder, f"{path.stem}.sigmf-data"), blocks, settings, capture)
        with tarfile.open(scratch, "w", format=tarfile.PAX_FORMAT) as archive:
            archive.add(folder, path.stem)


def _sigmf_settings(shape: Shape, datatype: str, scene: Scene | None) -> dict[str, Any]:
    """SigMF's global fields for a recording of frames."""
    about = f"Channel responses: frames of (symbols, antennas, pilots) = {shape[1:]}"
    settings: dict[str, Any] = {"core:datatype": datatype, "core:description": about}
    if scene:
        settings["core:extensions"] = [{"name": "geoframe", "version": "1.0.0", "optional": True}]
        settings["geoframe:scene"] = json.loads(json.dumps(scene.settings()))  # in JSON's own types: lists, not tuples
    return settings


def write_iq(
    path: Path | None, blocks: Iterable[Array], datatype: str, settings: dict[str, Any], carrier_hz: float
) -> None:
    """Write raw IQ, from blocks of (samples, antennas). With no `path` it goes to standard output.

    A name that ends as SigMF's do gives a recording with the global fields `settings`. Any other gives no header.
    """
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
    """Write frames to a file in `format`. `shape` is that of them all: (frames, symbols, antennas, pilots).

    `datatype` is used only by SigMF and raw. Every format but raw and npy carries `scene`.
    """
    if format.startswith("sigmf"):
        is_archive = format == "sigmf"
        _write_sigmf(path, is_archive, frames, _sigmf_settings(shape, datatype, scene), capture={})
        return
    if format in ("npz", "mat"):
        size = np.dtype(np.complex64).itemsize * int(np.prod(shape))
        check_whole(VARIABLE, size)
    with atomic_path(path) as scratch:
        if format in ("hdf5", "mat73"):
            _write_hdf5(scratch, frames, shape, matlab=format == "mat73", scene=scene)
        elif format == "raw":
            with scratch.open("wb") as file:
                file.writelines(_encode(frame, datatype) for frame in frames)
        else:
            with scratch.open("wb") as file:
                write_stream(file, format, frames, shape, scene)


def write_stream(
    file: IO[bytes], format: str, frames: Iterable[Array], shape: Shape, scene: Scene | None = None
) -> None:
    """Write frames in one of the formats that an open file can take: raw (as complex64), npy, npz or mat."""
    if format == "npz":
        np.savez(file, frames=np.stack(list(frames)), **_carried(scene))
    elif format == "mat":
        import scipy.io

        stored = np.stack(list(frames)).transpose(_MATLAB_ORDER)
        scipy.io.savemat(file, {VARIABLE: stored} | _carried(scene))
    else:
        if format == "npy":
            np.lib.format.write_array_header_1_0(file, {"descr": "<c8", "fortran_order": False, "shape": shape})
        write_samples(file, frames)
