"""Text files as people save them."""

import codecs
from pathlib import Path

from runtime.errors import InputError
from runtime.files import PathLike


def read_text(path: PathLike, what: str) -> str:
    """A small text file, in any of the encodings that Windows editors use."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(1 << 20)
            if file.read(1):
                raise InputError(f"{what} {path} is over 1 MiB, so it is not a {what} file")
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from error
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # keys and numbers are ASCII, so only comments can differ
    return text.replace("\r\n", "\n").replace("\r", "\n")
