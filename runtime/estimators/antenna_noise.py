"""How noisy each antenna is over a run of channel estimates, and the weights that even that out.

Noise is measured by the change from one estimate to the next, which neither the static response nor its drift adds to.
"""

import numpy as np

from runtime.common.arrays import Array, row_energies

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
    quietest = powers[powers > _DEAD * powers.max()].min()
    return np.sqrt(quietest / np.where(powers > _UNEVEN * quietest, powers, quietest))
