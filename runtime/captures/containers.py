"""The one way to open a source, for frames and for raw IQ alike.

`open_source` tells a ZeroMQ address, a pipe, a folder and a file apart, and detects the format. The container that it
returns gives either frames or streams of samples. SciPy, h5py and ZeroMQ are imported only for their own formats, which
keeps start-up quick.
"""

import io
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

from runtime.captures import apart
from runtime.captures.blocks import Blocks, Wanted, from_packets
from runtime.captures.file_names import stated_by_name
from runtime.captures.foreign import refuse_digital_rf
from runtime.captures.formats import RAW_SUFFIXES, detect, detect_in_pipe, files_of
from runtime.captures.iq_arrays import stream_of_variables
from runtime.captures.logs.reading import WIFI_FORMATS, read_wifi
from runtime.captures.meta_files import meta_stream, read_meta
from runtime.captures.numpy_files import (
    holds_a_packet,
    npy_stream,
    npz_variables,
    packets_in,
    read_npy,
    read_npz,
    read_piped_npy,
)
from runtime.captures.pipes import Rewindable
from runtime.captures.samples import RAW_IQ, Segment, pass_over, read_raw, sample_layout
from runtime.captures.sigmf_files import archive_streams, pair_streams, read_archive, read_pair
from runtime.captures.sources import STANDARD_INPUT, is_live
from runtime.captures.streams import IqReading, SampleStream, in_chunks, in_succession
from runtime.captures.wav_files import read_wav, wav_stream
from runtime.errors import InputError
from runtime.files import PathLike

#: The formats whose arrays or recordings have names.
_WITH_VARIABLES = ("npz", "mat", "mat73", "hdf5", "sigmf")
#: The formats that hold plain bytes, which --datatype can give another type.
_WITH_BYTES = ("raw", "unknown", "wav", "sigmf", "sigmf-pair", "gnuradio-meta")
#: A pipe is copied to a file so many bytes at a time.
_COPY_BYTES = 1 << 20
_log = logging.getLogger("geoframe")


class Opening(NamedTuple):
    """What must be known to open a source."""

    #: None to detect it.
    format: str | None = None
    #: Bytes before the samples of a headerless file.
    header_bytes: int | None = None
    #: Samples in each item of a ZeroMQ sink.
    vector_length: int | None = None
    #: Whether raw IQ is expected. That has many suffixes, so any file of no other format is then taken as headerless.
    is_iq: bool = False


class Container(Protocol):
    """An open source. Call one of its methods, once."""

    #: Whether it can be read ahead with no wait for a sender.
    is_on_disk: bool

    def frames(self, wanted: Wanted) -> Blocks: ...

    def streams(self, reading: IqReading) -> list[SampleStream]:
        """One stream with every antenna in it, or one for each antenna."""


def _refuse_stray_options(format: str, opening: Opening, variable: str | None) -> None:
    if variable is not None and format not in _WITH_VARIABLES:
        raise InputError("it holds one array with no name, so --variable does not apply")
    if opening.header_bytes and format not in ("raw", "unknown"):
        raise InputError(
            f"it is {format}, whose own header is read, so --header-bytes does not apply. To read it as headerless "
            "samples, pass --input-format raw too"
        )


def _check_for_frames(format: str, opening: Opening, wanted: Wanted) -> None:
    if format == "unknown" and not wanted.datatype and not opening.header_bytes:
        raise InputError(
            "its format is unknown: it is not NumPy, MATLAB, HDF5, SigMF, WAV or a Wi-Fi log. If it is headerless "
            f"complex64, pass --input-format raw, or end its name with one of {' '.join(RAW_SUFFIXES)}. {RAW_IQ}"
        )
    _refuse_stray_options(format, opening, wanted.variable)
    if wanted.link is not None and format not in WIFI_FORMATS:
        raise InputError("it is not a Wi-Fi log, so --link does not apply")
    if wanted.datatype and format not in _WITH_BYTES:
        raise InputError(f"it is {format}, which states its own type, so --datatype does not apply")


