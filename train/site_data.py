"""Training examples from a survey: its channels, at a new SNR and in fresh noise each time."""

import math

import numpy as np
from scipy.spatial import KDTree

from runtime.common.arrays import Array
from runtime.estimators.paths import without
from runtime.estimators.separate.nulls import fitted_away
from runtime.models.architecture import Site
from runtime.models.fingerprint import Fingerprints
from runtime.scene import Scene

#: (share, lowest, highest) bands of a tag's energy over a frame, in units of the noise. 330 is the paper's -20 dB.
_ENERGY_BANDS = ((0.1, 60.0, 200.0), (0.5, 200.0, 800.0), (0.4, 800.0, 5e4))


def unit_energy(channels: Array) -> Array:
    channels = channels / np.abs(channels).max(axis=(1, 2), keepdims=True)
    return (channels / np.linalg.norm(channels, axis=(1, 2), keepdims=True)).astype(np.complex64)


def in_noise(channels: Array, energy: Array | float, rng: np.random.Generator) -> Array:
    """Channels of unit energy as a frame would show them: at this energy, in unit noise."""
    noise = rng.standard_normal((*channels.shape, 2), np.float32).view(np.complex64)[..., 0]
    return channels * np.sqrt(np.reshape(energy, (-1, 1, 1)), dtype=np.float32) + noise * np.float32(math.sqrt(0.5))


def random_energies(rng: np.random.Generator, count: int) -> Array:
    share, low, high = np.array(_ENERGY_BANDS).T
    band = rng.choice(len(share), count, p=share)
    return np.exp(rng.uniform(np.log(low[band]), np.log(high[band])))


class Examples:
    def __init__(self, scene: Scene, position: Array, channel: Array, environment: Array | None) -> None:
        self._position, self._channel, self._prints = (
            position.astype(np.float32),
            unit_energy(channel),
            Fingerprints(scene),
        )
        self._nulls = None if environment is None else fitted_away(scene, environment).astype(np.complex64)

    def batch(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Features (count, size), and positions (count, 2)."""
        rows = rng.integers(len(self._position), size=count)
        channels = self._channel[rows]
        if self._nulls is not None:  # a quarter lose what suppression takes, so that the network works either way
            part = channels[: count // 4]
            part[:] = without(part.reshape(len(part), channels[0].size), self._nulls).reshape(part.shape)
        noisy = in_noise(channels, random_energies(rng, count), rng)
        return self._prints.features(self._prints.spectra(noisy)), self._position[rows]

    def mean_spectra(self, scene: Scene, site: Site) -> Array:
        """For each cell, the fourth root of the mean spectrum of the positions about it, as bytes."""
        about = max(8, round(1.5 * len(self._position) / math.prod(site.cells)))
        nearest = KDTree(self._position).query(site.centres(scene), min(about, len(self._position)))[1]
        roots = np.array([self._prints.spectra(self._channel[rows]).mean(axis=0) for rows in nearest]) ** 0.25
        return np.round(255 * roots / roots.max(axis=1, keepdims=True)).astype(np.uint8)
