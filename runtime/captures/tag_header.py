"""The header that a GNU Radio ZeroMQ sink puts before its samples when it passes tags."""

import struct

from runtime.errors import InputError

_START = struct.Struct("<HBQQ")  # magic, version, item offset, tag count
_MAGIC = b"\xf0\x5f"
#: By a serialised PMT's type byte: true, false, int32, double, complex, null, uint64, int64.
_FIXED_BYTES = {0: 0, 1: 0, 3: 4, 4: 8, 5: 16, 6: 0, 11: 8, 13: 8}
_SYMBOL, _PAIRS, _SEQUENCES, _UNIFORM_VECTOR = 2, (7, 9), (8, 12), 10
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def _skip_values(message: bytes, at: int, pending: int) -> int:
    """The position after `pending` serialised PMTs. They nest, and are big-endian."""
    while pending:
        kind, at, pending = message[at], at + 1, pending - 1
        if kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", message, at)[0]
        elif kind in _PAIRS:
            pending += 2
        elif kind in _SEQUENCES:
            pending += struct.unpack_from(">I", message, at)[0]
            at += 4
        elif kind == _UNIFORM_VECTOR:
            item, count, padding = struct.unpack_from(">BIB", message, at)
            at += 6 + padding + count * _UNIFORM_ITEM_BYTES[item & 0x7F]
        else:
            at += _FIXED_BYTES[kind]
    return at


def split_message(message: bytes, tagged: bool | None) -> tuple[int | None, memoryview]:
    """The item offset, if there is a header, and the samples. `tagged` is what earlier messages showed."""
    if tagged is not False and message.startswith(_MAGIC):
        try:
            _, version, offset, tags = _START.unpack_from(message)
            at = _START.size
            for _ in range(tags):
                at = _skip_values(message, at + 8, 3)  # an offset, then key, value and source
            if version == 1 and at <= len(message) and (len(message) - at) % 8 == 0:
                return offset, memoryview(message)[at:]
        except (struct.error, LookupError):
            pass
    # One message of samples in 65,536 starts with the magic number by chance, but none has a ragged length too.
    if tagged or (tagged is None and message.startswith(_MAGIC) and len(message) % 8):
        raise InputError("its tag header is damaged or of an unknown version, or its items are not complex64")
    return None, memoryview(message)
