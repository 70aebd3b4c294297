"""The lines that an ESP32 prints, one a packet. The legacy training field, which comes first, is what is read."""

import re
import zlib
from collections.abc import Iterator
from typing import IO

import numpy as np

from runtime.captures.logs.packet import Link, Packet
from runtime.common.arrays import Array

MARK = b"CSI_DATA,"
_TONES, _LONGEST_LINE = 64, 1 << 16
_MAC = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}")
#: By the number of columns before the values, where the timestamp is: on the first chips, and on the later ones.
_TIME_COLUMNS = {**dict.fromkeys(range(22, 28), 18), **dict.fromkeys(range(13, 16), 9)}
_BANDWIDTH_COLUMN = 7


def _parts(line: bytes) -> tuple[list[str], list[str]]:
    """The columns, and the values in brackets, which are none if the line is cut short."""
    text = line.replace(b"\0", b"").rpartition(MARK)[2].decode("ascii", "replace").lower()
    head, _, rest = text.partition("[")
    values = rest.partition("]")[0].replace(",", " ").split() if "]" in rest else []
    whole = len(values) >= 2 * _TONES and all(re.fullmatch(r"-?\d{1,5}", each) for each in values[: 2 * _TONES])
    return ["", *head.split(",")[:-1]], values[: 2 * _TONES] * whole


class Esp32Log:
    full_scale, wraps_us = 127, 1 << 32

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
        transmitter = ""
        for at, line in self._lines():
            if MARK not in line.replace(b"\0", b""):
                continue
            columns, values = _parts(line)
            transmitter = next(filter(_MAC.fullmatch, columns), transmitter)
            stamp = columns[_TIME_COLUMNS.get(len(columns), 0)].strip()
            wide = _TIME_COLUMNS.get(len(columns)) == 18 and columns[_BANDWIDTH_COLUMN] == "1"
            link = Link(transmitter, 1, 40 if wide else 20, (0,)) if values else None
            time_us = int(stamp) % self.wraps_us if re.fullmatch(r"-?\d{1,18}", stamp) else None
            yield Packet(link, transmitter, time_us, None, zlib.crc32(" ".join(values).encode()), ((at, len(line)),))

    def subcarriers(self, link: Link) -> Array:
        return np.arange(_TONES) - _TONES // 2

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        """Each value is an imaginary part and then a real one. The guard band shows whether they are in FFT order."""
        values = np.array([_parts(line)[1] for (line,) in packets], float).reshape(-1, 1, _TONES, 2) @ [1j, 1]
        if self._in_fft_order is None:
            power = np.abs(values[:, 0]).mean(axis=0)
            self._in_fft_order = power[29:36].mean() < power[np.r_[2:4, 61:64]].mean()
        return np.fft.fftshift(values, axes=2) if self._in_fft_order else values
