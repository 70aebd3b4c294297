"""Nearest neighbours on a survey's fingerprints: the baseline for a site's network."""

import numpy as np

from runtime.common.arrays import Array
from runtime.models.fingerprint import Fingerprints
from runtime.models.survey import Survey
from runtime.simulate import generator
from train.site_data import in_noise, unit_energy

_COUNTS, _SHARPNESSES = (1, 2, 3, 5, 8, 12), (0.0, 10.0, 30.0)


class Neighbours:
    """How many neighbours, and how they are weighted, is chosen on a tenth of the survey at the given energy."""

    def __init__(self, survey: Survey, energy: float) -> None:
        self._prints, held_out = Fingerprints(survey.scene), min(max(len(survey.position) // 10, 5), 500)
        channels = unit_energy(survey.channel)
        self._known, self._position = (
            self._features(channels * np.float32(energy**0.5), 1.0)[held_out:],
            survey.position[held_out:],
        )
        likeness = (
            self._features(in_noise(channels[:held_out], energy, generator("validation", 0)), 0.0) @ self._known.T
        )
        settings = [(count, sharpness) for count in _COUNTS for sharpness in _SHARPNESSES]
        misses = [
            np.linalg.norm(self._place(likeness, *each) - survey.position[:held_out], axis=1) for each in settings
        ]
        self._setting = settings[int(np.argmin(np.median(misses, axis=1)))]
        self._known, self._position = self._features(channels * np.float32(energy**0.5), 1.0), survey.position

    def _features(self, channels: Array, added_noise: float) -> Array:
        features = self._prints.features(self._prints.spectra(channels) + added_noise)[:, :-1]
        return features / np.linalg.norm(features, axis=1, keepdims=True)

    def _place(self, likeness: Array, count: int, sharpness: float) -> Array:
        best = likeness.argpartition(-count, axis=1)[:, -count:]
        weights = np.exp(sharpness * np.take_along_axis(likeness, best, axis=1))[..., None]
        return (weights * self._position[best]).sum(axis=1) / weights.sum(axis=1)

    def __call__(self, channels: Array) -> Array:
        """Positions, from channels (count, antennas, pilots) with unit noise."""
        return self._place(self._features(channels, 0.0) @ self._known.T, *self._setting)
