"""The types of stored samples, by SigMF's names.

A name is "c" for complex or "r" for real; then "f", "i" or "u" for a float, a signed or an unsigned integer; then the
bits of one part; and then "_le" or "_be" for the byte order. So "ci16_le" is I and Q as little-endian 16-bit integers.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError

#: The usual complex types.
DATATYPES = ("cf32_le", "cf32_be", "cf64_le", "cf64_be", "ci16_le", "ci16_be", "ci32_le", "ci32_be", "ci8", "cu8")
#: Their real counterparts, which only raw IQ may have.
REAL_DATATYPES = tuple("r" + name[1:] for name in DATATYPES)
#: What headerless samples are taken to be, since GNU Radio's file sink writes it.
DEFAULT_DATATYPE = "cf32_le"
#: What other tools call these types.
_OTHER_NAMES = {
    "cf32": ("complex64", "c64", "fc32", "float32", "float", "single", "gr_complex"),
    "cf64": ("complex128", "c128", "fc64", "float64", "double"),
    "ci16": ("sc16", "cs16", "int16", "short"),
    "ci32": ("sc32", "int32"),
    "ci8": ("sc8", "cs8", "int8"),
    "cu8": ("uint8",),
}


class SampleType(NamedTuple):
    #: The NumPy type of I, of Q, or of a real sample.
    part: Any
    is_complex: bool

    @property
    def name(self) -> str:
        name = f"{'c' if self.is_complex else 'r'}{self.part.kind}{8 * self.part.itemsize}"
        if self.part.itemsize == 1:
            return name
        return name + ("_be" if self.part.str.startswith(">") else "_le")

    @property
    def parts(self) -> int:
        """The values in one sample of one antenna."""
        return 2 if self.is_complex else 1

    @property
    def size(self) -> int:
        """The bytes in one sample of one antenna."""
        return self.parts * self.part.itemsize


def _parsed(datatype: str) -> SampleType | None:
    name = str(datatype).strip().lower()
    order = ">" if name.endswith("_be") else "<"
    name = re.sub(r"_[lb]e$", "", name)
    for sigmf_name, others in _OTHER_NAMES.items():
        if name in others:
            name = sigmf_name
    if not re.fullmatch(r"[cr](f32|f64|[iu](8|16|32))", name):
        return None
    part = np.dtype(f"{order}{name[1]}{int(name[2:]) // 8}")
    return SampleType(part, is_complex=name.startswith("c"))


def sample_type(datatype: str, called: str = "--datatype") -> SampleType:
    """A complex or a real type, from its name. `called` says where the name came from, for the error."""
    parsed = _parsed(datatype)
    if parsed is None:
        raise InputError(f"{called} must be one of {', '.join(DATATYPES + REAL_DATATYPES)}, not {datatype!r}")
    return parsed


def part_type(datatype: str) -> Any:
    """The NumPy type of a complex sample's real or imaginary part."""
    parsed = _parsed(datatype)
    if parsed is None or not parsed.is_complex:
        raise InputError(f"--datatype must be one of {', '.join(DATATYPES)}, not {datatype!r}")
    return parsed.part


def half_range(part: Any) -> int:
    """An integer type's full scale. For an unsigned type it is also the value that stands for zero."""
    return 1 << (8 * part.itemsize - 1)


def as_float32(values: Array) -> Array:
    """A new array of the values. Integers are scaled to +-1, as SigMF does."""
    if values.dtype.kind == "f":
        return values.astype(np.float32)
    scaled = np.multiply(values, 1 / half_range(values.dtype), dtype=np.float32 if values.itemsize < 4 else float)
    if values.dtype.kind == "u":
        scaled -= 1
    return scaled.astype(np.float32, copy=False)
