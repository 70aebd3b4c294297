"""Tell a capture's format, and hand it to that format's reader."""

import io
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from runtime.captures.blocks import Blocks, Wanted, in_sequence, sample_layout
from runtime.captures.numpy_files import is_sequential, read_npy, read_npz, stored_layout
from runtime.errors import InputError

FORMATS = ("npy", "npz", "mat", "mat73", "hdf5", "sigmf", "sigmf-pair", "raw")
RAW_SUFFIXES = (".raw", ".bin", ".dat", ".iq", ".cf32", ".fc32", ".c64", ".cfile", ".complex64")
_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5", ".hdf"),
    "sigmf": (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"),
    "sigmf-pair": (".sigmf-meta", ".sigmf-data"),
    "raw": RAW_SUFFIXES,
}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n": "hdf5",
    b"MATLAB 7.3": "mat73",
    b"MATLAB 5": "mat",
}
_HEAD_BYTES = 520


def format_of_name(path: Path) -> str | None:
    return next((name for name, suffixes in _SUFFIXES.items() if path.name.lower().endswith(suffixes)), None)


def _format_of_content(head: bytes) -> str | None:
    if not head:
        raise InputError("it is empty")
    if head.startswith(b"# Created by Octave"):
        raise InputError("it is in Octave's text format: write it with `save -v7` instead")
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    return "hdf5" if head[512:].startswith(b"\x89HDF\r\n") else "sigmf" if head[257:].startswith(b"ustar") else None


def _detect(path: Path, head: bytes) -> str:
    by_name, by_content = format_of_name(path), _format_of_content(head)
    if by_name in ("sigmf", "sigmf-pair") or (by_name == "raw" and not by_content):
        return by_name
    if by_content:
        return by_content
    if by_name:
        raise InputError(f"it is not a {path.suffix} file, whatever its name says, or it is damaged at its start")
    raise InputError(
        "its format is unknown: it is not NumPy, MATLAB, HDF5 or SigMF. If it is headerless complex64, "
        f"pass --input-format raw, or end its name with one of {' '.join(RAW_SUFFIXES)}"
    )


def read_file(path: Path, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """SciPy, h5py and sigmf are imported only for their own files, which keeps start-up quick."""
    file = resources.enter_context(path.open("rb"))
    format = format or _detect(path, file.read(_HEAD_BYTES))
    file.seek(0)
    if wanted.variable is not None and format in ("npy", "raw", "sigmf-pair"):
        raise InputError("it holds one array with no name, so --variable does not apply")
    if format == "raw":
        layout = sample_layout(wanted)
        return Blocks(
            in_sequence(file.read, np.complex64, layout, None), path.stat().st_size // (8 * int(np.prod(layout.shape)))
        )
    if format in ("npy", "npz"):
        return (read_npy if format == "npy" else read_npz)(file, wanted)
    if format == "mat":
        from runtime.captures.matlab_files import read_mat

        return read_mat(file, wanted)
    if format in ("hdf5", "mat73"):
        from runtime.captures.hdf5_files import read_hdf5

        return read_hdf5(path, wanted, resources, matlab=format == "mat73")
    from runtime.captures.sigmf_files import read_archive, read_pair

    return (read_archive if format == "sigmf" else read_pair)(path, wanted, resources)


class _Rewindable:
    """A pipe whose start can be read again. Reads are unbuffered, so a frame is seen as soon as it is whole."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._pipe, self.head = pipe, b""
        while len(self.head) < _HEAD_BYTES and (part := pipe.read(_HEAD_BYTES - len(self.head))):
            self.head += part
        self._start, self.recording = io.BytesIO(self.head), True

    def read(self, size: int) -> bytes:
        if content := self._start.read(size):
            return content
        content = self._pipe.read(size)
        if self.recording:
            self._start.write(content)
        return content

    def rewind(self) -> None:
        self._start.seek(0)
        self.recording = False


def read_pipe(path: Path | None, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """Standard input, or a named pipe. Raw samples and most .npy are streamed; the rest goes by way of a file."""
    pipe = resources.enter_context(io.FileIO(path) if path else io.FileIO(sys.stdin.fileno(), closefd=False))
    if pipe.isatty():
        raise InputError("it is a terminal: pipe a capture into it")
    source = _Rewindable(pipe)
    format = format or _format_of_content(source.head) or "raw"
    if format == "npy":
        layout, dtype = stored_layout(source, wanted)
        if is_sequential(layout):
            source.recording = False
            return Blocks(in_sequence(source.read, dtype, layout, layout.frames), None)
    source.rewind()
    if format == "raw":
        return Blocks(in_sequence(source.read, np.complex64, sample_layout(wanted), None), None)
    copy = resources.enter_context(tempfile.NamedTemporaryFile(prefix="geoframe-"))  # noqa: SIM115
    copy.writelines(iter(partial(source.read, 1 << 20), b""))
    copy.flush()
    return read_file(Path(copy.name), format, wanted, resources)
