"""Logs of the Linux 802.11n CSI Tool, for the Intel 5300. csiread trusts their lengths, so those are checked first."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet, as_file, length_prefixed, with_lengths
from runtime.common.arrays import Array

#: The first byte of a record that is a measurement.
_MEASUREMENT = 0xBB
_HEADER_BYTES, _LONGEST = 21, 1024
_SUBCARRIERS = {20: np.r_[-28:0:2, -1:28:2, 28], 40: np.r_[-58:59:4]}


def _link(record: bytes) -> Link | None:
    """None unless this is a whole measurement."""
    if len(record) < _HEADER_BYTES or record[0] != _MEASUREMENT or not (1 <= record[9] <= 3 and 1 <= record[10] <= 3):
        return None
    size, order = (30 * (record[9] * record[10] * 16 + 3) + 7) // 8, [record[16] >> 2 * i & 3 for i in range(3)]
    antennas = tuple(sorted(set(order[: record[9]])))
    whole = struct.unpack_from("<H", record, 17)[0] == size <= len(record) - _HEADER_BYTES
    valid = whole and max(order) < 3 and len(antennas) == record[9]
    return Link("", record[10], 40 if record[20] & 8 else 20, antennas) if valid else None


def _is_whole(record: bytes) -> bool:
    return _link(record) is not None


def is_intel(head: bytes) -> bool:
    """Records of other kinds, such as the frames themselves, may come before the first measurement."""
    at = 0
    while at < len(head):
        size = int.from_bytes(head[at : at + 2], "big")
        if _is_whole(head[at + 2 : at + 2 + size]):
            return True
        at += 2 + size if size else len(head)
    return False


class IntelLog:
    """The card counts only the packets that it hears, so its counter shows no loss and is not used."""

    full_scale, wraps_us, counts_sent = 127, 1 << 32, False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def packets(self) -> Iterator[Packet]:
        for at, record in length_prefixed(self._file, 0, ">", _is_whole):
            if record[:1] == bytes([_MEASUREMENT]):
                time_us = struct.unpack_from("<I", record, 1)[0] if len(record) >= 5 else None
                digest, piece = zlib.crc32(record[_HEADER_BYTES:]), (at, min(len(record), _LONGEST))
                yield Packet(_link(record), "", time_us, None, digest, (piece,))

    def subcarriers(self, link: Link) -> Array:
        return _SUBCARRIERS[link.bandwidth_mhz]

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        import csiread

        with as_file(with_lengths(packets, ">")) as path:
            (log := csiread.Intel(path, 3, 3, if_report=False, bufsize=len(packets))).read()
        return log.csi[:, :, list(link.antennas), stream].swapaxes(1, 2)
