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

#: A spectrum has at most this many delays, whatever the scene's size.
_MOST_DELAYS = 64
#: A spectrum has at most about this many angles.
_MOST_ANGLES = 128
#: A cell of the spectrum may be this many times as strong as the survey's mean there, and still be explained by it.
FADING = 4.0
#: The 95% radius is taken over this many cells of the floor: those that the network finds likeliest.
HEAVIEST_CELLS = 48
#: Each cell's Gaussian is replaced by this many rings of equal mass.
_RING_COUNT = 20
#: The rings' radii, in standard deviations. They are quantiles of the Rayleigh distribution.
RINGS = np.sqrt(-2 * np.log((np.arange(_RING_COUNT, dtype=np.float32) + 0.5) / _RING_COUNT))
#: The share of the posterior that the radius holds.
_COVERAGE = 0.95
#: The least total power that a spectrum is divided by.
_LEAST_TOTAL = 1e-9


@dataclass(frozen=True)
class Levels:
    """The constants that turn a spectrum into a fingerprint. Trained models depend on them, so they never change.

    Powers and energies are in units of the noise in one cell of a spectrum.
    """

    #: Only a cell's power above this counts towards the tag's energy.
    energy_floor: float = 3.0
    #: Only a cell's power above this counts towards the network's input.
    feature_floor: float = 1.5
    #: Only a cell's power above this counts towards the fit to the survey.
    fit_floor: float = 5.0
    #: The mean power that noise alone has above `energy_floor`.
    noise_above_floor: float = 0.05
    #: A tag's energy is taken to be at least this.
    least_energy: float = 10.0
    #: The energy that the network is told is capped at this.
    most_energy: float = 3e4
    #: Taken from the logarithm of that energy, to centre it on about 0.
    usual_log_energy: float = 7.0
    #: A cell's feature is its amplitude over the tag's. Below this ratio it is linear in power instead.
    knee: float = 0.02
    #: Multiplies those features, to bring them to about 1.
    feature_gain: float = 8.0


LEVELS = Levels()


def _antenna_filters(scene: Scene) -> Array:
    """A bank of beamformers (angles, antennas), for directions that are about half a resolution cell apart."""
    if scene.antenna_positions is None:
        angles = min(2 * scene.antennas, _MOST_ANGLES)
        return phasor(-2 * math.pi * np.outer(np.arange(angles) / angles, np.arange(scene.antennas)))
    waves = Waves(scene)
    # A cosine runs over a range of 2, so two directions to a resolution cell make 4 / cell along each axis.
    counts = np.clip(4 / waves.cells[waves.cosines], 3, None)
    share_kept = min(_MOST_ANGLES / counts.prod(), 1)
    counts *= share_kept ** (1 / waves.rank)
    sides = [np.linspace(-1, 1, max(round(count), 2)) for count in counts]
    cosines = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, waves.rank)
    return phasor(-waves.wavenumbers.mean() * cosines @ waves.places.T)


def _delays(scene: Scene) -> Array:
    """The normalised delays of a spectrum. They start two resolution cells before the source's direct path.

    They are half a resolution cell apart, or wider if that would make more than `_MOST_DELAYS`.
    """
    span = scene.pilot_span
    first = scene.baseline_m / scene.unambiguous_path_m - 2 / span
    longest = scene.normalised_delay(scene.corners).max()
    reach = min(1.0, 3 * longest + 4 / span)  # reflections come later than any tag's direct path
    count = min(math.ceil(2 * span * reach), _MOST_DELAYS)
    return first + np.linspace(0, reach, count, endpoint=False)


