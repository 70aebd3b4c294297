"""Nexmon CSI, whose firmware sends a UDP datagram for each core and spatial stream of each Wi-Fi packet."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet, Piece, as_file, frame_kind, mac_address
from runtime.captures.logs.pcap import datagrams
from runtime.common.arrays import Array
from runtime.errors import InputError

CHIPS = ("4339", "43455c0", "4358", "4366c0")
#: The chip's version as Nexmon's packets state it.
_CHIP_OF = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
_MAGIC, _HEADER_BYTES, _TONE_BYTES = b"\x11\x11", 18, 4
_TONES = {20: 64, 40: 128, 80: 256}
#: The bandwidth that bits 11 to 13 of a Broadcom channel specification state.
_BANDWIDTHS_MHZ = {2: 20, 3: 40, 4: 80}
#: What csiread expects before the datagrams, and before each.
_PCAP_HEADER = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1)
_FRAME_HEADER = bytes(6) + b"NEXMON" + bytes(30)


@dataclass
class _Gathered:
    """The datagrams of one Wi-Fi packet, by their stream and core."""

    sequence: int
    time_us: int | None
    bandwidth_mhz: int
    kind: str
    pieces: dict[tuple[int, int], Piece] = field(default_factory=dict)
    digests: dict[tuple[int, int], int] = field(default_factory=dict)
    whole: bool = True

    def packet(self, transmitter: str) -> Packet:
        streams, cores = ({each[axis] for each in self.pieces} for axis in (0, 1))
        whole = self.whole and len(self.pieces) == len(streams) * len(cores)
        link = Link(transmitter, len(streams), self.bandwidth_mhz, tuple(sorted(cores)), self.kind) if whole else None
        pieces = tuple(piece for _, piece in sorted(self.pieces.items()))
        return Packet(link, transmitter, self.time_us, self.sequence >> 4, sum(self.digests.values()), pieces)


def _bandwidth_mhz(size: int, specification: int) -> int:
    """By the datagram's length if that is exact, and otherwise as it states, with the rest taken as trailing bytes."""
    exact = {_HEADER_BYTES + _TONE_BYTES * tones: mhz for mhz, tones in _TONES.items()}
    widest = max((mhz for length, mhz in exact.items() if length <= size), default=20)
    stated = _BANDWIDTHS_MHZ.get(specification >> 11 & 7)
    return stated if stated and (size not in exact or stated <= exact[size]) else widest


class NexmonLog:
    full_scale, wraps_us, counts_sent = None, None, True

    def __init__(self, file: IO[bytes], chip: str | None) -> None:
        self._file, self._chip = file, chip

    def packets(self) -> Iterator[Packet]:
        gathering: dict[str, _Gathered] = {}
        for time_us, at, payload, size in datagrams(self._file):
            if len(payload) < _HEADER_BYTES or not payload.startswith(_MAGIC):
                continue
            transmitter, (sequence, which, specification) = (
                mac_address(payload[4:10]),
                struct.unpack_from("<3H", payload, 10),
            )
            which = which if which < 256 else which >> 8  # some firmware writes it in the other byte order
            key, digest, held = (
                (which >> 3 & 7, which & 7),
                zlib.crc32(payload[_HEADER_BYTES:]),
                gathering.get(transmitter),
            )
            if held and held.sequence == sequence and held.digests.get(key) == digest:
                continue  # logged twice
            if held and (held.sequence != sequence or key in held.pieces):
                yield gathering.pop(transmitter).packet(transmitter)
            kind = "" if payload[2:4] == _MAGIC else frame_kind(payload[3])  # older firmware does not say
            fresh = _Gathered(sequence, time_us, _bandwidth_mhz(size, specification), kind)
            held = gathering.setdefault(transmitter, fresh)
            length = _HEADER_BYTES + _TONE_BYTES * _TONES[held.bandwidth_mhz]
            held.pieces[key], held.digests[key] = (at, length), digest
            held.whole &= len(payload) >= length
        yield from (held.packet(transmitter) for transmitter, held in gathering.items())

    def subcarriers(self, link: Link) -> Array:
        return np.arange(tones := _TONES[link.bandwidth_mhz]) - tones // 2

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        import csiread

        version, cores = struct.unpack_from("<H", packets[0][0], 16)[0], len(link.antennas)
        if not (chip := self._chip or _CHIP_OF.get(version)):
            raise InputError(
                f"its chip (version {version:#x}) is not known: name it with --chip, one of {', '.join(CHIPS)}"
            )
        frames = [_FRAME_HEADER + each for pieces in packets for each in pieces[stream * cores :][:cores]]
        records = b"".join(struct.pack("<8x2I", len(each), len(each)) + each for each in frames)
        with as_file(_PCAP_HEADER + records) as path:
            (log := csiread.Nexmon(path, chip, link.bandwidth_mhz, if_report=False, bufsize=len(frames))).read()
        return np.fft.fftshift(log.csi, axes=1).reshape(len(packets), cores, -1)
