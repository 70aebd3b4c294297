"""What a tag sends, and the file that says so."""

import dataclasses
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from runtime.common.arguments import at_least_one, is_finite_number, is_whole_number, one_of
from runtime.common.arrays import Array
from runtime.common.text import check_keys, read_toml, whole
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.messages.codes import LineCode
from runtime.messages.crc import BYTE, Crc, as_crc
from runtime.messages.fields import as_fields, as_length
from runtime.scene import values

FORMAT_VERSION = 3
CODINGS = ("nrz", "manchester", "fm0", "miller", "fsk")
#: A preamble needs this many bits, unless fewer make `_PREAMBLE_STATES` of the tag's shortest states.
_PREAMBLE_BITS = 7
_PREAMBLE_STATES = 12
#: The most bits of a message, with its preamble and CRC.
_LONGEST_MESSAGE = 1 << 14
#: The most cycles of a subcarrier in a bit.
_MOST_CYCLES = 256
_WIDEST_TOLERANCE = 0.25
#: A rate that is measured from timestamps is only this good.
_RATE_SLACK = 0.98


@dataclass(frozen=True)
class TagFormat:
    """A message is the preamble, the payload and then its CRC, all in one coding. Between messages a tag rests.

    Args:
        bit_rate_hz: The nominal rate.
        coding: "nrz" has one state for 1 and the other for 0. "manchester" is high then low for 1, and low then high
            for 0. "fm0" changes state at every bit boundary, and in the middle of a 0. "miller" changes it in the
            middle of a 1, and between two 0s. "fsk" is a square wave at each bit's tone.
        preamble: The bits that start every message, as in "1111100110101". They settle which state is high.
            In "fm0" a "v" is a violation: a 1 with no change at its start.
        payload_bits: How many bits follow it, without the CRC. With `length`, the most.
        crc: None, a name such as "crc16", or a mapping of `width`, `polynomial`, `initial`, `final_xor`,
            `reflect_in` and `reflect_out`.
        clock_tolerance: The share by which the tag's bit rate may be off, and each of its tones.
        tones_hz: With "fsk", the tone for 0 and the tone for 1.
        subcarrier_cycles: Whole cycles in each bit of a square wave that multiplies the line code.
        length: A mapping of `first_bit`, `bits`, `unit_bits` and `extra_bits`. That field of the payload, times
            `unit_bits`, plus `extra_bits`, is the payload's length.
        fields: The payload's named numbers. Each is a mapping of `name`, `first_bit` and `bits`, and perhaps of
            `signed`, `little_endian` and `scale`. The one called "id" is the tag's identity.
    """

    bit_rate_hz: float
    coding: str
    preamble: str
    payload_bits: int
    crc: Any = None
    clock_tolerance: float = 0.05
    tones_hz: tuple[float, float] | None = None
    subcarrier_cycles: int = 0
    length: Any = None
    fields: Any = ()

    def __post_init__(self) -> None:
        self._set("bit_rate_hz", values.positive("bit_rate_hz", self.bit_rate_hz))
        if isinstance(self.coding, str):
            self._set("coding", self.coding.strip().lower())
        one_of("coding", self.coding, CODINGS)
        self._check_subcarrier()
        self._set("preamble", _preamble(self.preamble, LineCode(self.coding, self.subcarrier_cycles)))
        self._set("payload_bits", at_least_one("payload_bits", self.payload_bits))
        is_named_crc = isinstance(self.crc, str) and self.check
        if not is_named_crc:
            self._set("crc", self.check)
        self._set("length", as_length(self.length, self.payload_bits))
        self._set("fields", as_fields(self.fields, self.payload_bits))
        self._check_whole_bytes()
        if self.message_bits > _LONGEST_MESSAGE:
            raise InputError(f"a message may have up to {_LONGEST_MESSAGE} bits, and this has {self.message_bits}")
        if not is_finite_number(self.clock_tolerance) or not 0 <= self.clock_tolerance <= _WIDEST_TOLERANCE:
            raise InputError(
                f"clock_tolerance must be a share from 0 to {_WIDEST_TOLERANCE}, such as 0.05 for 5%, "
                f"not {self.clock_tolerance!r}"
            )
        self._check_tones()

    def _set(self, name: str, value: object) -> None:
        """Replace an argument by its checked form. The class is frozen, so it cannot simply be assigned."""
        object.__setattr__(self, name, value)

    def _check_subcarrier(self) -> None:
        cycles = self.subcarrier_cycles
        if not is_whole_number(cycles) or not 0 <= cycles <= _MOST_CYCLES:
            raise InputError(f"subcarrier_cycles must be a whole number from 0 to {_MOST_CYCLES}, not {cycles!r}")
        if cycles and self.coding == "fsk":
            raise InputError('subcarrier_cycles multiplies a line code, and "fsk" has its tones_hz: leave it out')

    def _check_whole_bytes(self) -> None:
        sizes = (self.length.unit_bits, self.length.extra_bits) if self.length else (self.payload_bits,)
        if self.check and self.check.reflect_in and any(size % BYTE for size in sizes):
            raise InputError("a crc with reflect_in reverses each byte, so the payload must be whole bytes")

    def _check_tones(self) -> None:
        if (self.coding == "fsk") != (self.tones_hz is not None):
            raise InputError('tones_hz, the tone for 0 and the tone for 1, goes with coding "fsk", and only with that')
        if self.tones_hz is None:
            return
        tones = values.pair("tones_hz", self.tones_hz)
        self._set("tones_hz", tones)
        if min(*tones, abs(tones[1] - tones[0])) < self.bit_rate_hz / 2:
            raise InputError(
                f"tones_hz = {list(tones)} cannot be told apart within a bit: each tone, and their difference, "
                f"must be at least half of bit_rate_hz, which is {self.bit_rate_hz:g}"
            )

    @classmethod
    def load(cls, path: PathLike) -> "TagFormat":
        """From TOML, whose keys are the arguments."""
        settings = read_toml(path, "tag format", text_keys=("preamble",))
        settings = {key: value if key == "preamble" else whole(value) for key, value in settings.items()}
        arguments = dataclasses.fields(cls)
        check_keys(settings, [each.name for each in arguments], FORMAT_VERSION, f"tag format {path}")
        missing = [each.name for each in arguments if each.default is dataclasses.MISSING and each.name not in settings]
        if missing:
            raise InputError(f"tag format {path} lacks {', '.join(missing)}")
        try:
            return cls(**settings)
        except InputError as error:
            raise InputError(f"tag format {path}: {error}") from error

    @property
    def check(self) -> Crc | None:
        return as_crc(self.crc)

    @property
    def code(self) -> LineCode:
        violations = tuple(at for at, bit in enumerate(self.preamble) if bit == "v")
        return LineCode(self.coding, self.subcarrier_cycles, violations)

    @property
    def preamble_bits(self) -> Array:
        return np.array(list(self.preamble.replace("v", "1")), np.uint8)

    @property
    def message_bits(self) -> int:
        """Of the longest message."""
        return len(self.preamble) + self.payload_bits + (self.check.width if self.check else 0)

    def message(self, payload: Array) -> Array:
        """Every bit that is sent."""
        check_bits = self.check(payload) if self.check else []
        return np.concatenate([self.preamble_bits, payload, check_bits]).astype(np.uint8)

    def values_in(self, payload: Array) -> dict[str, int | float | None]:
        """The value of each field, by its name."""
        return {field.name: field.value_in(payload) for field in self.fields}

    @property
    def shortest_state_s(self) -> float:
        if self.tones_hz:
            return 0.5 / max(self.tones_hz)
        return self.code.state_bits / self.bit_rate_hz

    @property
    def is_balanced(self) -> bool:
        """Whether the tag spends equal times in its two states within any few bits. In plain NRZ it need not."""
        return not self.code.is_plain or self.coding == "fsk"

    def check_rate(self, rate_hz: float) -> None:
        """A line code needs two estimates in its shortest state. A tone needs over two in each of its cycles."""
        if self.tones_hz:
            needed = 1 + self.clock_tolerance
            rule = "over two estimates in a cycle of its higher tone"
        else:
            needed = 2 * _RATE_SLACK
            rule = "at least two estimates"
        if rate_hz < needed / self.shortest_state_s:
            raise InputError(
                f"this tag is too fast for {rate_hz:g} estimates a second: its shortest state lasts "
                f"{self.shortest_state_s * rate_hz:.2g} estimates, and it needs {rule}. Record faster, or slow the tag"
            )


def _preamble(value: object, code: LineCode) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        value = "".join(map(str, value))
    if not isinstance(value, str) or not re.fullmatch(r"[01vV\s_]*", value):
        raise InputError(f'preamble must be ones and zeros in quotes, such as "1110010", not {value!r}')
    bits = re.sub(r"[\s_]", "", value).lower()
    if "v" in bits and code.coding != "fm0":
        raise InputError(f'a "v" in the preamble is a violation of FM0, and the coding is "{code.coding}"')
    needed = min(_PREAMBLE_BITS, math.ceil(_PREAMBLE_STATES * code.state_bits))
    if len(bits) < needed:
        raise InputError(f"the preamble is too short to find: it has {len(bits)} bits, and needs {needed}")
    if len(set(bits)) == 1 and code.coding in ("nrz", "fsk"):
        raise InputError(f"a preamble of one repeated bit cannot be found in {code.coding}: it needs ones and zeros")
    return bits


def as_tag_format(form: "TagFormat | PathLike") -> TagFormat:
    return form if isinstance(form, TagFormat) else TagFormat.load(form)
