"""Statistics of the trials, with 95% confidence intervals by the percentile bootstrap.

A statistic is passed around as an array of replicates. Row 0 is its value on the trials themselves, and each later row
is its value on one resample of them. The resamples depend on the number of trials alone, so two methods that ran the
same trials have paired means and RMSEs.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from benchmarks.measuring.trials import Outcomes
from runtime.common.arrays import Array
from runtime.simulate.metrics import OUTAGE_M

#: The number of resamples.
REPLICATES = 10_000
#: The percentiles of the replicates that bound a 95% interval.
_PERCENTILES = (2.5, 97.5)
#: The seed of the resampling, which is fixed so that the same trials always give the same intervals.
_SEED = 0
#: A statistic's "value", and its interval's "low" and "high": each a number, or a list with one for each SNR.
Interval = dict[str, Any]


@lru_cache(maxsize=2)
def _counts(trials: int) -> Array:
    """How often each trial is drawn in each resample: (1 + replicates, trials). Row 0 takes every trial once."""
    rng = np.random.default_rng(_SEED)
    equal_chances = np.full(trials, 1 / trials)
    drawn = rng.multinomial(trials, equal_chances, REPLICATES)
    return np.vstack([np.ones(trials), drawn]).astype(np.float32)


def means(values: Array) -> Array:
    """Replicates of the mean over the trials: (trials, SNRs) to (1 + replicates, SNRs)."""
    trials = len(values)
    sums = _counts(trials) @ values.astype(np.float32)
    return sums.astype(float) / trials


def rmses(error_m: Array) -> Array:
    """Replicates of the root-mean-square error (RMSE): (trials, SNRs) to (1 + replicates, SNRs)."""
    return np.sqrt(means(error_m**2))


def geometric_mean_rmses(error_m: Array) -> Array:
    """Replicates of the RMSE's geometric mean over the SNRs: (trials, SNRs) to (1 + replicates,)."""
    return np.exp(np.log(rmses(error_m)).mean(axis=1))


def medians(values: Array) -> Array:
    """Replicates of the median over the trials: (trials, SNRs) to (1 + replicates, SNRs).

    A resample's median is taken to be one of the sorted values, whose rank is nearly Binomial(trials, 1/2). Drawing
    that rank spares making and sorting each resample.
    """
    trials = len(values)
    rng = np.random.default_rng(_SEED)
    ranks = np.minimum(rng.binomial(trials, 0.5, REPLICATES), trials - 1)
    ordered = np.sort(values, axis=0)
    return np.vstack([np.median(values, axis=0), ordered[ranks]])


def interval(replicates: Array) -> Interval:
    """A statistic's value and its 95% interval, from its replicates (1 + replicates, ...)."""
    low, high = np.percentile(replicates[1:], _PERCENTILES, axis=0)
    return {"value": replicates[0].tolist(), "low": low.tolist(), "high": high.tolist()}


def summarise(outcomes: Outcomes) -> dict[str, Any]:
    """One method's statistics: the number of "trials", and an `Interval` for each statistic.

    The position error gives the RMSE, the median and the outage, which is the share of errors above `OUTAGE_M`. Every
    other outcome gives its mean, under its own name.
    """
    error_m = outcomes["error_m"]
    outage = means(error_m > OUTAGE_M)
    summary: dict[str, Any] = {
        "trials": len(error_m),
        "rmse_m": interval(rmses(error_m)),
        "median_m": interval(medians(error_m)),
        "outage": interval(outage),
        "geometric_mean_rmse_m": interval(geometric_mean_rmses(error_m)),
        "mean_outage": interval(outage.mean(axis=1)),
    }
    for name, values in outcomes.items():
        if name != "error_m":
            summary[name] = interval(means(values))
    return summary


def compare(ours: Outcomes, theirs: Outcomes) -> dict[str, Any]:
    """Compare two methods by a paired bootstrap, on the trials that both ran.

    A ratio below 1, or a difference below 0, favours `ours`.
    """
    count = min(len(ours["error_m"]), len(theirs["error_m"]))
    our_error_m = ours["error_m"][:count]
    their_error_m = theirs["error_m"][:count]
    rmse_ratio = rmses(our_error_m) / rmses(their_error_m)
    geometric_mean_ratio = geometric_mean_rmses(our_error_m) / geometric_mean_rmses(their_error_m)
    comparison = {
        "trials": count,
        "rmse_ratio": interval(rmse_ratio),
        "geometric_mean_rmse_ratio": interval(geometric_mean_ratio),
    }
    if "ber" in ours:
        ber_difference = ours["ber"][:count] - theirs["ber"][:count]
        comparison["ber_difference"] = interval(means(ber_difference))
    return comparison
