"""A calibration from several places. The reflections differ from place to place, and the antennas do not.

What the places' direct paths have in common gives the antennas' phases roughly. Then each place is fitted as several
paths, and the antennas' gains to those fits, in turn. Paths cannot show a shift of every direction or delay alike, so
those two are set by where the direct paths are known to be.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from runtime.calibration import Calibration
from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError
from runtime.estimators.beams import Beams
from runtime.estimators.calibration.place import (
    Place,
    check_strong_enough,
    far_below_the_rest,
    ideal_shape,
    leading_vector,
    refuse_dead_antennas,
)
from runtime.estimators.paths import PathFitter, Paths, energy_of, without
from runtime.estimators.separate.nulls import fitted_away
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene

_ROUNDS = 8
#: A channel is fitted as if it were no stronger than this over its noise, since no model of a room is better.
_MOST_ENERGY = 3e4
#: Another way of reading the captures is named if its direct paths have this many times as much in common.
_FAR_BETTER = 1.25
#: A place disagrees if its direct path is off by this many resolution cells, and by these many more, in delay and in
#: direction, if reflections held all of the places' energy.
_MISS_ALLOWED, _DELAY_SCATTER, _DIRECTION_SCATTER = 0.1, 0.7, 0.3
#: Or if that path holds less than this share of what the median place's does.
_LEAST_AGREEMENT = 0.25
#: Even among metal racks, the direct path holds this share of a place that is in sight.
_LEAST_EXPLAINED = 0.2
#: The source's own path to the array is known too. It counts as this many places in setting the delay.
_SOURCE_WEIGHT = 4
_MISREADINGS: dict[str, Callable[[Array], Array]] = {
    "numbered backwards: try --reverse-antennas, or reverse_antennas=True": lambda channel: channel[::-1],
    "conjugated: try --conjugate, or conjugate=True": np.conj,
    "conjugated and numbered backwards: try --conjugate --reverse-antennas": lambda channel: channel[::-1].conj(),
}


class _Fit(NamedTuple):
    """One place, after the calibration so far."""

    #: All of its paths, and what they leave, at unit energy: (antennas, pilots).
    model: Array
    left: Array
    #: Its direct path less the true one, in resolution cells of delay and of each cosine.
    miss: Array
    #: The share of its energy that lies along the true path, and the fitted path's amplitude over the path-loss law's.
    share: float
    gain: float
    #: The same share, of all that is not noise, whether or not paths were found in it.
    explained: float


def _common_part(channels: Sequence[Array], places: Sequence[Place], scene: Scene) -> tuple[float, Array, Array]:
    divided = [each * ideal_shape(scene, place.position).conj() for each, place in zip(channels, places, strict=True)]
    return leading_vector(np.array([each / np.linalg.norm(each) for each in divided], np.complex64), scene)


def _first_guess(places: Sequence[Place], scene: Scene) -> tuple[Array, float]:
    delay, values, vector = _common_part([place.channel for place in places], places, scene)
    others = {
        cure: _common_part([misread(place.channel) for place in places], places, scene)[1][-1]
        for cure, misread in _MISREADINGS.items()
    }
    if max(others.values()) > _FAR_BETTER * values[-1]:
        raise InputError(f"the places agree far better if the antennas are {max(others, key=others.__getitem__)}")
    power = sum(np.sum(np.abs(place.channel) ** 2, axis=1) / energy_of(place.channel) for place in places)
    return np.sqrt(power / np.mean(power)) * np.exp(1j * np.angle(vector)), delay


class _Fitter:
    def __init__(self, scene: Scene, static: Array | None) -> None:
        self._scene, self._static, beams = scene, static, Beams(scene)
        self.waves, self._paths = beams.waves, PathFitter(beams)
        self.cells = self.waves.cells[: 1 + self.waves.rank]

    def _nearest(self, paths: Paths, true: Array) -> tuple[int, Array]:
        """The credible path that is nearest to the true one, and how far it is off, in resolution cells."""
        misses = (paths.values - true)[:, : len(self.cells)]
        misses[:, 0] -= np.round(misses[:, 0])
        credible = paths.energies >= TUNING.credible_share * paths.energies.max()
        nearest = int(np.where(credible, np.linalg.norm(misses / self.cells, axis=1), np.inf).argmin())
        return nearest, misses[nearest] / self.cells

    def source_misses(self, response: Array) -> list[Array]:
        """The miss of the source's own path, if the room's response is known and the source is clear of the array."""
        scene, true = self._scene, self.waves.direct_paths(self._scene.source_point)
        if self._static is None or scene.baseline_m < scene.keep_out_m:
            return []
        channel = (self._static / response).ravel()
        paths = self._paths.resolve(channel * math.sqrt(_MOST_ENERGY / energy_of(channel)), np.zeros((0, 1)), true)
        return [self._nearest(paths, true)[1]]

    def __call__(self, place: Place, response: Array) -> _Fit:
        scene, true = self._scene, self.waves.direct_paths(place.position)
        nulls = np.zeros((0, response.size)) if self._static is None else fitted_away(scene, self._static / response)
        channel = without((place.channel / response).ravel(), nulls)
        unit = max(place.noise_rms / np.abs(response).mean(), math.sqrt(energy_of(channel) / _MOST_ENERGY))
        paths = self._paths.resolve(channel := channel / unit, nulls, true)
        direct, miss = self._nearest(paths, true)
        model, norm = paths.parts.sum(axis=0), np.linalg.norm(channel)
        ideal = without(ideal_shape(scene, place.position).ravel(), nulls) * scene.amplitude(place.position)
        noise = channel.size * (place.noise_rms / np.abs(response).mean() / unit) ** 2
        return _Fit(
            model=model.reshape(response.shape) / norm,
            left=(channel - model).reshape(response.shape) / norm,
            miss=miss,
            share=abs(np.vdot(ideal, model)) ** 2 / (energy_of(ideal) * energy_of(model)),
            gain=math.sqrt(paths.energies[direct]) * unit / math.sqrt(energy_of(ideal)),
            explained=abs(np.vdot(ideal, channel)) ** 2 / energy_of(ideal) / max(norm**2 - noise, energy_of(model)),
        )


def _are_near(misses: Array, fits: list[_Fit]) -> Array:
    """Whether each of some misses is as near to the places' median as their reflections would leave it."""
    scatter = np.array([_DELAY_SCATTER, *[_DIRECTION_SCATTER] * (misses.shape[1] - 1)])
    allowed = _MISS_ALLOWED + scatter * (1 - np.median([fit.share for fit in fits]))
    return np.all(np.abs(misses - np.median([fit.miss for fit in fits], axis=0)) <= allowed, axis=1)


