"""Nexmon CSI, whose firmware sends a UDP datagram for each core and spatial stream of each Wi-Fi packet.

A core is a receive chain, and so an antenna. A datagram's payload is little-endian:

    offset  type     field
     0      2 bytes  the magic number, 0x1111
     2      i8       RSSI
     3      u8       the first byte of 802.11's Frame Control. Older firmware repeats the magic number in bytes 2 and 3
     4      6 bytes  the transmitter's MAC address
    10      u16      802.11's Sequence Control
    12      u16      the core in bits 0 to 2, and the stream in bits 3 to 5
    14      u16      Broadcom's channel specification (chanspec), with the bandwidth in bits 11 to 13
    16      u16      the chip's version
    18               the CSI, in FFT order, with 4 bytes to a tone. Their encoding depends on the chip
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet, Piece, as_file, frame_kind, mac_address, sequence_number
from runtime.captures.logs.pcap import datagrams
from runtime.common.arrays import Array
from runtime.errors import InputError

#: The chips that csiread decodes, by its names for them.
CHIPS = ("4339", "43455c0", "4358", "4366c0")
#: The chip, by the version that a datagram states.
_CHIP_OF = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}

# The offsets of the table above.
_OLDER_MAGIC = slice(2, 4)
_FRAME_CONTROL_AT = 3
_TRANSMITTER = slice(4, 10)
_SEQUENCE_CONTROL_AT = 10
_CHIP_VERSION_AT = 16
_HEADER_BYTES = 18

#: What opens a payload.
_MAGIC = b"\x11\x11"
#: The size of one complex value.
_TONE_BYTES = 4
#: The number of tones, by the bandwidth in MHz.
_TONES = {20: 64, 40: 128, 80: 256}
#: The length of a whole payload, by the bandwidth in MHz.
_PAYLOAD_BYTES = {mhz: _HEADER_BYTES + _TONE_BYTES * tones for mhz, tones in _TONES.items()}
#: The bandwidth, by its code in a chanspec.
_BANDWIDTHS_MHZ = {2: 20, 3: 40, 4: 80}
#: What csiread expects a file to open with: the header of pcap 2.4, with a snapshot length of 65535, for Ethernet.
_PCAP_HEADER = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
#: What csiread expects before a payload: Ethernet, IP and UDP headers, here blank but for Nexmon's source address.
_FRAME_HEADER = bytes(6) + b"NEXMON" + bytes(30)


@dataclass
class _Gathered:
    """The datagrams of one Wi-Fi packet, as far as they have come."""

    sequence_control: int
    #: The time of the first datagram.
    time_us: int | None
    bandwidth_mhz: int
    #: The kind of 802.11 frame, in words.
    kind: str
    #: Where each payload is in the file, by its (stream, core).
    pieces: dict[tuple[int, int], Piece] = field(default_factory=dict)
    #: A checksum of each payload's CSI, by its (stream, core).
    digests: dict[tuple[int, int], int] = field(default_factory=dict)
    #: False once any payload is cut short.
    whole: bool = True

    def packet(self, transmitter: str) -> Packet:
        """The packet, which has a link only if each of its streams came whole from each of its cores."""
        streams = {stream for stream, _ in self.pieces}
        cores = {core for _, core in self.pieces}
        link = None
        if self.whole and len(self.pieces) == len(streams) * len(cores):
            link = Link(transmitter, len(streams), self.bandwidth_mhz, tuple(sorted(cores)), self.kind)
        sequence = sequence_number(self.sequence_control)
        digest = sum(self.digests.values())
        pieces = tuple(piece for _, piece in sorted(self.pieces.items()))  # by stream, and then by core
        return Packet(link, transmitter, self.time_us, sequence, digest, pieces)


def _stream_and_core(packed: int) -> tuple[int, int]:
    """Unpack the field at offset 12."""
    if packed > 0xFF:  # some firmware writes it in the other byte order
        packed >>= 8
    stream = (packed >> 3) & 0b111
    core = packed & 0b111
    return stream, core


def _bandwidth_mhz(payload_bytes: int, chanspec: int) -> int:
    """The bandwidth that the chanspec states. Any bytes beyond that bandwidth's tones are taken as trailing bytes.

    The payload's length decides instead if the chanspec states none that is known, or if the length is exactly that of
    a narrower bandwidth.
    """
    widest_held = max((mhz for mhz, length in _PAYLOAD_BYTES.items() if length <= payload_bytes), default=20)
    stated = _BANDWIDTHS_MHZ.get((chanspec >> 11) & 0b111)
    if stated is None:
        return widest_held
    if payload_bytes == _PAYLOAD_BYTES[widest_held]:
        return min(stated, widest_held)
    return stated


def _kind(payload: bytes) -> str:
    """The kind of 802.11 frame, or "" from older firmware, which does not give it."""
    if payload[_OLDER_MAGIC] == _MAGIC:
        return ""
    return frame_kind(payload[_FRAME_CONTROL_AT])


def _as_pcap(payloads: list[bytes]) -> bytes:
    """The content of a pcap file that holds these payloads, with timestamps of 0."""
    parts = [_PCAP_HEADER]
    for payload in payloads:
        length = len(_FRAME_HEADER) + len(payload)
        record_header = struct.pack("<8x2I", length, length)  # as captured, and as sent
        parts += [record_header, _FRAME_HEADER, payload]
    return b"".join(parts)


class NexmonLog:
    """The `LogFormat` of Nexmon CSI. `chip`, if it is given, overrides the one that the log states."""

    full_scale = None
    wraps_us = None
    counts_sent = True

    def __init__(self, file: IO[bytes], chip: str | None) -> None:
        self._file = file
        self._chip = chip

    def packets(self) -> Iterator[Packet]:
        """Gather each transmitter's datagrams. A packet ends at a new sequence number, or when a core comes again."""
        gathering: dict[str, _Gathered] = {}
        for time_us, at, payload, sent_bytes in datagrams(self._file):
            if len(payload) < _HEADER_BYTES or not payload.startswith(_MAGIC):
                continue
            transmitter = mac_address(payload[_TRANSMITTER])
            sequence_control, packed, chanspec = struct.unpack_from("<3H", payload, _SEQUENCE_CONTROL_AT)
            key = _stream_and_core(packed)
            digest = zlib.crc32(payload[_HEADER_BYTES:])

            gathered = gathering.get(transmitter)
            if gathered is not None:
                same_sequence = gathered.sequence_control == sequence_control
                if same_sequence and gathered.digests.get(key) == digest:
                    continue  # this datagram was logged twice
                if not same_sequence or key in gathered.pieces:
                    del gathering[transmitter]
                    yield gathered.packet(transmitter)
                    gathered = None
            if gathered is None:
                gathered = _Gathered(sequence_control, time_us, _bandwidth_mhz(sent_bytes, chanspec), _kind(payload))
                gathering[transmitter] = gathered

            length = _PAYLOAD_BYTES[gathered.bandwidth_mhz]
            gathered.pieces[key] = (at, length)
            gathered.digests[key] = digest
            if len(payload) < length:
                gathered.whole = False

        for transmitter, gathered in gathering.items():
            yield gathered.packet(transmitter)

    def subcarriers(self, link: Link) -> Array:
        tones = _TONES[link.bandwidth_mhz]
        return np.arange(tones) - tones // 2

    def _chip_of(self, payload: bytes) -> str:
        (version,) = struct.unpack_from("<H", payload, _CHIP_VERSION_AT)
        chip = self._chip or _CHIP_OF.get(version)
        if not chip:
            raise InputError(
                f"its chip (version {version:#x}) is not known: name it with --chip, one of {', '.join(CHIPS)}"
            )
        return chip

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        import csiread

        chip = self._chip_of(packets[0][0])
        cores = len(link.antennas)
        of_stream = slice(stream * cores, (stream + 1) * cores)
        payloads = [payload for pieces in packets for payload in pieces[of_stream]]
        with as_file(_as_pcap(payloads)) as path:
            log = csiread.Nexmon(path, chip, link.bandwidth_mhz, if_report=False, bufsize=len(payloads))
            log.read()
        # csiread's axes are (datagrams, tones).
        return np.fft.fftshift(log.csi, axes=1).reshape(len(packets), cores, -1)
