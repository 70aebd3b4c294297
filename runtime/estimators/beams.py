"""Matched filters on a grid of paths, twice oversampled, for any array: where every search starts."""

import math
from itertools import product

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene import Scene
from runtime.scene.lattice import OVERSAMPLING, Lattice
from runtime.scene.response import Waves, phasor

_MOST_CURVATURES, _MOST_DIRECTIONS, _MOST_LOBES = 24, 20_000, 32
#: The region is sampled by this many points each way, to find its beams and their shares of its area.
_PROBES_ACROSS = 96
#: The prior of a beam, over the mean of the region's: at least the first in the region, and the second outside it.
_LEAST_PRIOR, _OUTSIDE_PRIOR = 0.1, 0.01
#: A side lobe with less than this share of the main lobe's power is never mistaken for it.
_LEAST_LOBE = 0.35


def _grid(steps: Array, reach: float) -> Array:
    """Whole numbers of `steps` along each axis, up to `reach` each way: (count along each axis..., axes)."""
    sides = [np.arange(-count, count + 1) for count in np.round(reach / steps).astype(int)]
    if math.prod(map(len, sides)) > _MOST_DIRECTIONS * reach ** len(steps):
        raise InputError(
            "the antennas are spread over too many wavelengths to search their directions: check that "
            "antenna_positions is in metres and carrier_hz in Hz"
        )
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1) if sides else np.zeros((1, 0), int)


