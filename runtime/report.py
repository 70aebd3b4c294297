"""From what the stages found to the `Result` that a caller gets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, join_rows
from runtime.common.stages import Outputs
from runtime.estimators.locate.fix import Fix
from runtime.estimators.locate.sites import Sites
from runtime.estimators.separate.separator import Found
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.result import Result
from runtime.scene import Scene


class Reading(NamedTuple):
    """One tag, separated and located."""

    found: Found
    fix: Fix

    @property
    def detected(self) -> bool:
        return max(self.found.log_evidence, self.fix.log_evidence) > DETECTED


class Report:
    def __init__(self, scene: Scene, sites: Sites) -> None:
        self._sites, self._locates, self._entries = sites, scene.locates, scene.antennas * scene.pilots

    def polished(self, readings: list[Reading], posterior: Array | None = None) -> Result:
        """With no posterior from a network, it is one at the site nearest to each position."""
        numbers = []
        for reading in readings:
            found, fix = reading
            amplitude = found.sighting.amplitude if found.sighting else TUNING.least_amplitude
            snr_db = 10 * math.log10(amplitude**2 / self._entries)
            numbers.append((fix.x, fix.y, snr_db, fix.radius95, fix.fit, reading.detected, fix.outside))
        columns = np.array(numbers, np.float32)
        truths, position = columns[:, 5:] > 0, columns[:, :2].copy()
        (logits,) = join_rows([(found.bit_logits.copy(),) for found, _ in readings])
        posterior = self._sites.at(position) if posterior is None else self._sites.spread(posterior)
        quality = columns[:, 2], truths[:, 0], columns[:, 3], None, columns[:, 4], None, truths[:, 1]
        return Result(position, (logits > 0).view(np.uint8), logits, posterior, *quality)

    def direct(self, out: Outputs) -> Result:
        """A network's own, or Grid-LS's."""
        position = out.position if self._locates else np.full_like(out.position, np.nan)
        return Result(position, (out.bit_logits > 0).view(np.uint8), out.bit_logits, self._sites.spread(out.posterior))


def without_quality(result: Result) -> Result:
    if result.snr_db is None:
        return result
    return replace(result, snr_db=None, detected=None, radius95=None, fit=None, outside=None)
