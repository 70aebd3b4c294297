"""WAV, as SDR#, SDR++ and sound cards write it; its 64-bit forms RF64 and BW64; and big-endian RIFX.

A file is a run of chunks. Each has a name of four letters, a size, and a byte of padding if the size is odd. "fmt "
describes the samples, "data" holds them, and "ds64" has the sizes that do not fit in 32 bits. A recorder fills in the
sizes as it closes the file, so they are wrong if it was killed or wrote to a pipe.

One channel is a real signal, two are I and Q, and 2N are I and Q of N antennas.
"""

import math
import os
import re
import struct
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import IO, NamedTuple

import numpy as np

from runtime.captures.blocks import Blocks, Wanted, read_up_to
from runtime.captures.datatypes import SampleType, sample_type
from runtime.captures.samples import RAW_IQ, Segment, channel_layout, pass_over, read_raw
from runtime.captures.streams import IqReading, SampleStream, Stated, in_chunks
from runtime.errors import GeoframeWarning, InputError

#: The byte order of each kind of file, by its first four bytes.
_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">"}
#: The format tag of integer samples.
_PCM = 1
#: The format tag of floating-point samples.
_IEEE_FLOAT = 3
#: The format tag that defers to the first field of a GUID, later in the chunk.
_EXTENSIBLE = 0xFFFE
#: The commoner codecs that are not read, by their format tags.
_CODECS = {2: "ADPCM", 6: "A-law", 7: "mu-law", 0x11: "IMA ADPCM", 0x31: "GSM 6.10", 0x50: "MPEG", 0x55: "MP3"}
#: A size that is in the "ds64" chunk, or else was never known.
_NO_SIZE = 0xFFFFFFFF
#: A chunk's name and size.
_CHUNK_HEADER_BYTES = 8
#: All that we need of "fmt " and of "ds64" is within so many bytes.
_FIELD_BYTES = 40
#: In a pipe, whose length is unknown, a chunk after the samples is believed if it is smaller than this.
_LARGEST_LAST_CHUNK = 1 << 20
#: What may follow the samples and is known by its start alone, even if it is cut short. The last is a bare ID3 tag.
_KNOWN_ENDINGS = (b"LIST", b"JUNK", b"auxi", b"bext", b"id3 ", b"ID3")
_BY = "its WAV header"


class _Header(NamedTuple):
    order: str
    channels: int
    rate_hz: int
    #: NumPy's letter for a value: "u", "i" or "f".
    kind: str
    value_bytes: int
    #: The bytes of samples that it promises. None if that was never filled in.
    promised: int | None


def is_wav(head: bytes) -> bool:
    return head[:4] in _BYTE_ORDERS and head[8:12] == b"WAVE"


def _warn(message: str) -> None:
    warnings.warn(message, GeoframeWarning, stacklevel=2)


