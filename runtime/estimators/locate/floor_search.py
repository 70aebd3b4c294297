"""From a tag's channel to its position, by searching the floor itself: matched-field processing.

This is for an array that is wide, or has one tone. Such an array cannot resolve paths, but each place gives it its own
pattern of phases. With a(p) the unit channel of a tag at p, and h the measured one, the Bartlett power is

    c(p) = |a(p)^H h|^2 / |h|^2.

Whatever a(p) cannot explain is noise, be it the radio's or the room's. Once its variance and the tag's complex gain are
integrated out, the likelihood of p is

    (1 - c(p) + e)^-(N - 1),

where e is the error of the model itself and N the number of entries whose errors are independent. The floor is searched
on a grid, whose likeliest cells are then halved again and again. The position is the peak, since the posterior is often
a ridge or several spots, whose mean is no likely place.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.blas import one_blas_thread
from runtime.estimators.locate.fix import Fix, anywhere, covering_radius
from runtime.estimators.paths import energy_of, without
from runtime.estimators.separate.tags import PEAK_EVIDENCE, TagChannel
from runtime.estimators.tuning import TUNING
from runtime.scene import SPEED_OF_LIGHT, Scene
from runtime.scene.response import Waves, phasor

#: e. It is what antennas' phases that are good to 8 degrees leave unexplained.
_MODEL_ERROR = 0.02
#: An array is wide if its antennas' RMS distance from its middle is over this share of the usual range of a tag.
_WIDE = 0.25
#: Over a cell of the first grid, the mean Bartlett power of a tag within it falls by about this share, for each axis.
_GRID_LOSS = 0.08
#: The first grid has at least this many cells along each side of the region.
_FEWEST_CELLS = 48
#: It holds at most this many values, which is its cells times the antennas.
_MOST_VALUES = 1 << 22
#: This many of the likeliest cells are halved at each step.
_HALVED = 96
_HALVINGS = 4
#: Cells that are less likely than the best by this much, in natural logarithms, are dropped.
_NEGLIGIBLE = 16.0
#: A channel's delay profile is sampled this many times in each resolution cell.
_DELAY_OVERSAMPLING = 16
#: The room's RMS delay spread is taken as this share of the time that a wave takes to cross the region.
_DELAY_SPREAD = 0.5
#: An error of the scene with a standard deviation of 1 along each axis needs this radius at 95%.
_RADIUS_DEVIATIONS = 2.45
#: No antenna is taken to be nearer to a tag than this many wavelengths.
_NEAREST_WAVELENGTHS = 0.5
#: Keeps a division by zero finite.
_TINY = 1e-30


def is_searched(scene: Scene) -> bool:
    """Whether a scene's tags are located by this search, and not by their paths."""
    if not scene.locates or scene.carrier_hz is None:
        return False
    if scene.pilots == 1:
        return True
    _, ranges = scene.link_lengths(scene.probe_points())
    radius = math.sqrt(np.mean(np.sum(scene.antenna_offsets**2, axis=1)))
    return scene.antenna_positions is not None and radius > _WIDE * float(np.median(ranges))


class FloorPosterior(NamedTuple):
    #: (count, 3) in metres.
    points: Array
    #: (count,) which add up to 1.
    mass: Array
    #: (3,) the point with the highest likelihood.
    peak: Array
    #: The Bartlett power there.
    power: float


class _Steering(NamedTuple):
    """The channels of tags at some points."""

    #: (count, 3)
    points: Array
    #: (count, antennas) the conjugate of the carrier's phase at each antenna.
    phasors: Array
    #: (count, antennas) each antenna's amplitude by the path-loss law, with unit norm.
    amplitudes: Array
    #: (count, antennas) where each antenna's path is in the flattened delay profiles. None if there is one pilot.
    taps: Array | None


def _halves(size: Array) -> Array:
    """(parts, 3) the centres of a cell's parts, about its own. An axis along which it has no size is not halved."""
    return np.array(list(product(*((-0.25, 0.25) if length else (0,) for length in size)))) * size


