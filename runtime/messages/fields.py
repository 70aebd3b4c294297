"""Numbers within a payload: the fields that a user names, and the one that says how long the payload is."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal

from runtime.common.arguments import is_finite_number, is_whole_number
from runtime.common.arrays import Array
from runtime.common.text import whole
from runtime.errors import InputError
from runtime.messages.crc import BYTE

#: The columns of a message's record in CSV and in a table. Each field is a column too, so it may not take their names.
COLUMN_NAMES = (
    *("start_s", "unix_s", "x", "y", "snr_db", "radius95", "fit", "bit_rate_hz"),
    *("crc_ok", "bits", "hex", "fields", "error", "receivers", "used"),
)
#: The most bits of a named field. The longest EPC has 496.
_WIDEST_FIELD = 512
#: The most bits of a length field.
_WIDEST_LENGTH = 32
_LONGEST_NAME = 64
_BITS_A_HEX_DIGIT = 4


def number_of(bits: Array) -> int:
    """The unsigned number that some bits spell, with the first bit highest."""
    number = 0
    for bit in bits.tolist():
        number = 2 * number + int(bit)
    return number


def hex_of(bits: Array) -> str:
    """That number in lower-case hexadecimal, with its leading zeros."""
    digits = math.ceil(len(bits) / _BITS_A_HEX_DIGIT)
    return f"{number_of(bits):0{digits}x}"


@dataclass(frozen=True)
class Field:
    """A named number: `bits` bits of the payload from `first_bit` on, counted from 0, with the first bit highest.

    Args:
        signed: Whether it is in two's complement.
        little_endian: Whether its lowest byte is sent first.
        scale: What the number is multiplied by.
    """

    name: str
    first_bit: int
    bits: int
    signed: bool = False
    little_endian: bool = False
    scale: float = 1

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.strip() or len(name) > _LONGEST_NAME or not name.isprintable():
            raise InputError(f"a field's name must be 1 to {_LONGEST_NAME} printable characters, not {name!r:.80}")
        if name in COLUMN_NAMES:
            raise InputError(f"field {name!r} takes the name of a column of the records: give it another")
        if not is_whole_number(self.first_bit):
            raise InputError(f"field {name!r}: first_bit must be a whole number, not {self.first_bit!r}")
        if not is_whole_number(self.bits) or not 1 <= self.bits <= _WIDEST_FIELD:
            raise InputError(f"field {name!r}: bits must be from 1 to {_WIDEST_FIELD}, not {self.bits!r}")
        for key, value in (("signed", self.signed), ("little_endian", self.little_endian)):
            if not isinstance(value, bool):
                raise InputError(f"field {name!r}: {key} must be true or false, not {value!r}")
        if self.little_endian and self.bits % BYTE:
            raise InputError(f"field {name!r} is little_endian, so it must be whole bytes, and not {self.bits} bits")
        if not is_finite_number(self.scale) or not self.scale or not is_finite_number(self.scale * 2**self.bits):
            raise InputError(f"field {name!r}: scale must be a number that keeps it finite and not 0: {self.scale!r}")

    @property
    def end(self) -> int:
        return self.first_bit + self.bits

    def value_in(self, payload: Array) -> int | float | None:
        """It is None where a length field has made the payload too short to hold it."""
        if len(payload) < self.end:
            return None
        bits = payload[self.first_bit : self.end]
        if self.little_endian:
            bits = bits.reshape(-1, BYTE)[::-1].ravel()
        number = number_of(bits)
        if self.signed and bits[0]:
            number -= 1 << len(bits)
        if is_whole_number(self.scale):
            return number * int(self.scale)
        # In decimal arithmetic 2345 times 0.01 is 23.45. In binary it is 23.450000000000003.
        return float(number * Decimal(str(self.scale)))


def _as_field(entry: object) -> Field:
    if isinstance(entry, Field):
        return entry
    keys = [each.name for each in dataclasses.fields(Field)]
    if not isinstance(entry, Mapping) or "name" not in entry:
        raise InputError(f"each of fields must be a table with a name, first_bit and bits, not {entry!r:.80}")
    name = entry["name"]
    for key in entry:
        if key not in keys:
            raise InputError(f"field {name!r} has an unknown key {key!r}: the keys are {', '.join(keys)}")
    for key in ("first_bit", "bits"):
        if key not in entry:
            raise InputError(f"field {name!r} lacks {key}")
    return Field(name, **{key: whole(value) for key, value in entry.items() if key != "name"})


def as_fields(entries: object, payload_bits: int) -> tuple[Field, ...]:
    """Check a tag format's `fields`."""
    if not isinstance(entries, list | tuple):
        example = '[{ name = "id", first_bit = 0, bits = 16 }]'
        raise InputError(f"fields must be a list of tables, such as {example}, not {entries!r:.80}")
    fields: dict[str, Field] = {}
    for entry in entries:
        field = _as_field(entry)
        if field.name in fields:
            raise InputError(f"field {field.name!r} is named twice")
        _check_within(f"field {field.name!r}", field, payload_bits)
        fields[field.name] = field
    return tuple(fields.values())


@dataclass(frozen=True)
class LengthField:
    """Its `bits`, highest first, count units of `unit_bits`. The payload is that many bits, plus `extra_bits`."""

    first_bit: int
    bits: int
    unit_bits: int = 1
    extra_bits: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not is_whole_number(value):
                raise InputError(f"the length field's {name} must be a whole number, not {value!r}")
        if not 1 <= self.bits <= _WIDEST_LENGTH or self.unit_bits < 1:
            raise InputError(f"a length field needs bits from 1 to {_WIDEST_LENGTH}, and unit_bits of at least 1")

    @property
    def end(self) -> int:
        return self.first_bit + self.bits

    def units_within(self, payload_bits: int) -> range:
        """The values of the field that give a payload which holds the field, and is no longer than `payload_bits`."""
        fewest = -((self.extra_bits - self.end) // self.unit_bits)  # a division that rounds up
        most = (payload_bits - self.extra_bits) // self.unit_bits
        return range(max(fewest, 0), min(most + 1, 1 << self.bits))

    def __call__(self, payload: Array) -> int:
        """A payload's length, from its first bits."""
        return number_of(payload[self.first_bit : self.end]) * self.unit_bits + self.extra_bits


def as_length(value: object, payload_bits: int) -> LengthField | None:
    """Check a tag format's `length`."""
    if value is None:
        return None
    keys = [each.name for each in dataclasses.fields(LengthField)]
    if isinstance(value, Mapping) and {"first_bit", "bits"} <= set(value) <= set(keys):
        value = LengthField(**{key: whole(each) for key, each in value.items()})
    if not isinstance(value, LengthField):
        raise InputError(f"length must be a table of {', '.join(keys)} (the last two may be left out), not {value!r}")
    _check_within("the length field", value, payload_bits)
    if not value.units_within(payload_bits):
        raise InputError(f"no value of the length field gives a payload of {value.end} to {payload_bits} bits")
    return value


def _check_within(what: str, field: Field | LengthField, payload_bits: int) -> None:
    if field.first_bit < 0 or field.end > payload_bits:
        raise InputError(
            f"{what} is bits {field.first_bit} to {field.end - 1}, which lie outside a payload of {payload_bits} bits"
        )
