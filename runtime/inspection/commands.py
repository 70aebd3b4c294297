"""A reader's commands, which switch the carrier itself and are no tag.

An EPC Gen2 reader sends in pulse-interval encoding (PIE). It cuts its carrier in short pulses of one width. The time
from one pulse to the next is short for a 0, and 1.5 to 2 times as long for a 1. No tag's code has that pattern.
"""

import numpy as np

from runtime.common.arrays import Array
from runtime.inspection.timing import boxcar
from runtime.iq.jumps import runs_of

#: This quantile of the carrier's size stands for its level.
_LEVEL_QUANTILE = 0.75
#: The carrier is cut where it is below this share of its level.
_CUT_SHARE = 0.5
#: The shortest commands have about this many pulses.
_FEWEST_PULSES = 12
#: Pulses belong to one command if they are within this many of their widths.
_LONGEST_INTERVAL = 9
#: This share of the pulses have the usual width, and of their intervals one of the two usual lengths.
_REGULAR_SHARE = 0.75
#: The least and the greatest ratio of those lengths, with room for error.
_INTERVAL_RATIOS = (1.3, 2.3)
#: The carrier settles within this many widths of a pulse.
_SETTLING_WIDTHS = 2


def _is_near(values: Array, usual: float) -> Array:
    """To within a sixth, or one sample."""
    return np.abs(values - usual) <= max(usual / 6, 1)


def in_commands(sizes: Array) -> Array | None:
    """For the carrier's size in each sample, whether a command touches that sample. None if there is no command."""
    is_cut = sizes < _CUT_SHARE * np.quantile(sizes, _LEVEL_QUANTILE)
    starts, ends = np.array(runs_of(is_cut), int).reshape(-1, 2).T
    if len(starts) < _FEWEST_PULSES:
        return None
    width = float(np.median(ends - starts))
    intervals = np.diff(starts)
    intervals = intervals[intervals < _LONGEST_INTERVAL * width]
    if width < 2 or len(intervals) < len(starts) / 2 or _is_near(ends - starts, width).mean() < _REGULAR_SHARE:
        return None
    zero = float(np.quantile(intervals, 0.1))
    longer = intervals[intervals > _INTERVAL_RATIOS[0] * zero]
    one = float(np.median(longer)) if len(longer) else np.inf
    if one > _INTERVAL_RATIOS[1] * zero:
        return None
    if np.mean(_is_near(intervals, zero) | _is_near(intervals, one)) < _REGULAR_SHARE:
        return None
    # A tag that cuts the carrier with a subcarrier has as many wide pulses as wide gaps. A reader has far fewer.
    if np.sum(ends - starts > 1.6 * width) > len(longer) / 3:
        return None
    return boxcar(is_cut, 2 * round(_SETTLING_WIDTHS * width) + 1) > 0
