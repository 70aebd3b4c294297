"""From a tag's channel to its position by geometry. This is the reference for `locate.h`.

A reflection is always later than the direct path, and often stronger. So the position comes from the earliest path that
is strong enough and could come from the region. The other paths widen the posterior in three ways. Those too close to
be told from it shift it. A later one may be the direct path after all. And the direct path may be blocked.

A weak frame has rival peaks, which share the posterior by their evidence, and so do the array's side lobes.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.estimators.beams import Beams
from runtime.estimators.locate.fix import Fix, anywhere, covering_radius
from runtime.estimators.locate.posterior import Cells, Gaussian, Level, Posterior
from runtime.estimators.paths import PathFitter, Paths, energy_of, without
from runtime.estimators.separate.tags import PEAK_AMPLITUDE, PEAK_EVIDENCE, PEAK_PATH, TagChannel
from runtime.estimators.tuning import TUNING, path_threshold
from runtime.scene import Scene


class _Mass(NamedTuple):
    """Part of the posterior."""

    points: Array
    mass: Array


def middle_delay(scene: Scene) -> float:
    """Of the aliases of a delay, the one that is nearest to this is meant."""
    return float(scene.baseline_m / scene.unambiguous_path_m + scene.normalised_delay(scene.corners).max()) / 2


class ReferenceLocator:
    """`site_positions` (sites, 2) are those of a proposal."""

    geometric = True

    def __init__(self, beams: Beams, gain_known: bool, site_positions: Array) -> None:
        self._scene, self._waves, self._gain_known = beams.scene, beams.waves, gain_known
        self._paths, self._posterior, self._lobes = PathFitter(beams), Posterior(beams.waves), beams.side_lobes()
        self._anywhere, self._site_positions = anywhere(beams.scene), site_positions

    def _level(self, seen: TagChannel, peak: Array, fit: float) -> Level | None:
        trusted = self._gain_known and fit > TUNING.clean_fit and peak[PEAK_AMPLITUDE] > 0
        return Level(peak[PEAK_AMPLITUDE], seen.noise_rms, seen.symbols) if trusted else None

    def _extra_variances(self, seen: TagChannel, fit: float) -> Array:
        """From the radio's own errors, and from paths that are too close to be told from this one."""
        shifts = np.full(self._waves.unknowns, TUNING.direction_shift)
        shifts[0] = TUNING.delay_shift
        extra = (1 - fit) * (shifts * self._waves.cells) ** 2
        extra[0] += seen.delay_error**2
        extra[self._waves.cosines] += seen.direction_error**2
        return extra

    def _place(self, seen: TagChannel, paths: Paths, index: int, left: Array, fit: float) -> Cells:
        """Where one path may come from, by the array's main lobe or a side lobe."""
        cosines, energy, own = self._waves.cosines, paths.energies[index], left + paths.parts[index]
        extra, level = self._extra_variances(seen, fit), self._level(seen, seen.peaks[0], fit)
        # What the model leaves out is noise too, when it comes to telling two lobes apart.
        sharpness = seen.certainty**2 / (1 + (1 - fit + TUNING.model_error) * energy * TUNING.direction_shift)
        main = Gaussian(paths.values[index], paths.variances[index] / seen.certainty**2, paths.couplings[index], extra)
        lobes = [(0.0, main)]
        for *shift, height in self._lobes:
            start = paths.values[index].copy()
            start[cosines] += shift
            real = np.linalg.norm(np.maximum(np.abs(start[cosines]) - self._waves.cells[cosines] / 2, 0)) <= 1
            if real and sharpness * energy * (1 - height) < TUNING.lobe_margin:
                lobe = self._paths.refine(own, seen.nulls, start[None], steps=3)
                lobes.append((sharpness * (lobe.energies[0] - energy), main._replace(path=lobe.values[0])))
        gains, found = np.array([gain for gain, _ in lobes]), [self._posterior(each, level) for _, each in lobes]
        logs = gains + [each.log_mass for each in found]
        log_mass = float(np.logaddexp.reduce(logs))
        shares = [each.shares * math.exp(log - log_mass) for each, log in zip(found, logs, strict=True)]
        misfit = float(np.min([each.misfit for each in found] - gains))
        return Cells(np.vstack([each.centres for each in found]), np.concatenate(shares), log_mass, misfit)

    def _credibility(self, energies: Array, index: int) -> float:
        """The probability that a path is real, and neither noise nor an artefact of the fit."""
        if energies[index] == energies.max():
            return 1.0
        credible = 1 / (1 + (TUNING.credible_share * energies.max() / max(energies[index], 1e-30)) ** 2)
        if len(energies) == 2:
            credible /= 1 + math.exp(
                min(path_threshold(self._scene.resolution_cells) + TUNING.lone_margin - energies[index], 50)
            )
        return credible

    def _candidates(self, seen: TagChannel, paths: Paths, left: Array, fits: Array) -> list[tuple[float, float, Cells]]:
        """Each path in turn, earliest first, takes its chance of being the direct one from what the others leave."""
        delays = paths.values[:, 0] - middle_delay(self._scene)
        candidates: list[tuple[float, float, Cells]] = []
        unclaimed = 1.0
        for index in np.argsort(delays - np.round(delays)):
            chance = unclaimed * self._credibility(paths.energies, index)
            if chance < TUNING.least_chance or len(candidates) == TUNING.most_candidates:
                continue
            cells = self._place(seen, paths, index, left, fits[index])
            chance *= math.exp(min(TUNING.misfit_allowed - cells.misfit, 0))
            if chance >= TUNING.least_chance:
                candidates.append((chance, float(fits[index]), cells))
                unclaimed -= chance
        return candidates

    def _locate(self, seen: TagChannel) -> Fix:
        unknowns, entries = self._waves.unknowns, len(seen.channel)
        channel, start = without(seen.channel.astype(complex), seen.nulls), seen.peaks[0, PEAK_PATH:][:unknowns]
        paths = self._paths.resolve(
            channel, seen.nulls, self._paths.strongest(channel)[0] if np.isnan(start[0]) else start
        )
        left = channel - paths.parts.sum(axis=0)
        resolved, diffuse = energy_of(channel - left), (energy_of(left) - entries) / math.sqrt(entries)
        allowance = TUNING.diffuse_deviations if len(paths.values) == 1 else 1
        total = max(resolved + max(diffuse - allowance, 0) * math.sqrt(entries), 1e-30)
        fits = paths.energies / max(paths.energies.sum(), 1e-30) * resolved / total

        candidates = self._candidates(seen, paths, left, fits)
        everywhere = Cells(self._anywhere, np.full(len(self._anywhere), 1 / len(self._anywhere)), -math.inf, math.inf)
        _, fit, best = max(candidates, key=lambda each: each[0], default=(0.0, 0.0, everywhere))
        unclaimed = 1 - sum(chance for chance, _, _ in candidates)
        blocked = float(np.interp(fit, (TUNING.blocked_fit, TUNING.unblocked_fit), (0.5, 0)))

        # The tag's own peak, its rivals and "too weak to see" share the posterior by their evidence.
        others = []
        for peak in seen.peaks[1:]:
            path, variances = np.split(peak[PEAK_PATH:], 2)
            rival = Gaussian(path, variances, np.zeros(unknowns), self._extra_variances(seen, 1))
            others.append(self._posterior(rival, self._level(seen, peak, 1)))
        others.append(everywhere if seen.proposal is None else Cells(self._site_positions, seen.proposal, 0, 0))
        own_mass = best.log_mass if candidates else -TUNING.sure_evidence
        logs = seen.peaks[:, PEAK_EVIDENCE] + [own_mass, *(each.log_mass for each in others[:-1])]
        evidence = float(np.logaddexp.reduce(logs))
        logs = np.append(logs, math.log(TUNING.unseen_evidence))
        own, *shares = np.exp(logs - np.logaddexp.reduce(logs))
        rivals = [_Mass(each.centres, share * each.shares) for each, share in zip(others, shares, strict=True)]

        points, mass = map(np.concatenate, zip(_Mass(best.centres, own * best.shares), *rivals, strict=True))
        low, high = self._scene.corners[[0, -1]]
        outside = mass[np.any((points < low) | (points > high), axis=1)].sum() > TUNING.coverage * mass.sum()
        position = mass @ points / mass.sum()
        position = position if outside else np.clip(position, low, high)
        doubts = [_Mass(cells.centres, own * chance * cells.shares) for chance, _, cells in candidates]
        doubts.append(_Mass(everywhere.centres, own * max(unclaimed, blocked) * everywhere.shares))
        points, mass = map(np.concatenate, zip(*doubts, *rivals, strict=True))
        radius = covering_radius(points, mass, position)

        multipath = diffuse > TUNING.deviations or resolved * (1 - fit) > 2 * path_threshold(
            self._scene.resolution_cells
        )
        one_path = len(paths.values) == 1 and not multipath and unclaimed < 0.5
        poor = bool(fit < TUNING.poor_fit and multipath)
        return Fix(position[0], position[1], radius, fit, poor, one_path, bool(outside), evidence)

    @one_blas_thread()
    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        return [self._locate(seen) for seen in tags]

    def close(self) -> None:
        """Nothing is held."""