class FloorSearch:
    """A `Locator`."""

    geometric = True

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._antennas = scene.receiver_point + scene.antenna_offsets
        self._wavenumber = 2 * math.pi / scene.wavelength_m
        self._anywhere = anywhere(scene)
        self._taps = _DELAY_OVERSAMPLING * scene.pilot_span if scene.pilots > 1 else 1
        from_carrier = scene.pilot_offsets - scene.pilot_offsets[-1] / 2
        #: (pilots, taps) takes an antenna's channel to its delay profile, with no change of the noise's power.
        self._to_profile = phasor(2 * math.pi * np.outer(from_carrier, np.arange(self._taps) / self._taps))
        self._to_profile /= math.sqrt(scene.pilots)
        self._waves = Waves(scene)

    @cached_property
    def _room_correlation(self) -> float:
        """The sum of the squared correlations between all the entries, in a field that the room has scattered.

        Such a field's correlation is sinc(k d) between antennas d apart. Between pilots, it is that of an exponential
        power delay profile.
        """
        scene = self._scene
        spacings = np.linalg.norm(self._antennas[:, None] - self._antennas, axis=2)
        between_antennas = np.sinc(2 * spacings / scene.wavelength_m) ** 2
        spread_s = _DELAY_SPREAD * math.dist(scene.corners[0], scene.corners[-1]) / SPEED_OF_LIGHT
        gaps_hz = (scene.pilot_offsets[:, None] - scene.pilot_offsets) * scene.pilot_spacing_hz
        between_pilots = 1 / (1 + (2 * math.pi * gaps_hz * spread_s) ** 2)
        return float(between_antennas.sum() * between_pilots.sum())

    def _steering(self, points: Array) -> _Steering:
        scene = self._scene
        squares = sum(np.subtract.outer(points[:, axis], self._antennas[:, axis]) ** 2 for axis in range(3))
        lengths = np.sqrt(squares)
        amplitudes = np.maximum(lengths, _NEAREST_WAVELENGTHS * scene.wavelength_m) ** (-scene.path_loss_exponent / 2)
        amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True)
        phasors = phasor(self._wavenumber * (lengths - lengths[:, :1]))
        taps = None
        if scene.pilots > 1:
            from_source, _ = scene.link_lengths(points)
            steps = np.round((lengths + from_source[:, None]) / scene.unambiguous_path_m * self._taps).astype(np.int32)
            taps = np.minimum(steps, self._taps - 1) + self._taps * np.arange(scene.antennas, dtype=np.int32)
        return _Steering(points, phasors, amplitudes.astype(np.float32), taps)

    def _cell_size(self) -> Array:
        """(3,) of the first grid: as large as it can be without missing a peak, or needing too much memory."""
        scene = self._scene
        sides = np.array([*np.ptp(scene.corners, axis=0), np.ptp(scene.tag_heights)])
        offsets = scene.in_space(self._anywhere)[:, None] - self._antennas
        directions = offsets / np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), _TINY)
        # A move turns each antenna's phase by its own amount, and each pilot's. Only their spread lowers the power.
        band = 4 * math.pi * scene.pilot_offsets.std() / scene.unambiguous_path_m
        radians_a_metre = np.hypot(self._wavenumber * np.quantile(directions.std(axis=1), 0.9, axis=0), band)
        counts = sides * radians_a_metre / math.sqrt(12 * _GRID_LOSS)
        counts = np.maximum(counts, [_FEWEST_CELLS, _FEWEST_CELLS, 1])
        counts[:2] /= max(math.sqrt(counts.prod() * scene.antennas / _MOST_VALUES), 1)
        return sides / np.ceil(counts)

    @cached_property
    def _first_grid(self) -> tuple[_Steering, Array]:
        """Its cells, and their size. It is made when the first tag is located."""
        scene = self._scene
        size = self._cell_size()
        ranges = scene.region_x, scene.region_y, scene.tag_heights
        axes = [
            np.arange(low + step / 2, high, step) if step else [low]
            for (low, high), step in zip(ranges, size, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        return self._steering(points[scene.admits(points[:, :2])]), size

    def _matched(self, steering: _Steering, vector: Array) -> Array:
        """(2, count) a(p)^H times a vector (entries,), with each of two models of the antennas' amplitudes.

        One is the path-loss law. The other has them all equal, as they are where a reader gives only phases.
        """
        profiles = vector.reshape(self._scene.antennas, -1).astype(np.complex64) @ self._to_profile
        aligned = steering.phasors * (profiles[:, 0] if steering.taps is None else profiles.ravel()[steering.taps])
        by_path_loss = np.einsum("pm,pm->p", aligned, steering.amplitudes)
        return np.array([by_path_loss, aligned.sum(axis=1) / math.sqrt(self._scene.antennas)])

    def _powers(self, steering: _Steering, unit_channel: Array, nulls: Array) -> Array:
        """(count,) the Bartlett power, by the better model of the amplitudes. `nulls` are taken out of a(p) too."""
        kept = 1 - sum(np.abs(self._matched(steering, null)) ** 2 for null in nulls)
        powers = np.abs(self._matched(steering, unit_channel)) ** 2 / np.maximum(kept, TUNING.least_kept)
        return np.minimum(powers.max(axis=0), 1)

    def _independent_entries(self, seen: TagChannel, unexplained: float) -> float:
        """N, for a channel of which this much energy is unexplained. The radio's noise in it is white.

        It is Satterthwaite's count: the squared trace of the errors' covariance, over the trace of its square.
        """
        entries = len(seen.channel)
        scattered = max(1 - entries / max(unexplained, _TINY), 0)
        trace_of_square = entries + scattered**2 * (self._room_correlation - entries)
        return entries**2 / trace_of_square * (1 - len(seen.nulls) / entries)

    def _model_error(self, seen: TagChannel) -> float:
        """e, with the variance that the radio's own errors of direction and delay give to the entries' phases."""
        phases_by_value = self._waves.slopes(np.zeros(self._waves.unknowns)).var(axis=(1, 2))
        by_direction = seen.direction_error**2 * phases_by_value[self._waves.cosines].sum()
        return _MODEL_ERROR + float(by_direction + seen.delay_error**2 * phases_by_value[0])

    def posterior(self, seen: TagChannel) -> FloorPosterior:
        channel = without(seen.channel, seen.nulls)
        energy = max(energy_of(channel), _TINY)
        channel = channel / math.sqrt(energy)
        steering, size = self._first_grid
        points = steering.points
        powers = self._powers(steering, channel, seen.nulls)

        # The likeliest cells give way to their parts. The others stay as they are.
        levels = []
        volume = 1.0
        for _ in range(_HALVINGS):
            best = np.argpartition(-powers, min(_HALVED, len(powers) - 1))[:_HALVED]
            levels.append((np.delete(points, best, axis=0), np.delete(powers, best), volume))
            parts = _halves(size)
            points = (points[best, None] + parts).reshape(-1, 3)
            powers = self._powers(self._steering(points), channel, seen.nulls)
            size = size / 2
            volume /= len(parts)
        levels.append((points, powers, volume))
        volumes = np.concatenate([np.full(len(its_powers), volume) for _, its_powers, volume in levels])
        points = np.concatenate([its_points for its_points, _, _ in levels])
        powers = np.concatenate([its_powers for _, its_powers, _ in levels]).astype(float)

        peak = powers.argmax()
        error = self._model_error(seen)
        exponent = max(self._independent_entries(seen, (1 - powers[peak] + error) * energy) - 1, 0) * seen.certainty**2
        log_likelihoods = exponent * np.log((1 - powers[peak] + error) / (1 - powers + error))
        kept = log_likelihoods > -_NEGLIGIBLE
        mass = volumes[kept] * np.exp(log_likelihoods[kept])
        return FloorPosterior(points[kept], mass / mass.sum(), points[peak], float(powers[peak]))

    def _locate(self, seen: TagChannel) -> Fix:
        posterior = self.posterior(seen)
        position = posterior.peak[:2]
        # In a weak frame this channel may be only noise. The tag is then at a rival peak, or unseen, and anywhere.
        evidences = np.append(seen.peaks[:, PEAK_EVIDENCE], math.log(TUNING.unseen_evidence))
        own_share = math.exp(evidences[0] - np.logaddexp.reduce(evidences))
        points = np.vstack([posterior.points[:, :2], self._anywhere])
        elsewhere = np.full(len(self._anywhere), (1 - own_share) / len(self._anywhere))
        radius = covering_radius(points, np.append(own_share * posterior.mass, elsewhere), position)
        radius = math.hypot(radius, _RADIUS_DEVIATIONS * self._scene.tolerance_m)

        entries = len(seen.channel)
        energy = float(row_energies(without(seen.channel, seen.nulls)))
        explained = posterior.power * energy
        scattered = max(energy - explained - entries, 0)
        is_multipath = scattered > TUNING.deviations * math.sqrt(entries)
        fit = explained / max(explained + scattered, _TINY)
        return Fix(position[0], position[1], radius, fit, poor=fit < TUNING.poor_fit and is_multipath)

    @one_blas_thread()
    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        return [self._locate(seen) for seen in tags]

    def close(self) -> None:
        """Nothing is held that needs releasing."""
