"""The directions that suppression takes out of a channel. A tag's part along them has gone too."""

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.scene import Scene
from runtime.scene.response import centred_pilots

#: Directions of unit energy span a dimension only if they have this much energy along it.
_LEAST_SPAN = 1e-6


def fitted_away(scene: Scene, static: Array) -> Array:
    """What suppression takes out, for static responses (..., antennas, pilots): orthonormal (..., 2, entries).

    It fits a gain and a delay to each symbol, so these are the response itself, and its slope over the pilots.
    """
    static = static / np.maximum(np.abs(static).max(axis=(-2, -1), keepdims=True), 1e-37)
    power, pilots = np.sum(np.abs(static) ** 2, axis=-2, keepdims=True), centred_pilots(scene).astype(np.float32)
    middle = (power @ pilots)[..., None] / np.maximum(power.sum(axis=-1, keepdims=True), 1e-30)
    directions = np.stack([static, 1j * static * (pilots - middle)], axis=-3).reshape(*static.shape[:-2], 2, -1)
    return directions / np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-30)


def orthonormal(directions: Array) -> Array:
    """A basis for the span of (count, entries)."""
    directions = directions.astype(complex)
    directions *= np.maximum(row_energies(directions), 1e-74)[:, None] ** -0.5
    energies, mixes = np.linalg.eigh(directions @ directions.conj().T)
    kept = np.flatnonzero(energies > _LEAST_SPAN)[::-1]
    return ((mixes[:, kept] / np.sqrt(energies[kept])).conj().T @ directions).astype(np.complex64)


def with_own_gains(nulls: Array, static: Array, own: Array) -> Array:
    """`nulls`, and after them what a gain for each of the `own` antennas takes out of `static` (antennas, pilots)."""
    directions = (np.eye(len(own))[own, :, None] * static).reshape(-1, static.size)
    directions /= np.sqrt(np.maximum(row_energies(directions), 1e-74))[:, None]
    directions -= directions @ nulls.conj().T @ nulls
    return np.vstack([nulls, orthonormal(directions[row_energies(directions) > _LEAST_SPAN])], dtype=np.complex64)
