"""Scale a channel that something else measured, whose noise is not known, so that its noise is 1.

Whatever its paths cannot explain is taken as that noise.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import PathFitter, energy_of
from runtime.estimators.tuning import TUNING

#: Paths and noise are estimated in turn this many times. Less noise lets more paths be seen.
_ROUNDS = 3
#: What the first round takes the noise to be, as a share of the channel's energy.
_FIRST_NOISE = 0.5
#: The complex degrees of freedom that each value of a path uses up. Its amplitude uses one more.
_FREEDOM_A_VALUE = 0.5


def as_noiseless(channel: Array) -> Array:
    """At the highest SNR that is ever believed."""
    return channel * math.sqrt(len(channel) / (TUNING.least_noise * energy_of(channel)))


def with_unit_noise(channel: Array, fitter: PathFitter) -> Array:
    """For a channel (entries,) that is not all zero."""
    channel = as_noiseless(channel)
    no_nulls = np.zeros((0, len(channel)))
    start, _ = fitter.strongest(channel)
    noise = _FIRST_NOISE * energy_of(channel) / len(channel)
    for _ in range(_ROUNDS):
        scaled = channel / math.sqrt(noise)
        paths = fitter.resolve(scaled, no_nulls, start)
        freedom = len(channel) - len(paths.values) - _FREEDOM_A_VALUE * paths.values.size
        # This is the mean of the variance's posterior, which is wider than the residual shows if few entries are left.
        noise *= energy_of(scaled - paths.parts.sum(axis=0)) / max(freedom - 1, _FREEDOM_A_VALUE)
        noise = max(noise, 1.0)
    return channel / math.sqrt(noise)
