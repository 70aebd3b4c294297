"""The sample rate and the type that recording tools put in the name of a headerless file."""

import re

from runtime.captures.datatypes import sample_type
from runtime.captures.streams import Stated

#: The suffixes of rtl_433, UHD and Universal Radio Hacker (URH). URH counts the bits of I and Q together.
DATATYPE_OF_SUFFIX = {
    ".cu8": "cu8",
    ".cs8": "ci8",
    ".sc8": "ci8",
    ".cs16": "ci16_le",
    ".sc16": "ci16_le",
    ".cf32": "cf32_le",
    ".complex": "cf32_le",
    ".complex16u": "cu8",
    ".complex16s": "ci8",
    ".complex32u": "cu16_le",
    ".complex32s": "ci16_le",
}
#: Each form of name: a pattern that finds the rate, and the type that the tool always writes, if it has one.
_FORMS = (
    # gqrx_20250101_120000_915000000_250000_fc.raw
    (r"gqrx_\d{8}_\d{6}_\d+_(?P<rate>\d+)_fc", "cf32_le"),
    # sigdigger_20250101_120000Z_250000_915000000_float32_iq.raw
    (r"sigdigger_(\d{8}_\d{6}Z_)?(?P<rate>\d+)_\d+_float32_iq", "cf32_le"),
    # URH, which writes a decimal point as an underscore: HackRF-20250101_120000-433_92MHz-2_5MSps-2MHz.complex16s
    (r"Hz-(?P<rate>\d+_\d+)(?P<prefix>[kMG]?)Sps", None),
    # rtl_433 and URH, with the unit: g001_433.92M_2.4Msps.cu8
    (r"(?<![a-z\d.,])(?P<rate>\d+([.,]\d+)?)(?P<prefix>[kMG]?)sps(?![a-z])", None),
    # rtl_433, for which a bare "M" is the frequency and a bare "k" is the rate: g001_433.92M_250k.cu8
    (r"(?<![a-z\d.])(?P<rate>\d+(\.\d+)?)(?P<prefix>k)(?![a-z\d]).*\.(cu8|cs8|cs16|sc16|cf32)$", None),
)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_BY = "its name"


def stated_by_name(name: str) -> tuple[Stated | None, Stated | None]:
    """The type and the sample rate. Each is None if the name does not state it."""
    datatype = DATATYPE_OF_SUFFIX.get("." + name.rpartition(".")[2].lower())
    rate_hz = None
    for pattern, tools_datatype in _FORMS:
        match = re.search(pattern, name, re.IGNORECASE)
        if match:
            number = float(re.sub("[_,]", ".", match["rate"]))
            prefix = match.groupdict().get("prefix", "").lower()
            rate_hz = Stated(round(number * _PREFIXES[prefix], 3), _BY)
            datatype = datatype or tools_datatype
            break
    if datatype is None:
        return None, rate_hz
    return Stated(sample_type(datatype), _BY), rate_hz
