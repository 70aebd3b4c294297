"""A bank of matched filters on a grid of paths, for any array. Every search for a tag starts from it.

A beam is the conventional (Bartlett) beamformer for one wavefront across the antennas, times the matched filter for one
delay across the pilots. For a channel H (antennas, pilots), all the beams' outputs are

    by_antenna @ H @ by_pilot: (fronts, delays),

and a beam's number is front * delays + delay. The grid has two beams to a resolution cell, in delay and in each
direction cosine. In the near field it also has spherical wavefronts, of several curvatures in each direction.

A path is a row of `unknowns` values, as `Waves` lays them out: its delay in units of 1 / the pilot spacing, its `rank`
direction cosines and, for a spherical wave, its curvature in 1/m. An entry is one antenna at one pilot.
"""

import math
from itertools import product

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene import Scene
from runtime.scene.lattice import OVERSAMPLING, Lattice
from runtime.scene.response import Waves, phasor

#: The most wavefronts in one direction, counting the plane wave.
_MOST_CURVATURES = 24
#: Neighbouring curvatures differ in phase by about this much at the edge of the array, in radians.
_CURVATURE_STEP_RAD = math.pi / 2
#: The most directions in the grid. An array that needs more has probably been given in the wrong units.
_MOST_DIRECTIONS = 20_000
#: In inverting the beamformer, singular values below this share of the largest are dropped.
_LEAST_SINGULAR_VALUE = 0.1

#: The region is sampled by this many probe points each way, to find its beams and their shares of its area.
_PROBES_ACROSS = 96
#: One probe in this many is also tried nearer to the array, and at each height that a tag may have.
_CLOSE_PROBE_STRIDE = 7
#: Those probes are tried at these shares of their distance from the array.
_CLOSE_PROBE_SCALES = (1, 0.3, 0.1)
#: Each of the region's beams has this much added to its prior, as a share of their mean prior.
_LEAST_PRIOR = 0.1
#: The prior of a beam outside the region, as a share of that mean.
_OUTSIDE_PRIOR = 0.01

#: The most side lobes that are listed.
_MOST_LOBES = 32
#: A side lobe with less than this share of the main lobe's power is never mistaken for it.
_LEAST_LOBE = 0.35
#: Two direction cosines differ by at most this, so side lobes are looked for this far each way.
_FARTHEST_LOBE = 2.0
#: A peak within this many steps of the grid from zero is the main lobe.
_MAIN_LOBE_STEPS = 1.5
#: A point still counts as a peak if a neighbour's power is higher by only this much, which may be rounding error.
_PEAK_TOLERANCE = 1e-6
#: How many times the step is halved in refining a side lobe's place.
_LOBE_HALVINGS = 7


def _grid(steps: Array, reach: float) -> Array:
    """The indices of a grid with these `steps` (axes,), out to `reach` each way: (count along each axis..., axes)."""
    counts = np.round(reach / steps).astype(int)
    sides = [np.arange(-count, count + 1) for count in counts]
    if math.prod(map(len, sides)) > _MOST_DIRECTIONS * reach ** len(steps):
        raise InputError(
            "the antennas are spread over too many wavelengths to search their directions: check that "
            "antenna_positions is in metres and carrier_hz in Hz"
        )
    if not sides:  # one antenna has no axes, and just one beam
        return np.zeros((1, 0), int)
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)


def _visible_directions(steps: Array) -> Array:
    """The indices (planes, rank) of the cells that hold a real direction, in a grid of cosines with these `steps`.

    For a line or a plane, real directions fill the unit ball. With three cosines, they lie only on its surface.
    """
    rank = len(steps)
    index = _grid(steps, 1.0)
    index = index.reshape(math.prod(index.shape[:-1]), rank)
    # The squared distance from the origin to the nearest point of each cell, and to the farthest.
    nearest = np.sum(((np.abs(index) - 0.5) * steps).clip(0) ** 2, axis=1)
    farthest = np.sum(((np.abs(index) + 0.5) * steps) ** 2, axis=1)
    visible = nearest <= 1
    if rank == 3:
        visible &= farthest >= 1
    return index[visible]


def _medoid(points: Array) -> Array:
    """The one of some points (count, 2) that is nearest to their mean."""
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
    return points[distances.argmin()]


