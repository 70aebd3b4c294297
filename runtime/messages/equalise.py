"""Bring every antenna's noise to one level, so that a noisy antenna cannot drown what the others receive.

The later stages take the noise to be white over the antennas, or null only a few directions of it. With this weighting
their matched filters are maximum-ratio combiners.
"""

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.separate.nulls import orthonormal
from runtime.messages.window import Window

#: The noise is measured on about this many values of each antenna.
_MEASURED_VALUES = 1024
#: With fewer pairs of samples than this it is not measured.
_FEWEST_PAIRS = 32
#: An antenna is turned down only if it has over this many times the quietest one's noise.
_UNEVEN = 2.5
#: An antenna with less than this share of the noisiest one's noise is not connected, and sets no level.
_DEAD = 1e-12


def changes_of(samples: Array, received: Array) -> Array | None:
    """(pairs, rows) the energy of the change between some neighbouring samples (count, rows, size).

    It is None if too few were received.
    """
    pairs = np.flatnonzero(received[1:] & received[:-1])
    if len(pairs) < _FEWEST_PAIRS:
        return None
    wanted = max(_MEASURED_VALUES // samples.shape[2], _FEWEST_PAIRS)
    pairs = pairs[:: max(len(pairs) // wanted, 1)]
    return row_energies(samples[pairs + 1] - samples[pairs])


def noise_powers(samples: Array, received: Array) -> Array | None:
    """(rows,) the noise's power to within a factor: the lower quartile of the changes, which a tag hardly touches."""
    changes = changes_of(samples, received)
    return None if changes is None else np.partition(changes, len(changes) // 4, axis=0)[len(changes) // 4]


def weights_for(powers: Array) -> Array:
    """(antennas,) what to multiply each antenna by, given the power of its noise. None of them is over 1."""
    if not powers.any():
        return np.ones_like(powers)
    allowed = _UNEVEN * powers[powers > _DEAD * powers.max()].min()
    return np.sqrt(allowed / np.maximum(powers, allowed))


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
