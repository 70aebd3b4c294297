"""The pace of a sequence of timestamps."""

import numpy as np

from runtime.common.arrays import Array, middle_of


def usual_interval(steps: Array) -> float:
    """The mean of the steps between timestamps that are neither repeats nor gaps. Some step must be positive."""
    middle = middle_of(steps[steps > 0])
    return float(steps[np.abs(steps - middle) <= middle / 2].mean())
