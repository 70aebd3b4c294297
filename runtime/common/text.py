"""Read text and TOML files as people save them: in any common encoding, and with numbers in quotes."""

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

#: A decimal number, with an optional sign, fraction and exponent.
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
#: Text of this many characters or more is never taken for a number.
_NUMBER_LENGTH_LIMIT = 100
#: The encoding that each byte order mark announces. UTF-32's come first, as one of them starts with one of UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding_of(content: bytes) -> str:
    """The encoding that the first bytes suggest, which by default is UTF-8 with or without a byte order mark."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if content[:2].count(0) == 1:  # UTF-16 with no mark: one of the two bytes of an ASCII character is zero
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8-sig"


def decode(content: bytes) -> str:
    """Decode text in any encoding that an editor or a spreadsheet uses, and give it Unix line endings."""
    encoding = _encoding_of(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")  # keys and numbers are ASCII in every legacy code page
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff")  # a byte order mark that was written twice
    return text.rstrip("\x1a\x00")  # the end-of-file mark of DOS, and padding


def read_text(path: PathLike, what: str, limit_mib: int = 1) -> str:
    """Read and decode a text file of at most `limit_mib` MiB. `what` names the kind of file in error messages."""
    limit_bytes = limit_mib << 20
    try:
        with Path(path).open("rb") as file:
            content = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    if len(content) > limit_bytes:
        raise InputError(f"{what} {path} is over {limit_mib} MiB, so it is not a {what} file")
    return decode(content)


def unquoted(value: object) -> Any:
    """The value, with every number in quotes turned into that number, within lists too."""
    if isinstance(value, list):
        return [unquoted(each) for each in value]
    if not isinstance(value, str) or len(value) >= _NUMBER_LENGTH_LIMIT:
        return value
    text = value.strip()
    if not _NUMBER.fullmatch(text):
        return value
    is_integer = text.lstrip("+-").isdecimal()
    return int(text) if is_integer else float(text)


def whole(value: object) -> Any:
    """The value, as an int if it is a whole number however it was written."""
    value = unquoted(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def read_toml(path: PathLike, what: str, text_keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read a TOML file's keys and values. Numbers in quotes become numbers, except in the values of `text_keys`."""
    try:
        text = read_text(path, what).replace("\N{NO-BREAK SPACE}", " ")  # text pasted from a web page has them
        settings = tomllib.loads(text)
        for key, value in settings.items():
            if key not in text_keys:
                settings[key] = unquoted(value)
        return settings
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} {path} is not valid TOML: {error}") from error


def check_keys(settings: dict[str, Any], known: list[str], newest: int, name: str) -> None:
    """Remove `format_version` from a file's settings, and refuse a version or a key that this release does not know.

    Versions run from 1 to `newest`, which is also the default. `name` stands for the file in error messages.
    """
    version = settings.pop("format_version", newest)
    if version not in range(1, newest + 1):
        raise InputError(f"{name} has format_version {version!r}, but this release reads {newest}: upgrade geoframe")
    for key in settings:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"the keys, all at the top level, are {', '.join(known)}"
            raise InputError(f"{name} has an unknown key {key!r}: {hint}")
