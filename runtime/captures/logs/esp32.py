"""The lines of CSV that an ESP32 prints, one for each packet:

    CSI_DATA,<column>,<column>,...,[<value> <value> ...]

The values are signed bytes, between brackets or in base64. Each tone has two: its imaginary part, and then its real
part. A line may hold the CSI of several training fields. The legacy one (L-LTF) comes first, and is what is read.
"""

import base64
import re
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from runtime.captures.logs.packet import TONES_IN_20_MHZ, Link, Packet
from runtime.common.arrays import Array
from runtime.errors import InputError

#: What opens a packet's line.
MARK = b"CSI_DATA,"
#: The values in one training field of 20 MHz.
_FIELD_VALUES = 2 * TONES_IN_20_MHZ
#: The values at the middle of a first field of 20 MHz, which are in its guard band if it is in FFT order.
_FIELD_MIDDLE = slice(60, 68)
#: The values near that field's end, which are in its guard band if its tones ascend.
_FIELD_END = slice(118, 124)
#: Tones near the two ends of a band, which are in the guard bands if the tones ascend.
_EDGE_TONES = [2, 3, -3, -2, -1]
#: The file is read this many bytes at a time, and text that runs on for as long is ended as a line.
_BLOCK_BYTES = 1 << 16

#: A MAC address, in lower case.
_MAC = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}")
#: A column's whole number, short enough for int64.
_WHOLE_NUMBER = re.compile(r"-?\d{1,18}")
#: One of the values between the brackets.
_VALUE = re.compile(r"-?\d{1,5}")
#: Base64 of at least 96 bytes.
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){32,}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")

#: The first columns that the first chips print.
_FIRST_CHIPS_HEADER = (
    "type,id,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,fec_coding,sgi,"
    "noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant"
)
#: The first columns that the later chips print. They have no `bandwidth`.
_LATER_CHIPS_HEADER = "type,id,mac,rssi,rate,noise_floor,fft_gain,agc_gain,channel,local_timestamp"
#: The columns' names in a log with no header, by how many columns come before the values.
_DEFAULT_HEADERS = {
    **dict.fromkeys(range(22, 28), _FIRST_CHIPS_HEADER.split(",")),
    **dict.fromkeys(range(13, 16), _LATER_CHIPS_HEADER.split(",")),
}
#: Packets that differ in one of these columns are of different links.
_LINK_COLUMNS = ("channel", "secondary_channel", "bandwidth", "ant", "stbc")
#: The names that a column of packet numbers may have, in order of preference.
_COUNTER_COLUMNS = ("id", "seq", "sequence")


def _without_nulls(line: bytes) -> bytes:
    """The line as ASCII, even if it was saved as UTF-16, which differs only by zero bytes."""
    return line.replace(b"\0", b"")


def _columns_and_values(line: bytes) -> tuple[list[str], list[int]]:
    """A packet's columns, and its CSI values. There are no values if the line is cut short or damaged."""
    text = _without_nulls(line).rpartition(MARK)[2].decode("ascii", "replace")
    head, opening_bracket, rest = text.partition("[")
    cells = [cell.strip() for cell in head.split(",")]
    columns = ["", *cells[:-1]]  # the first stands for the mark, and the last cell belongs to the values
    if not opening_bracket:
        encoded = cells[-1].strip('"')
        if _BASE64.fullmatch(encoded):
            return columns, np.frombuffer(base64.b64decode(encoded), np.int8).tolist()

    listed, closing_bracket, _ = rest.partition("]")
    words = listed.replace(",", " ").split()
    if not closing_bracket or not all(_VALUE.fullmatch(word) for word in words):
        return columns, []
    return columns, list(map(int, words))


def _tones(values: list[int], is_later_chip: bool) -> int:
    """How many tones are read from a line's values, or 0 if their layout is not known."""
    if not is_later_chip:
        return TONES_IN_20_MHZ if len(values) >= _FIELD_VALUES else 0
    # One field of 40 MHz is as long as two of 20 MHz, but has no zeros where their guard bands would be.
    if len(values) == 2 * _FIELD_VALUES and any(values[_FIELD_MIDDLE]) and any(values[_FIELD_END]):
        return 2 * TONES_IN_20_MHZ
    if len(values) in (_FIELD_VALUES, 2 * _FIELD_VALUES, 3 * _FIELD_VALUES):
        return TONES_IN_20_MHZ
    return 0


def _number(text: str) -> int | None:
    return int(text) if _WHOLE_NUMBER.fullmatch(text) else None


