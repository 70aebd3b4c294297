"""A survey's list of captures and positions, in CSV as a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from runtime.common.text import read_text, unquoted
from runtime.errors import InputError

_FILE_NAMES = ("file", "files", "filename", "capture", "path", "recording", "name")
_UNITS = {"": 1.0, "m": 1.0, "metres": 1.0, "meters": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average|summe|gesamt)\W*", re.IGNORECASE)


class Entry(NamedTuple):
    #: As the spreadsheet numbers it, with the file's name.
    row: str
    capture: Path
    position: tuple[float, float]


def _columns(cells: list[str]) -> tuple[int, dict[str, tuple[int, float]]] | None:
    """If these cells are the header: the file's column, and the column and the unit in metres of x and of y."""
    names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in cells]
    files = [names.index(name) for name in _FILE_NAMES if name in names]
    axes = {
        match[1]: (column, _UNITS[match[2]])
        for column, name in reversed(list(enumerate(names)))
        if (match := re.fullmatch(rf"(?:pos|position|tag)?([xy])({'|'.join(_UNITS)})", name))
    }
    return (files[0], axes) if files and len(axes) == 2 else None


def _number(cell: str, delimiter: str) -> float | None:
    """A decimal comma is taken as such, unless it could as well be grouping thousands."""
    text = re.sub(r"\s*m$", "", unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lstrip("'"))
    text = f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text
    if delimiter != "," or not re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        text = text.replace(",", ".")
    value = unquoted(text)
    return float(value) if isinstance(value, int | float) and abs(value) < 1e9 else None


def _table(text: str, delimiter: str) -> list[list[str]]:
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return [[re.sub(r'^="(.*)"$', r"\1", cell.strip().strip("\u200b\ufeff")) for cell in row] for row in rows]
    except csv.Error:
        return []


def _capture(folder: Path, name: str) -> Path:
    """A list made on Windows has backslashes, and one made on a Mac may spell an accent in two parts."""
    spellings = [name, name.replace("\\", "/"), *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))]
    return next(
        (folder / each for each in spellings if "\0" not in each and len(each) < 250 and (folder / each).exists()),
        folder / name,
    )


def read_survey_list(path: Path) -> list[Entry]:
    """The header names the columns file, x and y, in any order. With no header, they are those three in that order."""
    text = read_text(path, "survey list", limit_mib=16)
    tables = {delimiter: _table(text, delimiter) for delimiter in ",;\t|"}
    headed = [
        (d, at, found) for d, rows in tables.items() for at, row in enumerate(rows[:20]) if (found := _columns(row))
    ]
    bare = [
        (delimiter, -1, (0, {"x": (1, 1.0), "y": (2, 1.0)}))
        for delimiter, rows in tables.items()
        if len(first := next(filter(any, rows), [])) == 3
        and None not in (_number(cell, delimiter) for cell in first[1:])
    ]
    if not headed + bare:
        raise InputError(f"survey list {path} must be CSV with a header row that names the columns file, x and y")
    delimiter, header, (file_column, axes) = (headed + bare)[0]
    entries, width = [], len(tables[delimiter][header]) if header >= 0 else 3
    for number, cells in enumerate(tables[delimiter][header + 1 :], header + 2):
        if not any(cells) or cells[0].startswith("#") or _columns(cells):
            continue
        row, padded = f"{path.name} row {number}", [*cells, *[""] * width]
        if any(cells[width:]):
            raise InputError(f"{row} has more cells than the header: if its numbers have decimal commas, quote them")
        if (
            _TOTALS.fullmatch(padded[file_column] or next(filter(None, cells)))
            and not (path.parent / cells[0]).is_file()
        ):
            raise InputError(f"{row} is a totals row, and not a capture: delete it")
        position = []
        for axis, (column, unit_m) in sorted(axes.items()):
            if (value := _number(padded[column], delimiter)) is None:
                raise InputError(f"{row}: {axis} must be a number such as 7.25, not {padded[column]!r}")
            position.append(value * unit_m)
        if not padded[file_column]:
            raise InputError(f"{row} names no file")
        entries.append(Entry(row, _capture(path.parent, padded[file_column]), (position[0], position[1])))
    _check_entries(entries)
    return entries


def _check_entries(entries: list[Entry]) -> None:
    first_uses: dict[Path, Entry] = {}
    for entry in entries:
        first = first_uses.setdefault(entry.capture.resolve() if entry.capture.exists() else entry.capture, entry)
        if first.position != entry.position:
            raise InputError(f"{entry.row} names {entry.capture.name}, which {first.row} puts at another position")
