"""GNU Radio's serialised values (PMTs), as its ZeroMQ sinks and its File Meta Sink write them. They are big-endian."""

import struct
from typing import Any

import numpy as np

from runtime.errors import InputError

#: By a value's type byte: true, false, int32, double, complex, null, uint64, int64.
_FIXED = {0: "", 1: "", 3: "i", 4: "d", 5: "2d", 6: "", 11: "Q", 13: "q"}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM_VECTOR = 2, (7, 9), (8, 12), 10
_UNIFORM_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
#: How every header of a File Meta Sink starts: a dictionary's first entry, and the symbol that is its key.
DICTIONARY_STARTS = (b"\x09\x07\x02\x00", b"\x07\x07\x02\x00")


def _uniform(content: Any, at: int) -> tuple[Any, int, int]:
    """A uniform vector's type, its length, and where its items start."""
    item, count, padding = struct.unpack_from(">BIB", content, at)
    return np.dtype(">" + _UNIFORM_TYPES[item & 0x7F]), count, at + 6 + padding


def skip_values(content: Any, at: int, pending: int) -> int:
    """The position after `pending` values, which may nest."""
    while pending:
        kind, at, pending = content[at], at + 1, pending - 1
        if kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", content, at)[0]
        elif kind in _PAIRS:
            pending += 2
        elif kind in _SEQUENCES:
            pending += struct.unpack_from(">I", content, at)[0]
            at += 4
        elif kind == _UNIFORM_VECTOR:
            dtype, count, at = _uniform(content, at)
            at += count * dtype.itemsize
        else:
            at += struct.calcsize(">" + _FIXED[kind])
    return at


def _plain(content: bytes, at: int) -> Any:
    """A truth value, a number, or a tuple of two numbers. Anything else is None."""
    kind = content[at]
    if kind in (0, 1):
        return kind == 0
    if kind in _SEQUENCES and struct.unpack_from(">I", content, at + 1)[0] == 2 and content[at + 5] in _FIXED:
        second = skip_values(content, at + 5, 1)
        return _plain(content, at + 5), _plain(content, second) if content[second] in _FIXED else None
    return struct.unpack_from(">" + _FIXED[kind], content, at + 1)[0] if _FIXED.get(kind) else None


def dictionary(content: bytes) -> dict[str, Any]:
    """The dictionary that `content` starts with."""
    entries, at = {}, 0
    while content[at] in _PAIRS and content[at + 1 : at + 3] == b"\x07\x02":
        value = skip_values(content, at + 2, 1)
        entries[content[at + 5 : value].decode("latin-1")] = _plain(content, value)
        at = skip_values(content, value, 1)
    return entries


def pdu_samples(message: Any) -> memoryview | None:
    """The samples of a message that is exactly one PDU or one vector, as complex64. None for any other message."""
    try:
        if message[0] not in (_PAIRS[0], _UNIFORM_VECTOR):
            return None
        at = skip_values(message, 1, 1) if message[0] == _PAIRS[0] else 0
        if message[at] != _UNIFORM_VECTOR or skip_values(message, at, 1) != len(message):
            return None
        dtype, count, at = _uniform(message, at + 1)
    except (struct.error, LookupError):
        return None
    if dtype.kind != "c":
        raise InputError(f"it is a PDU of {dtype.name} values, and frames need complex ones")
    with np.errstate(all="ignore"):
        return np.frombuffer(message, dtype, count, at).astype(np.complex64).view(np.uint8).data
