"""Logs of the Linux 802.11n CSI Tool, for the Intel 5300. csiread trusts their lengths, so those are checked first.

A log is a run of records, each after a big-endian length. A record's own fields are little-endian, and those of a
measurement that are read here are:

    offset  type  field
     0      u8    the kind of record, which is 0xBB
     1      u32   timestamp, in microseconds
     9      u8    number of receive chains
    10      u8    number of streams
    16      u8    antenna selection: the antenna of each receive chain in 2 bits, with the first chain's lowest
    17      u16   length of the CSI, in bytes
    19      u16   rate and flags, of which bit 11 is set for 40 MHz
    21            the CSI
"""

import struct
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet, as_file
from runtime.captures.logs.records import LENGTH_BYTES, Record, length_prefixed, with_lengths
from runtime.common.arrays import Array

# The offsets of the table above.
_TIMESTAMP_AT = 1
_CHAINS_AT = 9
_STREAMS_AT = 10
_ANTENNA_SELECTION_AT = 16
_CSI_LENGTH_AT = 17
_HEADER_BYTES = 21

#: The first byte of a record that is a measurement.
_MEASUREMENT = 0xBB
#: The timestamp's type.
_TIMESTAMP = struct.Struct("<I")
#: The flag for 40 MHz, in the field of rate and flags.
_HT40_FLAG = 1 << 11
#: The most receive chains, and the most streams.
_MOST_CHAINS = 3
#: The card reports this many subcarriers at either bandwidth.
_TONES = 30
#: A complex value is packed as two parts of 8 bits.
_BITS_PER_VALUE = 16
#: The bits that are skipped before each subcarrier's values.
_BITS_BEFORE_TONE = 3
#: At most this much of a record is handed to csiread. The longest measurement is shorter.
_MOST_RECORD_BYTES = 1024
#: The subcarriers' indices, by the bandwidth in MHz.
_SUBCARRIERS = {20: np.r_[-28:0:2, -1:28:2, 28], 40: np.r_[-58:59:4]}


def _link(record: Record) -> Link | None:
    """The record's link, or None unless it is a whole measurement whose fields agree with one another."""
    if len(record) < _HEADER_BYTES or record[0] != _MEASUREMENT:
        return None
    chains = record[_CHAINS_AT]
    streams = record[_STREAMS_AT]
    if not (1 <= chains <= _MOST_CHAINS and 1 <= streams <= _MOST_CHAINS):
        return None

    csi_bits = _TONES * (_BITS_BEFORE_TONE + chains * streams * _BITS_PER_VALUE)
    csi_bytes = (csi_bits + 7) // 8
    stated_bytes, rate_flags = struct.unpack_from("<2H", record, _CSI_LENGTH_AT)
    if stated_bytes != csi_bytes or len(record) < _HEADER_BYTES + csi_bytes:
        return None

    selection = record[_ANTENNA_SELECTION_AT]
    antenna_of_chain = [(selection >> (2 * chain)) & 0b11 for chain in range(_MOST_CHAINS)]
    antennas = tuple(sorted(set(antenna_of_chain[:chains])))
    if max(antenna_of_chain) >= _MOST_CHAINS or len(antennas) != chains:
        return None
    bandwidth_mhz = 40 if rate_flags & _HT40_FLAG else 20
    return Link("", streams, bandwidth_mhz, antennas)


def _is_whole(record: Record) -> bool:
    return _link(record) is not None


def is_intel(head: bytes) -> bool:
    """Whether the start of a file holds a measurement. Other kinds of record, such as frames, may come before it."""
    at = 0
    while at < len(head):
        start = at + LENGTH_BYTES
        length = int.from_bytes(head[at:start], "big")
        if not length:
            return False
        if _is_whole(head[start : start + length]):
            return True
        at = start + length
    return False


class IntelLog:
    """The `LogFormat` of the Intel 5300. A measurement does not name its transmitter."""

    #: Parts are signed, and of 8 bits.
    full_scale = 127
    #: Timestamps are of 32 bits.
    wraps_us = 1 << 32
    #: The card counts only the packets that it receives, so its counter shows no loss and is not used.
    counts_sent = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def packets(self) -> Iterator[Packet]:
        for at, record in length_prefixed(self._file, 0, ">", _is_whole):
            if not record or record[0] != _MEASUREMENT:
                continue
            time_us = None
            if len(record) >= _TIMESTAMP_AT + _TIMESTAMP.size:
                (time_us,) = _TIMESTAMP.unpack_from(record, _TIMESTAMP_AT)
            digest = zlib.crc32(record[_HEADER_BYTES:])
            piece = (at, min(len(record), _MOST_RECORD_BYTES))
            yield Packet(_link(record), transmitter="", time_us=time_us, sequence=None, digest=digest, pieces=(piece,))

    def subcarriers(self, link: Link) -> Array:
        return _SUBCARRIERS[link.bandwidth_mhz]

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        import csiread

        with as_file(with_lengths(packets, ">")) as path:
            log = csiread.Intel(path, _MOST_CHAINS, _MOST_CHAINS, if_report=False, bufsize=len(packets))
            log.read()
        # csiread's axes are (packets, subcarriers, antennas, streams).
        return log.csi[:, :, list(link.antennas), stream].swapaxes(1, 2)
