"""Atomic writes and file hashes."""

import errno
import hashlib
import os
import re
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]
#: The error numbers of a full disk, a spent quota, and a file over the size limit.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
#: The permission bits that let a file's owner read it and write it.
_OWNER_READ_WRITE = 0o600


def _ran_out_of_room(error: OSError) -> bool:
    """Whether this is a write that failed for lack of room. Such an error names no file."""
    return not error.filename and error.errno in _NO_ROOM


def _permissions(path: Path) -> int:
    return stat.S_IMODE(path.stat().st_mode)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to, which replaces `path` only if the block succeeds.

    A file that is replaced keeps its permissions. An error in writing is raised with the name `path`, and not that of
    the scratch file.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file() and not target.is_dir():
        try:
            yield target  # a device or a pipe must be written to, not replaced
        except OSError as error:
            if not _ran_out_of_room(error):
                raise
            raise OSError(error.errno, error.strerror, str(path)) from None
        return
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name}")
    try:
        if target.is_file():
            # Others must not be able to read the scratch file, even for a moment, if they cannot read the target.
            scratch.touch(_permissions(target) | _OWNER_READ_WRITE)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.is_file():
            scratch.chmod(_permissions(target))
        scratch.replace(target)
    except OSError as error:
        if error.filename == str(scratch) or _ran_out_of_room(error):
            raise OSError(error.errno, os.strerror(error.errno or 0), str(path)) from None
        raise
    except RuntimeError as error:  # how HDF5 reports a full disk as it closes a file
        found = re.search(r"errno = (\d+)", str(error))
        number = int(found[1]) if found else 0
        if number in _NO_ROOM:
            raise OSError(number, os.strerror(number), str(path)) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Write a whole file, or leave what was there as it was. Text is written as UTF-8."""
    if isinstance(content, str):
        content = content.encode()
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def sha256(content: bytes) -> str:
    """The SHA-256 digest, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()
