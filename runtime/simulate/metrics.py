"""The paper's accuracy measures."""

from collections.abc import Iterable

import numpy as np

from runtime.common.arrays import Array

OUTAGE_M = 5.0
#: The numbers of frames that the paper fuses.
GROUP_SIZES = (2, 4, 8)


def position_measures(error_m: Array) -> dict[str, float]:
    return {
        "rmse_m": float(np.sqrt(np.mean(np.square(error_m)))),
        "median_m": float(np.median(error_m)),
        "outage": float(np.mean(error_m > OUTAGE_M)),
    }


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))
