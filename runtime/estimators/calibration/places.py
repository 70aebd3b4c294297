"""A calibration from several places. The reflections differ from place to place, and the radio does not.

With the model of `place.py`, the antennas' gains a and the timing offset tau are fitted by alternating least squares:

1. What the places' direct paths have in common gives a first guess.
2. Each place is corrected by that guess, and resolved into paths (`paths.py`).
3. The gains are fitted to those paths, over the places that agree with one another.
4. Paths cannot show a shift of every direction or every delay alike. So those two are set by where the direct paths are
   known to be, and the fit goes back to step 2.

A path's *miss* is its delay and direction cosines less the true ones, in resolution cells. The scatter of the places'
misses is the calibration's own uncertainty.
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from runtime.calibration import Calibration
from runtime.common.arrays import Array
from runtime.errors import InputError, warn
from runtime.estimators.beams import Beams
from runtime.estimators.calibration.channel import DirectPaths, KnownChannel
from runtime.estimators.calibration.place import (
    Place,
    check_strong_enough,
    far_below_the_rest,
    ideal_shape,
    mean_loss,
    radio_response,
    refuse_dead_antennas,
    strongest_beam,
)
from runtime.estimators.paths import PathFitter, Paths, energy_of, without
from runtime.estimators.separate.nulls import fitted_away, orthonormal
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene

#: A calibration from several places needs at least this many.
FEWEST_PLACES = 2
#: The rounds of steps 2 to 4.
_ROUNDS = 8
#: A channel is fitted as if its energy were at most this many times one entry's noise. No model of a room is better.
_MOST_ENERGY = 3e4
#: Another way of reading the captures is named if its direct paths have this many times as much in common.
_FAR_BETTER = 1.25
#: With no reflections, a place disagrees if its miss is this many resolution cells from the median one.
_MISS_ALLOWED = 0.1
#: The further cells that are allowed in delay, if reflections held all of the places' energy.
_DELAY_SCATTER = 0.7
#: The same, in each direction cosine.
_DIRECTION_SCATTER = 0.3
#: A place also disagrees if its direct path's share of its energy is less than this times the median place's.
_LEAST_AGREEMENT = 0.25
#: Even among metal racks, the direct path holds this share of the energy of a place that is in sight.
_LEAST_EXPLAINED = 0.2
#: The source's own path to the array is known too. It counts as this many places in setting the delay.
_SOURCE_WEIGHT = 4
#: How a capture is often misread: what to tell the user, and what undoes it in (..., antennas, pilots).
_MISREADINGS: dict[str, Callable[[Array], Array]] = {
    "numbered backwards: try --reverse-antennas, or reverse_antennas=True": lambda each: np.flip(each, -2),
    "conjugated: try --conjugate, or conjugate=True": np.conj,
    "conjugated and numbered backwards: try --conjugate --reverse-antennas": lambda each: np.flip(each, -2).conj(),
}


class _Fit(NamedTuple):
    """One place, corrected by the calibration so far and resolved into paths."""

    #: (antennas, pilots) the sum of its paths, where its channel has unit energy.
    model: Array
    #: (antennas, pilots) what they leave of that channel.
    residual: Array
    #: (1 + cosines,) the miss of its direct path.
    miss: Array
    #: The share of the model's energy that lies along the true direct path.
    share: float
    #: The same share of all of the channel that is not noise, whether or not paths were found in it.
    explained: float
    #: The direct path's amplitude, over what the path-loss law gives.
    gain: float


class _Common(NamedTuple):
    """What the places' direct paths have in common. The places all count alike."""

    delay: float
    #: (antennas,) the antennas' gains, on any scale.
    antennas: Array
    #: How much of the places' energy they explain, on a scale that is the same however the captures are read.
    explained: float
    #: Each place's channel (antennas, pilots), filled in along any nulls of its own.
    channels: list[Array]


def _common_part(places: Sequence[Place], scene: Scene) -> _Common:
    """Frames lose little to suppression, and are taken as they are. Other channels are fitted through their nulls."""
    known = [KnownChannel(place.channel, place.nulls, None) for place in places if place.nulls is not None]
    if known:
        paths = DirectPaths(known, [place.position for place in places], scene)
        fit = paths.fit()
        return _Common(fit.delay, fit.antennas, fit.share, paths.filled(fit))
    undone = [place.channel * ideal_shape(scene, place.position).conj() for place in places]
    beam = strongest_beam(np.array([each / np.linalg.norm(each) for each in undone], np.complex64), scene)
    return _Common(beam.delay, beam.vector, beam.eigenvalues[-1], [place.channel for place in places])


def _read_again(place: Place, undo: Callable[[Array], Array]) -> Place:
    """The place, with a misreading undone in its channel and its nulls."""
    nulls = place.nulls
    if nulls is not None:
        nulls = undo(nulls.reshape(-1, *place.channel.shape)).reshape(nulls.shape)
    return place._replace(channel=undo(place.channel), nulls=nulls)


