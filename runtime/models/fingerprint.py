"""What a site's network sees of a tag's channel, and how its outputs are read. Training and deployment both use this.

The phases between a room's paths change within a wavelength, but their angles, delays and strengths change over
metres. So the network sees only the power of the angle-delay spectrum.
"""

import math
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.scene import Scene
from runtime.scene.response import Waves, phasor

#: The spectrum keeps no more than about this many delays and angles, whatever the scene's size.
_MOST_DELAYS, _MOST_ANGLES = 32, 128
#: A cell of the spectrum may be this much stronger than the survey's mean there, and still be explained by it.
_FADING = 4.0


@dataclass(frozen=True)
class Site:
    """The settings of a site's network, and what was measured on positions held out from its training."""

    #: The widths of the hidden layers.
    widths: tuple[int, ...]
    #: The region is cut into this many cells along x and y. The network scores each, and places the tag within it.
    cells: tuple[int, int]
    #: The network's own 95% radius is multiplied by this, and the result holds 95% of the held-out tags.
    radius_scale: float = 1.0
    #: The share of a held-out tag's energy that the survey explains: its median, and what 1 in 200 fall below.
    usual_fit: float = 1.0
    poor_fit: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        object.__setattr__(self, "cells", tuple(self.cells))
        whole = all(type(size) is int and size > 0 for size in (*self.widths, *self.cells)) and len(self.cells) == 2
        if not (whole and self.widths and 0 < self.radius_scale < 1e3 and 0 <= self.poor_fit <= self.usual_fit <= 1):
            raise ValueError(f"{self} is not a site's network")

    def cell_size(self, scene: Scene) -> Array:
        return np.ptp(scene.corners, axis=0) / self.cells

    def centres(self, scene: Scene) -> Array:
        """Of the cells, in metres: (cells, 2)."""
        return scene.corners[0] + (np.indices(self.cells).reshape(2, -1).T + 0.5) * self.cell_size(scene)


def _antenna_filters(scene: Scene) -> Array:
    """(angles, antennas), for directions that are about half a resolution cell apart."""
    if scene.antenna_positions is None:
        angles = min(2 * scene.antennas, _MOST_ANGLES)
        return phasor(-2 * math.pi * np.outer(np.arange(angles) / angles, np.arange(scene.antennas)))
    waves = Waves(scene)
    counts = np.clip(4 / waves.cells[waves.cosines], 3, None)
    counts *= min(_MOST_ANGLES / counts.prod(), 1) ** (1 / waves.rank)
    sides = [np.linspace(-1, 1, max(round(count), 2)) for count in counts]
    cosines = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, waves.rank)
    return phasor(-waves.wavenumbers.mean() * cosines @ waves.places.T)


class Fingerprints:
    def __init__(self, scene: Scene) -> None:
        span = scene.pilot_span
        longest = scene.normalised_delay(scene.corners).max()
        first = scene.baseline_m / scene.unambiguous_path_m - 2 / span
        reach = min(1.0, 3 * longest + 4 / span)  # reflections come later than any direct path
        delays = first + np.linspace(0, reach, min(math.ceil(2 * span * reach), _MOST_DELAYS * 2), endpoint=False)
        self._by_antenna = _antenna_filters(scene)
        self._by_pilot = (scene.pilot_response(delays).conj().T / math.sqrt(scene.antennas * scene.pilots)).astype("c8")
        self._entries = scene.antennas * scene.pilots
        #: Of a spectrum, and of the network's input.
        self.cells = len(self._by_antenna) * len(delays)
        self.size = self.cells + 1

    def spectra(self, channels: Array) -> Array:
        """The angle-delay power (count, cells) of channels (count, antennas, pilots). Noise keeps its power."""
        count, antennas, pilots = channels.shape
        by_delay = (channels.astype(np.complex64, copy=False).reshape(-1, pilots) @ self._by_pilot).reshape(
            count, antennas, -1
        )
        spectra = self._by_antenna @ by_delay
        return (spectra.real**2 + spectra.imag**2).reshape(count, -1)

    def energies(self, spectra: Array) -> Array:
        """The tag's energy in spectra whose noise is 1, from the cells that stand above it: (count,)."""
        return np.maximum(
            np.maximum(spectra - 3, 0).sum(axis=1) * self._entries / self.cells - 0.05 * self._entries, 10
        )

    def features(self, spectra: Array) -> Array:
        """The network's input (count, size): amplitudes less the noise, over the tag's own, and then its SNR."""
        energy = self.energies(spectra)[:, None]
        amplitudes = np.sqrt(np.maximum(spectra - 1.5, 0) / energy + 4e-4) - 0.02
        return np.hstack([8 * amplitudes, (np.log(np.minimum(energy, 3e4)) - 7) / 2]).astype(np.float32)

    def explained(self, spectra: Array, expected: Array) -> Array:
        """The share of each tag's energy that lies where the survey had energy. `expected` (count, cells) sums to 1."""
        power = np.maximum(spectra - 5, 0)
        total = np.maximum(power.sum(axis=1, keepdims=True), 1e-9)
        return np.minimum(power / total, _FADING * expected).sum(axis=1)


def expected_spectra(site: Site, scene: Scene, table: Array, position: Array) -> Array:
    """The survey's mean spectrum at positions (count, 2), from its `table` of fourth roots (cells, spectrum cells)."""
    cell = np.clip((position - scene.corners[0]) // site.cell_size(scene), 0, np.subtract(site.cells, 1)).astype(int)
    power = table[cell[:, 0] * site.cells[1] + cell[:, 1]].astype(np.float32) ** 4
    return power / np.maximum(power.sum(axis=1, keepdims=True), 1e-9)


def own_radius(position: Array, weights: Array, places: Array, deviation: Array) -> Array:
    """The radius about each position (count, 2) that holds 95% of the network's posterior.

    That posterior has a Gaussian for each cell, with `weights` (count, cells), `places` (count, cells, 2) and a
    `deviation` (count, cells) along each axis.
    """
    rings = np.sqrt(-2 * np.log((np.arange(20) + 0.5) / 20))  # of equal mass, for a Gaussian in the plane
    best = np.argsort(-weights, axis=1)[:, :48]
    weights, deviation = (np.take_along_axis(each, best, axis=1) for each in (weights, deviation))
    apart = np.linalg.norm(np.take_along_axis(places, best[..., None], axis=1) - position[:, None], axis=-1)
    distance = np.hypot(apart[..., None], deviation[..., None] * rings).reshape(len(position), -1)
    order = distance.argsort(axis=1)
    held = np.take_along_axis(weights.repeat(len(rings), axis=1) / len(rings), order, axis=1).cumsum(axis=1)
    reached = np.minimum((held < 0.95).sum(axis=1), order.shape[1] - 1)
    return np.take_along_axis(distance, order, axis=1)[np.arange(len(position)), reached]
