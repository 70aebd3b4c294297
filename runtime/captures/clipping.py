"""How much of a recording is at its converter's limit, wherever in the stored type that limit lies.

Clipping piles values up on the highest or the lowest level. A clean carrier dwells near its peaks too, but by the
arcsine law its last level holds at most 1 / (sqrt(2) - 1), or 2.4, times what the next one does.
"""

import math

import numpy as np

from runtime.captures.datatypes import half_range
from runtime.common.arrays import Array

#: A level is piled up if it has this many times the values of any of its neighbours.
_PILE = 4
#: The levels that count as its neighbours.
_NEIGHBOURS = 4
#: Fewer values than this on one level may be chance.
_FEWEST = 8
#: Floats are sorted into so many levels of each sign, so that those which differ only by rounding share one.
_FLOAT_LEVELS = 1 << 16
#: Limits match if they differ by less than this share. An 8-bit converter's, 127 and -128, do.
_TOLERANCE = 0.02


def _is_piled_up(counts: Array) -> bool:
    """`counts` starts with the outermost level."""
    return bool(counts[0] >= max(_FEWEST, _PILE * counts[1 : 1 + _NEIGHBOURS].max()))


def _is_full_scale(level: float) -> bool:
    """Whether it is near a power of two, as the limit of any number of bits is, at any alignment, or scaled to 1."""
    if level <= 0:
        return False
    return abs(level / 2 ** round(math.log2(level)) - 1) < _TOLERANCE


def clipped_share(values: Array) -> float:
    """The share of the stored values that are at a limit, or 0 if they do not clip."""
    if values.dtype.kind == "f":
        step = float(np.abs(values).max()) / _FLOAT_LEVELS
        values = np.round(values.astype(float) / step) * step
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) <= _NEIGHBOURS:
        return 0.0
    middle = half_range(values.dtype) if values.dtype.kind == "u" and levels[-1] >= half_range(values.dtype) else 0
    top = float(levels[-1]) - middle
    bottom = middle - float(levels[0])
    top_is_piled = _is_piled_up(counts[::-1])
    bottom_is_piled = _is_piled_up(counts)
    # Samples that were scaled afterwards have their limits anywhere, but at the same distance on either side.
    both_clip = top_is_piled and bottom_is_piled and (levels[0] == 0 or math.isclose(top, bottom, rel_tol=_TOLERANCE))
    clipped = 0
    if top_is_piled and (both_clip or _is_full_scale(top)):
        clipped += counts[-1]
    if bottom_is_piled and (both_clip or _is_full_scale(bottom)):
        clipped += counts[0]
    return float(clipped / values.size)
