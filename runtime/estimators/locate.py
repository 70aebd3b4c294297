"""From a tag's whole channel to its position, an honest radius, and how well one path explains the channel.

A reflection is always later than the direct path, and often stronger. So the position comes from the earliest path that
is strong enough and could come from the region. The other paths widen the posterior in three ways. Those too close to
be told from it shift it. A later one may be the direct path after all. And the direct path may be blocked.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.leftover import path_threshold
from runtime.estimators.paths import PathFinder, Paths
from runtime.estimators.posterior import Level, Quadrature, covering_radius
from runtime.estimators.whitening import Whitener
from runtime.scene import Scene
from runtime.scene.response import Waves

#: Below this share of a tag's energy, a fit is poor.
POOR_FIT = 0.75
#: The shift by unresolved paths, in resolution cells of sine and of delay, if the other paths hold all the energy.
_SHIFT_CELLS = np.array([0.1, 0.25])
#: An early path with this share of the strongest one's energy is as likely to be real as to be an artefact of the fit.
_CREDIBLE_SHARE = 0.06
#: A lone second path that is only this far above the threshold, in noise units, is as likely to be noise as real.
_LONE_MARGIN = 5.0
#: (fits, chances) that no path that was found is the direct one.
_BLOCKED = ((0.1, 0.25, 0.5), (0.5, 0.03, 0.0))
_MOST_CANDIDATES = 3
#: A spherical wave's curvature narrows the posterior within the window of nodes, so it gets more of them.
_SPHERICAL_NODES = (987, 610)


class Fix(NamedTuple):
    position: Array
    radius95: float
    #: The share of the tag's energy in the path that gave the position.
    fit: float
    #: Whether the fit is poor beyond doubt.
    poor: bool
    #: Whether the channel is one path from within the region, and nothing else.
    plain: bool
    #: That path's whitened channel (entries,), and the position's change with its sine and delay (2, 2).
    template: Array
    jacobian: Array


def spread_over(scene: Scene) -> Array:
    """Points that stand for anywhere in the region: (points, 2)."""
    probe = scene.probe_points()[::3]
    return probe[scene.admits(probe)]


def nowhere(scene: Scene) -> Fix:
    """What is known of a tag that was not placed: it is somewhere in the region."""
    points = spread_over(scene)
    radius = covering_radius(points, np.ones(len(points)), centre := points.mean(axis=0))
    return Fix(centre, radius, 0.0, False, False, np.zeros(0), np.zeros((2, 2)))


class Locator:
    def __init__(self, scene: Scene, paths: PathFinder, gain_known: bool) -> None:
        self._scene, self._paths = scene, paths
        self._quadrature = Quadrature(scene, gain_known, _SPHERICAL_NODES if scene.carrier_hz else None)
        self._anywhere, self._nowhere = spread_over(scene), nowhere(scene)
        self._cells = np.array([1 / (scene.antennas * scene.spacing_wavelengths), 1 / scene.pilot_span])
        self._curvature_information = float(Waves(scene).slopes(np.zeros(3))[-1].var())

    def _covariance(self, paths: Paths, index: int, others: float, timing: float) -> Array:
        shift = others * (_SHIFT_CELLS * self._cells) ** 2
        covariance = paths.covariances[index] + np.diag(shift + np.array([0, timing**2]))
        if not self._scene.carrier_hz:
            return covariance
        # The curvature's error is taken as independent, and doubled in variance to allow for that.
        covariance = np.pad(covariance, (0, 1))
        covariance[2, 2] = (1 / max(paths.energies[index], 1) + 0.1 * others) / self._curvature_information
        return covariance

    def __call__(
        self, channel: Array, whitener: Whitener, start: Array, level: Level, timing: float, log_evidence: float
    ) -> Fix:
        """`channel` (entries,) is whitened, with unit noise. `timing` is the deviation of the frame's own timing."""
        paths, entries = self._paths(channel, whitener, start), len(channel)
        energies, left = paths.energies, channel - paths.parts.sum(axis=0)
        diffuse = np.vdot(left, left).real - entries
        resolved = float(np.sum(np.abs(paths.parts.sum(axis=0)) ** 2))
        total = max(resolved + max(diffuse - (3 if len(energies) == 1 else 1) * math.sqrt(entries), 0), 1e-30)
        fits = np.minimum(energies / max(energies.sum(), 1e-30), 1) * resolved / total

        # Each path in turn, earliest first, takes its chance of being the direct one from what the earlier ones leave.
        delays = [self._quadrature.unwrapped(*values[:2])[1] for values in paths.values]
        candidates: list[tuple[float, int, Array, Array, Array]] = []
        unclaimed = 1.0
        for index in np.argsort(delays):
            credible = 1 / (1 + (_CREDIBLE_SHARE * energies.max() / max(energies[index], 1e-30)) ** 2)
            if len(energies) == 2 and energies[index] < energies.max():
                credible /= 1 + math.exp(min(path_threshold(self._scene) + _LONE_MARGIN - energies[index], 50))
            if len(candidates) == _MOST_CANDIDATES or unclaimed < 0.01 or credible < 0.03:
                continue
            covariance = self._covariance(paths, index, 1 - fits[index], timing)
            points, logs, miss = self._quadrature.around(
                paths.values[index], covariance, level if fits[index] > 0.9 else None
            )
            mass = np.exp(logs - logs.max())
            room = logs.max() + math.log(mass.sum()) - np.log(covariance.diagonal()[:2]).sum() / 2
            chance = unclaimed * (credible if len(energies) > 1 else 1) * math.exp(min(room + 6, 0))
            if chance > 1e-3:
                candidates.append((chance, int(index), points, mass / mass.sum(), miss[:, :2]))
                unclaimed -= chance
        if not candidates:
            return self._nowhere._replace(poor=True, template=paths.parts[energies.argmax()])

        _, best, points, mass, miss = max(candidates, key=lambda each: each[0])
        position, fit = mass @ points, float(fits[best])
        miss = miss - mass @ miss
        jacobian = np.linalg.lstsq(miss.T * mass @ miss, miss.T * mass @ (points - position), rcond=None)[0]
        anywhere = max(unclaimed, float(np.interp(fit, *_BLOCKED))) + math.exp(-max(log_evidence, -5))
        radius = covering_radius(
            np.concatenate([*(each[2] for each in candidates), self._anywhere]),
            np.concatenate(
                [
                    *(each[0] * each[3] for each in candidates),
                    np.full(len(self._anywhere), anywhere / len(self._anywhere)),
                ]
            ),
            position,
        )
        certain = diffuse > 6 * math.sqrt(entries) or resolved * (1 - fit) > 2 * path_threshold(self._scene)
        plain = len(energies) == 1 and diffuse < 4.5 * math.sqrt(entries) and unclaimed < 0.5
        return Fix(position, radius, fit, bool(fit < POOR_FIT and certain), plain, paths.parts[best], jacobian.T)
