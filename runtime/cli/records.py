"""A record for each frame, or for each tag in it, as JSON Lines, CSV or a table."""

import csv
import json
from typing import IO, Any

from runtime.common.arrays import Array
from runtime.result import Result

FORMATS = ("jsonl", "csv", "table")
_WIDTHS = {"frame": 7, "group": 7, "tag": 3, "x": 9, "y": 9, "snr_db": 7, "detected": 8, "radius95": 9, "fit": 5}
_DECIMALS = {"x": 4, "y": 4, "snr_db": 2, "radius95": 4, "fit": 3}
_DIGITS = bytes.maketrans(b"\0\1", b"01")


def bit_string(bits: Array) -> str:
    return bits.astype("uint8", copy=False).tobytes().translate(_DIGITS).decode()


class Records:
    """Each record is flushed as it is written, since another program may be waiting for it, unless `hold` is set."""

    def __init__(self, file: IO[str], format: str, fuse: int = 1, polish: bool = False, tags: bool = False) -> None:
        self._file, self._format, self._fuse = file, format, fuse
        self._quality = ["snr_db", "detected", "radius95", "fit"] if polish else []
        self._columns = ["frame", *["group"] * (fuse > 1), *["tag"] * tags, "x", "y", *self._quality, "bits"]
        # Quotes keep the bits text, with their leading zeros, for a reader that honours them.
        self._csv = csv.DictWriter(file, [*self._columns, "error"], quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        self._started = False
        # At the air's own frame rate, `json` and `csv` would take longer than the receiver does.
        cells = {name: f"%.{_DECIMALS[name]}f" if name in _DECIMALS else "%s" for name in self._columns} | {
            "bits": '"%s"'
        }
        pairs = ", ".join(f'"{name}": {cell}' for name, cell in cells.items())
        self._line = {"jsonl": f"{{{pairs}}}\n", "csv": ",".join(cells.values()) + ',""\n'}.get(format)
        self._truths = ("false", "true") if format == "jsonl" else (False, True)

    def result(self, result: Result, hold: bool = False) -> None:
        assert result.frame is not None
        numbers = [
            result.frame,
            *[result.frame // self._fuse] * (self._fuse > 1),
            *[result.tag] * (result.tag is not None),
        ]
        quality = [result.snr_db, self._truths[result.detected], result.radius95, result.fit] if self._quality else []
        values = (*numbers, *result.position.tolist(), *quality, bit_string(result.bits))
        if not (self._line and self._started):
            record = dict(zip(self._columns, values, strict=True))
            self.write(record | ({"detected": result.detected} if quality else {}))
            return
        self._file.write(self._line % values)
        if not hold:
            self._file.flush()

    def error(self, frame: int, cause: str) -> None:
        self.write({"frame": frame, "error": f"frame {frame} {cause}"})

    def write(self, record: dict[str, Any]) -> None:
        record = {name: round(value, _DECIMALS[name]) if name in _DECIMALS else value for name, value in record.items()}
        if self._format == "jsonl":
            self._file.write(json.dumps(record) + "\n")
        elif self._format == "csv":
            if not self._started:
                self._file.write(",".join(self._csv.fieldnames) + "\n")
            self._csv.writerow(record)
        else:
            if not self._started:
                self._write_row({name: name for name in self._columns})
            self._write_row(
                {name: f"{v:.{_DECIMALS[name]}f}" if name in _DECIMALS else v for name, v in record.items()}
            )
        self._started = True
        self._file.flush()

    def _write_row(self, cells: dict[str, Any]) -> None:
        self._file.write("  ".join(str(cell).rjust(_WIDTHS.get(name, 0)) for name, cell in cells.items()) + "\n")
