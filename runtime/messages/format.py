"""What a tag sends, and the file that says so."""

import math
import re
from dataclasses import MISSING, dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np

from runtime.common.arguments import at_least_one, is_finite_number, one_of
from runtime.common.arrays import Array
from runtime.common.text import check_keys, read_toml, whole
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.messages.codes import LineCode
from runtime.messages.crc import BYTE, Crc, as_crc
from runtime.messages.length import as_length
from runtime.scene import values

FORMAT_VERSION = 2
CODINGS = ("nrz", "manchester", "fm0", "miller", "fsk")
#: A preamble needs this many bits, or else this many states.
_PREAMBLE_BITS, _PREAMBLE_STATES = 7, 12
_LONGEST_MESSAGE, _MOST_CYCLES = 1 << 14, 256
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
        clock_tolerance: The share by which the tag's clock may be off.
        tones_hz: With "fsk", the tone for 0 and the tone for 1.
        subcarrier_cycles: Whole cycles in each bit of a square wave that multiplies the line code.
        length: A mapping of `first_bit`, `bits`, `unit_bits` and `extra_bits`. That field of the payload, times
            `unit_bits`, plus `extra_bits`, is the payload's length.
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "bit_rate_hz", values.positive("bit_rate_hz", self.bit_rate_hz))
        object.__setattr__(self, "coding", self.coding.strip().lower() if isinstance(self.coding, str) else self.coding)
        one_of("coding", self.coding, CODINGS)
        self._check_subcarrier()
        object.__setattr__(self, "preamble", _preamble(self.preamble, LineCode(self.coding, self.subcarrier_cycles)))
        object.__setattr__(self, "payload_bits", at_least_one("payload_bits", self.payload_bits))
        if not isinstance(self.crc, str) or not as_crc(self.crc):
            object.__setattr__(self, "crc", as_crc(self.crc))
        object.__setattr__(self, "length", as_length(self.length, self.payload_bits))
        self._check_whole_bytes()
        if self.message_bits > _LONGEST_MESSAGE:
            raise InputError(f"a message may have up to {_LONGEST_MESSAGE} bits, and this has {self.message_bits}")
        if not is_finite_number(self.clock_tolerance) or not 0 <= self.clock_tolerance <= _WIDEST_TOLERANCE:
            raise InputError(
                f"clock_tolerance must be a share from 0 to {_WIDEST_TOLERANCE}, such as 0.05 for 5%, "
                f"not {self.clock_tolerance!r}"
            )
        if (self.coding == "fsk") != (self.tones_hz is not None):
            raise InputError('tones_hz, the tone for 0 and the tone for 1, goes with coding "fsk", and only with that')
        if self.tones_hz is not None:
            object.__setattr__(self, "tones_hz", tones := values.pair("tones_hz", self.tones_hz))
            if min(*tones, abs(tones[1] - tones[0])) < self.bit_rate_hz / 2:
                raise InputError(
                    f"tones_hz = {list(tones)} cannot be told apart within a bit: each tone, and their difference, "
                    f"must be at least half of bit_rate_hz, which is {self.bit_rate_hz:g}"
                )

    def _check_subcarrier(self) -> None:
        cycles = self.subcarrier_cycles
        if not isinstance(cycles, Integral) or isinstance(cycles, bool) or not 0 <= cycles <= _MOST_CYCLES:
            raise InputError(f"subcarrier_cycles must be a whole number from 0 to {_MOST_CYCLES}, not {cycles!r}")
        if cycles and self.coding == "fsk":
            raise InputError('subcarrier_cycles multiplies a line code, and "fsk" has its tones_hz: leave it out')

    def _check_whole_bytes(self) -> None:
        sizes = (self.length.unit_bits, self.length.extra_bits) if self.length else (self.payload_bits,)
        if self.check and self.check.reflect_in and any(size % BYTE for size in sizes):
            raise InputError("a crc with reflect_in reverses each byte, so the payload must be whole bytes")

    @classmethod
    def load(cls, path: PathLike) -> "TagFormat":
        """From TOML, whose keys are the fields."""
        settings = read_toml(path, "tag format", text_keys=("preamble",))
        settings = {key: value if key == "preamble" else whole(value) for key, value in settings.items()}
        check_keys(settings, [field.name for field in fields(cls)], FORMAT_VERSION, f"tag format {path}")
        if missing := [each.name for each in fields(cls) if each.default is MISSING and each.name not in settings]:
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
        return np.concatenate([self.preamble_bits, payload, self.check(payload) if self.check else []]).astype(np.uint8)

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
        needed = (1 + self.clock_tolerance if self.tones_hz else 2 * _RATE_SLACK) / self.shortest_state_s
        if rate_hz < needed:
            rule = "over two estimates in a cycle of its higher tone" if self.tones_hz else "at least two estimates"
            raise InputError(
                f"this tag is too fast for {rate_hz:g} estimates a second: its shortest state lasts "
                f"{self.shortest_state_s * rate_hz:.2g} estimates, and it needs {rule}. Record faster, or slow the tag"
            )


def _preamble(value: Any, code: LineCode) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        value = "".join(map(str, value))
    if not isinstance(value, str) or not re.fullmatch(r"[01v]*", bits := re.sub(r"[\s_]", "", value).lower()):
        raise InputError(f'preamble must be ones and zeros in quotes, such as "1110010", not {value!r}')
    if "v" in bits and code.coding != "fm0":
        raise InputError(f'a "v" in the preamble is a violation of FM0, and the coding is "{code.coding}"')
    if len(bits) < (needed := min(_PREAMBLE_BITS, math.ceil(_PREAMBLE_STATES * code.state_bits))):
        raise InputError(f"the preamble is too short to find: it has {len(bits)} bits, and needs {needed}")
    if len(set(bits)) == 1 and code.coding in ("nrz", "fsk"):
        raise InputError(f"a preamble of one repeated bit cannot be found in {code.coding}: it needs ones and zeros")
    return bits


def as_tag_format(form: "TagFormat | PathLike") -> TagFormat:
    return form if isinstance(form, TagFormat) else TagFormat.load(form)