def _check_for_iq(format: str, opening: Opening, reading: IqReading) -> None:
    if format in WIFI_FORMATS:
        raise InputError(
            f"it is a Wi-Fi log ({format}), which holds channel estimates and not raw IQ: leave --iq out. If it is "
            "headerless IQ after all, pass --input-format raw"
        )
    _refuse_stray_options(format, opening, reading.variable)


def _headerless_stream(read: Callable[[int], bytes], path: Path | None, size: int | None) -> SampleStream:
    datatype, rate_hz = stated_by_name(path.name if path else "")
    chunks = partial(in_chunks, read, [Segment(0, None)])
    return SampleStream(chunks, datatype, rate_hz, is_headerless=True, size=size)


class _File:
    is_on_disk = True

    def __init__(self, path: Path, opening: Opening, resources: ExitStack) -> None:
        self._path = path
        self._opening = opening
        self._resources = resources
        self._file = resources.enter_context(path.open("rb"))
        self._format = opening.format or detect(path, self._file, opening.header_bytes or 0, opening.is_iq)
        self._file.seek(0)

    def _pass_over_header(self) -> int:
        """Returns the bytes that follow it."""
        size = self._path.stat().st_size
        header_bytes = self._opening.header_bytes or 0
        if header_bytes and header_bytes >= size:
            raise InputError(f"it has {size} bytes, so --header-bytes {header_bytes} leaves nothing")
        self._file.seek(header_bytes)
        return size - header_bytes

    def _headerless_frames(self, wanted: Wanted) -> Blocks:
        size = self._pass_over_header()
        stretches = partial(apart.read_stretches, self._file.fileno(), wanted, self._file.tell())
        if apart.is_stated(wanted):
            return stretches()
        may_be_apart = wanted.axes is None and wanted.frame_shape[1] > 1
        other = apart.first_frame(stretches) if may_be_apart else None
        return read_raw(self._file.read, size, wanted)._replace(apart=other)

    def frames(self, wanted: Wanted) -> Blocks:
        _check_for_frames(self._format, self._opening, wanted)
        match self._format:
            case "raw" | "unknown":
                return self._headerless_frames(wanted)
            case "wav":
                return read_wav(self._file, wanted, is_file=True)
            case "gnuradio-meta":
                return read_meta(self._path, self._file, wanted, self._resources)
            case "sigmf":
                return read_archive(self._path, wanted, self._resources)
            case "sigmf-pair":
                return read_pair(self._path, wanted, self._resources)
            case "npy":
                return read_npy(self._file, wanted)
            case "npz":
                return read_npz(self._file, wanted)
            case "mat":
                from runtime.captures.matlab_files import read_mat

                return read_mat(self._file, wanted)
            case "hdf5" | "mat73":
                from runtime.captures.hdf5_files import read_hdf5

                return read_hdf5(self._path, wanted, self._resources, matlab=self._format == "mat73")
        return read_wifi(self._file, self._format, wanted)

    def streams(self, reading: IqReading) -> list[SampleStream]:
        _check_for_iq(self._format, self._opening, reading)
        match self._format:
            case "wav":
                return [wav_stream(self._file, reading, is_file=True)]
            case "gnuradio-meta":
                return [meta_stream(self._path, self._file, reading, self._resources)]
            case "sigmf":
                return archive_streams(self._path, reading, self._resources)
            case "sigmf-pair":
                return pair_streams(self._path, reading, self._resources)
            case "npy":
                return [npy_stream(self._file, reading)]
            case "npz":
                return [stream_of_variables(npz_variables(self._file, self._resources), reading)]
            case "mat":
                from runtime.captures.matlab_files import mat_variables

                return [stream_of_variables(mat_variables(self._file), reading)]
            case "hdf5" | "mat73":
                from runtime.captures.hdf5_files import hdf5_variables

                variables = hdf5_variables(self._path, self._resources, matlab=self._format == "mat73")
                return [stream_of_variables(variables, reading)]
        return [_headerless_stream(self._file.read, self._path, self._pass_over_header())]


