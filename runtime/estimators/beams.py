"""Matched filters on a grid of paths, for plane and spherical waves alike: where a search starts."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.scene import SPEED_OF_LIGHT, Scene
from runtime.scene.lattice import Lattice
from runtime.scene.response import Waves, centred_pilots, phasor

_MOST_CURVATURES = 24


def _wavefronts(scene: Scene, sines: Array) -> Array:
    """(sine, curvature) rows. Neighbouring curvatures differ by a quarter turn at the ends of the array."""
    if scene.carrier_hz is None:
        return np.column_stack([sines, np.zeros_like(sines)])
    wavelength = SPEED_OF_LIGHT / scene.carrier_hz
    half_m = (scene.antennas - 1) * scene.spacing_wavelengths * wavelength / 2
    sharpest, step = 1 / max(scene.keep_out_m, half_m / 2), wavelength / (2 * half_m**2)
    counts = np.minimum(np.ceil(sharpest * np.maximum(1 - sines**2, 0.1) / step), _MOST_CURVATURES).astype(int)
    return np.array([(s, q) for s, n in zip(sines, counts, strict=True) for q in np.arange(n) * sharpest / n])


class Beams:
    """A beam is a wavefront across the antennas (a row) and a delay across the pilots (a column)."""

    def __init__(self, scene: Scene) -> None:
        self.waves, window = Waves(scene), Lattice(scene, window=True)
        rows, columns = window.full_shape
        rows = math.ceil(rows * max(1, 2 * scene.spacing_wavelengths))
        self._fronts, self._delays = _wavefronts(scene, np.linspace(-1, 1, rows + 1)), np.arange(columns) / columns
        self._by_antenna = self._antenna_filters(self._fronts)
        self._by_pilot = phasor(2 * math.pi * np.outer(centred_pilots(scene), self._delays)) / math.sqrt(scene.pilots)

        # The beams that a tag in the region could fill: the best for each of many points, and the lattice's own.
        near = window.halo(diagonal=True)
        ranges = np.maximum(scene.link_lengths(window.position[near])[1], scene.keep_out_m)
        paths = np.column_stack([window.spatial_sine[near], window.delay[near], 1 / ranges])
        if self.waves.spherical:
            probe = scene.probe_points()
            probe = np.vstack([scene.receiver + (probe - scene.receiver) * scale for scale in (1, 0.7, 0.4, 0.2)])
            paths = np.vstack([paths, self.waves.direct_paths(probe[scene.admits(probe)])])
        likeness = np.abs(self._antenna_filters(paths[:, ::2]).conj() @ self._by_antenna.T)
        row = (likeness * (np.abs(paths[:, :1] - self._fronts[:, 0]) <= 1)).argmax(axis=1)  # not its grating lobe
        column, row = np.unique([np.round(paths[:, 1] * columns).astype(int) % columns, row], axis=1)
        #: (beams, 3): the paths that `in_region` matches.
        self.region_paths = self._paths(row, column)
        self._columns = np.unique(column)
        self._groups = [self._by_antenna[row[column == each]] for each in self._columns]

    def _antenna_filters(self, fronts: Array) -> Array:
        paths = np.column_stack([fronts[:, 0], np.zeros(len(fronts)), fronts[:, 1]])
        phases = self.waves.phases(paths).mean(axis=-1)
        return phasor(-phases) / math.sqrt(phases.shape[1])

    def _paths(self, row: Array, column: Array) -> Array:
        return np.stack([self._fronts[row, 0], self._delays[column], self._fronts[row, 1]], axis=-1)

    def in_region(self, symbols: Array) -> Array:
        """Match (count, entries) to each of `region_paths`: (beams, count)."""
        by_delay = self._by_pilot[:, self._columns].T @ symbols.reshape(-1, len(self._by_pilot)).T
        by_delay = by_delay.reshape(len(self._columns), len(symbols), -1)
        return np.concatenate([group @ column.T for group, column in zip(self._groups, by_delay, strict=True)])

    def anywhere(self, symbols: Array, count: int) -> tuple[Array, Array]:
        """The `count` plane waves that take most energy from (symbols, entries): their paths, and their outputs."""
        rows = np.flatnonzero(self._fronts[:, 1] == 0)
        by_delay = symbols.reshape(-1, len(self._by_pilot)) @ self._by_pilot
        by_delay = by_delay.reshape(len(symbols), self._by_antenna.shape[1], -1).transpose(1, 2, 0)
        outputs = (self._by_antenna[rows] @ by_delay.reshape(len(by_delay), -1)).reshape(-1, len(symbols))
        parts = outputs.view(np.float32)
        best = np.einsum("ij,ij->i", parts, parts).argpartition(-min(count, len(parts)))[-count:]
        row, column = np.divmod(best, len(self._delays))
        return self._paths(rows[row], column), outputs[best]

    def strongest(self, channel: Array) -> tuple[Array, float]:
        """The beam, in or out of the region, that takes most energy from a channel (entries,), and that energy."""
        power = np.abs(self._by_antenna @ (channel.reshape(-1, len(self._by_pilot)) @ self._by_pilot))
        row, column = np.unravel_index(power.argmax(), power.shape)
        return self._paths(np.array(row), np.array(column)), float(power[row, column]) ** 2
