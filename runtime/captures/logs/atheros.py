"""Logs of the Atheros CSI Tool. csiread trusts their lengths, so they are walked here first.

A log is a run of length-prefixed records, in either byte order. The fields that are read here are:

    offset  type  field
     0      u64   timestamp, in microseconds
     8      u16   length of the CSI, in bytes
    10      u16   the channel's frequency, in MHz
    16      u8    number of tones (subcarriers)
    17      u8    number of receive antennas
    18      u8    number of streams
    23      u16   length of the payload, in bytes
    25            the CSI, and then the payload, which is the 802.11 frame itself
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet, as_file, frame_kind, mac_address, sequence_number
from runtime.captures.logs.records import LENGTH_BYTES, Record, length_prefixed, with_lengths
from runtime.common.arrays import Array

# The offsets of the table above.
_CSI_LENGTH_AT = 8
_CHANNEL_AT = 10
_TONES_AT = 16
_ANTENNAS_AT = 17
_STREAMS_AT = 18
_PAYLOAD_LENGTH_AT = 23
_HEADER_BYTES = 25

#: The size of the timestamp that opens a record.
_TIMESTAMP_BYTES = 8
#: The most receive antennas, and the most streams.
_MOST_CHAINS = 3
#: A complex value is packed as two parts of 10 bits.
_BITS_PER_VALUE = 20
#: A record that claims more CSI than this is taken as damaged.
_MOST_CSI_BYTES = 4096
#: The bandwidth, by the number of tones.
_BANDWIDTHS_MHZ = {56: 20, 114: 40}
#: The frequencies that are plausible for a Wi-Fi channel.
_CHANNELS_MHZ = range(2300, 6200)
#: The tones' indices, by the bandwidth in MHz.
_SUBCARRIERS = {20: np.r_[-28:0, 1:29], 40: np.r_[-58:-1, 2:59]}
#: How much of the file is read to tell its byte order, which is enough for the longest record.
_HEAD_BYTES = 1 << 17

#: The size of an 802.11 MAC header, up to the end of its Sequence Control field.
_MAC_HEADER_BYTES = 24
#: The MAC header's Address 2, which is the transmitter's.
_TRANSMITTER = slice(10, 16)
#: The offset of the MAC header's Sequence Control field, which is always little-endian.
_SEQUENCE_CONTROL_AT = 22


def _u16(order: str, record: Record, at: int) -> int:
    return struct.unpack_from(order + "H", record, at)[0]


def _csi_bytes(order: str, record: Record) -> int:
    """The length of the record's CSI, or 0 unless the record is a whole measurement."""
    if len(record) < _HEADER_BYTES:
        return 0
    tones = record[_TONES_AT]
    if tones not in _BANDWIDTHS_MHZ:
        return 0
    antennas = record[_ANTENNAS_AT]
    streams = record[_STREAMS_AT]
    if not (1 <= antennas <= _MOST_CHAINS and 1 <= streams <= _MOST_CHAINS):
        return 0
    csi_bytes = _u16(order, record, _CSI_LENGTH_AT)
    needed_bytes = tones * antennas * streams * _BITS_PER_VALUE // 8
    if not needed_bytes <= csi_bytes <= _MOST_CSI_BYTES:
        return 0
    payload_bytes = _u16(order, record, _PAYLOAD_LENGTH_AT)
    return csi_bytes if _HEADER_BYTES + csi_bytes + payload_bytes == len(record) else 0


def _is_unmeasured(order: str, record: Record) -> bool:
    """Whether this is a whole record with no CSI. The card logs a packet even if it measured nothing."""
    return (
        len(record) > _HEADER_BYTES
        and _u16(order, record, _CSI_LENGTH_AT) == 0
        and _u16(order, record, _CHANNEL_AT) in _CHANNELS_MHZ
        and _HEADER_BYTES + _u16(order, record, _PAYLOAD_LENGTH_AT) == len(record)
    )


