"""Files of length-prefixed records, as the Intel and Atheros tools write them.

Each record follows a u16 that gives its length in bytes. There is no sync word, so after damage the next record is
found by trying every offset until one holds a whole record. Byte orders are written as `struct` has them: "<" or ">".
"""

import struct
from collections.abc import Callable, Iterator
from typing import IO

#: A record's bytes, without its length.
Record = bytes | memoryview
#: The size of the length before each record.
LENGTH_BYTES = 2
#: The offsets that are tried for each read of the file. As many bytes again are read, to hold the longest record.
_RESYNC_BYTES = 1 << 16


def with_lengths(records: list[list[bytes]], order: str) -> bytes:
    """The content of a file of these records. Each is given as a packet's list of pieces, of which there is one."""
    return b"".join(struct.pack(order + "H", len(record)) + record for (record,) in records)


def _record_at(file: IO[bytes], at: int, order: str) -> bytes | None:
    """The record whose length is at offset `at`, or None at the end of the file."""
    file.seek(at)
    prefix = file.read(LENGTH_BYTES)
    if len(prefix) != LENGTH_BYTES:
        return None
    (length,) = struct.unpack(order + "H", prefix)
    return file.read(length)


def _resynchronise(file: IO[bytes], at: int, order: str, is_whole: Callable[[Record], bool]) -> int | None:
    """The first offset from `at` on that holds a length and then a whole record, or None if there is none."""
    while file.seek(at) == at:
        block = memoryview(file.read(2 * _RESYNC_BYTES))
        if len(block) <= LENGTH_BYTES:
            break
        for offset in range(min(_RESYNC_BYTES, len(block) - LENGTH_BYTES)):
            (length,) = struct.unpack_from(order + "H", block, offset)
            start = offset + LENGTH_BYTES
            if is_whole(block[start : start + length]):
                return at + offset
        at += _RESYNC_BYTES
    return None


def length_prefixed(
    file: IO[bytes], at: int, order: str, is_whole: Callable[[Record], bool]
) -> Iterator[tuple[int, bytes]]:
    """Each record from offset `at` on, as the offset of its first byte and its bytes.

    A record's length is trusted if `is_whole` accepts the record after it. If not, the next whole record is searched
    for. A record that runs into that one is given cut short.
    """
    record = _record_at(file, at, order)
    while record is not None:
        start = at + LENGTH_BYTES
        following_at = start + len(record)
        following = _record_at(file, following_at, order)
        if following is not None and not is_whole(following):
            whole_at = _resynchronise(file, at + 1, order, is_whole)
            is_empty = not following  # as in a stretch of zeros, which is passed over
            if whole_at is not None and (whole_at < following_at or is_empty):
                record = record[: max(whole_at - start, 0)]
                following_at = whole_at
                following = _record_at(file, whole_at, order)
            elif whole_at is None and is_empty:
                following = None
        yield start, record
        at = following_at
        record = following
