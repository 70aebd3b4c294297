"""One receiver's record of a message, or of a frame, as `geoframe combine` reads it."""

import json
import math
import re
from typing import Any, NamedTuple

from runtime.common.arguments import is_finite_number
from runtime.common.sighting import NewerVersionError, Sighting
from runtime.errors import InputError
from runtime.messages.fields import COLUMN_NAMES

MOST_BYTES, MOST_NAME_LENGTH = 1 << 16, 64
_BITS = re.compile("[01]*")


class UnusableError(InputError):
    """`kind` is what such records are counted as."""

    def __init__(self, kind: str, cause: str) -> None:
        super().__init__(cause)
        self.kind = kind


class Heard(NamedTuple):
    name: str
    #: What it is known by: `start_s`, and `unix_s` if it was heard live; or `frame`.
    when: dict[str, float]
    bits: str
    crc_ok: bool | None
    snr_db: float
    sighting: Sighting | None
    #: The same for all records of one message: its bits, or the number of a frame that holds one tag.
    key: tuple[float | None, str]
    #: A message's named values.
    fields: dict[str, float | None]

    @property
    def time(self) -> float:
        """On whichever clock the receivers share."""
        return self.when.get("unix_s", self.when.get("start_s", self.when.get("frame", 0)))


def check_name(name: Any) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= MOST_NAME_LENGTH or not name.isprintable():
        raise InputError(f"a receiver's name must be 1 to {MOST_NAME_LENGTH} printable characters, not {name!r:.80}")
    return name


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e18


def parsed(text: bytes) -> dict[str, Any]:
    if len(text) > MOST_BYTES:
        raise UnusableError("too large", f"it has more than {MOST_BYTES} bytes")
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UnusableError("malformed", f"it is not JSON: {error}") from None
    if not isinstance(record, dict):
        raise UnusableError("malformed", "it is not a JSON object")
    return record


def _fields_in(record: dict[str, Any]) -> dict[str, float | None]:
    """Receivers of earlier releases give none."""
    fields = record.get("fields", {})
    if not isinstance(fields, dict):
        raise UnusableError("malformed", "its fields are not a JSON object")
    for name, value in fields.items():
        if not name.isprintable() or name in COLUMN_NAMES or not (value is None or is_finite_number(value)):
            raise UnusableError("malformed", f"its field {name!r:.80} is not a named number")
    return fields


def heard_in(record: dict[str, Any]) -> Heard | None:
    """None for a frame that failed, or in which no tag was detected."""
    if "error" in record or record.get("detected") is False:
        return None
    if "name" not in record or "sighting" not in record:
        raise UnusableError("malformed", "it has no name or no sighting: run `geoframe receive` with --name")
    try:
        sighting = None if record["sighting"] is None else Sighting.from_dict(record["sighting"])
        name = check_name(record["name"])
    except InputError as error:
        kind = "of a newer version" if isinstance(error, NewerVersionError) else "malformed"
        raise UnusableError(kind, str(error)) from None
    when: dict[str, float] = {key: record[key] for key in ("start_s", "unix_s", "frame") if key in record}
    bits, crc_ok, snr_db = record.get("bits"), record.get("crc_ok"), record.get("snr_db")
    if not (when and all(map(is_number, when.values())) and isinstance(bits, str) and _BITS.fullmatch(bits)):
        raise UnusableError("malformed", f"{name!r} gave no bits, or no start_s or frame")
    if crc_ok not in (True, None):
        raise UnusableError("corrupt", f"its CRC fails, so the bits that {name!r} gave cannot say which message it is")
    key = when.get("frame"), "" if "frame" in when and "tag" not in record else bits
    if snr_db is None or not is_number(snr_db):
        snr_db = -math.inf
    return Heard(name, when, bits, crc_ok, snr_db, sighting, key, _fields_in(record))