def _is_whole(order: str, record: Record) -> bool:
    return _csi_bytes(order, record) > 0 or _is_unmeasured(order, record)


def byte_order(head: bytes) -> tuple[str, int] | None:
    """The byte order and the first record's offset, from the start of a file. None if it is not an Atheros log.

    The offset is 1 for those versions of the tool that first write a byte to mark the order.
    """
    for at in (0, 1):
        start = at + LENGTH_BYTES
        for order in ("<", ">"):
            length = int.from_bytes(head[at:start], "little" if order == "<" else "big")
            if _is_whole(order, head[start : start + length]):
                return order, at
    return None


class AtherosLog:
    """The `LogFormat` of the Atheros CSI Tool. The transmitter and the sequence number come from the 802.11 frame."""

    #: Parts are signed, and of 10 bits.
    full_scale = 511
    #: Only the low 32 bits of a timestamp are used.
    wraps_us = 1 << 32
    counts_sent = True

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._order, self._start = byte_order(file.read(_HEAD_BYTES)) or ("<", 0)

    def _time_us(self, record: bytes) -> int | None:
        if len(record) < _TIMESTAMP_BYTES:
            return None
        (timestamp,) = struct.unpack_from(self._order + "Q", record)
        return timestamp % self.wraps_us

    def _measurement(self, at: int, record: bytes, csi_bytes: int) -> Packet:
        """The packet of a whole record, which starts at offset `at` of the file."""
        csi_end = _HEADER_BYTES + csi_bytes
        frame = record[csi_end:]
        transmitter = ""
        sequence = None
        kind = ""
        if len(frame) >= _MAC_HEADER_BYTES:
            transmitter = mac_address(frame[_TRANSMITTER])
            sequence = sequence_number(_u16("<", frame, _SEQUENCE_CONTROL_AT))
            kind = frame_kind(frame[0])
        bandwidth_mhz = _BANDWIDTHS_MHZ[record[_TONES_AT]]
        antennas = tuple(range(record[_ANTENNAS_AT]))
        link = Link(transmitter, record[_STREAMS_AT], bandwidth_mhz, antennas, kind)
        digest = zlib.crc32(record[_HEADER_BYTES:csi_end])
        piece = (at, len(record))
        return Packet(link, transmitter, self._time_us(record), sequence, digest, (piece,))

    def packets(self) -> Iterator[Packet]:
        transmitter = ""  # a packet that is cut short is put down to the transmitter of the one before
        for at, record in length_prefixed(self._file, self._start, self._order, partial(_is_whole, self._order)):
            if _is_unmeasured(self._order, record):
                continue
            csi_bytes = _csi_bytes(self._order, record)
            if csi_bytes:
                packet = self._measurement(at, record, csi_bytes)
                transmitter = packet.transmitter
                yield packet
            else:
                yield Packet(None, transmitter, self._time_us(record), sequence=None, digest=0, pieces=())

    def subcarriers(self, link: Link) -> Array:
        return _SUBCARRIERS[link.bandwidth_mhz]

    def _without_payload(self, record: bytes) -> bytes:
        """The record with a payload of length 0, since csiread copies the payload into a buffer of fixed size."""
        header = record[:_PAYLOAD_LENGTH_AT] + bytes(2)
        csi_end = _HEADER_BYTES + _csi_bytes(self._order, record)
        return header + record[_HEADER_BYTES:csi_end]

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        import csiread

        records = [[self._without_payload(record)] for (record,) in packets]
        tones = len(self.subcarriers(link))
        with as_file(with_lengths(records, self._order)) as path:
            log = csiread.Atheros(path, _MOST_CHAINS, _MOST_CHAINS, tones=tones, if_report=False, bufsize=len(records))
            log.read(endian="little" if self._order == "<" else "big")
        # csiread's axes are (packets, subcarriers, antennas, streams).
        return log.csi[:, :, : len(link.antennas), stream].swapaxes(1, 2)