def _refuse_misreading(common: _Common, places: Sequence[Place], scene: Scene) -> None:
    """Raise `InputError` if the places would have far more than this in common, were they read another way."""
    explained = {}
    for cure, undo in _MISREADINGS.items():
        explained[cure] = _common_part([_read_again(place, undo) for place in places], scene).explained
    best = max(explained, key=lambda cure: explained[cure])
    if explained[best] > _FAR_BETTER * common.explained:
        raise InputError(f"the places agree far better if the antennas are {best}")


def _first_guess(places: Sequence[Place], scene: Scene) -> tuple[Array, float]:
    """The antennas' gains (antennas,), with a mean power of 1, and the delay."""
    common = _common_part(places, scene)
    _refuse_misreading(common, places, scene)
    powers = sum(np.sum(np.abs(channel) ** 2, axis=1) / energy_of(channel) for channel in common.channels)
    amplitudes = np.sqrt(powers / np.mean(powers))
    return amplitudes * np.exp(1j * np.angle(common.antennas)), common.delay


class _Fitter:
    """Resolves channels into paths, after dividing them by a radio's `response` (antennas, pilots)."""

    def __init__(self, scene: Scene, static: Array | None) -> None:
        beams = Beams(scene)
        self._scene = scene
        self._static = static
        self._waves = beams.waves
        self._paths = PathFitter(beams)
        #: (1 + cosines,) the width of a resolution cell, in delay and in each direction cosine.
        self.cells = self._waves.cells[: 1 + self._waves.rank]

    def steering(self, cosines: Array) -> Array:
        """The phasors (antennas,) that shift every path's direction cosines by these."""
        return np.exp(1j * self._waves.wavenumbers.mean() * self._waves.places @ cosines)

    def _nearest(self, paths: Paths, true_path: Array) -> tuple[int, Array]:
        """The index of the credible path that is nearest to the true one, and its miss."""
        offsets = (paths.values - true_path)[:, : len(self.cells)]
        offsets[:, 0] -= np.round(offsets[:, 0])  # delays are known only modulo 1
        misses = offsets / self.cells
        is_credible = paths.energies >= TUNING.credible_share * paths.energies.max()
        distances = np.where(is_credible, np.linalg.norm(misses, axis=1), np.inf)
        nearest = int(distances.argmin())
        return nearest, misses[nearest]

    def _nulls(self, place: Place, response: Array) -> Array:
        """The orthonormal directions (count, entries) in which the place's corrected channel says nothing."""
        if place.nulls is None and self._static is not None:
            return fitted_away(self._scene, self._static / response)
        if place.nulls is None or not len(place.nulls):
            return np.zeros((0, response.size))
        return orthonormal(place.nulls / response.ravel())

    def source_miss(self, response: Array) -> Array | None:
        """The miss of the source's own path. It is None with no static response, or with the source at the array."""
        scene = self._scene
        if self._static is None or scene.baseline_m < scene.keep_out_m:
            return None
        true_path = self._waves.direct_paths(scene.source_point)
        channel = (self._static / response).ravel()
        channel = channel * math.sqrt(_MOST_ENERGY / energy_of(channel))
        paths = self._paths.resolve(channel, np.zeros((0, channel.size)), true_path)
        _, miss = self._nearest(paths, true_path)
        return miss

    def __call__(self, place: Place, response: Array) -> _Fit:
        nulls = self._nulls(place, response)
        channel = without((place.channel / response).ravel(), nulls)
        noise_rms = place.noise_rms / np.abs(response).mean()
        unit = max(noise_rms, math.sqrt(energy_of(channel) / _MOST_ENERGY))  # the path fitter expects unit noise
        channel = channel / unit

        true_path = self._waves.direct_paths(place.position)
        paths = self._paths.resolve(channel, nulls, true_path)
        direct, miss = self._nearest(paths, true_path)
        model = paths.parts.sum(axis=0)

        ideal = without(ideal_shape(self._scene, place.position).ravel(), nulls) * self._scene.amplitude(place.position)
        norm = np.linalg.norm(channel)
        noise_energy = channel.size * (noise_rms / unit) ** 2
        signal_energy = max(norm**2 - noise_energy, energy_of(model))
        return _Fit(
            model=model.reshape(response.shape) / norm,
            residual=(channel - model).reshape(response.shape) / norm,
            miss=miss,
            share=abs(np.vdot(ideal, model)) ** 2 / (energy_of(ideal) * energy_of(model)),
            explained=abs(np.vdot(ideal, channel)) ** 2 / energy_of(ideal) / signal_energy,
            gain=math.sqrt(paths.energies[direct]) * unit / math.sqrt(energy_of(ideal)),
        )


def _is_near(miss: Array, fits: Sequence[_Fit]) -> bool:
    """Whether a miss is as near to the places' median one as their reflections would leave it."""
    scatter = np.full(len(miss), _DIRECTION_SCATTER)
    scatter[0] = _DELAY_SCATTER
    reflected = 1 - np.median([fit.share for fit in fits])
    median_miss = np.median([fit.miss for fit in fits], axis=0)
    return bool(np.all(np.abs(miss - median_miss) <= _MISS_ALLOWED + scatter * reflected))


