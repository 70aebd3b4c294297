"""GNU Radio's serialised values (polymorphic types, or PMTs), as its ZeroMQ sinks and its File Meta Sink write them.

A value is a type byte and then a big-endian body:

    true, false, null  nothing
    a number           the number
    symbol             a u16 length, and that many characters
    pair               two values
    dictionary         two values: its first entry, which is a pair of a key and a value, and the rest of it
    vector, tuple      a u32 count, and that many values
    uniform vector     a u8 item type, a u32 count, a u8 length of padding, the padding, and the items

Bytes that are damaged or cut short may raise `struct.error` or `LookupError`.
"""

import struct
from typing import Any

import numpy as np

from runtime.errors import InputError

# The type bytes.
_TRUE = 0
_FALSE = 1
_SYMBOL = 2
_INT32 = 3
_DOUBLE = 4
_COMPLEX = 5
_NULL = 6
_PAIR = 7
_VECTOR = 8
_DICTIONARY = 9
_UNIFORM_VECTOR = 10
_UINT64 = 11
_TUPLE = 12
_INT64 = 13

#: The `struct` format of the body, for each type whose size is fixed.
_FIXED = {_TRUE: "", _FALSE: "", _NULL: "", _INT32: "i", _INT64: "q", _UINT64: "Q", _DOUBLE: "d", _COMPLEX: "2d"}
#: The types whose body is two values. A dictionary may be written with either.
_PAIRS = (_PAIR, _DICTIONARY)
#: The types whose body is a count and that many values.
_SEQUENCES = (_VECTOR, _TUPLE)
#: The length of a symbol.
_SYMBOL_LENGTH = struct.Struct(">H")
#: The count of a vector or a tuple.
_COUNT = struct.Struct(">I")
#: A uniform vector's item type, count and length of padding.
_UNIFORM_HEADER = struct.Struct(">BIB")
#: The NumPy type of a uniform vector's items, by the low 7 bits of its item type.
_UNIFORM_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
#: How a dictionary's entry starts: as a pair, whose first value is a symbol.
_ENTRY_START = bytes([_PAIR, _SYMBOL])
#: How every header of a File Meta Sink starts: a dictionary, its first entry, and the high byte of that key's length.
DICTIONARY_STARTS = (bytes([_DICTIONARY, _PAIR, _SYMBOL, 0]), bytes([_PAIR, _PAIR, _SYMBOL, 0]))


def _uniform(content: bytes | memoryview, at: int) -> tuple[np.dtype, int, int]:
    """The items' type, their count, and their offset, for the uniform vector whose body is at offset `at`."""
    item_type, count, padding = _UNIFORM_HEADER.unpack_from(content, at)
    dtype = np.dtype(">" + _UNIFORM_TYPES[item_type & 0x7F])
    return dtype, count, at + _UNIFORM_HEADER.size + padding


def skip_values(content: bytes | memoryview, at: int, pending: int) -> int:
    """The offset after the `pending` values that start at offset `at`. They may hold other values."""
    while pending:
        kind = content[at]
        at += 1
        pending -= 1
        if kind == _SYMBOL:
            (length,) = _SYMBOL_LENGTH.unpack_from(content, at)
            at += _SYMBOL_LENGTH.size + length
        elif kind in _PAIRS:
            pending += 2
        elif kind in _SEQUENCES:
            (count,) = _COUNT.unpack_from(content, at)
            at += _COUNT.size
            pending += count
        elif kind == _UNIFORM_VECTOR:
            dtype, count, items_at = _uniform(content, at)
            at = items_at + count * dtype.itemsize
        else:
            at += struct.calcsize(">" + _FIXED[kind])
    return at


def _scalar(content: bytes, at: int) -> float | None:
    """The truth value or the number at offset `at`, or a complex number's real part. Anything else is None."""
    kind = content[at]
    if kind in (_TRUE, _FALSE):
        return kind == _TRUE
    body_format = _FIXED.get(kind)
    if not body_format:
        return None
    return struct.unpack_from(">" + body_format, content, at + 1)[0]


def _plain(content: bytes, at: int) -> float | tuple[float | None, float | None] | None:
    """The scalar at offset `at`, or a tuple of two, as a time's whole seconds and fraction are. Otherwise None."""
    if content[at] not in _SEQUENCES:
        return _scalar(content, at)
    (count,) = _COUNT.unpack_from(content, at + 1)
    first_at = at + 1 + _COUNT.size
    if count != 2 or content[first_at] not in _FIXED:
        return None
    second_at = skip_values(content, first_at, 1)
    return _scalar(content, first_at), _scalar(content, second_at)


def dictionary(content: bytes) -> dict[str, Any]:
    """The dictionary that `content` starts with. A value is None unless it is a scalar or a tuple of two."""
    entries = {}
    at = 0
    while content[at] in _PAIRS and content.startswith(_ENTRY_START, at + 1):
        key_at = at + 2  # after the type bytes of the dictionary and of its entry
        characters_at = key_at + 1 + _SYMBOL_LENGTH.size
        value_at = skip_values(content, key_at, 1)
        key = content[characters_at:value_at].decode("latin-1")
        entries[key] = _plain(content, value_at)
        at = skip_values(content, value_at, 1)
    return entries


def pdu_samples(message: bytes | memoryview) -> memoryview | None:
    """The bytes of a message's samples as complex64, if it is exactly one PDU or one uniform vector. Otherwise None.

    A PDU (protocol data unit) is a pair of metadata and a uniform vector.
    """
    try:
        if message[0] == _PAIR:
            vector_at = skip_values(message, 1, 1)
        elif message[0] == _UNIFORM_VECTOR:
            vector_at = 0
        else:
            return None
        if message[vector_at] != _UNIFORM_VECTOR or skip_values(message, vector_at, 1) != len(message):
            return None
        dtype, count, items_at = _uniform(message, vector_at + 1)
    except (struct.error, LookupError):
        return None
    if dtype.kind != "c":
        raise InputError(f"it is a PDU of {dtype.name} values, and frames need complex ones")
    with np.errstate(all="ignore"):
        samples = np.frombuffer(message, dtype, count, items_at).astype(np.complex64)
    return samples.view(np.uint8).data
