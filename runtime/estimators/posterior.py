"""The posterior over position around one mode of the likelihood.

The likelihood is close to Gaussian in sine and path length, but near the source-receiver line a
small patch of those covers metres of ground. So nodes are laid out in angle and range, where the
uniform prior is simply r dr dtheta.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.likelihood import Mode, index_variance, log_slope, stabilised
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene


class Quadrature:
    def __init__(self, scene: Scene, gain_known: bool) -> None:
        self._scene, self._gain_known = scene, gain_known
        node = np.arange(TUNING.nodes)
        self._unit = (np.array([node, node * TUNING.node_stride % TUNING.nodes]) + 0.5) / TUNING.nodes
        #: Of the aliases of a sine or a delay, the one nearest these is meant.
        self.middle_sine = sum(scene.sine_range) / 2
        self.middle_delay = (
            scene.baseline_m / scene.unambiguous_path_m + scene.normalised_delay(scene.corners).max()
        ) / 2
        self.farthest_m = 2 * float(scene.link_lengths(scene.corners)[1].max())
        self.area = float(np.prod(np.ptp(scene.corners, axis=0)))

    def __call__(self, mode: Mode, frames: int, level: float) -> tuple[Array, Array]:
        """Positions (nodes, 2), and the logarithm of the evidence that each carries.

        `level` is what the frames were divided by.
        """
        scene, span = self._scene, self._scene.unambiguous_path_m
        sine = self.middle_sine + math.remainder(mode.sine - self.middle_sine, 1 / scene.spacing_wavelengths)
        path = span * (self.middle_delay + math.remainder(mode.delay - self.middle_delay, 1))
        cycle = 2 * math.pi * math.sqrt(mode.information)
        sine_deviation = 1 / (cycle * scene.spacing_wavelengths * math.sqrt(index_variance(scene.antennas)))
        path_deviation = span / (cycle * math.sqrt(index_variance(scene.pilots)))
        reach = TUNING.reach * np.array([-1, 1])
        angles = np.arcsin(np.clip(np.clip(sine, -1, 1) + reach * sine_deviation, -1, 1))
        paths = np.maximum(max(path, scene.baseline_m) + reach * path_deviation, scene.baseline_m)

        angle = angles[0] + (angles[1] - angles[0]) * self._unit[0]
        rays = np.column_stack([np.sin(angle), np.cos(angle)])
        denominators = np.maximum(2 * (paths[:, None] - rays @ scene.source_in_array_axes), 1e-12)
        near, far = np.minimum((paths**2 - scene.baseline_m**2)[:, None] / denominators, self.farthest_m)
        distance = np.maximum(near + (far - near) * self._unit[1], 1e-6)
        position = scene.receiver + (distance[:, None] * rays) @ np.array([scene.axis, scene.broadside])
        node_path = np.add(*scene.link_lengths(position))

        cell = distance * np.maximum(far - near, 1e-9) * (angles[1] - angles[0]) / (TUNING.nodes * self.area)
        cell *= np.where(scene.admits(position), 1, TUNING.outside_density)
        if self._gain_known:
            cell *= self._level_agreement(mode, frames, scene.amplitude(position) / level)
        outside = np.maximum(np.maximum(scene.corners[0] - position, position - scene.corners[-1]), 0).sum(axis=1)
        misfit = ((rays[:, 0] - sine) / sine_deviation) ** 2 + ((node_path - path) / path_deviation) ** 2
        return position, mode.log_evidence + np.log(cell) - misfit / 2 - outside / TUNING.outside_scale_m

    def _level_agreement(self, mode: Mode, frames: int, channel: Array) -> Array:
        """How much likelier the fitted amplitude is under the path-loss law than with the gain unknown."""
        scene, slope = self._scene, log_slope(mode.amplitude)
        expected = channel * math.sqrt(scene.antennas * scene.pilots) / mode.noise_rms
        variance = 1 / (2 * scene.symbols * frames) + (TUNING.gain_error * slope) ** 2
        misfit = (stabilised(expected) - stabilised(mode.amplitude)) ** 2 / variance
        density = np.exp(-np.minimum(misfit / 2, 50)) / math.sqrt(2 * math.pi * variance)
        return TUNING.gain_doubt + (1 - TUNING.gain_doubt) * density * slope * TUNING.log_amplitude_span