def _agreeing(fits: list[_Fit]) -> Array:
    shares = np.array([fit.share for fit in fits])
    return _are_near(np.array([fit.miss for fit in fits]), fits) & (shares >= _LEAST_AGREEMENT * np.median(shares))


def _standard_error(values: Array) -> Array:
    """Of the mean along the first axis, widened as Student's t is, since a few places may agree by chance."""
    count = len(values)
    return values.std(axis=0, ddof=1) / math.sqrt(count) * (1 + 4 / (count - 1) ** 2 + 1 / (count - 1))


def _report(agreeing: Array, fits: list[_Fit], fitter: _Fitter, names: Sequence[str]) -> None:
    """Warn of each place that disagrees, and refuse a calibration that most of them do."""
    complaints = []
    for index in np.flatnonzero(~agreeing).tolist():
        delay, *cosines = fits[index].miss * fitter.cells
        longer_m, turned = delay * fitter.waves.scene.unambiguous_path_m, math.degrees(math.hypot(*cosines))
        complaints.append(
            f"{names[index]} does not agree with the rest: the direct path holds {fits[index].share:.0%} of its "
            f"energy, and the nearest is {longer_m:+.1f} m off in length and about {turned:.1f} degrees in direction"
        )
    cure = "Its position may be wrong, or its path to the source or the array blocked"
    if agreeing.sum() < max(2, (len(fits) + 1) // 2):
        raise InputError(
            f"too few of the places agree to calibrate on. {'. '.join(complaints)}. Check the positions and the scene, "
            "and use places in sight of both the source and the array"
        )
    if (share := float(np.median([fit.explained for fit in compress(fits, agreeing)]))) < _LEAST_EXPLAINED:
        warnings.warn(
            f"the calibration does not explain its own places: their direct paths hold only {share:.0%} of their "
            "energy. Check the positions, the order of the antennas and the pilots, and that the places are in sight",
            GeoframeWarning,
            stacklevel=5,
        )
    for complaint in complaints:
        warnings.warn(f"{complaint}. {cure}. It is left out", GeoframeWarning, stacklevel=5)


def fit_places(places: Sequence[Place], static: Array | None, scene: Scene, names: Sequence[str]) -> Calibration:
    heard = [place.channel for place in places] + ([] if static is None else [static])
    refuse_dead_antennas(np.all([far_below_the_rest(np.linalg.norm(each, axis=1)) for each in heard], axis=0))
    check_strong_enough(sum(place.phase_error**-2 for place in places) ** -0.5)
    (antennas, delay), fitter = _first_guess(places, scene), _Fitter(scene, static)
    for _ in range(_ROUNDS):
        response = np.outer(antennas, scene.pilot_response(np.array(delay)))
        fits = [fitter(place, response) for place in places]
        agreeing = _agreeing(fits)
        used = list(compress(fits, agreeing)) or fits
        models, lefts = np.array([fit.model for fit in used]), np.array([fit.left for fit in used])
        antennas = antennas * (
            1 + np.sum(models.conj() * lefts, axis=(0, 2)) / np.sum(np.abs(models) ** 2, axis=(0, 2))
        )
        misses = np.array([fit.miss for fit in used]) * fitter.cells
        shift = (misses.mean(axis=0) + np.median(misses, axis=0)) / 2
        antennas = antennas * np.exp(1j * fitter.waves.wavenumbers.mean() * fitter.waves.places @ shift[1:])
        delay += shift[0]
    _report(agreeing, fits, fitter, names)
    for miss in fitter.source_misses(response):
        if _are_near(miss[None], used):
            delay += (miss[0] * fitter.cells[0] - shift[0]) * _SOURCE_WEIGHT / (_SOURCE_WEIGHT + len(used))
    gains_db, (delay_error, *direction_errors) = 20 * np.log10([fit.gain for fit in used]), _standard_error(misses)
    antennas = (
        antennas * 10 ** (np.median(gains_db) / 20) * math.sqrt(scene.symbols / (scene.symbols - (static is not None)))
    )
    errors = delay_error, max(direction_errors), float(gains_db.std(ddof=1))
    agreement = [fit.share * agrees for fit, agrees in zip(fits, agreeing, strict=True)]
    return Calibration.of_radio(antennas, delay, scene, static, errors, agreement)
