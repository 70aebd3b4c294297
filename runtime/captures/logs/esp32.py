"""The lines that an ESP32 prints, one a packet. The legacy training field, which comes first, is what is read."""

import base64
import re
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet
from runtime.common.arrays import Array
from runtime.errors import InputError

MARK = b"CSI_DATA,"
_TONES, _LONGEST_LINE = 64, 1 << 16
_MAC, _WHOLE_NUMBER = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}"), re.compile(r"-?\d{1,18}")
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){32,}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
#: The columns of a log with no header, by how many come before the values: on the first chips, and on the later ones.
_FIRST_CHIPS = "type,id,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,fec_coding,sgi,"
_FIRST_CHIPS += "noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant"
_LATER_CHIPS = "type,id,mac,rssi,rate,noise_floor,fft_gain,agc_gain,channel,local_timestamp"
_HEADERS = dict.fromkeys(range(22, 28), _FIRST_CHIPS.split(",")) | dict.fromkeys(range(13, 16), _LATER_CHIPS.split(","))
#: A packet in which one of these differs has come by another channel.
_OF_THE_LINK = ("channel", "secondary_channel", "bandwidth", "ant", "stbc")
_COUNTERS = ("id", "seq", "sequence")


def _parts(line: bytes) -> tuple[list[str], list[int]]:
    """The columns, and the values, which are none if the line is cut short."""
    text = line.replace(b"\0", b"").rpartition(MARK)[2].decode("ascii", "replace")
    head, bracket, rest = text.partition("[")
    *columns, last = "", *(each.strip() for each in head.split(","))
    if not bracket and _BASE64.fullmatch(last := last.strip('"')):
        return columns, np.frombuffer(base64.b64decode(last), np.int8).tolist()
    values = rest.partition("]")[0].replace(",", " ").split() if "]" in rest else []
    return columns, list(map(int, values)) if all(re.fullmatch(r"-?\d{1,5}", each) for each in values) else []


def _tones(values: list[int], is_later_chip: bool) -> int:
    """How many are read, or 0. A later chip's 40 MHz has no guard bands where two fields of 20 MHz would."""
    if is_later_chip and len(values) == 4 * _TONES and any(values[60:68]) and any(values[118:124]):
        return 2 * _TONES
    return _TONES * (
        len(values) in (2 * _TONES, 4 * _TONES, 6 * _TONES) if is_later_chip else len(values) >= 2 * _TONES
    )


def _number(text: str) -> int | None:
    return int(text) if _WHOLE_NUMBER.fullmatch(text) else None


class Esp32Log:
    full_scale, wraps_us, counts_sent = 127, 1 << 32, False

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._in_fft_order = file, None

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        """With any line ending. UTF-16 differs from ASCII only by zeros, which are dropped later."""
        at, held = self._file.seek(0), b""
        while block := self._file.read(_LONGEST_LINE):
            *lines, held = (held + block).splitlines(keepends=True)
            lines, held = (lines, held) if len(held) < _LONGEST_LINE else ([*lines, held], b"")
            for line in lines:
                yield at, line
                at += len(line)
        yield at, held

    def packets(self) -> Iterator[Packet]:
        transmitter, headers, lengths_read, lengths_left = "", dict(_HEADERS), set[int](), set[int]()
        for at, line in self._lines():
            if MARK not in (plain := line.replace(b"\0", b"")):
                if b"type," in plain and b",local_timestamp," in plain:
                    names = [each.strip() for each in plain.decode("ascii", "replace").split(",")]
                    headers[len(names) - 1] = names
                continue
            columns, values = _parts(line)
            fields = dict(zip(headers.get(len(columns), ()), columns, strict=False))
            transmitter = next(filter(_MAC.fullmatch, map(str.lower, columns)), transmitter)
            tones = _tones(values, is_later_chip=bool(fields) and "bandwidth" not in fields)
            (lengths_read if tones else lengths_left).add(len(values))
            mode = ", ".join(f"{name} {fields[name]}" for name in _OF_THE_LINK if fields.get(name, "0") != "0")
            link = Link(transmitter, 1, 20 * tones // _TONES, (0,), mode)
            stamp = _number(fields.get("local_timestamp", ""))
            count = _number(next((fields[name] for name in _COUNTERS if name in fields), ""))
            numbers = stamp and stamp % self.wraps_us, count and abs(count), zlib.crc32(str(values).encode())
            yield Packet(link if tones else None, transmitter, *numbers, ((at, len(line)),))
        if not lengths_read and (length := max(lengths_left, default=0)):
            raise InputError(
                f"its lines have {length} values, a layout that is not read here, as the C5's 12-bit and 802.11ax ones "
                "are not. Log 802.11n packets, with 128 or 256 values of 8 bits"
            )

    def subcarriers(self, link: Link) -> Array:
        return np.arange(tones := _TONES * link.bandwidth_mhz // 20) - tones // 2

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        """Each value is an imaginary part and then a real one. The guard band shows whether they are in FFT order."""
        tones = len(self.subcarriers(link))
        values = np.array([_parts(line)[1][: 2 * tones] for (line,) in packets], float).reshape(-1, 1, tones, 2) @ [
            1j,
            1,
        ]
        if self._in_fft_order is None:
            power = np.abs(values[:, 0]).mean(axis=0)
            self._in_fft_order = power[tones // 2 - 3 : tones // 2 + 4].mean() < power[[2, 3, -3, -2, -1]].mean()
        return np.fft.fftshift(values, axes=2) if self._in_fft_order else values
