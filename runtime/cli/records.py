"""A record for each frame, tag or message, as JSON Lines, CSV or a table."""

import csv
import json
import math
from typing import IO, Any

from runtime.common.arrays import Array
from runtime.messages.listener import Message
from runtime.result import Result

FORMATS = ("jsonl", "csv", "table")
_WIDTHS = {"frame": 7, "group": 7, "tag": 3, "x": 9, "y": 9, "snr_db": 7, "detected": 8, "radius95": 9, "fit": 5}
_WIDTHS |= {"start_s": 14, "bit_rate_hz": 12, "crc_ok": 6}
_DECIMALS = {"x": 4, "y": 4, "snr_db": 2, "radius95": 4, "fit": 3, "start_s": 9, "bit_rate_hz": 3}
_DIGITS = bytes.maketrans(b"\0\1", b"01")


def bit_string(bits: Array) -> str:
    return bits.astype("uint8", copy=False).tobytes().translate(_DIGITS).decode()


def _rounded(name: str, value: Any) -> Any:
    """A number that is not known is None."""
    if name not in _DECIMALS or value is None:
        return value
    return round(value, _DECIMALS[name]) if math.isfinite(value) else None


class RecordWriter:
    """Each record is flushed as it is written, since another program may be waiting for it.

    JSON Lines has every key of a record. CSV and a table have its `columns`, and an error.
    """

    def __init__(self, file: IO[str], format: str, columns: list[str]) -> None:
        self._file, self._format, self._columns, self._started = file, format, columns, False
        # Quotes keep the bits text, with their leading zeros, for a reader that honours them.
        self._csv = csv.DictWriter(
            file, [*columns, "error"], extrasaction="ignore", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
        )

    def write(self, record: dict[str, Any]) -> None:
        record = {name: _rounded(name, value) for name, value in record.items()}
        if self._format == "jsonl":
            self._file.write(json.dumps(record) + "\n")
        elif self._format == "csv":
            if not self._started:
                self._file.write(",".join(self._csv.fieldnames) + "\n")
            self._csv.writerow(record)
        else:
            if not self._started:
                self._write_row({name: name for name in self._columns})
            self._write_row({name: value for name, value in record.items() if name in self._csv.fieldnames})
        self._started = True
        self._file.flush()

    def _write_row(self, cells: dict[str, Any]) -> None:
        texts = (
            f"{cell:.{_DECIMALS[name]}f}" if isinstance(cell, float) else "-" if cell is None else str(cell)
            for name, cell in cells.items()
        )
        self._file.write(
            "  ".join(text.rjust(_WIDTHS.get(name, 0)) for name, text in zip(cells, texts, strict=True)) + "\n"
        )


class Records(RecordWriter):
    def __init__(self, file: IO[str], format: str, fuse: int = 1, polish: bool = False, tags: bool = False) -> None:
        self._fuse, self._quality = fuse, ["snr_db", "detected", "radius95", "fit"] if polish else []
        super().__init__(
            file, format, ["frame", *["group"] * (fuse > 1), *["tag"] * tags, "x", "y", *self._quality, "bits"]
        )
        # At the air's own frame rate, `json` and `csv` would take longer than the receiver does.
        cells = {name: f"%.{_DECIMALS[name]}f" if name in _DECIMALS else "%s" for name in self._columns}
        cells["bits"] = '"%s"'
        pairs = ", ".join(f'"{name}": {cell}' for name, cell in cells.items())
        self._line = {"jsonl": f"{{{pairs}}}\n", "csv": ",".join(cells.values()) + ',""\n'}.get(format)
        self._truths = ("false", "true") if format == "jsonl" else (False, True)

    def result(self, result: Result, hold: bool = False) -> None:
        """With `hold` it is not flushed, since another follows at once."""
        assert result.frame is not None
        numbers = [
            result.frame,
            *[result.frame // self._fuse] * (self._fuse > 1),
            *[result.tag] * (result.tag is not None),
        ]
        quality = [result.snr_db, self._truths[result.detected], result.radius95, result.fit] if self._quality else []
        x, y = result.position.tolist()
        values = (*numbers, x, y, *quality, bit_string(result.bits))
        if not (self._line and self._started) or result.outside or math.isnan(x):
            record = dict(zip(self._columns, values, strict=True)) | ({"detected": result.detected} if quality else {})
            self.write(record | ({"outside": True} if result.outside else {}))
            return
        self._file.write(self._line % values)
        if not hold:
            self._file.flush()

    def error(self, frame: int, cause: str) -> None:
        self.write({"frame": frame, "error": f"frame {frame} {cause}"})


class MessageRecords(RecordWriter):
    def __init__(self, file: IO[str], format: str) -> None:
        super().__init__(
            file, format, ["start_s", "x", "y", "snr_db", "radius95", "fit", "bit_rate_hz", "crc_ok", "bits"]
        )

    def message(self, message: Message) -> None:
        x, y = (None, None) if message.position is None else message.position.tolist()
        values = vars(message) | {"x": x, "y": y, "bits": bit_string(message.bits)}
        self.write({name: values[name] for name in self._columns} | ({"outside": True} if message.outside else {}))
