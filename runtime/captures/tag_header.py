"""The header that a GNU Radio ZeroMQ sink puts before its samples when it passes stream tags.

Its own fields are little-endian:

    u16  the magic number, 0x5FF0
    u8   the version, 1
    u64  the offset in the stream of the message's first item
    u64  the number of tags
    and for each tag, a u64 offset and three PMTs: its key, its value and its source
"""

import struct

from runtime.captures.pmt import pdu_samples, skip_values
from runtime.captures.reassembler import SAMPLE_BYTES
from runtime.errors import InputError

#: The fields before the tags.
_START = struct.Struct("<HBQQ")
#: The magic number, as it is sent.
_MAGIC = b"\xf0\x5f"
#: The only version that is read.
_VERSION = 1
#: The size of a tag's offset.
_TAG_OFFSET_BYTES = 8
#: The values that follow it.
_PMTS_PER_TAG = 3


def _split_tagged(message: bytes | memoryview) -> tuple[int, memoryview] | None:
    """The item offset and the samples, or None unless the message is a valid header and then whole samples."""
    try:
        _, version, offset, tags = _START.unpack_from(message)
        at = _START.size
        for _ in range(tags):
            at = skip_values(message, at + _TAG_OFFSET_BYTES, _PMTS_PER_TAG)
    except (struct.error, LookupError):
        return None
    remaining = len(message) - at
    if version != _VERSION or remaining < 0 or remaining % SAMPLE_BYTES:
        return None
    return offset, memoryview(message)[at:]


def split_message(message: bytes | memoryview, tagged: bool | None) -> tuple[int | None, memoryview]:
    """A message's item offset, which is None if it has no header, and the bytes of its samples.

    `tagged` says whether earlier messages had headers, and is None if that is not yet known.
    """
    has_magic = message[: len(_MAGIC)] == _MAGIC
    if has_magic and tagged is not False:
        split = _split_tagged(message)
        if split is not None:
            return split
    # One message of bare samples in 65,536 starts with the magic number by chance, but its samples are still whole.
    if tagged or (tagged is None and has_magic and len(message) % SAMPLE_BYTES):
        raise InputError("its tag header is damaged or of an unknown version, or its items are not complex64")
    samples = pdu_samples(message)
    if samples is None:
        samples = memoryview(message)
    return None, samples