class Beams:
    """The beams of one scene, and which of them point into its region.

    A uniform line's beams include the sites of the paper's lattice, so that a network's posterior can seed a search.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        #: The array manifold.
        self.waves = Waves(scene)
        #: The part of the paper's lattice that covers the region. None if the scene has no lattice.
        self.window = Lattice(scene, window=True) if scene.has_lattice else None
        #: (1 + rank,): the step between neighbouring beams, in delay and in each direction cosine.
        self.steps = self._steps()
        #: (delays,): the grid's delays, from 0 up to 1.
        self.delays = np.arange(round(1 / self.steps[0])) * self.steps[0]
        self._lay_out_fronts()
        #: (fronts, antennas): each wavefront's beamformer, of unit norm.
        self.by_antenna = phasor(-self.waves.phases(self.fronts).mean(axis=-1)) / math.sqrt(scene.antennas)
        #: (pilots, delays): each delay's matched filter, of unit norm.
        self.by_pilot = phasor(-np.outer(self.waves.by_delay, self.delays)) / math.sqrt(scene.pilots)
        #: (antennas, planes): the pseudo-inverse of the plane waves' beamformers, which leads back to the antennas.
        self.to_antenna = np.linalg.pinv(self.by_antenna[: self.planes], _LEAST_SINGULAR_VALUE)
        #: (delays, pilots): the inverse of `by_pilot`, which leads back to the pilots.
        self.to_pilot = self.by_pilot.conj().T * np.float32(scene.pilots / len(self.delays))
        self._find_region()

    def _steps(self) -> Array:
        """The grid's step in delay and in each direction cosine: (1 + rank,)."""
        scene = self.scene
        if self.window:
            # Antennas that are more than half a wavelength apart have narrower beams, and need a finer step.
            finer = math.ceil(2 * scene.spacing_wavelengths)
            return np.array([self.window.delay_step, self.window.sine_step / finer])
        delays = OVERSAMPLING * scene.pilot_span if scene.pilots > 1 else 1
        cosine_steps = self.waves.cells[self.waves.cosines] / OVERSAMPLING
        return np.array([1 / delays, *cosine_steps])

    def _lay_out_fronts(self) -> None:
        """List the wavefronts: a plane wave from every direction, and then, for each, ever sharper spherical ones."""
        waves = self.waves
        cosine_steps = self.steps[1:]
        #: (planes, rank): each plane wave's index on the grid of direction cosines.
        self.directions = _visible_directions(cosine_steps)
        #: The number of plane waves.
        self.planes = len(self.directions)
        planes = np.zeros((self.planes, waves.unknowns))
        planes[:, waves.cosines] = self.directions * cosine_steps

        # Each direction has this many wavefronts, with curvatures in even steps from 0 up towards the sharpest.
        self._curvature_counts = np.ones(self.planes, int)
        self._sharpest = 1.0
        if waves.spherical:
            # Such a wave comes from a real direction. A beam beyond those could be the alias of one far from it.
            planes /= np.maximum(np.linalg.norm(planes, axis=1, keepdims=True), 1)
            array_radius = float(np.linalg.norm(waves.places, axis=1).max())
            self._sharpest = 1 / max(self.scene.keep_out_m, array_radius / 2)
            edge_phases = self._sharpest * np.abs(waves.slopes(planes)[:, -1]).max(axis=(1, 2))
            needed = np.ceil(edge_phases / _CURVATURE_STEP_RAD)
            self._curvature_counts = np.clip(needed, 1, _MOST_CURVATURES).astype(int)

        counts = self._curvature_counts
        curved = np.repeat(planes, counts - 1, axis=0)
        curved[:, -1] = [self._sharpest * step / count for count in counts for step in range(1, count)]
        #: (fronts, unknowns): the wavefronts, as paths with no delay. The first `planes` of them are plane waves.
        self.fronts = np.vstack([planes, curved])

    def _nearest_planes(self, paths: Array) -> Array:
        """The plane wave (count,) that is nearest in direction to each of `paths` (count, unknowns)."""
        indices = np.round(paths[:, self.waves.cosines] / self.steps[1:])
        distinct, which = np.unique(indices, axis=0, return_inverse=True)
        planes = np.array([np.abs(self.directions - index).sum(axis=1).argmin() for index in distinct])
        return planes[which.ravel()]

    def nearest(self, paths: Array) -> Array:
        """The number (count,) of the beam that is nearest to each of `paths` (count, unknowns)."""
        counts = self._curvature_counts
        plane = self._nearest_planes(paths)
        curvature = paths[:, -1] if self.waves.spherical else 0.0
        curvature_step = np.round(curvature * counts[plane] / self._sharpest).clip(0, counts[plane] - 1)
        first_curved = self.planes + np.cumsum(counts - 1) - (counts - 1)  # each direction's first spherical front
        front = np.where(curvature_step > 0, first_curved[plane] + curvature_step - 1, plane).astype(int)
        delay = np.round(paths[:, 0] / self.steps[0]).astype(int) % len(self.delays)
        return front * len(self.delays) + delay

    def paths(self, beams: Array) -> Array:
        """The paths (..., unknowns) to which the beams with these numbers (...) are matched."""
        front, delay = np.divmod(beams, len(self.delays))
        paths = self.fronts[front].copy()
        paths[..., 0] = self.delays[delay]
        return paths

    def _plane_wave_beams(self, delays: Array, sines: Array) -> Array:
        """The nearest beams (count,) to plane waves at a uniform line, with these delays and spatial sines (count,)."""
        paths = np.zeros((len(delays), self.waves.unknowns))
        paths[:, 0] = delays
        paths[:, 1] = sines
        return self.nearest(paths)

    def _lattice_beams(self, sites: Array) -> Array:
        """The beam for each of some sites of `window`."""
        assert self.window
        return self._plane_wave_beams(self.window.delay[sites], self.window.spatial_sine[sites])

    def _close_beams(self, probes: Array) -> Array:
        """The beams of further points, near the array and at each height, that the `probes` (count, 2) may miss.

        Near the array a small patch of floor spans many beams, and a range of heights spans more.
        """
        scene = self.scene
        offsets = probes[::_CLOSE_PROBE_STRIDE] - scene.receiver
        close = np.vstack([scene.receiver + offsets * scale for scale in _CLOSE_PROBE_SCALES])
        close = close[scene.admits(close)]
        points = np.vstack([np.insert(close, 2, height, axis=1) for height in set(scene.tag_heights)])
        return self.nearest(self.waves.direct_paths(points))

    def _lay_out_scan(self, region: Array) -> None:
        """List the beams that a frame is scanned on: all those of the `region`, and half of the other plane waves."""
        delays = len(self.delays)
        others = np.setdiff1d(np.arange(self.planes * delays), region)
        front, delay = np.divmod(others, delays)
        others = others[(front + delay) % 2 == 0]  # every other one, as on a chessboard
        #: (scanned,): those beams' numbers. The region's come first, and each part is in order of delay.
        self.scanned = np.concatenate([part[np.argsort(part % delays, kind="stable")] for part in (region, others)])
        #: How many of them are the region's.
        self.region = len(region)
        # From a beam's number to its row of `scanned`.
        self._rows = np.zeros(len(self.fronts) * delays, np.int32)
        self._rows[self.scanned] = np.arange(len(self.scanned))

    def _find_region(self) -> None:
        """Find the beams that a tag in the region could be on, their priors, and the sites of the grid search."""
        scene = self.scene
        probes = scene.probe_points(_PROBES_ACROSS)
        probes = probes[scene.admits(probes)]
        probe_beams = self.nearest(self.waves.direct_paths(probes))
        site_beams = self._lattice_beams(self.window.valid) if self.window else probe_beams
        self._lay_out_scan(np.unique(np.concatenate([probe_beams, site_beams, self._close_beams(probes)])))

        #: (scanned,): the prior probability that a tag is in each scanned beam, from its share of the region's area.
        self.prior = np.bincount(self._rows[probe_beams], minlength=len(self.scanned)) / len(probes)
        self.prior[: self.region] += _LEAST_PRIOR / self.region
        self.prior[self.region :] = _OUTSIDE_PRIOR / self.region

        if self.window and scene.is_flat:
            rows = self._rows[site_beams]
            positions = self.window.position[self.window.valid]
        else:
            rows = np.unique(self._rows[probe_beams])
            positions = np.array([_medoid(probes[probe_beams == beam]) for beam in self.scanned[rows]])
        #: (sites,): the row of `scanned` for each place where the grid search, Grid-LS, may put a tag.
        self.site_rows = rows
        #: (sites, 2): those places' x and y, in metres.
        self.site_positions = positions

    def rows_of(self, lattice: Lattice) -> Array:
        """The row of `scanned` for each valid site of a network's lattice."""
        assert self.window
        window_sites = self.window.sites_of(lattice.valid_full_index)
        return self._rows[self._lattice_beams(window_sites)]

    def sites_in(self, lattice: Lattice) -> Array | None:
        """The site of a lattice for each of the region's beams, or None if some beam is not one of its sites."""
        site_of_beam = np.full(len(self._rows), -1)
        site_of_beam[self._plane_wave_beams(lattice.delay, lattice.spatial_sine)] = np.arange(lattice.size)
        sites = site_of_beam[self.scanned[: self.region]]
        return None if sites.min() < 0 else sites

    def filters(self, rows: Array) -> Array:
        """The matched filters of some rows of `scanned`, already conjugated: (count, entries)."""
        front, delay = np.divmod(self.scanned[rows], len(self.delays))
        return (self.by_antenna[front, :, None] * self.by_pilot.T[delay, None]).reshape(len(rows), -1)

    def likenesses(self, rows: Array) -> Array:
        """The magnitude of the correlation between the filters of each two of some rows: (count, count)."""
        front, delay = np.divmod(self.scanned[rows], len(self.delays))
        over_antennas = self.by_antenna[front]
        over_pilots = self.by_pilot.T[delay]
        return np.abs((over_antennas @ over_antennas.conj().T) * (over_pilots @ over_pilots.conj().T))

    def spectrum(self, channel: Array) -> Array:
        """Every beam's output for a channel (entries,), which is its angle-delay spectrum: (fronts, delays)."""
        channel = channel.reshape(self.scene.frame_shape[1:]).astype(np.complex64)
        return self.by_antenna @ (channel @ self.by_pilot)

    def scan(self, symbols: Array, rows: slice) -> Array:
        """The outputs (beams, count) of some rows of `scanned`, for symbols (count, entries).

        The rows must be in order of delay. Each delay's filter is applied once, and then that delay's beamformers.
        """
        front, delay = np.divmod(self.scanned[rows], len(self.delays))
        used_delays, starts = np.unique(delay, return_index=True)
        by_delay = self.by_pilot[:, used_delays].T @ symbols.reshape(-1, self.scene.pilots).T
        by_delay = by_delay.reshape(len(used_delays), len(symbols), self.scene.antennas)
        outputs: list[Array] = [np.zeros((0, len(symbols)), np.complex64)]  # `rows` may select nothing
        for fronts, at_delay in zip(np.split(front, starts[1:]), by_delay, strict=False):
            outputs.append(self.by_antenna[fronts] @ at_delay.T)
        return np.vstack(outputs)

    def _array_factor(self, shifts: Array) -> Array:
        """The power (...) that a beam keeps, from 0 to 1, of a wave whose cosines are off by `shifts` (..., rank)."""
        phases = shifts @ self.waves.places.T * self.waves.wavenumbers.mean()
        return np.abs(phasor(phases).mean(axis=-1)) ** 2

    def side_lobes(self) -> Array:
        """The grating lobes and strong side lobes of the array, strongest first: (lobes, rank + 1).

        Each row is a lobe's shift from the main lobe in each direction cosine, and then its share of that one's power.
        """
        rank = self.waves.rank
        if not rank:
            return np.zeros((0, 1))
        steps = self.steps[1:]
        power = self._array_factor
        neighbours = np.array(list(product((-1, 0, 1), repeat=rank))) * steps

        # Keep the points of the grid that are strong, are local maxima, and are not the main lobe.
        shifts = _grid(steps, _FARTHEST_LOBE).reshape(-1, rank) * steps
        shifts = shifts[power(shifts) > _LEAST_LOBE]
        best_nearby = power(shifts[:, None] + neighbours).max(axis=1)
        shifts = shifts[power(shifts) >= best_nearby - _PEAK_TOLERANCE]
        shifts = shifts[np.abs(shifts / steps).max(axis=1) > _MAIN_LOBE_STEPS]

        # Climb to each peak by a pattern search, with ever shorter steps.
        for halvings in range(1, _LOBE_HALVINGS + 1):
            trials = shifts[:, None] + neighbours / 2**halvings
            shifts = trials[np.arange(len(shifts)), power(trials).argmax(axis=1)]

        # Several points may have climbed to the same peak.
        _, distinct = np.unique(np.round(shifts / steps), axis=0, return_index=True)
        shifts = shifts[distinct]
        powers = power(shifts)
        strongest_first = np.argsort(-powers)[:_MOST_LOBES]
        return np.column_stack([shifts, powers])[strongest_first]