class Beams:
    """A beam is a wavefront across the antennas and a delay across the pilots. It is numbered front * delays + delay.

    A uniform line's beams include the sites of the paper's lattice, so that a network's posterior can seed a search.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.waves = scene, Waves(scene)
        self.window = Lattice(scene, window=True) if scene.has_lattice else None
        #: Between neighbouring beams, in delay and in each cosine.
        self.steps = self._steps()
        self.delays = np.arange(round(1 / self.steps[0])) * self.steps[0]
        self._lay_out_fronts()
        #: Matched filters of unit norm: (fronts, antennas) and (pilots, delays).
        self.by_antenna = phasor(-self.waves.phases(self.fronts).mean(axis=-1)) / math.sqrt(scene.antennas)
        self.by_pilot = phasor(-np.outer(self.waves.by_delay, self.delays)) / math.sqrt(scene.pilots)
        #: Their inverses, from the plane waves back to a channel: (antennas, planes) and (delays, pilots).
        self.to_antenna = np.linalg.pinv(self.by_antenna[: self.planes], 0.1)
        self.to_pilot = self.by_pilot.conj().T * np.float32(scene.pilots / len(self.delays))
        self._find_region()

    def _steps(self) -> Array:
        scene, cells = self.scene, self.waves.cells
        if self.window:
            finer = math.ceil(2 * scene.spacing_wavelengths)
            return np.array([self.window.delay_step, self.window.sine_step / finer])
        delays = OVERSAMPLING * scene.pilot_span if scene.pilots > 1 else 1
        return np.array([1 / delays, *cells[self.waves.cosines] / OVERSAMPLING])

    def _lay_out_fronts(self) -> None:
        """Plane waves from every direction, and then, for each, ever sharper spherical ones."""
        waves, steps = self.waves, self.steps[1:]
        index = _grid(steps, 1.0)
        index = index.reshape(math.prod(index.shape[:-1]), waves.rank)
        nearest, farthest = (np.sum(((np.abs(index) + side) * steps).clip(0) ** 2, axis=1) for side in (-0.5, 0.5))
        #: (planes, rank): each plane wave's place on the grid.
        self.directions = index[(nearest <= 1) & ((farthest >= 1) | (waves.rank < 3))]
        self.planes = len(self.directions)
        planes = np.zeros((self.planes, waves.unknowns))
        planes[:, waves.cosines] = self.directions * steps
        self._curvature_counts, self._sharpest = np.ones(self.planes, int), 1.0
        if waves.spherical:
            # Such a wave comes from a real direction. A beam beyond those could be the alias of one far from it.
            planes /= np.maximum(np.linalg.norm(planes, axis=1, keepdims=True), 1)
            # Neighbouring curvatures differ by a quarter turn at the edge of the array.
            self._sharpest = 1 / max(self.scene.keep_out_m, float(np.linalg.norm(waves.places, axis=1).max()) / 2)
            turns = self._sharpest * np.abs(waves.slopes(planes)[:, -1]).max(axis=(1, 2)) / (math.pi / 2)
            self._curvature_counts = np.clip(np.ceil(turns), 1, _MOST_CURVATURES).astype(int)
        counts = self._curvature_counts
        curved = np.repeat(planes, counts - 1, axis=0)
        curved[:, -1] = [self._sharpest * step / count for count in counts for step in range(1, count)]
        #: (fronts, unknowns): paths with no delay. The first `planes` of them are plane waves.
        self.fronts = np.vstack([planes, curved])

    def nearest(self, paths: Array) -> Array:
        """The beam for each of (count, unknowns)."""
        waves, counts = self.waves, self._curvature_counts
        wanted, which = np.unique(np.round(paths[:, waves.cosines] / self.steps[1:]), axis=0, return_inverse=True)
        plane = np.array([np.abs(self.directions - each).sum(axis=1).argmin() for each in wanted])[which.ravel()]
        step = np.round(paths[:, -1] * waves.spherical * counts[plane] / self._sharpest).clip(0, counts[plane] - 1)
        first_curved = self.planes + np.cumsum(counts - 1) - (counts - 1)
        front = np.where(step > 0, first_curved[plane] + step - 1, plane).astype(int)
        return front * len(self.delays) + np.round(paths[:, 0] / self.steps[0]).astype(int) % len(self.delays)

    def paths(self, beams: Array) -> Array:
        front, delay = np.divmod(beams, len(self.delays))
        paths = self.fronts[front].copy()
        paths[..., 0] = self.delays[delay]
        return paths

    def _lattice_beams(self, sites: Array) -> Array:
        assert self.window
        paths = np.zeros((len(sites), self.waves.unknowns))
        paths[:, 0], paths[:, 1] = self.window.delay[sites], self.window.spatial_sine[sites]
        return self.nearest(paths)

    def _find_region(self) -> None:
        scene, delays = self.scene, len(self.delays)
        probes = scene.probe_points(_PROBES_ACROSS)
        probes = probes[scene.admits(probes)]
        probed = self.nearest(self.waves.direct_paths(probes))
        # Near the array a small patch of floor spans many beams, and a range of heights spans more.
        close = np.vstack([scene.receiver + (probes[::7] - scene.receiver) * scale for scale in (1, 0.3, 0.1)])
        close = close[scene.admits(close)]
        points = np.vstack([np.insert(close, 2, height, axis=1) for height in set(scene.tag_heights)])
        sites = self._lattice_beams(self.window.valid) if self.window else probed
        region = np.unique(np.concatenate([probed, sites, self.nearest(self.waves.direct_paths(points))]))
        others = np.setdiff1d(np.arange(self.planes * delays), region)
        others = others[np.add(*np.divmod(others, delays)) % 2 == 0]  # every other one, as on a chessboard
        #: The beams that a frame is scanned on: the first `region` are the region's. Each part is in order of delay.
        self.scanned = np.concatenate([part[np.argsort(part % delays, kind="stable")] for part in (region, others)])
        self.region = len(region)
        self._rows = np.zeros(len(self.fronts) * delays, np.int32)
        self._rows[self.scanned] = np.arange(len(self.scanned))
        #: The probability that a tag is in each scanned beam.
        self.prior = np.bincount(self._rows[probed], minlength=len(self.scanned)) / len(probes)
        self.prior[: self.region] += _LEAST_PRIOR / self.region
        self.prior[self.region :] = _OUTSIDE_PRIOR / self.region
        #: Where Grid-LS may put a tag: rows of `scanned`, and their positions (count, 2).
        if self.window and scene.is_flat:
            self.site_rows, self.site_positions = self._rows[sites], self.window.position[self.window.valid]
        else:
            self.site_rows = np.unique(self._rows[probed])
            self.site_positions = np.array([_medoid(probes[probed == beam]) for beam in self.scanned[self.site_rows]])

    def rows_of(self, lattice: Lattice) -> Array:
        """The row of `scanned` for each valid site of a network's lattice."""
        assert self.window
        return self._rows[self._lattice_beams(self.window.sites_of(lattice.valid_full_index))]

    def sites_in(self, lattice: Lattice) -> Array | None:
        """The site of a lattice for each of the region's beams, or None if some beam is not one of its sites."""
        paths = np.zeros((lattice.size, self.waves.unknowns))
        paths[:, 0], paths[:, 1] = lattice.delay, lattice.spatial_sine
        sites = np.full(len(self._rows), -1)
        sites[self.nearest(paths)] = np.arange(lattice.size)
        return None if (sites := sites[self.scanned[: self.region]]).min() < 0 else sites

    def filters(self, rows: Array) -> Array:
        """The matched filters of some rows of `scanned`: (count, entries)."""
        front, delay = np.divmod(self.scanned[rows], len(self.delays))
        return (self.by_antenna[front, :, None] * self.by_pilot.T[delay, None]).reshape(len(rows), -1)

    def likenesses(self, rows: Array) -> Array:
        """The size of the inner product of each of those filters with each other: (count, count)."""
        front, delay = np.divmod(self.scanned[rows], len(self.delays))
        across, along = self.by_antenna[front], self.by_pilot.T[delay]
        return np.abs((across @ across.conj().T) * (along @ along.conj().T))

    def spectrum(self, channel: Array) -> Array:
        """A channel (entries,) on every beam: (fronts, delays)."""
        return self.by_antenna @ (channel.reshape(self.scene.frame_shape[1:]).astype(np.complex64) @ self.by_pilot)

    def scan(self, symbols: Array, rows: slice) -> Array:
        """Symbols (count, entries) on some rows of `scanned`: (beams, count)."""
        front, delay = np.divmod(self.scanned[rows], len(self.delays))
        used, starts = np.unique(delay, return_index=True)
        by_delay = self.by_pilot[:, used].T @ symbols.reshape(-1, self.scene.pilots).T
        by_delay = by_delay.reshape(len(used), len(symbols), self.scene.antennas)
        groups = zip(np.split(front, starts[1:]), by_delay, strict=False)
        return np.vstack([np.zeros((0, len(symbols)), np.complex64), *(self.by_antenna[f] @ d.T for f, d in groups)])

    def side_lobes(self) -> Array:
        """Directions that look like one another: rows of a shift in each cosine, and the share of power it keeps."""
        waves, steps = self.waves, self.steps[1:]
        if not waves.rank:
            return np.zeros((0, 1))

        def power(shifts: Array) -> Array:
            return np.abs(phasor(shifts @ waves.places.T * waves.wavenumbers.mean()).mean(axis=-1)) ** 2

        around = np.array(list(product((-1, 0, 1), repeat=waves.rank))) * steps
        shifts = _grid(steps, 2.0).reshape(-1, waves.rank) * steps
        shifts = shifts[power(shifts) > _LEAST_LOBE]
        shifts = shifts[power(shifts) >= power(shifts[:, None] + around).max(axis=1) - 1e-6]
        shifts = shifts[np.abs(shifts / steps).max(axis=1) > 1.5]
        for halvings in range(1, 8):
            trials = shifts[:, None] + around / 2**halvings
            shifts = trials[np.arange(len(shifts)), power(trials).argmax(axis=1)]
        shifts = shifts[np.unique(np.round(shifts / steps), axis=0, return_index=True)[1]]
        return np.column_stack([shifts, power(shifts)])[np.argsort(-power(shifts))[:_MOST_LOBES]]


def _medoid(points: Array) -> Array:
    return points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
