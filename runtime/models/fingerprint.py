"""What a site's network sees of a tag's channel, and how its outputs are read. Training and deployment both use this.

The phases between a room's paths change within a wavelength, but their angles, delays and strengths change over
metres. So the network sees only the power of the angle-delay spectrum.
"""

import math
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.models.architecture import Site
from runtime.scene import Scene
from runtime.scene.response import Waves, phasor

#: The spectrum keeps no more than about this many delays and angles, whatever the scene's size.
_MOST_DELAYS, _MOST_ANGLES = 32, 128
#: A cell of the spectrum may be this much stronger than the survey's mean there, and still be explained by it.
FADING = 4.0
#: The radius is taken over this many cells, each as rings of equal mass, whose radii are in its standard deviations.
HEAVIEST_CELLS, RINGS = 48, np.sqrt(-2 * np.log((np.arange(20, dtype=np.float32) + 0.5) / 20))


@dataclass(frozen=True)
class Levels:
    """In units of the noise in one cell of a spectrum. Trained models depend on them, so they never change."""

    #: A cell counts above these: for the tag's energy, for the network's input, and for the fit.
    energy_floor: float = 3.0
    feature_floor: float = 1.5
    fit_floor: float = 5.0
    #: What noise alone has above `energy_floor`, on average.
    noise_above_floor: float = 0.05
    least_energy: float = 10.0
    most_energy: float = 3e4
    usual_log_energy: float = 7.0
    #: Amplitudes, over the tag's own, are linear in power below the knee. The gain brings them to about one.
    knee: float = 0.02
    feature_gain: float = 8.0


LEVELS = Levels()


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
        self.by_antenna = _antenna_filters(scene)
        self.by_pilot = (scene.pilot_response(delays).conj().T / math.sqrt(scene.antennas * scene.pilots)).astype("c8")
        self._entries = scene.antennas * scene.pilots
        #: Of a spectrum, and of the network's input.
        self.cells = len(self.by_antenna) * len(delays)
        self.size = self.cells + 1

    def spectra(self, channels: Array) -> Array:
        """The angle-delay power (count, cells) of channels (count, antennas, pilots). Noise keeps its power."""
        count, antennas, pilots = channels.shape
        by_delay = (channels.astype(np.complex64, copy=False).reshape(-1, pilots) @ self.by_pilot).reshape(
            count, antennas, -1
        )
        spectra = self.by_antenna @ by_delay
        return (spectra.real**2 + spectra.imag**2).reshape(count, -1)

    def energies(self, spectra: Array) -> Array:
        """The tag's energy in spectra whose noise is 1, from the cells that stand above it: (count,)."""
        above = np.maximum(spectra - LEVELS.energy_floor, 0).sum(axis=1) / self.cells
        return np.maximum((above - LEVELS.noise_above_floor) * self._entries, LEVELS.least_energy)

    def features(self, spectra: Array) -> Array:
        """The network's input (count, size): amplitudes less the noise, over the tag's own, and then its SNR."""
        energy = self.energies(spectra)[:, None]
        amplitudes = np.sqrt(np.maximum(spectra - LEVELS.feature_floor, 0) / energy + LEVELS.knee**2) - LEVELS.knee
        strength = (np.log(np.minimum(energy, LEVELS.most_energy)) - LEVELS.usual_log_energy) / 2
        return np.hstack([LEVELS.feature_gain * amplitudes, strength]).astype(np.float32)

    def explained(self, spectra: Array, expected: Array) -> Array:
        """The share of each tag's energy that lies where the survey had energy. `expected` (count, cells) sums to 1."""
        power = np.maximum(spectra - LEVELS.fit_floor, 0)
        total = np.maximum(power.sum(axis=1, keepdims=True), 1e-9)
        return np.minimum(power / total, FADING * expected).sum(axis=1)


class ExpectedSpectra:
    """The survey's mean spectrum over the floor, from its `table` of fourth roots (cells, spectrum cells)."""

    def __init__(self, site: Site, scene: Scene, table: Array) -> None:
        self._table, self._corner, self._cell_size = table, scene.corners[0], site.cell_size(scene)
        self._last, self._strides = np.subtract(site.cells, 1), np.array([site.cells[1], 1])

    def __call__(self, position: Array) -> Array:
        """At positions (count, 2). Each sums to 1."""
        cell = np.minimum(np.maximum((position - self._corner) // self._cell_size, 0), self._last)
        power = np.square(np.square(self._table[cell.astype(int) @ self._strides], dtype=np.float32))
        return power / np.maximum(power.sum(axis=1, keepdims=True), 1e-9)


def own_radius(position: Array, weights: Array, places: Array, deviation: Array) -> Array:
    """The radius about each position (count, 2) that holds 95% of the network's posterior.

    That posterior has a Gaussian for each cell, with `weights` (count, cells), `places` (count, cells, 2) and a
    `deviation` (count, cells) along each axis.
    """
    rows = np.arange(len(position))[:, None]
    best = rows, (-weights).argsort(axis=1)[:, :HEAVIEST_CELLS]
    apart = np.square(places[best] - position[:, None]).sum(axis=2, keepdims=True)
    squares = (apart + np.square(deviation[best][..., None] * RINGS)).reshape(len(position), -1)
    order = squares.argsort(axis=1)
    held = weights[best][rows, order // len(RINGS)].cumsum(axis=1)
    reached = (held[:, :-1] < 0.95 * len(RINGS)).sum(axis=1, keepdims=True)
    return np.sqrt(squares[rows, order[rows, reached]][:, 0])
