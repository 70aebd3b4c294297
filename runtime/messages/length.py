"""A field of the payload that says how long the payload is."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from runtime.common.arrays import Array
from runtime.common.text import whole
from runtime.errors import InputError

_WIDEST = 32


@dataclass(frozen=True)
class LengthField:
    """Its `bits`, highest first, count units of `unit_bits`. The payload is that many bits, plus `extra_bits`."""

    first_bit: int
    bits: int
    unit_bits: int = 1
    extra_bits: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Integral) or isinstance(value, bool):
                raise InputError(f"the length field's {name} must be a whole number, not {value!r}")
        if not 1 <= self.bits <= _WIDEST or self.unit_bits < 1:
            raise InputError(f"a length field needs bits from 1 to {_WIDEST}, and unit_bits of at least 1")

    @property
    def end(self) -> int:
        return self.first_bit + self.bits

    def units_within(self, payload_bits: int) -> range:
        """The values of the field that give a payload which holds the field, and is no longer than this."""
        least, most = (
            -((self.extra_bits - self.end) // self.unit_bits),
            (payload_bits - self.extra_bits) // self.unit_bits,
        )
        return range(max(least, 0), min(most + 1, 1 << self.bits))

    def __call__(self, payload: Array) -> int:
        """A payload's length, from its first bits."""
        units = sum(int(bit) << place for place, bit in enumerate(payload[self.first_bit : self.end][::-1]))
        return units * self.unit_bits + self.extra_bits


def as_length(value: Any, payload_bits: int) -> LengthField | None:
    keys = [field.name for field in fields(LengthField)]
    if isinstance(value, Mapping) and set(keys[:2]) <= set(value) <= set(keys):
        value = LengthField(**{key: whole(each) for key, each in value.items()})
    if value is None:
        return None
    if not isinstance(value, LengthField):
        raise InputError(f"length must be a table of {', '.join(keys)} (the last two may be left out), not {value!r}")
    if value.first_bit < 0 or value.end > payload_bits:
        raise InputError(
            f"the length field is bits {value.first_bit} to {value.end - 1}, which lie outside a payload of "
            f"{payload_bits} bits"
        )
    if not value.units_within(payload_bits):
        raise InputError(f"no value of the length field gives a payload of {value.end} to {payload_bits} bits")
    return value
