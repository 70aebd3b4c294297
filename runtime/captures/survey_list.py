"""A survey's list of captures and positions, in CSV as a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from runtime.common.text import read_text, unquoted
from runtime.errors import InputError

#: The delimiters that are tried, in order of preference.
_DELIMITERS = ",;\t|"
#: The header must be within this many rows of the top.
_HEADER_ROWS = 20
#: The names that the column of files may have, in order of preference.
_FILE_NAMES = ("file", "files", "filename", "capture", "path", "recording", "name")
#: The metres in each unit that may end the name of a coordinate's column.
_UNITS = {"": 1.0, "m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
#: The letters of the name of a coordinate's column, such as "x" or "Tag Y (cm)".
_COORDINATE_NAME = re.compile(rf"(?:pos|position|tag)?(?P<axis>[xy])(?P<unit>{'|'.join(_UNITS)})")
#: The label of a row of totals, in English or German.
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average|summe|gesamt)\W*", re.IGNORECASE)
#: A number such as 1,250, whose comma may be either a decimal one or a separator of thousands.
_AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
#: A cell that is written as the formula ="text".
_TEXT_FORMULA = re.compile(r'^="(.*)"$')
#: The zero-width space and the byte order mark, which are stripped from a cell's ends.
_INVISIBLE = "\u200b\ufeff"
#: A coordinate's magnitude must be less than this.
_NUMBER_LIMIT = 1e9
#: A file's name is looked for only if it has fewer characters than this.
_NAME_LENGTH_LIMIT = 250

#: The cells of each row.
_Table = list[list[str]]


class Entry(NamedTuple):
    """One capture of the survey."""

    #: The list's name and the row's number as a spreadsheet shows it, for messages: "list.csv row 2".
    row: str
    capture: Path
    #: The tag's x and y, in metres.
    position: tuple[float, float]


class _Coordinate(NamedTuple):
    """The column of x or of y."""

    column: int
    #: The metres in its unit.
    unit_m: float


class _Columns(NamedTuple):
    """Where a row's parts are. Columns are counted from 0."""

    file: int
    x: _Coordinate
    y: _Coordinate
    #: The number of cells in the header.
    width: int


class _Sheet(NamedTuple):
    """The list, split at the delimiter that fits it."""

    delimiter: str
    table: _Table
    columns: _Columns
    #: The index in `table` of the first row after the header.
    first_row: int


#: The columns of a list that has no header.
_DEFAULT_COLUMNS = _Columns(file=0, x=_Coordinate(1, 1.0), y=_Coordinate(2, 1.0), width=3)


def _columns(cells: list[str]) -> _Columns | None:
    """The columns that these cells name, or None if they are not a header. Of two for x or for y, the first counts."""
    names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in cells]
    file_columns = [names.index(name) for name in _FILE_NAMES if name in names]
    coordinates: dict[str, _Coordinate] = {}
    for column, name in enumerate(names):
        match = _COORDINATE_NAME.fullmatch(name)
        if match:
            coordinates.setdefault(match["axis"], _Coordinate(column, _UNITS[match["unit"]]))
    if not file_columns or len(coordinates) != 2:
        return None
    return _Columns(file_columns[0], coordinates["x"], coordinates["y"], width=len(cells))


def _number(cell: str, delimiter: str) -> float | None:
    """A cell's number, or None if it holds none. It may end in "m", and a negative one may be in brackets.

    A comma is taken as a decimal one, unless commas also delimit the cells and it could as well separate thousands.
    """
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    text = text.lstrip("'")  # a spreadsheet's mark for a number that is kept as text
    text = re.sub(r"\s*m$", "", text)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    may_separate_thousands = delimiter == "," and _AMBIGUOUS_COMMA.fullmatch(text)
    if not may_separate_thousands:
        text = text.replace(",", ".")
    value = unquoted(text)
    if isinstance(value, int | float) and abs(value) < _NUMBER_LIMIT:
        return float(value)
    return None


