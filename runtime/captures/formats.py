"""Tell a capture's format, and hand it to that format's reader."""

import io
import logging
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

from runtime.captures import apart
from runtime.captures.blocks import Blocks, Wanted, from_packets, in_sequence
from runtime.captures.foreign import refuse_digital_rf, refuse_foreign
from runtime.captures.logs.reading import WIFI_FORMATS, read_wifi, wifi_format
from runtime.captures.meta_files import HEADERS, read_meta
from runtime.captures.numpy_files import (
    PYTORCH,
    holds_a_packet,
    is_sequential,
    packets_in,
    read_npy,
    read_npz,
    stored_layout,
)
from runtime.captures.pmt import DICTIONARY_STARTS
from runtime.captures.samples import RAW_IQ, read_raw
from runtime.captures.sigmf_files import ARCHIVES, metadata_of, read_archive, read_pair
from runtime.errors import InputError

#: The formats that geoframe also writes, and all that it reads.
FORMATS = ("npy", "npz", "mat", "mat73", "hdf5", "sigmf", "sigmf-pair", "raw")
READ_FORMATS = (*FORMATS, "gnuradio-meta", *WIFI_FORMATS)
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
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n": "hdf5",
    b"MATLAB 7.3": "mat73",
    b"MATLAB 5": "mat",
}
_HEAD_BYTES, _FILE_HEAD_BYTES = 520, 1 << 16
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
    if head.startswith(DICTIONARY_STARTS) and b"rx_rate" in head[:200]:
        return "gnuradio-meta"
    return "hdf5" if head[512:].startswith(_HDF5) else "sigmf" if head[257:].startswith(b"ustar") else wifi_format(head)


def _check_not_text(head: bytes) -> None:
    wide = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = (head[2:].replace(b"\0", b"") if wide else head)[:4096]
    printable = len(re.findall(rb"[\t\n\r -~]", text))
    if len(text) >= 32 and printable >= 0.97 * len(text) and re.search(rb"\d\D{0,3}[\s,;]", text):
        raise InputError("it is text, and not binary samples: load it in your own tool, and save it as .npy or .mat")


def _has_user_block(file: IO[bytes]) -> bool:
    """HDF5 may start after any power of two of its owner's own bytes."""
    size = os.fstat(file.fileno()).st_size
    return any(os.pread(file.fileno(), len(_HDF5), 1 << power) == _HDF5 for power in range(9, size.bit_length()))


def detect(path: Path, file: IO[bytes]) -> str:
    by_name, head = format_of_name(path), file.read(_FILE_HEAD_BYTES)
    if by_name in ("sigmf", "sigmf-pair") and head:
        if head.startswith(b"version https"):
            refuse_foreign(head)
        return by_name
    if by_content := _format_of_content(head):
        return by_content
    if _has_user_block(file):
        return "hdf5"
    if metadata_of(path):
        return "sigmf-pair"
    if (headers := path.with_name(path.name + HEADERS)).is_file():
        with headers.open("rb") as detached:
            if detached.read(4) in DICTIONARY_STARTS:
                return "gnuradio-meta"
    _check_not_text(head)
    if by_name and by_name != "raw":
        raise InputError(f"it is not a {path.suffix} file, whatever its name says, or it is damaged at its start")
    return by_name or "unknown"


def _natural(path: Path) -> list[Any]:
    """So that frame10 comes after frame9."""
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", path.name)]


def files_of(folder: Path) -> list[Path]:
    """A folder's captures, in natural order."""
    files = [each for each in folder.iterdir() if each.is_file() and not each.name.startswith(".")]
    files = [each for each in files if format_of_name(each) and not each.name.lower().endswith(".sigmf-data")]
    suffixes = Counter(each.suffix.lower() for each in files)
    if len(suffixes) != 1:
        found = f"captures of several kinds ({', '.join(suffixes)})" if suffixes else "no capture"
        raise InputError(f"it is a directory with {found}: it must hold a file for each frame, all of one kind")
    collections = [each for each in files if each.suffix.lower() == ".sigmf-collection"]
    return collections or sorted(files, key=_natural)