class _Pipe:
    """Standard input, or a named pipe. Headerless samples, WAV and most .npy frames are read as they come."""

    is_on_disk = False

    def __init__(self, path: Path | None, opening: Opening, resources: ExitStack) -> None:
        self._path = path
        self._opening = opening
        self._resources = resources
        pipe: IO[bytes] = io.FileIO(path) if path else io.FileIO(sys.stdin.fileno(), closefd=False)
        resources.enter_context(pipe)
        if pipe.isatty():
            raise InputError("it is a terminal: pipe a capture into it")
        self._source: Any = Rewindable(pipe)
        self._format = detect_in_pipe(self._source.head, opening.format, opening.header_bytes or 0, opening.is_iq)

    def _as_file(self) -> _File:
        """The other formats are not read from start to end, so they go by way of a temporary file."""
        copy = self._resources.enter_context(tempfile.NamedTemporaryFile(prefix="geoframe-"))  # noqa: SIM115
        copy.writelines(iter(partial(self._source.read, _COPY_BYTES), b""))
        copy.flush()
        return _File(Path(copy.name), self._opening._replace(format=self._format), self._resources)

    def frames(self, wanted: Wanted) -> Blocks:
        _refuse_stray_options(self._format, self._opening, wanted.variable)
        if self._format == "npy":
            blocks = read_piped_npy(self._source, wanted)
            if blocks:
                return blocks
        self._source.rewind()
        if self._format == "raw":
            pass_over(self._source.read, self._opening.header_bytes or 0)
            return read_raw(self._source.read, None, wanted)
        if self._format == "wav":
            return read_wav(self._source, wanted, is_file=False)
        return self._as_file().frames(wanted)

    def streams(self, reading: IqReading) -> list[SampleStream]:
        _check_for_iq(self._format, self._opening, reading)
        self._source.rewind()
        if self._format == "raw":
            pass_over(self._source.read, self._opening.header_bytes or 0)
            return [_headerless_stream(self._source.read, self._path, None)]
        if self._format == "wav":
            return [wav_stream(self._source, reading, is_file=False)]
        return self._as_file().streams(reading)


