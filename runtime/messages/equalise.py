"""Bring every antenna's noise to one level, so that a noisy antenna cannot drown what the others receive.

The later stages take the noise to be white over the antennas, or null only a few directions of it. With this weighting
their matched filters are maximum-ratio combiners.
"""

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.antenna_noise import noise_powers, weights_for
from runtime.estimators.separate.nulls import orthonormal
from runtime.messages.window import Window


def antenna_weights(window: Window, antennas: int) -> Array | None:
    """(entries,) what each entry of a window is to be multiplied by, or None if the antennas' noise is even enough."""
    if antennas == 1:
        return None
    samples = window.samples.reshape(len(window.samples), antennas, -1)
    powers = noise_powers(samples, window.counts > 0)
    if powers is None:
        return None
    weights = weights_for(powers)
    return weights.repeat(samples.shape[2]) if weights.min() < 1 else None


def weighted(window: Window, weights: Array) -> Window:
    """The window with each entry multiplied by its weight."""
    latest = window.latest
    static = None if latest.static is None else latest.static * weights
    nulls = orthonormal(latest.nulls / weights) if len(latest.nulls) else latest.nulls
    return window._replace(samples=window.samples * weights, latest=latest._replace(static=static, nulls=nulls))


def unweighting(weights: Array) -> Array:
    """(entries,) what undoes the weights, for locating, which needs the antennas' true gains.

    An antenna that is noisier than most is left turned down to their level.
    """
    lower_median = np.sort(weights)[(len(weights) - 1) // 2]
    return 1 / np.maximum(weights, lower_median)