def _read_antennas(files: list[Path], format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    if len(files) != wanted.frame_shape[1]:
        raise InputError(
            f"it holds a file for each antenna, {len(files)} of them, but the scene has {wanted.frame_shape[1]}. "
            "If each file holds whole frames, pass --axes frame,symbol,antenna,pilot"
        )
    return apart.side_by_side([read_file(path, format, apart.of_one_antenna(wanted), resources) for path in files])


def _read_folder(folder: Path, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """A file for each frame, or for each few frames; a .npy for each packet; or a file for each antenna."""
    refuse_digital_rf(folder)
    files, other = files_of(folder), None
    if apart.is_stated(wanted) or (wanted.axes is None and apart.named_as_antennas(files)):
        logging.getLogger("geoframe").info("reading a file for each antenna: %s to %s", files[0].name, files[-1].name)
        return _read_antennas(files, format, wanted, resources)
    if wanted.axes is None and len(files) == wanted.frame_shape[1] > 1:
        with ExitStack() as trial:
            other = apart.first_frame(partial(_read_antennas, files, format, wanted, trial))
    cure = f". If it holds a file for each antenna, pass --axes {apart.AXES}" * (other is not None)

    def each_file(read: Any) -> Iterator[Any]:
        for path in files:
            try:
                with ExitStack() as resources:
                    yield from read(path, resources)
            except InputError as error:
                raise InputError(f"in that directory, {path.name}: {error}{cure}") from error

    def frames(path: Path, resources: ExitStack) -> Iterator[Any]:
        blocks = read_file(path, format, wanted, resources).arrays
        return (block[1] if isinstance(block, tuple) else block for block in blocks)

    with files[0].open("rb") as first:
        packets = first.peek(6).startswith(b"\x93NUMPY") and holds_a_packet(first, wanted)
    if packets:
        return Blocks(
            from_packets(each_file(lambda path, held: packets_in(held.enter_context(path.open("rb")), wanted)), wanted),
            None,
        )
    return Blocks(each_file(frames), None, apart=other)


def read_file(path: Path, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """SciPy, h5py and csiread are imported only for their own files, which keeps start-up quick."""
    if path.is_dir():
        return _read_folder(path, format, wanted, resources)
    file = resources.enter_context(path.open("rb"))
    format = format or detect(path, file)
    file.seek(0)
    if format == "unknown" and not wanted.datatype:
        raise InputError(
            "its format is unknown: it is not NumPy, MATLAB, HDF5, SigMF or a Wi-Fi log. If it is headerless "
            f"complex64, pass --input-format raw, or end its name with one of {' '.join(RAW_SUFFIXES)}. {RAW_IQ}"
        )
    if wanted.variable is not None and format not in ("npz", "mat", "mat73", "hdf5", "sigmf"):
        raise InputError("it holds one array with no name, so --variable does not apply")
    if wanted.link is not None and format not in WIFI_FORMATS:
        raise InputError("it is not a Wi-Fi log, so --link does not apply")
    if wanted.datatype and format not in ("raw", "unknown", "sigmf", "sigmf-pair", "gnuradio-meta"):
        raise InputError(f"it is {format}, which states its own type, so --datatype does not apply")
    if format in ("raw", "unknown"):
        stretches = partial(apart.read_stretches, file.fileno(), wanted)
        if apart.is_stated(wanted):
            return stretches()
        other = apart.first_frame(stretches) if wanted.axes is None and wanted.frame_shape[1] > 1 else None
        return read_raw(file.read, path.stat().st_size, wanted)._replace(apart=other)
    if format in ("npy", "npz"):
        return (read_npy if format == "npy" else read_npz)(file, wanted)
    if format == "gnuradio-meta":
        return read_meta(path, file, wanted, resources)
    if format in WIFI_FORMATS:
        return read_wifi(file, format, wanted)
    if format == "mat":
        from runtime.captures.matlab_files import read_mat

        return read_mat(file, wanted)
    if format in ("hdf5", "mat73"):
        from runtime.captures.hdf5_files import read_hdf5

        return read_hdf5(path, wanted, resources, matlab=format == "mat73")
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

    def rewind(self, keep: bool = False) -> None:
        """With `keep`, it can be rewound again."""
        self._start.seek(0)
        self.recording = keep

    def has_more(self) -> bool:
        self._start = io.BytesIO(following := self.read(1) + self._start.read())
        return bool(following)


def _piped_arrays(source: _Rewindable, layout: Any, dtype: Any, wanted: Wanted) -> Iterator[Any]:
    """One array after another, as `np.save` on an open pipe writes them."""
    yield from in_sequence(source.read, dtype, layout, layout.frames)
    while source.has_more():
        layout, dtype = stored_layout(source, wanted)
        if not is_sequential(layout):
            raise InputError("a later array in it does not have its frames one after another")
        yield from in_sequence(source.read, dtype, layout, layout.frames)


def read_pipe(path: Path | None, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """Standard input, or a named pipe. Raw samples and most .npy are streamed; the rest goes by way of a file."""
    pipe = resources.enter_context(io.FileIO(path) if path else io.FileIO(sys.stdin.fileno(), closefd=False))
    if pipe.isatty():
        raise InputError("it is a terminal: pipe a capture into it")
    source = _Rewindable(pipe)
    format = format or _format_of_content(source.head) or "raw"
    if format == "npy" and not holds_a_packet(source, wanted):
        source.rewind(keep=True)
        layout, dtype = stored_layout(source, wanted)
        if is_sequential(layout) and not wanted.skip:
            source.recording = False
            return Blocks(_piped_arrays(source, layout, dtype, wanted), None)
    source.rewind()
    if format == "raw":
        _check_not_text(source.head)
        return read_raw(source.read, None, wanted)
    copy = resources.enter_context(tempfile.NamedTemporaryFile(prefix="geoframe-"))  # noqa: SIM115
    copy.writelines(iter(partial(source.read, 1 << 20), b""))
    copy.flush()
    return read_file(Path(copy.name), format, wanted, resources)