def _parse_format(fields: bytes, order: str, promised: int | None) -> _Header:
    """From the "fmt " chunk."""
    tag, channels, rate_hz, _, block_align, bits = struct.unpack_from(order + "HHIIHH", fields)
    if tag == _EXTENSIBLE:
        tag = struct.unpack_from(order + "I", fields, 24)[0]
    if tag not in (_PCM, _IEEE_FLOAT):
        codec = _CODECS.get(tag, f"the codec {tag:#06x}")
        raise InputError(f"it is a WAV coded with {codec}, which geoframe does not read: convert it to PCM")
    if not channels:
        raise InputError("its WAV header is damaged: it gives no channels")
    value_bytes = max(block_align // channels, math.ceil(bits / 8))  # 24 bits may be stored in 32
    if value_bytes not in ((1, 2, 3, 4) if tag == _PCM else (4, 8)):
        raise InputError(f"it is a WAV of {bits}-bit values, which geoframe does not read: convert it to 32-bit floats")
    if tag == _IEEE_FLOAT:
        kind = "f"
    elif value_bytes == 1:
        kind = "u"
    else:
        kind = "i"
    return _Header(order, channels, rate_hz, kind, value_bytes, promised)


def _read_header(source: IO[bytes], is_file: bool) -> _Header:
    """Leaves `source` at the first sample."""
    start = read_up_to(source.read, 12)
    if not is_wav(start):
        raise InputError("it is not a WAV file: it does not start with RIFF, RIFX, RF64 or BW64")
    order = _BYTE_ORDERS[start[:4]]
    fields: dict[bytes, bytes] = {}
    samples_at = None
    data_size = 0
    held = b""
    while True:
        chunk = held + read_up_to(source.read, _CHUNK_HEADER_BYTES - len(held))
        if len(chunk) < _CHUNK_HEADER_BYTES:
            missing = "its samples" if samples_at is None else 'the "fmt " chunk that describes its samples'
            raise InputError(f"it is a WAV that is cut short or damaged: it ends before {missing}")
        name, size = struct.unpack(order + "4sI", chunk)
        if name == b"data":
            data_size = size
            if b"fmt " in fields:
                break
            if not is_file:
                raise InputError("it is a WAV whose samples come before their description: save it to a file first")
            samples_at = source.tell()
        content = read_up_to(source.read, min(size, _FIELD_BYTES))
        if name in (b"fmt ", b"ds64"):
            fields[name] = content
        if name == b"fmt " and samples_at is not None:
            source.seek(samples_at)
            break
        pass_over(source.read, size - len(content))
        padding = read_up_to(source.read, size % 2)
        held = padding if padding.isalpha() else b""  # some writers do not pad, so this starts the next chunk's name
    if data_size == _NO_SIZE and b"ds64" in fields:
        data_size = struct.unpack_from("<Q", fields[b"ds64"], 8)[0]
    is_unknown = data_size in (_NO_SIZE, (1 << 64) - 1)
    return _parse_format(fields[b"fmt "], order, None if is_unknown else data_size)


def _samples_end_here(following: bytes, header: _Header, room: int) -> bool:
    """Whether the bytes after the promised samples are nothing, or another chunk. It must fit in `room` bytes."""
    is_odd = bool(header.promised and header.promised % 2)
    for chunk in (following, following[1:]) if is_odd else (following,):
        if not chunk or chunk.startswith(_KNOWN_ENDINGS):
            return True
        if len(chunk) >= _CHUNK_HEADER_BYTES and re.match(rb"[A-Za-z_][\w ]{3}", chunk):
            size = struct.unpack_from(header.order + "I", chunk, 4)[0]
            if size <= room:
                return True
    return False


def _warn_of_size(promised: int | None, held: int) -> None:
    if promised is not None and held < promised:
        _warn(
            f"the WAV is cut short: its header promises {promised} bytes of samples, and the {held} it holds are read"
        )
    else:
        _warn("the WAV was never closed, so its header does not give its true length: all that it holds is read")


def _size_in_file(file: IO[bytes], header: _Header) -> int:
    """The bytes of samples that a file really holds."""
    held = os.fstat(file.fileno()).st_size - file.tell()
    if header.promised is not None and header.promised <= held:
        following = os.pread(file.fileno(), _CHUNK_HEADER_BYTES + 1, file.tell() + header.promised)
        if _samples_end_here(following, header, room=held - header.promised):
            return header.promised
    _warn_of_size(header.promised, held)
    return held


class _Data:
    """Reads the samples of the "data" chunk. In a pipe, their true length shows only when the promised end is met."""

    def __init__(self, source: IO[bytes], is_file: bool) -> None:
        self._source = source
        self.header = _read_header(source, is_file)
        #: The bytes of samples, for a file.
        self.size = _size_in_file(source, self.header) if is_file else None
        self._end: float = self.size if self.size is not None else self.header.promised or 0
        self._end_is_sure = is_file
        self._position = 0
        #: Bytes that were read to see what follows the promised end, and that proved to be samples.
        self._held = b""

    def _look_past_the_end(self) -> None:
        self._end_is_sure = True
        following = read_up_to(self._source.read, _CHUNK_HEADER_BYTES + 1)
        if not _samples_end_here(following, self.header, _LARGEST_LAST_CHUNK):
            _warn_of_size(None, self._position)
            self._held = following
            self._end = math.inf

    def read(self, size: int) -> bytes:
        if self._position == self._end and not self._end_is_sure:
            self._look_past_the_end()
        size = int(min(size, self._end - self._position))
        if self._held:
            content = self._held[:size]
            self._held = self._held[size:]
        else:
            content = self._source.read(size)
        if size and not content and not self._end_is_sure:
            self._end_is_sure = True
            _warn_of_size(self.header.promised, self._position)
        self._position += len(content)
        return content

    def read_widened(self, size: int) -> bytes:
        """Values of 24 bits as values of 32, since NumPy has no type for them. Only whole values are given."""
        content = read_up_to(self.read, size // 4 * 3)
        values = np.frombuffer(content, np.uint8, len(content) // 3 * 3).reshape(-1, 3)
        widened = np.zeros((len(values), 4), np.uint8)
        high_bytes = slice(1, 4) if self.header.order == "<" else slice(0, 3)
        widened[:, high_bytes] = values
        return widened.tobytes()


class _Samples(NamedTuple):
    read: Callable[[int], bytes]
    #: The type that the header gives to what `read` returns.
    stated: SampleType
    antennas: int


def _samples(data: _Data, datatype: str | None) -> _Samples:
    header = data.header
    is_packed = header.value_bytes == 3
    part = np.dtype(f"{header.order}{header.kind}{4 if is_packed else header.value_bytes}")
    stated = SampleType(part, is_complex=header.channels % 2 == 0)
    used = sample_type(datatype) if datatype else stated
    if is_packed and used.part != part:
        raise InputError(f"it is a WAV of 24-bit values, so --datatype {datatype} does not apply")
    if header.channels > 1 and header.channels % 2 and (used.is_complex or not datatype):
        raise InputError(
            f"it is a WAV of {header.channels} channels, which are not pairs of I and Q. If each is one antenna's "
            f"real samples, pass --datatype {stated.name}"
        )
    return _Samples(data.read_widened if is_packed else data.read, stated, max(header.channels // used.parts, 1))


def wav_stream(source: IO[bytes], reading: IqReading, is_file: bool) -> SampleStream:
    data = _Data(source, is_file)
    samples = _samples(data, reading.datatype)
    return SampleStream(
        lambda size: in_chunks(samples.read, [Segment(0, None)], size),
        datatype=Stated(samples.stated, _BY),
        rate_hz=Stated(data.header.rate_hz, _BY),
        antennas=samples.antennas,
        other_types=() if data.header.value_bytes == 3 else None,
    )


def read_wav(source: IO[bytes], wanted: Wanted, is_file: bool) -> Blocks:
    """Frames, from a WAV that holds a whole number of them, or that was to hold one and was cut short."""
    data = _Data(source, is_file)
    samples = _samples(data, wanted.datatype)
    used = sample_type(wanted.datatype) if wanted.datatype else samples.stated
    raw_iq = InputError(f"it is a WAV of raw IQ, and not whole frames of channel estimates. {RAW_IQ}")
    if not used.is_complex:
        raise raw_iq
    stored_bytes = 6 if data.header.value_bytes == 3 else used.size
    skipped_bytes = (wanted.skip or 0) * stored_bytes
    frame_bytes = math.prod(wanted.frame_shape) * stored_bytes
    lengths = [length for length in (data.size, data.header.promised) if length]
    if lengths and all((length - skipped_bytes) % frame_bytes for length in lengths):
        raise raw_iq
    size = None if data.size is None else data.size // stored_bytes * used.size
    return read_raw(samples.read, size, replace(wanted, datatype=used.name), channel_layout(samples.antennas, wanted))
