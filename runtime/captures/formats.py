"""Tell a source's format, from its first bytes, from the files beside it, or from its name."""

import importlib
import os
import re
from collections import Counter
from pathlib import Path
from typing import IO, Any

from runtime.captures.file_names import DATATYPE_OF_SUFFIX
from runtime.captures.foreign import refuse_foreign, refuse_text
from runtime.captures.logs.reading import WIFI_FORMATS, wifi_format
from runtime.captures.meta_files import HEADERS
from runtime.captures.numpy_files import PYTORCH
from runtime.captures.pmt import DICTIONARY_STARTS
from runtime.captures.sigmf_files import ARCHIVES, metadata_of
from runtime.captures.wav_files import is_wav
from runtime.errors import InputError

#: The formats that geoframe also writes.
FORMATS = ("npy", "npz", "mat", "mat73", "hdf5", "sigmf", "sigmf-pair", "raw")
#: All that it reads.
READ_FORMATS = (*FORMATS, "wav", "gnuradio-meta", *WIFI_FORMATS)
RAW_SUFFIXES = (".raw", ".bin", ".dat", ".iq", ".cf32", ".fc32", ".c64", ".cfile", ".complex64")
_SUFFIXES = {
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "hdf5": (".h5", ".hdf5", ".hdf"),
    "sigmf": ARCHIVES,
    "sigmf-pair": (".sigmf-meta", ".sigmf-data", ".sigmf-collection"),
    "raw": RAW_SUFFIXES,
}
#: What SDR tools write. In a folder, these count only if it has none of the files above.
_RECORDING_SUFFIXES = (".wav", ".rf64", ".bw64", *DATATYPE_OF_SUFFIX)
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n": "hdf5",
    b"MATLAB 7.3": "mat73",
    b"MATLAB 5": "mat",
}
#: So much of a file's start is looked at.
_HEAD_BYTES = 1 << 16
_HDF5 = b"\x89HDF\r\n"


def format_of_name(path: Path) -> str | None:
    return next((name for name, suffixes in _SUFFIXES.items() if path.name.lower().endswith(suffixes)), None)


def _format_of_content(head: bytes) -> str | None:
    if not head:
        raise InputError("it is empty")
    refuse_foreign(head)
    if head.startswith(b"\x80\x02\x8a\x0a\x6c\xfc"):
        raise InputError(PYTORCH)
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if is_wav(head):
        return "wav"
    if head.startswith(DICTIONARY_STARTS) and b"rx_rate" in head[:200]:
        return "gnuradio-meta"
    if head[512:].startswith(_HDF5):
        return "hdf5"
    if head[257:].startswith(b"ustar"):
        return "sigmf"
    return wifi_format(head)


def _has_user_block(file: IO[bytes]) -> bool:
    """HDF5 may start after any power of two of its owner's own bytes."""
    size = os.fstat(file.fileno()).st_size
    return any(os.pread(file.fileno(), len(_HDF5), 1 << power) == _HDF5 for power in range(9, size.bit_length()))


def _has_detached_headers(path: Path) -> bool:
    """GNU Radio's File Meta Sink can write its headers to a file beside the samples."""
    headers = path.with_name(path.name + HEADERS)
    if not headers.is_file():
        return False
    with headers.open("rb") as file:
        return file.read(4) in DICTIONARY_STARTS


def detect(path: Path, file: IO[bytes], header_bytes: int = 0, is_iq: bool = False) -> str:
    """One of `READ_FORMATS`, or "unknown". Raw IQ goes by many suffixes, so with `is_iq` that is "raw" too."""
    by_name = format_of_name(path)
    head = file.read(_HEAD_BYTES)
    if by_name in ("sigmf", "sigmf-pair") and head:
        if head.startswith(b"version https"):
            refuse_foreign(head)
        return by_name
    by_content = _format_of_content(head)
    if by_content:
        return by_content
    if _has_user_block(file):
        return "hdf5"
    if metadata_of(path):
        return "sigmf-pair"
    if _has_detached_headers(path):
        return "gnuradio-meta"
    refuse_text(head[header_bytes:], is_iq)
    if is_iq and by_name != "npy":
        return "raw"
    if by_name and by_name != "raw":
        raise InputError(f"it is not a {path.suffix} file, whatever its name says, or it is damaged at its start")
    return by_name or "unknown"


def detect_in_pipe(head: bytes, stated: str | None, header_bytes: int, is_iq: bool) -> str:
    """A pipe has no name to go by, so what is not known by its first bytes is headerless."""
    format = stated or _format_of_content(head) or "raw"
    if format == "raw" and not (stated and is_iq):
        refuse_text(head[header_bytes:], is_iq)
    return format


def _natural(path: Path) -> list[Any]:
    """So that frame10 comes after frame9."""
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", path.name)]


def files_of(folder: Path) -> list[Path]:
    """A folder's captures, in natural order."""
    visible = [each for each in folder.iterdir() if each.is_file() and not each.name.startswith(".")]
    files = [each for each in visible if format_of_name(each) and not each.name.lower().endswith(".sigmf-data")]
    if not files:
        files = [each for each in visible if each.suffix.lower() in _RECORDING_SUFFIXES]
    suffixes = Counter(each.suffix.lower() for each in files)
    if len(suffixes) != 1:
        found = f"captures of several kinds ({', '.join(suffixes)})" if suffixes else "no capture"
        raise InputError(
            f"it is a directory with {found}: it must hold a file for each frame, part or antenna, all of one kind"
        )
    collections = [each for each in files if each.suffix.lower() == ".sigmf-collection"]
    return collections or sorted(files, key=_natural)


def __getattr__(name: str) -> Any:
    """Two functions that were released in this module, and whose home now imports it."""
    if name not in ("read_file", "read_pipe"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("runtime.captures.containers"), name)