def _agreeing(fits: Sequence[_Fit]) -> list[bool]:
    """Whether each place agrees with the rest."""
    least_share = _LEAST_AGREEMENT * np.median([fit.share for fit in fits])
    return [_is_near(fit.miss, fits) and bool(fit.share >= least_share) for fit in fits]


def _gain_corrections(fits: Sequence[_Fit]) -> Array:
    """Each antenna's least-squares gain (antennas,) from the places' models to their channels."""
    models = np.array([fit.model for fit in fits])
    residuals = np.array([fit.residual for fit in fits])
    return 1 + np.sum(models.conj() * residuals, axis=(0, 2)) / np.sum(np.abs(models) ** 2, axis=(0, 2))


def _standard_error(values: Array) -> Array:
    """The standard error of the mean along the first axis.

    It is widened about as Student's t is over the normal law, since a few places may agree by chance.
    """
    count = len(values)
    freedom = count - 1
    widening = 1 + 4 / freedom**2 + 1 / freedom
    return values.std(axis=0, ddof=1) / math.sqrt(count) * widening


def _complaint(name: str, fit: _Fit, cells: Array, scene: Scene) -> str:
    """How a place disagrees, in words."""
    delay, *cosines = fit.miss * cells
    longer_m = delay * scene.unambiguous_path_m
    degrees = math.degrees(math.hypot(*cosines))
    return (
        f"{name} does not agree with the rest: the direct path holds {fit.share:.0%} of its energy, and the nearest "
        f"is {longer_m:+.1f} m off in length and about {degrees:.1f} degrees in direction"
    )


def _report(agreed: Sequence[_Fit], complaints: Sequence[str]) -> None:
    """Warn of each place that disagrees, and refuse a calibration with which most of them do."""
    if len(agreed) < max(FEWEST_PLACES, len(complaints)):
        raise InputError(
            f"too few of the places agree to calibrate on. {'. '.join(complaints)}. Check the positions and the scene, "
            "and use places in sight of both the source and the array"
        )
    explained = float(np.median([fit.explained for fit in agreed]))
    if explained < _LEAST_EXPLAINED:
        warn(
            f"the calibration does not explain its own places: their direct paths hold only {explained:.0%} of their "
            "energy. Check the positions, the order of the antennas and the pilots, and that the places are in sight"
        )
    for complaint in complaints:
        warn(f"{complaint}. Its position may be wrong, or its path to the source or the array blocked. It is left out")


def _check_signal(places: Sequence[Place], static: Array | None) -> None:
    """Refuse an antenna that is faint in every channel, and places that are too weak even together."""
    channels = [place.channel for place in places]
    if static is not None:
        channels.append(static)
    faint = [far_below_the_rest(np.linalg.norm(channel, axis=1)) for channel in channels]
    refuse_dead_antennas(np.all(faint, axis=0))
    precision = sum(place.phase_error**-2 for place in places)
    check_strong_enough(precision**-0.5)


def fit_places(places: Sequence[Place], static: Array | None, scene: Scene, names: Sequence[str]) -> Calibration:
    """Fit a calibration to several places, which messages call by `names`.

    `static` (antennas, pilots) is the room's response on the places' timing, if they were suppressed.
    """
    _check_signal(places, static)
    antennas, delay = _first_guess(places, scene)
    fitter = _Fitter(scene, static)
    for _ in range(_ROUNDS):
        response = radio_response(scene, antennas, delay)
        fits = [fitter(place, response) for place in places]
        agreeing = _agreeing(fits)
        used = list(compress(fits, agreeing)) or fits
        offsets = np.array([fit.miss for fit in used]) * fitter.cells
        shift = (offsets.mean(axis=0) + np.median(offsets, axis=0)) / 2  # the mean is precise, and the median robust
        antennas = antennas * _gain_corrections(used) * fitter.steering(shift[1:])
        delay += shift[0]

    verdicts = list(zip(names, fits, agreeing, strict=True))
    complaints = [_complaint(name, fit, fitter.cells, scene) for name, fit, agrees in verdicts if not agrees]
    _report(list(compress(fits, agreeing)), complaints)

    source_miss = fitter.source_miss(response)
    if source_miss is not None and _is_near(source_miss, used):
        source_shift = source_miss[0] * fitter.cells[0]
        delay += (source_shift - shift[0]) * _SOURCE_WEIGHT / (_SOURCE_WEIGHT + len(used))

    gains_db = 20 * np.log10([fit.gain for fit in used])
    antennas = antennas * 10 ** (np.median(gains_db) / 20)
    if static is not None:
        antennas = antennas * mean_loss(scene)

    delay_error, *direction_errors = _standard_error(offsets)
    errors = (delay_error, max(direction_errors), float(gains_db.std(ddof=1)))
    agreement = [fit.share if agrees else 0.0 for _, fit, agrees in verdicts]
    return Calibration.of_radio(antennas, delay, scene, static, errors, agreement)
