"""The posterior over the floor for one path, on a quadtree of cells. This is the reference for `posterior.h`.

The likelihood is close to Gaussian in a path's delay, direction and curvature. What that means on the floor depends on
the array and the heights: a spot, a long sliver, or two patches. So the region is cut into cells, the likelihood is
blurred by each cell's extent, and the cells that matter are halved again, until there are enough of them.

No scene is exact, and what it cannot explain is taken as its error. That error is the `slack`: a variance in square
metres, which blurs the likelihood as a cell's extent does. It starts at the scene's tolerance, and grows for as long as
the path fits no place. So no path is lost for being sharp.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.separate.symbols import log_slope, stabilised
from runtime.estimators.tuning import TUNING
from runtime.scene.response import Waves

#: The centres of a cell's four quarters, in units of its size.
_QUARTERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) / 4
#: The variance of a value that is spread evenly over a length of 1.
_UNIFORM_VARIANCE = 1 / 12
#: No link is taken to be shorter than this in the path-loss law.
_SHORTEST_LINK_M = 1e-3


class Level(NamedTuple):
    """A tag's fitted amplitude, to hold against the path-loss law."""

    #: After matched filtering, over the noise's standard deviation.
    amplitude: float
    #: In one entry, in the scene's units.
    noise_rms: float
    #: How many symbols the amplitude was measured over.
    symbols: int


class Gaussian(NamedTuple):
    """The likelihood of one path. Each field is (unknowns,), as in `Paths`."""

    path: Array
    #: From noise.
    variances: Array
    #: How the error of each value follows that of the curvature.
    couplings: Array
    #: Further variances, from the radio and from other paths. They spread the same evidence more widely.
    extra: Array


class Cells(NamedTuple):
    #: (count, 2) in metres.
    centres: Array
    #: (count,) each cell's share of the mass.
    shares: Array
    #: The logarithm of the whole mass: the likelihood times the prior, integrated over the floor.
    log_mass: float


class _Weighed(NamedTuple):
    """Each field is (cells,), and is a natural logarithm."""

    #: The evidence that a cell loses because its direct path is not the one that was measured.
    misfit: Array
    #: What it loses by lying outside the region, or in a keep-out zone.
    prior_cost: Array
    log_mass: Array


