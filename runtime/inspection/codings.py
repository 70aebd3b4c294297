"""Which code a tag's chips are in, and the bits that they then carry.

The code is chosen by minimum description length. Any chips can be told as NRZ, at one bit for each. A code that has
fewer bits tells them more briefly, but pays for each change of state that breaks its rules.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.inspection.bursts import Burst
from runtime.messages.codes import LineCode, LineDemodulator

#: A change of state that breaks a code's rules costs this many bits.
_ERROR_BITS = 6
#: Codes are equally good if their descriptions are within this ratio. Manchester and FM0 allow the same runs.
_AS_SHORT = 1.1
#: This share of the reversals of a subcarrier lie on the grid of the code that it carries.
_ON_GRID_SHARE = 0.8
#: The most cycles of a subcarrier in a bit that are looked for.
_MOST_CYCLES = 64
#: A violation of FM0 belongs to the preamble if it is within this many bits of the start.
_VIOLATION_BITS = 32
#: So many bits at the end of an NRZ message may look just like the rest that follows.
_MOST_HIDDEN_BITS = 16


class Reading(NamedTuple):
    """One burst, or one message within a burst, in one code."""

    start_s: float
    bit_rate_hz: float
    #: Ones and zeros, with a "v" for a violation of FM0.
    bits: str
    #: The bits that may follow them unseen, since they look just like a rest.
    hidden: str
    #: Whether the tag was seen to rest before it, and after it.
    has_start: bool
    has_end: bool
    #: The changes of state that break the code's rules.
    errors: int = 0
    #: Whether a plain subcarrier comes first, which is not among its bits.
    has_pilot: bool = False
    #: Whether its first chip looks just like the rest before it.
    starts_unseen: bool = False


def _reversals(chips: Array) -> Array:
    """Where a chip is the same as the one before it, which is where a subcarrier's phase is reversed."""
    return np.flatnonzero(np.diff(chips) == 0) + 1


def _candidates(bursts: list[Burst]) -> list[LineCode]:
    """Each plain code, and each on a subcarrier whose reversals would fall where these do."""
    gaps = np.concatenate([np.diff(_reversals(burst.chips)) for burst in bursts])
    grids = [grid for grid in range(2, 2 * _MOST_CYCLES + 1) if np.sum(gaps % grid == 0) > _ON_GRID_SHARE * len(gaps)]
    grid = max(grids, default=0)
    cycles = {0, grid, grid // 2 if grid % 2 == 0 else 0} - {1}
    return [LineCode(coding, each) for each in sorted(cycles) for coding in ("manchester", "fm0", "miller", "nrz")]


def _decoded(code: LineCode, chips: Array, is_start: bool) -> tuple[str, int]:
    """The bits of whole bits' chips, and how many changes of state break the code."""
    per_bit = round(1 / code.state_bits)
    edges = np.arange(0, len(chips) + 1, per_bit, dtype=float)
    if code.coding == "fm0" and is_start:
        halves = (chips.reshape(-1, per_bit) * code.subcarrier).reshape(-1, per_bit // 2).sum(axis=1)
        is_violation = (halves[1:-1:2] * halves[2::2] > 0) & (halves[2::2] * halves[3::2] > 0)
        code = code._replace(violations=tuple((np.flatnonzero(is_violation[:_VIOLATION_BITS])[:1] + 1).tolist()))
    bits = (LineDemodulator(code, chips.astype(float))(edges).values > 0).astype(np.uint8)
    expected = code.states(bits)[:: len(code.subcarrier) // per_bit]
    # Changes are compared, and not states, since one wrong bit of FM0 or Miller inverts all that follow.
    errors = int(np.sum(expected[1:] * expected[:-1] != chips[1:] * chips[:-1]))
    return "".join("v" if at in code.violations else str(bit) for at, bit in enumerate(bits.tolist())), errors


def _read_from(burst: Burst, code: LineCode, first: int, has_pilot: bool) -> Reading:
    """With a bit that starts at chip `first`. If that is negative, the bit's first chips look like the rest."""
    per_bit = round(1 / code.state_bits)
    share = (len(burst.chips) - first) / per_bit
    count = max(round(share) if code.cycles or not burst.rest else math.ceil(share), 1)
    padded = np.pad(burst.chips, 2 * per_bit, constant_values=burst.rest)[2 * per_bit + first :]
    bits, errors = _decoded(code, padded[: count * per_bit], burst.has_start)
    hidden = ""
    if burst.rest and code.is_plain:
        hidden = "0" * _MOST_HIDDEN_BITS
    elif burst.rest and not code.cycles:
        longer, more_errors = _decoded(code, padded[: (count + 1) * per_bit], burst.has_start)
        hidden = longer[-1] if more_errors == errors else ""
    start_s = burst.start + first * burst.period
    rate_hz = 1 / (per_bit * burst.period)
    return Reading(start_s, rate_hz, bits, hidden, burst.has_start, burst.has_end, errors, has_pilot, first < 0)


def _description_bits(reading: Reading) -> int:
    return len(reading.bits) + _ERROR_BITS * reading.errors


def _read(burst: Burst, code: LineCode) -> Reading:
    """With the bits' boundaries where they break the code least."""
    reversals = _reversals(burst.chips)
    if code.is_plain:
        return _read_from(burst, code, 0, False)
    if not code.cycles:
        return min((_read_from(burst, code, first, False) for first in (0, -1)), key=lambda each: each.errors)

    half = code.cycles
    offset = int(np.bincount(reversals % half, minlength=1).argmax())
    first_reversal = next((at for at in reversals.tolist() if at % half == offset), 0)
    readings = []
    for boundary in (offset, offset + half):
        first = (boundary + half) % (2 * half) - half
        # Miller reverses within its first two bits. Any plain subcarrier before those is a pilot tone.
        pilot_bits = max((first_reversal - first) // (2 * half) - 1, 0) if code.coding == "miller" else 0
        readings.append(_read_from(burst, code, first + 2 * half * pilot_bits, pilot_bits > 0))
    return min(readings, key=lambda each: each.errors)


def likeliest_codes(bursts: list[Burst]) -> dict[LineCode, list[Reading]]:
    """The codes that describe these bursts of one tag about equally well, and each burst as read in each."""
    if bursts[0].tones:
        return {LineCode("fsk"): [_read(burst, LineCode("nrz")) for burst in bursts]}
    readings = {code: [_read(burst, code) for burst in bursts] for code in _candidates(bursts)}
    lengths = {code: sum(map(_description_bits, each)) for code, each in readings.items()}
    return {code: each for code, each in readings.items() if lengths[code] <= _AS_SHORT * min(lengths.values())}
