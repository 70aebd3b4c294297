"""From a tag's channel to its position, by the paths in it. This is the reference for `locate.h`.

`direct_path.py` says which paths may be the direct one, and `posterior.py` where on the floor each could come from. The
position is the posterior mean of the likeliest. The radius also covers the other candidates, and the chance that the
direct path is blocked.

A weak frame has rival peaks of its likelihood, and may hold a tag that is too weak to see. Those share the posterior
with the tag's own peak, by their evidence.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.estimators.beams import Beams
from runtime.estimators.locate.direct_path import Candidate, DirectPathChooser
from runtime.estimators.locate.fix import Fix, anywhere, covering_radius
from runtime.estimators.locate.posterior import Cells, Gaussian, Level
from runtime.estimators.separate.tags import PEAK_AMPLITUDE, PEAK_EVIDENCE, PEAK_PATH, TagChannel
from runtime.estimators.tuning import TUNING, path_threshold

#: The most probability that a poor fit gives to the direct path's being blocked.
_MOST_BLOCKED = 0.5


class _Mass(NamedTuple):
    """Part of the posterior."""

    #: (count, 2)
    points: Array
    #: (count,)
    mass: Array


def _weighted(cells: Cells, probability: float) -> _Mass:
    return _Mass(cells.centres, probability * cells.shares)


def _together(parts: list[_Mass]) -> _Mass:
    return _Mass(*map(np.concatenate, zip(*parts, strict=True)))


class ReferenceLocator:
    """A `Locator`. `site_positions` (sites, 2) are those that a network's proposal is over."""

    geometric = True

    def __init__(self, beams: Beams, gain_known: bool, site_positions: Array) -> None:
        self._scene = beams.scene
        self._gain_known = gain_known
        self._site_positions = site_positions
        self._chooser = DirectPathChooser(beams)
        self._posterior = self._chooser.posterior
        points = anywhere(beams.scene)
        self._anywhere = Cells(points, np.full(len(points), 1 / len(points)), -TUNING.sure_evidence)

    def _level(self, seen: TagChannel, peak: Array, fit: float) -> Level | None:
        """The path-loss law holds only for one clean path, through a radio whose gain is known."""
        gain_is_known = self._gain_known and seen.delay_error < TUNING.lost_timing
        is_trusted = gain_is_known and fit > TUNING.clean_fit and peak[PEAK_AMPLITUDE] > 0
        return Level(peak[PEAK_AMPLITUDE], seen.noise_rms, seen.symbols) if is_trusted else None

    def _cells_of(self, seen: TagChannel, candidate: Candidate) -> Cells:
        """Where a path may come from, by any of its lobes."""
        level = self._level(seen, seen.peaks[0], candidate.fit)
        by_lobe = [self._posterior(lobe.likelihood, level) for lobe in candidate.lobes]
        log_masses = np.array(
            [lobe.gain + cells.log_mass for lobe, cells in zip(candidate.lobes, by_lobe, strict=True)]
        )
        log_mass = float(np.logaddexp.reduce(log_masses))
        return Cells(*_together(list(map(_weighted, by_lobe, np.exp(log_masses - log_mass)))), log_mass)

    def _rivals(self, seen: TagChannel, own: Cells) -> tuple[float, list[_Mass], float]:
        """The share of the posterior that the tag's own peak has, the rest of it, and the evidence of all the peaks."""
        rivals = []
        for peak in seen.peaks[1:]:
            path, variances = np.split(peak[PEAK_PATH:], 2)
            rival = Gaussian(path, variances, np.zeros(len(path)), self._chooser.extra_variances(seen, 1))
            rivals.append(self._posterior(rival, self._level(seen, peak, 1)))
        evidences = seen.peaks[:, PEAK_EVIDENCE] + [each.log_mass for each in (own, *rivals)]
        evidence = float(np.logaddexp.reduce(evidences))

        unseen = self._anywhere if seen.proposal is None else Cells(self._site_positions, seen.proposal, 0)
        evidences = np.append(evidences, math.log(TUNING.unseen_evidence))
        own_share, *shares = np.exp(evidences - np.logaddexp.reduce(evidences))
        return own_share, list(map(_weighted, [*rivals, unseen], shares)), evidence

    def _position(self, posterior: _Mass) -> tuple[Array, bool]:
        """The posterior's mean, and whether nearly all of it is outside the region. If not, the mean is kept inside."""
        points, mass = posterior
        low, high = self._scene.corners[[0, -1]]
        is_outside = mass[np.any((points < low) | (points > high), axis=1)].sum() > TUNING.coverage * mass.sum()
        mean = mass @ points / mass.sum()
        return (mean if is_outside else np.clip(mean, low, high)), bool(is_outside)

    def _locate(self, seen: TagChannel) -> Fix:
        choice = self._chooser(seen)
        chances = [candidate.chance for candidate in choice.candidates]
        places = [self._cells_of(seen, candidate) for candidate in choice.candidates]
        likeliest = places[np.argmax(chances)] if chances else self._anywhere
        fit = choice.candidates[np.argmax(chances)].fit if chances else 0.0

        own_share, rivals, evidence = self._rivals(seen, likeliest)
        position, is_outside = self._position(_together([_weighted(likeliest, own_share), *rivals]))

        unclaimed = 1 - sum(chances)
        blocked = float(np.interp(fit, (TUNING.blocked_fit, TUNING.unblocked_fit), (_MOST_BLOCKED, 0)))
        doubts = [_weighted(cells, own_share * chance) for cells, chance in zip(places, chances, strict=True)]
        doubts.append(_weighted(self._anywhere, own_share * max(unclaimed, blocked)))
        radius = covering_radius(*_together([*doubts, *rivals]), position)

        has_other_paths = choice.resolved * (1 - fit) > 2 * path_threshold(self._scene.resolution_cells)
        is_multipath = bool(choice.diffuse > TUNING.deviations or has_other_paths)
        return Fix(
            x=position[0],
            y=position[1],
            radius95=radius,
            fit=fit,
            poor=fit < TUNING.poor_fit and is_multipath,
            one_path=choice.path_count == 1 and not is_multipath and unclaimed < 0.5,
            outside=is_outside,
            log_evidence=evidence,
        )

    @one_blas_thread()
    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        return [self._locate(seen) for seen in tags]

    def close(self) -> None:
        """Nothing is held."""