class Posterior:
    def __init__(self, waves: Waves) -> None:
        self._waves = waves
        self._scene = waves.scene
        self._low, self._high = self._scene.corners[[0, -1]]
        self._first_size = (self._high - self._low) / TUNING.cells_across
        steps = np.arange(-TUNING.cells_around, TUNING.cells_across + TUNING.cells_around) + 0.5
        grid = np.stack(np.meshgrid(steps, steps, indexing="ij"), -1).reshape(-1, 2)
        self._first_centres = self._low + self._first_size * grid

    def _blur(self, centres: Array, size: Array, slack: float) -> Array:
        """(count, unknowns) the variance of each value of the direct path, over each cell and the tag's heights."""
        scene = self._scene
        axes = self._waves.axes
        points = scene.in_space(centres)
        extent = np.array([*size, np.ptp(scene.tag_heights)]) ** 2 * _UNIFORM_VARIANCE + slack
        # No distance is taken as less than the cell's own, where the slopes at its centre would mean nothing.
        to_source, to_array = (np.maximum(each, np.hypot(*size) / 2)[:, None] for each in scene.link_lengths(points))
        from_source = (points - scene.source_point) / to_source
        from_array = (points - scene.receiver_point) / to_array
        bend = extent.sum() / 2  # where a slope is zero, the second derivative is all that there is

        length = (from_source + from_array) ** 2 @ extent[:, None] + (bend / to_source + bend / to_array) ** 2 + slack
        turns = axes - (from_array @ axes.T)[..., None] * from_array[:, None]
        cosines = turns**2 @ extent / to_array**2 + (bend / to_array**2) ** 2
        columns = [length / scene.unambiguous_path_m**2, cosines]
        if self._waves.spherical:
            columns.append(from_array**2 @ extent[:, None] / to_array**4)
        return np.hstack(columns)

    def _weigh(self, centres: Array, size: Array, slack: float, given: Gaussian) -> _Weighed:
        miss = self._waves.direct_paths(centres) - given.path
        miss -= given.couplings * miss[:, -1:]
        miss[:, 0] -= np.round(miss[:, 0])  # delays wrap
        given_curvature = given.variances - given.couplings**2 * given.variances[-1]
        blur = self._blur(centres, size, slack)
        variances = given_curvature + given.extra + blur + given.couplings**2 * blur[:, -1:]
        misfit = np.sum(miss**2 / variances, axis=1) / 2

        beyond = np.abs(centres - np.clip(centres, self._low, self._high))
        is_kept_out = np.minimum(*self._scene.link_lengths(centres)) + np.hypot(*size) / 2 < self._scene.keep_out_m
        prior_cost = np.maximum(beyond - size / 2, 0).sum(axis=1) / TUNING.outside_scale_m
        prior_cost -= (beyond.any(axis=1) | is_kept_out) * math.log(TUNING.outside_density)

        area = size.prod() / np.prod(self._high - self._low)
        spreading = np.log(given_curvature / variances).sum(axis=1) / 2
        return _Weighed(misfit, prior_cost, math.log(area) - misfit - prior_cost + spreading)

    def _level_agreement(self, centres: Array, size: Array, level: Level) -> Array:
        """(count,) how much likelier the fitted amplitude is under the path-loss law than with the gain unknown."""
        scene = self._scene
        exponent = scene.path_loss_exponent / 2
        to_source, to_array = np.maximum(scene.link_lengths(centres), _SHORTEST_LINK_M)
        expected = scene.reference_gain * (to_source * to_array) ** -exponent
        expected *= math.sqrt(scene.antennas * scene.pilots) / level.noise_rms

        slope = log_slope(level.amplitude)
        extent = (size @ size / 2 + np.ptp(scene.tag_heights) ** 2) * _UNIFORM_VARIANCE
        blur = extent * (slope * exponent) ** 2 * (to_source**-2 + to_array**-2)
        gain_errors = np.array([[0], [TUNING.gain_error]])  # the stated gain is as likely to be exact as not
        variances = 1 / (2 * level.symbols) + blur + (gain_errors * slope) ** 2
        misfit = (stabilised(expected) - stabilised(level.amplitude)) ** 2 / variances
        density = np.mean(np.exp(-misfit / 2) / np.sqrt(2 * math.pi * variances), axis=0)
        return TUNING.gain_doubt + (1 - TUNING.gain_doubt) * density * slope * TUNING.log_amplitude_span

    def implausibility(self, given: Gaussian) -> float:
        """The evidence that a path loses even at the best of the first, coarse cells, whatever the survey."""
        weighed = self._weigh(self._first_centres, self._first_size, self._scene.tolerance_m**2, given)
        return float(np.min(weighed.misfit + weighed.prior_cost))

    def __call__(self, given: Gaussian, level: Level | None) -> Cells:
        centres = self._first_centres
        size = self._first_size
        slack = self._scene.tolerance_m**2
        most_slack = TUNING.most_survey_error_m**2
        for halvings in range(TUNING.most_halvings + 1):
            weighed = self._weigh(centres, size, slack, given)
            excess = weighed.misfit.min() / TUNING.misfit_expected - 1
            if excess > 0 and slack < most_slack:
                slack = min(slack + excess * (slack + size.prod() * _UNIFORM_VARIANCE), most_slack)
                weighed = self._weigh(centres, size, slack, given)
            kept = weighed.log_mass >= weighed.log_mass.max() - TUNING.cell_margin
            centres = centres[kept]
            log_masses = weighed.log_mass[kept]
            if len(_QUARTERS) * len(centres) > TUNING.most_cells or halvings == TUNING.most_halvings:
                break
            centres = (centres[:, None] + _QUARTERS * size).reshape(-1, 2)
            size = size / 2

        mass = np.exp(log_masses - log_masses.max())
        if level:
            mass *= self._level_agreement(centres, size, level)
        return Cells(centres, mass / mass.sum(), log_masses.max() + math.log(mass.sum()))
