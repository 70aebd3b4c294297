"""The posterior over the floor for one path, on cells that halve where it has mass. The reference for `posterior.h`.

The likelihood is close to Gaussian in a path's delay, direction and curvature, but what that means on the floor depends
on the array and the heights: a spot, a long sliver, or two patches. So the region is cut into cells, the likelihood is
blurred by each cell's extent, and the cells that matter are halved again, until there are enough of them.

No scene is exact. Its `slack`, a variance in square metres, blurs the likelihood as a cell does. It is the scene's own
tolerance, or the usual error of a survey once the path fits no place well. So no path is lost for being sharp.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.separate.symbols import log_slope, stabilised
from runtime.estimators.tuning import TUNING
from runtime.scene.response import Waves

_QUARTERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) / 4


class Level(NamedTuple):
    """A tag's fitted amplitude, to hold against the path-loss law."""

    amplitude: float
    noise_rms: float
    symbols: int


class Gaussian(NamedTuple):
    """The likelihood of one path, as `Paths` describes it."""

    path: Array
    #: From noise. `extra` ones spread the same evidence more widely.
    variances: Array
    couplings: Array
    extra: Array


class Cells(NamedTuple):
    centres: Array  # (count, 2)
    #: Each cell's share of the mass, and the logarithm of the whole: the likelihood times the prior, integrated.
    shares: Array
    log_mass: float
    #: The evidence that the path loses at the best place for it.
    misfit: float


class Posterior:
    def __init__(self, waves: Waves) -> None:
        self._waves, self._scene = waves, waves.scene
        self._low, self._high = self._scene.corners[[0, -1]]
        steps = np.arange(-TUNING.cells_around, TUNING.cells_across + TUNING.cells_around) + 0.5
        self._size = (self._high - self._low) / TUNING.cells_across
        self._first = self._low + self._size * np.stack(np.meshgrid(steps, steps, indexing="ij"), -1).reshape(-1, 2)

    def _blur(self, centres: Array, size: Array, slack: float) -> Array:
        """The variance of each value of the direct path over each cell and the tag's heights: (count, unknowns)."""
        scene, waves, points = self._scene, self._waves, self._scene.in_space(centres)
        extent = np.array([*size, np.ptp(scene.tag_heights)]) ** 2 / 12 + slack
        # No distance is taken as less than the cell's own, where the slopes at its centre would mean nothing.
        to_source, to_array = (np.maximum(each, np.hypot(*size) / 2)[:, None] for each in scene.link_lengths(points))
        outward, inward = (points - scene.source_point) / to_source, (points - scene.receiver_point) / to_array
        bend = extent.sum() / 2  # where a slope is zero, the second derivative is all that there is
        length = (outward + inward) ** 2 @ extent[:, None] + (bend / to_source + bend / to_array) ** 2 + slack
        turns = waves.axes - (inward @ waves.axes.T)[..., None] * inward[:, None]
        columns = [length / scene.unambiguous_path_m**2, turns**2 @ extent / to_array**2 + (bend / to_array**2) ** 2]
        return np.hstack(columns + [inward**2 @ extent[:, None] / to_array**4] * waves.spherical)

    def _weigh(self, centres: Array, size: Array, slack: float, given: Gaussian) -> tuple[Array, Array]:
        """The evidence that each cell loses, and the logarithm of its mass."""
        miss = self._waves.direct_paths(centres) - given.path
        miss -= given.couplings * miss[:, -1:]
        miss[:, 0] -= np.round(miss[:, 0])  # delays wrap
        own, blur = given.variances - given.couplings**2 * given.variances[-1], self._blur(centres, size, slack)
        variances = own + given.extra + blur + given.couplings**2 * blur[:, -1:]
        beyond = np.abs(centres - np.clip(centres, self._low, self._high))
        kept_out = np.minimum(*self._scene.link_lengths(centres)) + np.hypot(*size) / 2 < self._scene.keep_out_m
        lost = np.sum(miss**2 / variances, axis=1) / 2
        lost += np.maximum(beyond - size / 2, 0).sum(axis=1) / TUNING.outside_scale_m
        lost -= (beyond.any(axis=1) | kept_out) * math.log(TUNING.outside_density)
        area = size.prod() / np.prod(self._high - self._low)
        return lost, math.log(area) - lost + np.log(own / variances).sum(axis=1) / 2

    def _level_agreement(self, centres: Array, size: Array, level: Level) -> Array:
        """How much likelier the fitted amplitude is under the path-loss law than with the gain unknown."""
        scene, slope = self._scene, log_slope(level.amplitude)
        to_source, to_array = np.maximum(scene.link_lengths(centres), 1e-3)
        expected = scene.reference_gain * (to_source * to_array) ** (-scene.path_loss_exponent / 2)
        expected *= math.sqrt(scene.antennas * scene.pilots) / level.noise_rms
        extent = (size @ size / 2 + np.ptp(scene.tag_heights) ** 2) / 12
        blur = extent * (slope * scene.path_loss_exponent / 2) ** 2 * (to_source**-2 + to_array**-2)
        variances = 1 / (2 * level.symbols) + blur + (np.array([[0], [TUNING.gain_error]]) * slope) ** 2
        misfit = (stabilised(expected) - stabilised(level.amplitude)) ** 2 / variances
        density = np.mean(np.exp(-misfit / 2) / np.sqrt(2 * math.pi * variances), axis=0)
        return TUNING.gain_doubt + (1 - TUNING.gain_doubt) * density * slope * TUNING.log_amplitude_span

    def __call__(self, given: Gaussian, level: Level | None) -> Cells:
        centres, size, slack = self._first, self._size, self._scene.tolerance_m**2
        for halvings in range(TUNING.most_halvings + 1):
            lost, logs = self._weigh(centres, size, slack, given)
            if lost.min() > TUNING.misfit_expected and slack < TUNING.survey_error_m**2:
                lost, logs = self._weigh(centres, size, slack := TUNING.survey_error_m**2, given)
            kept = logs >= logs.max() - TUNING.cell_margin
            centres, logs = centres[kept], logs[kept]
            if len(_QUARTERS) * len(centres) > TUNING.most_cells or halvings == TUNING.most_halvings:
                break
            centres, size = (centres[:, None] + _QUARTERS * size).reshape(-1, 2), size / 2
        mass = np.exp(logs - logs.max()) * (self._level_agreement(centres, size, level) if level else 1)
        return Cells(centres, mass / mass.sum(), logs.max() + math.log(mass.sum()), float(lost.min()))
