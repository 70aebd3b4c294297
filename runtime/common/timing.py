"""The pace of a sequence of timestamps."""

import numpy as np

from runtime.common.arrays import Array, middle_of

#: At most this share of the steps are gaps. Packets are in bursts if the rest average this many usual steps.
_GAPS_SHARE, _BURSTS = 0.05, 3.0


def usual_interval(steps: Array) -> float:
    """The mean of the steps between timestamps that are neither repeats nor gaps. Some step must be positive.

    Where packets come in bursts, the time between the bursts is no gap.
    """
    middle = middle_of(steps := steps[steps > 0])
    usual, longest = float(steps[np.abs(steps - middle) <= middle / 2].mean()), np.quantile(steps, 1 - _GAPS_SHARE)
    paced = float(np.minimum(steps, longest).mean())
    return paced if paced > _BURSTS * usual and len(steps) * _GAPS_SHARE > 1 else usual
