"""The nulls: the directions that suppression of the static response takes out of every channel.

Suppression fits a complex gain g and a small delay tau to each symbol, against the static response S. To first order,

    g S exp(-j 2 pi k tau) = g S - 2 pi g tau (j k S),

where k is a pilot's offset. So the fit absorbs whatever lies along S and j k S, and a tag's part along them is lost
too. A direction is a vector over the entries, and an entry is one antenna at one pilot.
"""

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.scene import Scene
from runtime.scene.response import centred_pilots

#: Directions of unit energy span a dimension only if they have more than this much energy along it.
_LEAST_SPAN = 1e-6
#: The floor of a response's largest magnitude, near the least that float32 can divide by.
_TINY_MAGNITUDE = 1e-37
#: The floor of an energy at any scale: the square of that magnitude.
_TINY_ENERGY = 1e-74
#: The floor of a divisor that may be zero, once a response has been scaled to about 1.
_TINY = 1e-30


def fitted_away(scene: Scene, static: Array) -> Array:
    """The nulls of static responses (..., antennas, pilots), as orthonormal rows (..., 2, entries).

    The first is the gain's, which is the response itself. The second is the delay's, which is its derivative by delay.
    """
    largest = np.abs(static).max(axis=(-2, -1), keepdims=True)
    static = static / np.maximum(largest, _TINY_MAGNITUDE)  # so that its squares stay within float32's range
    pilots = centred_pilots(scene).astype(np.float32)
    power = np.sum(np.abs(static) ** 2, axis=-2, keepdims=True)  # (..., 1, pilots)
    # Counting the pilots from the centroid of that power makes the two directions orthogonal.
    centroid = (power @ pilots)[..., None] / np.maximum(power.sum(axis=-1, keepdims=True), _TINY)
    by_delay = 1j * static * (pilots - centroid)
    directions = np.stack([static, by_delay], axis=-3).reshape(*static.shape[:-2], 2, -1)
    return directions / np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), _TINY)


def orthonormal(directions: Array) -> Array:
    """An orthonormal basis (rank, entries) for the span of `directions` (count, entries), whatever their scales.

    It comes from the eigenvectors of their Gram matrix, with the direction that they share most first.
    """
    directions = directions.astype(complex)
    directions *= np.maximum(row_energies(directions), _TINY_ENERGY)[:, None] ** -0.5
    energies, mixes = np.linalg.eigh(directions @ directions.conj().T)
    kept = np.flatnonzero(energies > _LEAST_SPAN)[::-1]
    weights = (mixes[:, kept] / np.sqrt(energies[kept])).conj().T
    return (weights @ directions).astype(np.complex64)


def with_own_gains(nulls: Array, static: Array, own: Array) -> Array:
    """Extend `nulls` (count, entries), for the antennas to which suppression fitted a gain of their own.

    `own` (antennas,) marks them. Each one's null is `static` (antennas, pilots) on that antenna, and zero elsewhere.
    """
    one_antenna = np.eye(len(own))[own, :, None]  # (marked antennas, antennas, 1)
    directions = (one_antenna * static).reshape(-1, static.size)
    directions /= np.sqrt(np.maximum(row_energies(directions), _TINY_ENERGY))[:, None]
    directions -= directions @ nulls.conj().T @ nulls
    is_new = row_energies(directions) > _LEAST_SPAN
    return np.vstack([nulls, orthonormal(directions[is_new])], dtype=np.complex64)
