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
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block succeeds. A file that is replaced keeps its mode."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file() and not target.is_dir():
        try:
            yield target  # a device or a pipe must be written to, not replaced
        except OSError as error:
            if error.filename or error.errno not in _NO_ROOM:
                raise
            raise OSError(error.errno, error.strerror, str(path)) from None
        return
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.{target.name}")
    try:
        if target.is_file():  # no more readable than the file that it replaces, even for a moment
            scratch.touch(stat.S_IMODE(target.stat().st_mode) | 0o600)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.is_file():
            scratch.chmod(stat.S_IMODE(target.stat().st_mode))
        scratch.replace(target)
    except OSError as error:
        if error.filename == str(scratch) or (not error.filename and error.errno in _NO_ROOM):
            raise OSError(error.errno, os.strerror(error.errno or 0), str(path)) from None
        raise
    except RuntimeError as error:  # how HDF5 reports a full disk as it closes a file
        if (found := re.search(r"errno = (\d+)", str(error))) and int(found[1]) in _NO_ROOM:
            raise OSError(int(found[1]), os.strerror(int(found[1])), str(path)) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
