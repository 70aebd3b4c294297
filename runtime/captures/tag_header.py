"""The header that a GNU Radio ZeroMQ sink puts before its samples when it passes tags."""

import struct

from runtime.captures.pmt import pdu_samples, skip_values
from runtime.errors import InputError

_START = struct.Struct("<HBQQ")  # magic, version, item offset, tag count
_MAGIC = b"\xf0\x5f"


def split_message(message: bytes | memoryview, tagged: bool | None) -> tuple[int | None, memoryview]:
    """The item offset, if there is a header, and the samples. `tagged` is what earlier messages showed."""
    marked = message[:2] == _MAGIC
    if tagged is not False and marked:
        try:
            _, version, offset, tags = _START.unpack_from(message)
            at = _START.size
            for _ in range(tags):
                at = skip_values(message, at + 8, 3)  # an offset, then key, value and source
            if version == 1 and at <= len(message) and (len(message) - at) % 8 == 0:
                return offset, memoryview(message)[at:]
        except (struct.error, LookupError):
            pass
    # One message of samples in 65,536 starts with the magic number by chance, but none has a ragged length too.
    if tagged or (tagged is None and marked and len(message) % 8):
        raise InputError("its tag header is damaged or of an unknown version, or its items are not complex64")
    samples = pdu_samples(message)
    return None, memoryview(message) if samples is None else samples
