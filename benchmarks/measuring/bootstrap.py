"""Measures with 95% percentile intervals, from 10,000 resamplings of the trials.

The resampling depends on the number of trials alone, so two methods' replicates are paired.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from benchmarks.measuring.trials import Outcomes
from runtime.common.arrays import Array
from runtime.simulate.metrics import OUTAGE_M

REPLICATES = 10_000
#: "value", "low" and "high": each a number, or a list with one for each SNR.
Interval = dict[str, Any]


@lru_cache(maxsize=2)
def _counts(trials: int) -> Array:
    """How often each trial is drawn: (1 + replicates, trials). Row 0 is the sample itself."""
    drawn = np.random.default_rng(0).multinomial(trials, np.full(trials, 1 / trials), REPLICATES)
    return np.vstack([np.ones(trials), drawn]).astype(np.float32)


def means(values: Array) -> Array:
    """(trials, SNRs) to (1 + replicates, SNRs)."""
    return (_counts(len(values)) @ values.astype(np.float32)).astype(float) / len(values)


def rmses(error_m: Array) -> Array:
    return np.sqrt(means(error_m**2))


def geometric_mean_rmses(error_m: Array) -> Array:
    return np.exp(np.log(rmses(error_m)).mean(axis=1))


def medians(values: Array) -> Array:
    """A resample's median is an order statistic whose rank is binomial, so no resample need be sorted."""
    rng, ordered = np.random.default_rng(0), np.sort(values, axis=0)
    ranks = np.minimum(rng.binomial(len(values), 0.5, REPLICATES), len(values) - 1)
    return np.vstack([np.median(values, axis=0), ordered[ranks]])


def interval(replicates: Array) -> Interval:
    low, high = np.percentile(replicates[1:], [2.5, 97.5], axis=0)
    return {"value": replicates[0].tolist(), "low": low.tolist(), "high": high.tolist()}


def summarise(outcomes: Outcomes) -> dict[str, Any]:
    error = outcomes["error_m"]
    replicates = {
        "rmse_m": rmses(error),
        "median_m": medians(error),
        "outage": means(error > OUTAGE_M),
        "geometric_mean_rmse_m": geometric_mean_rmses(error),
        "mean_outage": means(error > OUTAGE_M).mean(axis=1),
    } | {name: means(values) for name, values in outcomes.items() if name != "error_m"}
    return {"trials": len(error)} | {name: interval(values) for name, values in replicates.items()}


def compare(ours: Outcomes, theirs: Outcomes) -> dict[str, Any]:
    """Paired, on the trials that both ran. A ratio below 1, or a difference below 0, favours `ours`."""
    count = min(len(ours["error_m"]), len(theirs["error_m"]))
    first, second = ours["error_m"][:count], theirs["error_m"][:count]
    comparison = {
        "trials": count,
        "rmse_ratio": interval(rmses(first) / rmses(second)),
        "geometric_mean_rmse_ratio": interval(geometric_mean_rmses(first) / geometric_mean_rmses(second)),
    }
    if "ber" in ours:
        comparison["ber_difference"] = interval(means(ours["ber"][:count] - theirs["ber"][:count]))
    return comparison
