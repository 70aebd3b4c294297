"""The posterior over position around one path.

The likelihood is close to Gaussian in sine and path length, but near the source-receiver line a
small patch of those covers metres of ground. So nodes are laid out in angle and range, where the
uniform prior is simply r dr dtheta.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.likelihood import Mode
from runtime.estimators.symbols import log_slope, stabilised
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene


class Level(NamedTuple):
    """A tag's fitted amplitude, to hold against the path-loss law."""

    #: After matched filtering, over the noise's standard deviation.
    amplitude: float
    #: That standard deviation, in the scene's units.
    noise_rms: float
    frames: int


def covering_radius(points: Array, mass: Array, centre: Array) -> float:
    """The least radius about `centre` that holds the stated coverage of the mass on points (count, 2)."""
    distance = np.hypot(*(points - centre).T)
    order = distance.argsort()
    return float(distance[order[np.searchsorted(mass[order].cumsum(), TUNING.coverage * mass.sum())]])


def timing_deviation(scene: Scene, mismatch: Array) -> float:
    """The error of the timing that suppression restored, as a normalised delay, from a group's `Room.mismatch`."""
    return TUNING.timing_error * max(float(np.mean(mismatch)) - 0.01, 0) / scene.pilot_span


class Quadrature:
    def __init__(self, scene: Scene, gain_known: bool, nodes: tuple[int, int] | None = None) -> None:
        self._scene, self._gain_known = scene, gain_known
        count, stride = nodes or (TUNING.nodes, TUNING.node_stride)
        self._unit = (np.array([np.arange(count), np.arange(count) * stride % count]) + 0.5) / count
        #: Of the aliases of a sine or a delay, the one nearest these is meant.
        self.middle_sine = sum(scene.sine_range) / 2
        self.middle_delay = (
            scene.baseline_m / scene.unambiguous_path_m + scene.normalised_delay(scene.corners).max()
        ) / 2
        self.farthest_m = 2 * float(scene.link_lengths(scene.corners)[1].max())
        self.area = float(np.prod(np.ptp(scene.corners, axis=0)))
        self._source, self._axes = scene.source_in_array_axes, np.array([scene.axis, scene.broadside])
        self._low, self._high = scene.corners[[0, -1]]

    def unwrapped(self, sine: float, delay: float) -> tuple[float, float]:
        return (
            self.middle_sine + math.remainder(sine - self.middle_sine, 1 / self._scene.spacing_wavelengths),
            self.middle_delay + math.remainder(delay - self.middle_delay, 1),
        )

    def __call__(self, mode: Mode, frames: int, level: float, covariance: Array | None = None) -> tuple[Array, Array]:
        """Positions (nodes, 2) around a mode, and the logarithm of the evidence that each carries.

        `level` is what the frames were divided by. A `covariance` wider than the mode's own spreads the same evidence.
        """
        own = mode.deviations(self._scene) ** 2
        covariance = np.diag(own) if covariance is None else covariance
        fitted = Level(mode.amplitude, mode.noise_rms * level, frames)
        places, logs, _ = self.around(np.array([mode.sine, mode.delay]), covariance, fitted)
        return places, logs + mode.log_evidence + np.log(own / covariance.diagonal()).sum() / 2

    def around(self, path: Array, covariance: Array, level: Level | None) -> tuple[Array, Array, Array]:
        """Positions (nodes, 2), the logarithm of the evidence that each carries, and its own path less `path`.

        `path` is a sine, a normalised delay and, for a spherical wave, a curvature. `covariance` is of their errors,
        with the curvature as the array sees it, which is times 1 - sine^2.
        """
        scene, span, baseline = self._scene, self._scene.unambiguous_path_m, self._scene.baseline_m
        sine, delay = self.unwrapped(path[0], path[1])
        reach = TUNING.reach * np.outer(np.sqrt(covariance.diagonal()[:2]), [-1, 1])
        angles = np.arcsin(np.clip(min(max(sine, -1), 1) + reach[0], -1, 1))
        paths = np.maximum(max(span * delay, baseline) + span * reach[1], baseline)

        angle = angles[0] + (angles[1] - angles[0]) * self._unit[0]
        rays = np.column_stack([np.sin(angle), np.cos(angle)])
        denominators = np.maximum(2 * (paths[:, None] - rays @ self._source), 1e-12)
        near, far = np.minimum((paths**2 - baseline**2)[:, None] / denominators, self.farthest_m)
        distance = np.maximum(near + (far - near) * self._unit[1], 1e-6)
        local = distance[:, None] * rays
        position, to_source = scene.receiver + local @ self._axes, np.hypot(*(local - self._source).T)

        outside = np.abs(position - np.clip(position, self._low, self._high)).sum(axis=1)
        admitted = (outside <= 1e-9) & (np.minimum(to_source, distance) >= scene.keep_out_m)
        cell = distance * np.maximum(far - near, 1e-9) * (angles[1] - angles[0]) / (len(angle) * self.area)
        cell *= np.where(admitted, 1, TUNING.outside_density)
        if self._gain_known and level:
            channel = scene.reference_gain * (to_source * distance) ** (-scene.path_loss_exponent / 2)
            cell *= self._level_agreement(level, channel)
        own = np.column_stack([rays[:, 0], (to_source + distance) / span, rays[:, 1] ** 2 / distance])
        miss = own[:, : len(covariance)] - [sine, delay, *path[2 : len(covariance)] * (1 - sine**2)]
        misfit = np.sum(miss @ np.linalg.inv(covariance) * miss, axis=1)
        return position, np.log(cell) - misfit / 2 - outside / TUNING.outside_scale_m, miss

    def _level_agreement(self, level: Level, channel: Array) -> Array:
        """How much likelier the fitted amplitude is under the path-loss law than with the gain unknown."""
        scene, slope = self._scene, log_slope(level.amplitude)
        expected = channel * math.sqrt(scene.antennas * scene.pilots) / level.noise_rms
        variances = 1 / (2 * scene.symbols * level.frames) + (np.array([[0], [TUNING.gain_error]]) * slope) ** 2
        misfit = (stabilised(expected) - stabilised(level.amplitude)) ** 2 / variances
        density = np.mean(np.exp(-np.minimum(misfit / 2, 50)) / np.sqrt(2 * math.pi * variances), axis=0)
        return TUNING.gain_doubt + (1 - TUNING.gain_doubt) * density * slope * TUNING.log_amplitude_span
