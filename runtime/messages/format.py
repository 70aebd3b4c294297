"""What a tag sends, and the file that says so."""

import re
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np

from runtime.common.arguments import at_least_one, is_finite_number, one_of
from runtime.common.arrays import Array
from runtime.common.text import check_keys, read_toml, whole
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.messages.crc import Crc, as_crc
from runtime.scene import values

FORMAT_VERSION = 1
CODINGS = ("nrz", "manchester", "fm0", "fsk")
_SHORTEST_PREAMBLE, _LONGEST_MESSAGE = 7, 1 << 14
_WIDEST_TOLERANCE = 0.25
#: A rate that is measured from timestamps is only this good.
_RATE_SLACK = 0.98


@dataclass(frozen=True)
class TagFormat:
    """A message is the preamble, the payload and then its CRC, all in one coding. Between messages a tag rests.

    Args:
        bit_rate_hz: The nominal rate.
        coding: "nrz" has one state for 1 and the other for 0. "manchester" is high then low for 1, and low then high
            for 0. "fm0" changes state at every bit boundary, and in the middle of a 0. "fsk" is a square wave at each
            bit's tone.
        preamble: The bits that start every message, as in "1111100110101". They settle which state is high.
        payload_bits: How many bits follow it, without the CRC.
        crc: None, a name such as "crc16", or a mapping of `width`, `polynomial`, `initial` and `final_xor`.
        clock_tolerance: The share by which the tag's clock may be off.
        tones_hz: With "fsk", the tone for 0 and the tone for 1.
    """

    bit_rate_hz: float
    coding: str
    preamble: str
    payload_bits: int
    crc: Any = None
    clock_tolerance: float = 0.05
    tones_hz: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bit_rate_hz", values.positive("bit_rate_hz", self.bit_rate_hz))
        object.__setattr__(self, "coding", self.coding.strip().lower() if isinstance(self.coding, str) else self.coding)
        one_of("coding", self.coding, CODINGS)
        object.__setattr__(self, "preamble", _preamble(self.preamble, self.coding))
        object.__setattr__(self, "payload_bits", at_least_one("payload_bits", self.payload_bits))
        if not isinstance(self.crc, str) or not as_crc(self.crc):
            object.__setattr__(self, "crc", as_crc(self.crc))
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
    def preamble_bits(self) -> Array:
        return np.array(list(self.preamble), np.uint8)

    @property
    def message_bits(self) -> int:
        return len(self.preamble) + self.payload_bits + (self.check.width if self.check else 0)

    def message(self, payload: Array) -> Array:
        """Every bit that is sent."""
        return np.concatenate([self.preamble_bits, payload, self.check(payload) if self.check else []]).astype(np.uint8)

    @property
    def shortest_state_s(self) -> float:
        if self.tones_hz:
            return 0.5 / max(self.tones_hz)
        return (1 if self.coding == "nrz" else 0.5) / self.bit_rate_hz

    def check_rate(self, rate_hz: float) -> None:
        """A line code needs two estimates in its shortest state. A tone needs over two in each of its cycles."""
        needed = (1 + self.clock_tolerance if self.tones_hz else 2 * _RATE_SLACK) / self.shortest_state_s
        if rate_hz < needed:
            rule = "over two estimates in a cycle of its higher tone" if self.tones_hz else "at least two estimates"
            raise InputError(
                f"this tag is too fast for {rate_hz:g} estimates a second: its shortest state lasts "
                f"{self.shortest_state_s * rate_hz:.2g} estimates, and it needs {rule}. Record faster, or slow the tag"
            )


def _preamble(value: Any, coding: str) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        value = "".join(map(str, value))
    if not isinstance(value, str) or not re.fullmatch(r"[01]*", bits := re.sub(r"[\s_]", "", value)):
        raise InputError(f'preamble must be ones and zeros in quotes, such as "1110010", not {value!r}')
    if len(bits) < _SHORTEST_PREAMBLE:
        raise InputError(f"the preamble is too short to find: it has {len(bits)} bits, and needs {_SHORTEST_PREAMBLE}")
    if len(set(bits)) == 1 and coding in ("nrz", "fsk"):
        raise InputError(f"a preamble of one repeated bit cannot be found in {coding}: it needs ones and zeros")
    return bits


def as_tag_format(form: "TagFormat | PathLike") -> TagFormat:
    return form if isinstance(form, TagFormat) else TagFormat.load(form)
