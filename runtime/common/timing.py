"""The pace of a sequence of timestamps."""

import numpy as np

from runtime.common.arrays import Array, middle_of

#: At most this share of the steps between timestamps are taken to be gaps.
_GAPS_SHARE = 0.05
#: Packets come in bursts if the mean step, with the gaps capped, is more than this many times the typical step.
_BURST_RATIO = 3.0


def usual_interval(steps: Array) -> float:
    """The usual time between packets, from the steps (count,) between their timestamps. Some step must be positive.

    It is the mean of the steps within half of the median, which leaves out repeats and gaps. Where packets come in
    bursts, that would be only the pace within a burst. It is then the mean of all the positive steps, with the longest
    few capped.
    """
    steps = steps[steps > 0]
    median = middle_of(steps)
    near_median = np.abs(steps - median) <= median / 2
    typical = float(steps[near_median].mean())

    cap = np.quantile(steps, 1 - _GAPS_SHARE)
    capped_mean = float(np.minimum(steps, cap).mean())
    enough_to_cap_a_gap = len(steps) * _GAPS_SHARE > 1
    if enough_to_cap_a_gap and capped_mean > _BURST_RATIO * typical:
        return capped_mean
    return typical
