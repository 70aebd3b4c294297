"""Which of the paths in a tag's channel is the direct one. A position and a sighting both rest on this one choice.

A reflection is always later than the direct path, and often stronger. So each path in turn, earliest first, takes its
chance of being the direct one from what the paths before it have left. That chance is high if the path is strong enough
to be real, and could have come from the region. What no path takes is the chance that the direct one is blocked.

`locate.h` makes the same choice in C.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.locate.posterior import Gaussian, Posterior
from runtime.estimators.paths import PathFitter, Paths, energy_of, without
from runtime.estimators.separate.tags import PEAK_PATH, TagChannel
from runtime.estimators.tuning import TUNING, path_threshold
from runtime.scene import Scene

#: The Gauss-Newton steps that fit a path again at one of the array's side lobes.
_LOBE_STEPS = 3
#: Keeps an exponential finite.
_LARGEST_EXPONENT = 50
#: Keeps a division by zero finite.
_TINY = 1e-30


class Lobe(NamedTuple):
    """One direction that a path may have come from: the array's main lobe, or a side lobe."""

    likelihood: Gaussian
    #: The evidence that it has over the main lobe.
    gain: float


class Candidate(NamedTuple):
    """A path that may be the direct one."""

    #: The probability that it is.
    chance: float
    #: Its share of the tag's energy.
    fit: float
    #: The main lobe is first.
    lobes: list[Lobe]


class Choice(NamedTuple):
    #: Earliest first. Their chances add up to less than 1.
    candidates: list[Candidate]
    #: How many paths the channel was resolved into.
    path_count: int
    #: The energy in those paths, in units of the noise.
    resolved: float
    #: By how many standard deviations what they leave is above the noise.
    diffuse: float


def middle_delay(scene: Scene) -> float:
    """The normalised delay midway through the region's. Of a delay's aliases, the one nearest to this is meant."""
    return float(scene.baseline_m / scene.unambiguous_path_m + scene.normalised_delay(scene.corners).max()) / 2


class DirectPathChooser:
    def __init__(self, beams: Beams) -> None:
        self._scene = beams.scene
        self._waves = beams.waves
        self._fitter = PathFitter(beams)
        self._side_lobes = beams.side_lobes()
        self.posterior = Posterior(beams.waves)

    def crowding(self, fit: float) -> Array:
        """(unknowns,) the variances that other paths add to one of this fit, by being too close to be told apart."""
        shifts = np.full(self._waves.unknowns, TUNING.direction_shift)
        shifts[0] = TUNING.delay_shift
        return (1 - fit) * (shifts * self._waves.cells) ** 2

    def extra_variances(self, seen: TagChannel, fit: float) -> Array:
        """(unknowns,) from that crowding, and from the errors of the radio."""
        extra = self.crowding(fit)
        extra[0] += seen.delay_error**2
        extra[self._waves.cosines] += seen.direction_error**2
        if self._waves.spherical:
            extra[-1] += (TUNING.curvature_error * self._waves.cells[-1]) ** 2
        return extra

    def _lobes(self, seen: TagChannel, paths: Paths, index: int, left: Array, fit: float) -> list[Lobe]:
        """`left` is what all the paths leave of the channel."""
        cosines = self._waves.cosines
        energy = paths.energies[index]
        variances = paths.variances[index] / seen.certainty**2
        main = Gaussian(paths.values[index], variances, paths.couplings[index], self.extra_variances(seen, fit))
        # What the model leaves out is noise too, when it comes to telling two lobes apart.
        sharpness = seen.certainty**2 / (1 + (1 - fit + TUNING.model_error) * energy * TUNING.direction_shift)
        lobes = [Lobe(main, 0.0)]
        for *shift, height in self._side_lobes:
            start = paths.values[index].copy()
            start[cosines] += shift
            is_a_direction = np.linalg.norm(np.maximum(np.abs(start[cosines]) - self._waves.cells[cosines] / 2, 0)) <= 1
            if is_a_direction and sharpness * energy * (1 - height) < TUNING.lobe_margin:
                refitted = self._fitter.refine(left + paths.parts[index], seen.nulls, start[None], _LOBE_STEPS)
                lobes.append(Lobe(main._replace(path=refitted.values[0]), sharpness * (refitted.energies[0] - energy)))
        return lobes

    def _credibility(self, energies: Array, index: int) -> float:
        """The probability that a path is real, and neither noise nor an artefact of the fit."""
        if energies[index] == energies.max():
            return 1.0
        credibility = 1 / (1 + (TUNING.credible_share * energies.max() / max(energies[index], _TINY)) ** 2)
        if len(energies) == 2:  # the weaker of just two paths is often noise
            shortfall = path_threshold(self._scene.resolution_cells) + TUNING.lone_margin - energies[index]
            credibility /= 1 + math.exp(min(shortfall, _LARGEST_EXPONENT))
        return credibility

    def _plausibility(self, lobes: list[Lobe]) -> float:
        """From 0 to 1: whether a path could have come from the region, by any of its lobes."""
        lost = min(self.posterior.implausibility(lobe.likelihood) - lobe.gain for lobe in lobes)
        return math.exp(min(TUNING.misfit_allowed - lost, 0))

    def _in_order(self, paths: Paths) -> Array:
        """Earliest first. One pilot shows no delay, and the strongest is then first."""
        if self._scene.pilots == 1:
            return np.argsort(-paths.energies)
        delays = paths.values[:, 0] - middle_delay(self._scene)
        return np.argsort(delays - np.round(delays))

    def __call__(self, seen: TagChannel, from_region: bool = True) -> Choice:
        """`from_region` is whether a path's length and direction must lead to a place in the region."""
        channel = without(seen.channel.astype(complex), seen.nulls)
        start = seen.peaks[0, PEAK_PATH:][: self._waves.unknowns]
        if np.isnan(start[0]):
            start, _ = self._fitter.strongest(channel)
        paths = self._fitter.resolve(channel, seen.nulls, start)

        left = channel - paths.parts.sum(axis=0)
        resolved = energy_of(channel - left)
        deviation = math.sqrt(len(channel))  # of the noise's energy
        diffuse = (energy_of(left) - len(channel)) / deviation
        allowance = TUNING.diffuse_deviations if len(paths.values) == 1 else 1
        total = max(resolved + max(diffuse - allowance, 0) * deviation, _TINY)
        fits = paths.energies / max(paths.energies.sum(), _TINY) * resolved / total

        candidates: list[Candidate] = []
        unclaimed = 1.0
        for index in self._in_order(paths):
            chance = unclaimed * self._credibility(paths.energies, index)
            if chance < TUNING.least_chance or len(candidates) == TUNING.most_candidates:
                continue
            lobes = self._lobes(seen, paths, index, left, fits[index])
            if from_region:
                chance *= self._plausibility(lobes)
            if chance >= TUNING.least_chance:
                candidates.append(Candidate(chance, float(fits[index]), lobes))
                unclaimed -= chance
        return Choice(candidates, len(paths.values), resolved, diffuse)
