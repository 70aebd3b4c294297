"""Text files as people save them."""

import codecs
import difflib
import re
import sys
from pathlib import Path
from typing import Any

from runtime.errors import InputError
from runtime.files import PathLike

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def decode(content: bytes) -> str:
    """Text in any encoding that an editor or a spreadsheet uses, with any line ending."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:2].count(0) == 1:  # UTF-16 with no mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")  # keys and numbers are ASCII in every legacy code page
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\x00")


def read_text(path: PathLike, what: str, limit_mib: int = 1) -> str:
    try:
        with Path(path).open("rb") as file:
            content = file.read((limit_mib << 20) + 1)
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    if len(content) > limit_mib << 20:
        raise InputError(f"{what} {path} is over {limit_mib} MiB, so it is not a {what} file")
    return decode(content)


def unquoted(value: Any) -> Any:
    """The value, with every number in quotes turned into that number, within lists too."""
    if isinstance(value, list):
        return [unquoted(each) for each in value]
    if isinstance(value, str) and len(value) < 100 and _NUMBER.fullmatch(text := value.strip()):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return value


def whole(value: Any) -> Any:
    """The value, as an int if it is a whole number however it was written."""
    value = unquoted(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_toml(path: PathLike, what: str, text_keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """Numbers in quotes become numbers, but for the values of `text_keys`."""
    try:
        text = read_text(path, what).replace("\N{NO-BREAK SPACE}", " ")  # text pasted from a web page has them
        return {key: value if key in text_keys else unquoted(value) for key, value in tomllib.loads(text).items()}
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} {path} is not valid TOML: {error}") from error


def check_keys(settings: dict[str, Any], known: list[str], newest: int, name: str) -> None:
    """Takes a file's `format_version` out of its settings, and refuses another version or a key that is not known."""
    if (version := settings.pop("format_version", newest)) not in range(1, newest + 1):
        raise InputError(f"{name} has format_version {version!r}, but this release reads {newest}: upgrade geoframe")
    for key in settings:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"the keys, all at the top level, are {', '.join(known)}"
            raise InputError(f"{name} has an unknown key {key!r}: {hint}")
