"""Logs of the Atheros CSI Tool. csiread trusts their lengths, so they are walked here first."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet, as_file, frame_kind, length_prefixed, mac_address, with_lengths
from runtime.common.arrays import Array

_HEADER_BYTES, _LONGEST_VALUES, _MAC_HEADER_BYTES = 25, 4096, 24
_BANDWIDTHS_MHZ, _CHANNELS_MHZ = {56: 20, 114: 40}, range(2300, 6200)
_SUBCARRIERS = {20: np.r_[-28:0, 1:29], 40: np.r_[-58:-1, 2:59]}


def _values_size(order: str, record: bytes) -> int:
    """In bytes, or 0 unless this is a whole measurement."""
    if len(record) < _HEADER_BYTES or record[16] not in _BANDWIDTHS_MHZ or not {record[17], record[18]} <= {1, 2, 3}:
        return 0
    size, payload = (struct.unpack_from(order + "H", record, at)[0] for at in (8, 23))
    enough = record[16] * record[17] * record[18] * 20 // 8 <= size <= _LONGEST_VALUES
    return size if enough and _HEADER_BYTES + size + payload == len(record) else 0


def _is_unmeasured(order: str, record: bytes) -> bool:
    """The card logs a packet that it heard even if it measured nothing."""
    if len(record) <= _HEADER_BYTES:
        return False
    size, channel_mhz, payload = (struct.unpack_from(order + "H", record, at)[0] for at in (8, 10, 23))
    return not size and channel_mhz in _CHANNELS_MHZ and _HEADER_BYTES + payload == len(record)


def _is_whole(order: str, record: bytes) -> bool:
    return bool(_values_size(order, record)) or _is_unmeasured(order, record)


def byte_order(head: bytes) -> tuple[str, int] | None:
    """The byte order, and where the records start: some versions of the tool write a byte that marks the order."""
    for start in (0, 1):
        for order, name in (("<", "little"), (">", "big")):
            size = int.from_bytes(head[start : start + 2], name)  # type: ignore[arg-type]
            if _is_whole(order, head[start + 2 : start + 2 + size]):
                return order, start
    return None


class AtherosLog:
    """A record ends with the Wi-Fi frame itself, whose header has the transmitter and the sequence number."""

    full_scale, wraps_us, counts_sent = 511, 1 << 32, True

    def __init__(self, file: IO[bytes]) -> None:
        self._file, (self._order, self._start) = file, byte_order(file.read(1 << 17)) or ("<", 0)

    def packets(self) -> Iterator[Packet]:
        size_of, transmitter = partial(_values_size, self._order), ""
        for at, record in length_prefixed(self._file, self._start, self._order, partial(_is_whole, self._order)):
            if _is_unmeasured(self._order, record):
                continue
            time_us = struct.unpack_from(self._order + "Q", record)[0] % self.wraps_us if len(record) >= 8 else None
            if not (size := size_of(record)):
                yield Packet(None, transmitter, time_us, None, 0, ())
                continue
            frame, sequence, transmitter = record[_HEADER_BYTES + size :], None, ""
            if len(frame) >= _MAC_HEADER_BYTES:
                transmitter, sequence = mac_address(frame[10:16]), struct.unpack_from("<H", frame, 22)[0] >> 4
            kind = frame_kind(frame[0]) if transmitter else ""
            link = Link(transmitter, record[18], _BANDWIDTHS_MHZ[record[16]], tuple(range(record[17])), kind)
            digest = zlib.crc32(record[_HEADER_BYTES : _HEADER_BYTES + size])
            yield Packet(link, transmitter, time_us, sequence, digest, ((at, len(record)),))

    def subcarriers(self, link: Link) -> Array:
        return _SUBCARRIERS[link.bandwidth_mhz]

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        import csiread

        # The frame is left out, since csiread copies it into a buffer of fixed size.
        bare = [[each[:23] + bytes(2) + each[_HEADER_BYTES:][: _values_size(self._order, each)]] for (each,) in packets]
        with as_file(with_lengths(bare, self._order)) as path:
            log = csiread.Atheros(path, 3, 3, tones=len(self.subcarriers(link)), if_report=False, bufsize=len(bare))
            log.read(endian="little" if self._order == "<" else "big")
        return log.csi[:, :, : len(link.antennas), stream].swapaxes(1, 2)