def _cleaned(cell: str) -> str:
    return _TEXT_FORMULA.sub(r"\1", cell.strip().strip(_INVISIBLE))


def _table(text: str, delimiter: str) -> _Table:
    """The text's rows, or none if it is not CSV with this delimiter."""
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return [[_cleaned(cell) for cell in row] for row in rows]
    except csv.Error:
        return []


def _sheet(text: str) -> _Sheet | None:
    """Find the delimiter that gives a header or, failing that, a first row of a name and two numbers."""
    tables = {delimiter: _table(text, delimiter) for delimiter in _DELIMITERS}
    for delimiter, table in tables.items():
        for index, cells in enumerate(table[:_HEADER_ROWS]):
            columns = _columns(cells)
            if columns:
                return _Sheet(delimiter, table, columns, first_row=index + 1)
    for delimiter, table in tables.items():
        first = next((cells for cells in table if any(cells)), [])
        if len(first) == _DEFAULT_COLUMNS.width and all(_number(cell, delimiter) is not None for cell in first[1:]):
            return _Sheet(delimiter, table, _DEFAULT_COLUMNS, first_row=0)
    return None


def _capture(folder: Path, name: str) -> Path:
    """The path of the first spelling of `name` that exists in `folder`, or of the name as it is if none does.

    A list made on Windows has backslashes, and one made on a Mac may spell an accented letter as two characters.
    """
    spellings = (name, name.replace("\\", "/"), unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
    for spelling in spellings:
        can_be_a_path = "\0" not in spelling and len(spelling) < _NAME_LENGTH_LIMIT
        if can_be_a_path and (folder / spelling).exists():
            return folder / spelling
    return folder / name


def _entry(row: str, cells: list[str], sheet: _Sheet, folder: Path) -> Entry:
    """The entry in these cells, which are not all empty. `row` names them in messages."""
    columns = sheet.columns
    if any(cells[columns.width :]):
        raise InputError(f"{row} has more cells than the header: if its numbers have decimal commas, quote them")
    padded = cells + [""] * columns.width
    name = padded[columns.file]
    label = name or next(cell for cell in cells if cell)
    if _TOTALS.fullmatch(label) and not (folder / cells[0]).is_file():
        raise InputError(f"{row} is a totals row, and not a capture: delete it")

    def metres(axis: str, coordinate: _Coordinate) -> float:
        cell = padded[coordinate.column]
        value = _number(cell, sheet.delimiter)
        if value is None:
            raise InputError(f"{row}: {axis} must be a number such as 7.25, not {cell!r}")
        return value * coordinate.unit_m

    position = (metres("x", columns.x), metres("y", columns.y))
    if not name:
        raise InputError(f"{row} names no file")
    return Entry(row, _capture(folder, name), position)


def _check_entries(entries: list[Entry]) -> None:
    """Refuse a list that puts one capture at two positions."""
    first_uses: dict[Path, Entry] = {}
    for entry in entries:
        capture = entry.capture.resolve() if entry.capture.exists() else entry.capture
        first = first_uses.setdefault(capture, entry)
        if first.position != entry.position:
            raise InputError(f"{entry.row} names {entry.capture.name}, which {first.row} puts at another position")


def read_survey_list(path: Path) -> list[Entry]:
    """Read a list, whose captures are named relative to its own folder.

    The header names the columns file, x and y, in any order. With no header, they are those three in that order. Empty
    rows, rows that start with "#" and repeats of the header are passed over.
    """
    sheet = _sheet(read_text(path, "survey list", limit_mib=16))
    if sheet is None:
        raise InputError(f"survey list {path} must be CSV with a header row that names the columns file, x and y")
    entries = []
    for index in range(sheet.first_row, len(sheet.table)):
        cells = sheet.table[index]
        if not any(cells) or cells[0].startswith("#") or _columns(cells):
            continue
        entries.append(_entry(f"{path.name} row {index + 1}", cells, sheet, path.parent))
    _check_entries(entries)
    return entries
