"""A record for each frame, tag or message, as JSON Lines, CSV or a table."""

import argparse
import csv
import json
import math
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.sighting import Sighting
from runtime.files import atomic_path
from runtime.messages.format import TagFormat
from runtime.messages.message import Message
from runtime.result import Result

FORMATS = ("jsonl", "csv", "table")
_WIDTHS = {"frame": 7, "group": 7, "tag": 3, "x": 9, "y": 9, "snr_db": 7, "detected": 8, "radius95": 9, "fit": 5}
_WIDTHS |= {"start_s": 14, "bit_rate_hz": 12, "crc_ok": 6}
_DECIMALS = {"x": 4, "y": 4, "snr_db": 2, "radius95": 4, "fit": 3, "start_s": 9, "bit_rate_hz": 3}
_DECIMALS |= {"unix_s": 3}
_FORMULA_STARTS = ("=", "+", "-", "@")
_DIGITS = bytes.maketrans(b"\0\1", b"01")


def bit_string(bits: Array) -> str:
    return bits.astype("uint8", copy=False).tobytes().translate(_DIGITS).decode()


def _rounded(name: str, value: Any) -> Any:
    """A number that is not known is None."""
    if name not in _DECIMALS or value is None:
        return value
    return round(value, _DECIMALS[name]) if math.isfinite(value) else None


def _cell(value: Any) -> Any:
    """A list or a mapping is written as JSON, which no spreadsheet takes for a formula."""
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def _as_text(heading: str) -> str:
    """An apostrophe tells a spreadsheet that a heading is text, though it starts as a formula does."""
    return f"'{heading}" if heading.lstrip().startswith(_FORMULA_STARTS) else heading


def _table_text(name: str, cell: object) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, float) and name in _DECIMALS:
        return f"{cell:.{_DECIMALS[name]}f}"
    return str(_cell(cell))


class Naming(NamedTuple):
    """What makes a record that of one receiver among several."""

    name: str
    #: Live receivers began at different times, so their records carry the time of day.
    live: bool
    publish: Callable[[dict[str, Any]], None] | None


class RecordWriter:
    """Each record is flushed as it is written, since another program may be waiting for it.

    JSON Lines has every key of a record. CSV and a table have its `columns`, an error, and then the `later_columns`,
    which stand there so that the others keep their places. Any of those may be the name of one of a record's `fields`.
    """

    def __init__(
        self,
        file: IO[str],
        format: str,
        columns: list[str],
        naming: Naming | None = None,
        later_columns: Sequence[str] = (),
    ) -> None:
        self._file = file
        self._format = format
        self._columns = columns
        self._later_columns = later_columns
        self._naming = naming
        self._started = False
        # Quotes keep the bits text, with their leading zeros, for a reader that honours them.
        self._csv = csv.DictWriter(
            file,
            [*columns, "error", *later_columns],
            extrasaction="ignore",
            quoting=csv.QUOTE_NONNUMERIC,
            lineterminator="\n",
        )

    def _write_seen(self, record: dict[str, Any], sighting: Sighting | None) -> None:
        naming = self._naming
        if naming:
            record |= {"name": naming.name, "sighting": sighting and sighting.as_dict()}
            if naming.live and "start_s" in record:
                record["unix_s"] = round(time.time(), 3)
            if naming.publish and record.get("detected", True):
                naming.publish({name: _rounded(name, value) for name, value in record.items()})
        self.write(record)

    def write(self, record: dict[str, Any]) -> None:
        record = {name: _rounded(name, value) for name, value in record.items()}
        if self._format == "jsonl":
            self._file.write(json.dumps(record) + "\n")
        else:
            fields = record.get("fields", {})
            cells = record | {name: fields[name] for name in self._later_columns if name in fields}
            if self._format == "csv":
                self._write_csv(cells)
            else:
                self._write_table(cells)
        self._started = True
        self._file.flush()

    def _write_csv(self, cells: dict[str, Any]) -> None:
        if not self._started:
            csv.writer(self._file, lineterminator="\n").writerow(map(_as_text, self._csv.fieldnames))
        self._csv.writerow({name: _cell(value) for name, value in cells.items()})

    def _write_table(self, cells: dict[str, Any]) -> None:
        if not self._started:
            self._write_row({name: name for name in (*self._columns, *self._later_columns)})
        self._write_row({name: cells[name] for name in self._csv.fieldnames if name in cells})

    def _write_row(self, cells: dict[str, Any]) -> None:
        texts = [_table_text(name, cell).rjust(_WIDTHS.get(name, 0)) for name, cell in cells.items()]
        self._file.write("  ".join(texts) + "\n")


class Records(RecordWriter):
    def __init__(
        self,
        file: IO[str],
        format: str,
        fuse: int = 1,
        polish: bool = False,
        tags: bool = False,
        naming: Naming | None = None,
    ) -> None:
        self._fuse, self._quality = fuse, ["snr_db", "detected", "radius95", "fit"] if polish else []
        super().__init__(
            file, format, ["frame", *["group"] * (fuse > 1), *["tag"] * tags, "x", "y", *self._quality, "bits"], naming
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
        if not (self._line and self._started) or result.outside or math.isnan(x) or self._naming:
            record = dict(zip(self._columns, values, strict=True)) | ({"detected": result.detected} if quality else {})
            assert not isinstance(result.sighting, np.ndarray)  # only a batch's is
            self._write_seen(record | ({"outside": True} if result.outside else {}), result.sighting)
            return
        self._file.write(self._line % values)
        if not hold:
            self._file.flush()

    def error(self, frame: int, cause: str) -> None:
        self.write({"frame": frame, "error": f"frame {frame} {cause}"})


class MessageRecords(RecordWriter):
    def __init__(self, file: IO[str], format: str, form: TagFormat, naming: Naming | None = None) -> None:
        columns = ["start_s", "x", "y", "snr_db", "radius95", "fit", "bit_rate_hz", "crc_ok", "bits"]
        super().__init__(file, format, columns, naming, ["hex", *(field.name for field in form.fields)])

    def message(self, message: Message) -> None:
        x, y = (None, None) if message.position is None else message.position.tolist()
        values = vars(message) | {"x": x, "y": y, "bits": bit_string(message.bits)}
        record = {name: values[name] for name in self._columns}
        record |= {"hex": message.hex, "fields": message.fields}
        if message.outside:
            record["outside"] = True
        self._write_seen(record, message.sighting)


def asked_format(options: argparse.Namespace) -> str | None:
    """By --format, or else by the output's name."""
    is_csv = options.output and options.output.suffix.lower() == ".csv"
    return options.format or ("csv" if is_csv else None)


def open_output(options: argparse.Namespace, resources: ExitStack) -> tuple[IO[str], str]:
    """The file, and its format."""
    file: IO[str] = sys.stdout
    if options.output:
        file = resources.enter_context(resources.enter_context(atomic_path(options.output)).open("w", newline=""))
    return file, asked_format(options) or ("table" if file.isatty() else "jsonl")
