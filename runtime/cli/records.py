"""A record for each frame, as JSON Lines, CSV or a table."""

import csv
import json
from typing import IO, Any

from runtime.common.arrays import Array
from runtime.result import Result

FORMATS = ("jsonl", "csv", "table")
_WIDTHS = {"frame": 7, "group": 7, "x": 9, "y": 9, "snr_db": 7, "detected": 8, "radius95": 9}
_DECIMALS = {"x": 4, "y": 4, "snr_db": 2, "radius95": 4}


def bit_string(bits: Array) -> str:
    return (bits + ord("0")).astype("uint8").tobytes().decode()


class Records:
    """Each record is flushed as it is written, since another program may be waiting for it."""

    def __init__(self, file: IO[str], format: str, fuse: int = 1, polish: bool = False) -> None:
        self._file, self._format, self._fuse = file, format, fuse
        quality = ["snr_db", "detected", "radius95"] if polish else []
        self._columns = ["frame", *(["group"] if fuse > 1 else []), "x", "y", *quality, "bits"]
        # Quotes keep the bits text, with their leading zeros, for a reader that honours them.
        self._csv = csv.DictWriter(file, [*self._columns, "error"], quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        self._started = False

    def result(self, result: Result) -> None:
        assert result.frame is not None
        values = {"frame": result.frame, "group": result.frame // self._fuse, "bits": bit_string(result.bits)}
        values |= dict(zip("xy", result.position.tolist(), strict=True))
        self.write({name: values[name] if name in values else getattr(result, name) for name in self._columns})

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