def _sequence(fields: dict[str, str]) -> int | None:
    """The packet's number, if the line has a column for it."""
    for name in _COUNTER_COLUMNS:
        if name in fields:
            number = _number(fields[name])
            return None if number is None else abs(number)
    return None


def _link(transmitter: str, tones: int, fields: dict[str, str]) -> Link:
    """An ESP32 has one stream and one antenna. The mode lists those of the link's columns that are not 0."""
    mode = ", ".join(f"{name} {fields[name]}" for name in _LINK_COLUMNS if fields.get(name, "0") != "0")
    bandwidth_mhz = 20 * tones // TONES_IN_20_MHZ
    return Link(transmitter, streams=1, bandwidth_mhz=bandwidth_mhz, antennas=(0,), mode=mode)


def _is_in_fft_order(csi: Array) -> bool:
    """Whether the guard band of `csi` (packets, tones) lies at its middle, and not at its ends."""
    magnitudes = np.abs(csi).mean(axis=0)
    middle = len(magnitudes) // 2
    return bool(magnitudes[middle - 3 : middle + 4].mean() < magnitudes[_EDGE_TONES].mean())


class Esp32Log:
    """The `LogFormat` of the ESP32 CSI Tool and of esp-csi."""

    #: Parts are signed, and of 8 bits.
    full_scale = 127
    #: Timestamps are of 32 bits.
    wraps_us = 1 << 32
    #: A column of packet numbers may count only the packets that were logged.
    counts_sent = False

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        #: Settled by the first packets that are decoded.
        self._in_fft_order: bool | None = None

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        """Each line's offset in the file, and its bytes. Lines may have any ending."""
        at = self._file.seek(0)
        unfinished = b""
        for block in iter(lambda: self._file.read(_BLOCK_BYTES), b""):
            lines = (unfinished + block).splitlines(keepends=True)
            unfinished = lines.pop() if len(lines[-1]) < _BLOCK_BYTES else b""
            for line in lines:
                yield at, line
                at += len(line)
        yield at, unfinished

    def _time_us(self, fields: dict[str, str]) -> int | None:
        timestamp = _number(fields.get("local_timestamp", ""))
        return None if timestamp is None else timestamp % self.wraps_us

    def packets(self) -> Iterator[Packet]:
        headers = dict(_DEFAULT_HEADERS)
        transmitter = ""  # a line with no MAC address is put down to the transmitter of the one before
        any_readable = False
        longest_unreadable = 0
        for at, line in self._lines():
            plain = _without_nulls(line)
            if MARK not in plain:
                is_header = b"type," in plain and b",local_timestamp," in plain
                if is_header:
                    names = [name.strip() for name in plain.decode("ascii", "replace").split(",")]
                    headers[len(names) - 1] = names  # the last name is that of the values
                continue

            columns, values = _columns_and_values(line)
            fields = dict(zip(headers.get(len(columns), ()), columns, strict=False))
            addresses = filter(_MAC.fullmatch, map(str.lower, columns))
            transmitter = next(addresses, transmitter)
            tones = _tones(values, is_later_chip=bool(fields) and "bandwidth" not in fields)
            if tones:
                link = _link(transmitter, tones, fields)
                any_readable = True
            else:
                link = None
                longest_unreadable = max(longest_unreadable, len(values))
            digest = zlib.crc32(str(values).encode())
            piece = (at, len(line))
            yield Packet(link, transmitter, self._time_us(fields), _sequence(fields), digest, (piece,))

        if longest_unreadable and not any_readable:
            raise InputError(
                f"its lines have {longest_unreadable} values, a layout that is not read here, as the C5's 12-bit and "
                "802.11ax ones are not. Log 802.11n packets, with 128 or 256 values of 8 bits"
            )

    def subcarriers(self, link: Link) -> Array:
        tones = TONES_IN_20_MHZ * link.bandwidth_mhz // 20
        return np.arange(tones) - tones // 2

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        tones = len(self.subcarriers(link))
        rows = []
        for (line,) in packets:
            _, values = _columns_and_values(line)
            rows.append(values[: 2 * tones])
        parts = np.array(rows, float).reshape(-1, 1, tones, 2)
        csi = parts @ [1j, 1]  # the imaginary part comes first
        if self._in_fft_order is None:
            self._in_fft_order = _is_in_fft_order(csi[:, 0])
        return np.fft.fftshift(csi, axes=2) if self._in_fft_order else csi
