"""Cyclic redundancy checks over bits, first bit first."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields

from runtime.common.arguments import is_whole_number
from runtime.common.text import whole
from runtime.errors import InputError

BYTE = 8
#: The most bits that a CRC may have.
_WIDEST = 64


@dataclass(frozen=True)
class Crc:
    """As in the catalogues of CRCs. `polynomial` leaves out its highest term. The result is sent highest bit first."""

    width: int
    polynomial: int
    initial: int = 0
    final_xor: int = 0
    #: Whether each byte goes in lowest bit first, and whether the register is reversed before `final_xor`.
    reflect_in: bool = False
    reflect_out: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.startswith("reflect"):
                if not isinstance(value, bool):
                    raise InputError(f"the crc's {name} must be true or false, not {value!r}")
            elif not is_whole_number(value):
                raise InputError(f"the crc's {name} must be a whole number, such as 16 or 0x1021, not {value!r}")
        if not 1 <= self.width <= _WIDEST:
            raise InputError(f"the crc's width must be from 1 to {_WIDEST} bits, not {self.width}")
        if not 1 <= self.polynomial < 1 << self.width:
            raise InputError(
                f"the crc's polynomial {self.polynomial:#x} does not fit {self.width} bits: leave its highest term out"
            )
        for name, value in (("initial", self.initial), ("final_xor", self.final_xor)):
            if not 0 <= value < 1 << self.width:
                raise InputError(f"the crc's {name} {value:#x} does not fit {self.width} bits")

    def __call__(self, payload: Iterable[int]) -> list[int]:
        """The check bits of a payload, by a linear-feedback shift register."""
        bits = [int(bit) for bit in payload]
        if self.reflect_in:
            bits = [bit for first in range(0, len(bits), BYTE) for bit in reversed(bits[first : first + BYTE])]
        top = self.width - 1
        mask = (1 << self.width) - 1
        register = self.initial
        for bit in bits:
            feedback = (register >> top) ^ bit
            register = (register << 1) & mask
            if feedback:
                register ^= self.polynomial
        if self.reflect_out:
            register = int(f"{register:0{self.width}b}"[::-1], 2)
        register ^= self.final_xor
        return [(register >> place) & 1 for place in range(top, -1, -1)]


NAMED = {
    "crc16": Crc(16, 0x1021, 0xFFFF),  # CRC-16/CCITT-FALSE
    "crc16-gen2": Crc(16, 0x1021, 0xFFFF, 0xFFFF),  # EPC Gen2
    "crc16-3gpp": Crc(16, 0x1021),
    "crc32": Crc(32, 0x04C11DB7, 0xFFFFFFFF, 0xFFFFFFFF, reflect_in=True, reflect_out=True),  # Ethernet and zlib
    "crc8": Crc(8, 0x07),
    "crc6": Crc(6, 0x21),  # 3GPP
    "crc5": Crc(5, 0x09, 0x09),  # EPC Gen2
}


def as_crc(value: object) -> Crc | None:
    """Check a tag format's `crc`."""
    if value is None or isinstance(value, Crc):
        return value
    if isinstance(value, str):
        name = value.strip().lower().replace("crc-", "crc")
        if name == "none":
            return None
        if name in NAMED:
            return NAMED[name]
    keys = [field.name for field in fields(Crc)]
    if isinstance(value, Mapping) and {"width", "polynomial"} <= set(value) <= set(keys):
        return Crc(**{key: whole(each) for key, each in value.items()})
    raise InputError(
        f"crc must be one of {', '.join(NAMED)}, or a table of {', '.join(keys)} (only the first two are needed), "
        f"not {value!r}"
    )