class Fingerprints:
    """Turns a tag's channel into its angle-delay power spectrum (a Bartlett spectrum), and that into a network's input.

    For a channel H (antennas, pilots), the spectrum is |by_antenna H by_pilot|^2. A cell is one angle at one delay.
    """

    def __init__(self, scene: Scene) -> None:
        delays = _delays(scene)
        self._entries = scene.antennas * scene.pilots
        #: (angles, antennas) the matched filter for each angle.
        self.by_antenna = _antenna_filters(scene)
        #: (pilots, delays) the matched filter for each delay, scaled so that the two together have unit norm.
        self.by_pilot = (scene.pilot_response(delays).conj().T / math.sqrt(self._entries)).astype(np.complex64)
        #: The number of cells in a spectrum.
        self.cells = len(self.by_antenna) * len(delays)
        #: The length of the network's input: a feature for each cell, and one for the tag's energy.
        self.size = self.cells + 1

    def spectra(self, channels: Array) -> Array:
        """The angle-delay power (count, cells) of channels (count, antennas, pilots). Noise keeps its power."""
        count, antennas, pilots = channels.shape
        rows = channels.astype(np.complex64, copy=False).reshape(-1, pilots)
        by_delay = (rows @ self.by_pilot).reshape(count, antennas, -1)
        spectra = self.by_antenna @ by_delay
        return (spectra.real**2 + spectra.imag**2).reshape(count, -1)

    def energies(self, spectra: Array) -> Array:
        """The tag's energy in spectra whose noise is 1, from the cells that stand above it: (count,)."""
        above = np.maximum(spectra - LEVELS.energy_floor, 0).sum(axis=1) / self.cells
        return np.maximum((above - LEVELS.noise_above_floor) * self._entries, LEVELS.least_energy)

    def features(self, spectra: Array) -> Array:
        """The network's input (count, size): each cell's amplitude over the tag's, and then the tag's log energy."""
        energy = self.energies(spectra)[:, None]
        shares = np.maximum(spectra - LEVELS.feature_floor, 0) / energy
        amplitudes = np.sqrt(shares + LEVELS.knee**2) - LEVELS.knee
        strength = (np.log(np.minimum(energy, LEVELS.most_energy)) - LEVELS.usual_log_energy) / 2
        return np.hstack([LEVELS.feature_gain * amplitudes, strength]).astype(np.float32)

    def explained(self, spectra: Array, expected: Array) -> Array:
        """The share of each tag's energy that lies where the survey had energy. `expected` (count, cells) sums to 1."""
        power = np.maximum(spectra - LEVELS.fit_floor, 0)
        total = np.maximum(power.sum(axis=1, keepdims=True), _LEAST_TOTAL)
        return np.minimum(power / total, FADING * expected).sum(axis=1)


class ExpectedSpectra:
    """Looks up the spectrum that a survey leads one to expect at a position.

    `table` (cells of the floor, cells of a spectrum) holds the fourth root of the survey's mean spectrum about each
    cell of the floor.
    """

    def __init__(self, site: Site, scene: Scene, table: Array) -> None:
        self._table = table
        self._corner = scene.corners[0]
        self._cell_size = site.cell_size(scene)
        self._last_cell = np.subtract(site.cells, 1)
        #: A cell's (x, y) indices times these give its row of the table.
        self._strides = np.array([site.cells[1], 1])

    def __call__(self, position: Array) -> Array:
        """The spectra (count, cells) at positions (count, 2). Each sums to 1. Off the floor, the nearest cell's."""
        cell = (position - self._corner) // self._cell_size
        cell = np.minimum(np.maximum(cell, 0), self._last_cell)
        roots = self._table[cell.astype(int) @ self._strides]
        power = np.square(np.square(roots, dtype=np.float32))
        return power / np.maximum(power.sum(axis=1, keepdims=True), _LEAST_TOTAL)


def own_radius(position: Array, weights: Array, places: Array, deviation: Array) -> Array:
    """The radius (count,), in metres, about each position (count, 2) that holds 95% of the network's posterior.

    That posterior has a Gaussian for each cell, with `weights` (count, cells), `places` (count, cells, 2) and a
    `deviation` (count, cells) along each axis. Each Gaussian is replaced by rings of equal mass, each taken to lie at
    its RMS distance from the position. The radius is the weighted 95th percentile of those distances.
    """
    rows = np.arange(len(position))[:, None]
    heaviest = (-weights).argsort(axis=1)[:, :HEAVIEST_CELLS]
    squared_offsets = np.square(places[rows, heaviest] - position[:, None]).sum(axis=2, keepdims=True)
    squared_radii = np.square(deviation[rows, heaviest][..., None] * RINGS)
    squared_distances = (squared_offsets + squared_radii).reshape(len(position), -1)

    nearest_first = squared_distances.argsort(axis=1)
    # Each ring is given the whole weight of its cell, so the weights sum to the number of rings in a cell.
    ring_weights = weights[rows, heaviest][rows, nearest_first // _RING_COUNT]
    held = ring_weights.cumsum(axis=1)
    rings_inside = (held[:, :-1] < _COVERAGE * _RING_COUNT).sum(axis=1, keepdims=True)
    edge_ring = nearest_first[rows, rings_inside]
    return np.sqrt(squared_distances[rows, edge_ring][:, 0])