@contextmanager
def _naming(path: Path, cure: str = "") -> Iterator[None]:
    """An error says which of a folder's files it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in that directory, {path.name}: {error}{cure}") from error


class _Folder:
    """A file for each antenna, or files that follow one another in time."""

    is_on_disk = True

    def __init__(self, folder: Path, opening: Opening, resources: ExitStack) -> None:
        refuse_digital_rf(folder)
        self._files = files_of(folder)
        self._opening = opening
        self._resources = resources

    def _say(self, how: str) -> None:
        _log.info("reading %s: %s to %s", how, self._files[0].name, self._files[-1].name)

    def _frames_of_antennas(self, wanted: Wanted, resources: ExitStack) -> Blocks:
        antennas = wanted.frame_shape[1]
        if len(self._files) != antennas:
            raise InputError(
                f"it holds a file for each antenna, {len(self._files)} of them, but the scene has {antennas}. "
                "If each file holds whole frames, pass --axes frame,symbol,antenna,pilot"
            )
        one = apart.of_one_antenna(wanted)
        return apart.side_by_side([_File(path, self._opening, resources).frames(one) for path in self._files])

    def _packets_in_turn(self, wanted: Wanted, cure: str) -> Iterator[Any]:
        for path in self._files:
            with _naming(path, cure), path.open("rb") as file:
                yield from packets_in(file, wanted)

    def _frames_in_turn(self, wanted: Wanted, cure: str) -> Iterator[Any]:
        for path in self._files:
            with _naming(path, cure), ExitStack() as resources:
                for block in _File(path, self._opening, resources).frames(wanted).arrays:
                    yield block[1] if isinstance(block, tuple) else block  # a file's own numbers start again from 0

    def frames(self, wanted: Wanted) -> Blocks:
        """A file for each frame, or for each few frames; a .npy for each packet; or a file for each antenna."""
        if apart.is_stated(wanted) or (wanted.axes is None and apart.named_as_antennas(self._files)):
            self._say("a file for each antenna")
            return self._frames_of_antennas(wanted, self._resources)
        other = None
        if wanted.axes is None and len(self._files) == wanted.frame_shape[1] > 1:
            with ExitStack() as trial:
                other = apart.first_frame(partial(self._frames_of_antennas, wanted, trial))
        cure = "" if other is None else f". If it holds a file for each antenna, pass --axes {apart.AXES}"
        with self._files[0].open("rb") as first:
            holds_packets = first.peek(6).startswith(b"\x93NUMPY") and holds_a_packet(first, wanted)
        if holds_packets:
            return Blocks(from_packets(self._packets_in_turn(wanted, cure), wanted), None)
        return Blocks(self._frames_in_turn(wanted, cure), None, apart=other)

    def _stream_of(self, path: Path, reading: IqReading, resources: ExitStack) -> SampleStream:
        with _naming(path):
            streams = _File(path, self._opening, resources).streams(reading)
            if len(streams) > 1:
                raise InputError("it is a collection of recordings: read it by itself")
        return replace(streams[0], label=path.name)

    def _parts(self, reading: IqReading) -> Iterator[SampleStream]:
        """Only one file is open at a time."""
        resources = self._resources.enter_context(ExitStack())
        for path in self._files:
            yield self._stream_of(path, reading, resources)
            resources.close()

    def _has_a_file_for_each_antenna(self, reading: IqReading) -> bool:
        """By the files' names; or by their number, unless their names or their headers say otherwise."""
        if apart.named_as_antennas(self._files):
            return True
        if reading.antennas != len(self._files) or apart.named_as_parts(self._files):
            return False
        with ExitStack() as trial:
            first = self._stream_of(self._files[0], replace(reading, antennas=None), trial)
        return first.antennas in (None, 1)

    def streams(self, reading: IqReading) -> list[SampleStream]:
        if len(self._files) == 1:
            return _File(self._files[0], self._opening, self._resources).streams(reading)
        if self._has_a_file_for_each_antenna(reading):
            self._say("a file for each antenna")
            one = replace(reading, antennas=None)
            return [self._stream_of(path, one, self._resources) for path in self._files]
        how = "the files as successive parts of one recording"
        if reading.antennas is None:
            how += f" (if each is an antenna, pass --antennas {len(self._files)})"
        self._say(how)
        return [in_succession(self._parts(reading))]


class _Live:
    """A GNU Radio ZeroMQ sink."""

    is_on_disk = False

    def __init__(self, address: str, opening: Opening, resources: ExitStack) -> None:
        if opening.header_bytes:
            raise InputError("a ZeroMQ sink sends no header of its own: leave --header-bytes out")
        self._address = address
        self._vector_length = opening.vector_length
        self._resources = resources

    def frames(self, wanted: Wanted) -> Blocks:
        from runtime.captures.live import LiveSource

        if wanted.datatype or wanted.skip:
            raise InputError("a ZeroMQ sink sends complex64 from its first sample: leave --datatype and --skip out")
        source = self._resources.enter_context(LiveSource(self._address, sample_layout(wanted), self._vector_length))
        return Blocks(source.blocks(), None)

    def streams(self, reading: IqReading) -> list[SampleStream]:
        from runtime.captures.live import live_stream

        return [live_stream(self._address, reading, self._resources)]


def open_source(source: PathLike, opening: Opening, resources: ExitStack) -> Container:
    """Open a file, a folder, a named pipe, "-" or a ZeroMQ address. It stays open until `resources` is closed."""
    if is_live(source):
        return _Live(str(source), opening, resources)
    if source == STANDARD_INPUT:
        return _Pipe(None, opening, resources)
    path = Path(source)
    if path.is_dir():
        return _Folder(path, opening, resources)
    if path.exists() and not path.is_file():
        return _Pipe(path, opening, resources)
    return _File(path, opening, resources)


def read_file(path: Path, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """The frames of a file or a folder."""
    return open_source(path, Opening(format), resources).frames(wanted)


def read_pipe(path: Path | None, format: str | None, wanted: Wanted, resources: ExitStack) -> Blocks:
    """The frames of a named pipe, or with no path, of standard input."""
    return _Pipe(path, Opening(format), resources).frames(wanted)
