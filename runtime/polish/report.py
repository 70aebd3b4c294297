"""From what the stages found to the `Result` that a caller gets."""

import math
from dataclasses import replace

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Outputs
from runtime.estimators.locate.sighter import Sighter
from runtime.estimators.locate.sites import Sites
from runtime.estimators.reading import Reading
from runtime.estimators.tuning import TUNING
from runtime.result import Result
from runtime.scene import Scene


class Report:
    def __init__(self, scene: Scene, sites: Sites, sighter: Sighter) -> None:
        self._sighter = sighter
        self._sites, self._locates, self._entries = sites, scene.locates, scene.antennas * scene.pilots

    def _posteriors(self, readings: list[Reading], position: Array) -> Array:
        """The network's, where it ran. Elsewhere, one at the site nearest to the position."""
        proposed = {row: each.posterior for row, each in enumerate(readings) if each.posterior is not None}
        if len(proposed) == len(readings):
            return self._sites.spread(np.array(list(proposed.values())))
        posterior = self._sites.at(position)
        if proposed:
            posterior[list(proposed)] = self._sites.spread(np.array(list(proposed.values())))
        return posterior

    def polished(self, readings: list[Reading]) -> Result:
        numbers, sightings = [], np.empty(len(readings), object)
        for row, reading in enumerate(readings):
            if reading.detected and reading.channel:
                sightings[row] = self._sighter(reading.channel)
            fix, amplitude = reading.fix, reading.channel.amplitude if reading.channel else TUNING.least_amplitude
            snr_db = 10 * math.log10(amplitude**2 / self._entries)
            numbers.append((fix.x, fix.y, snr_db, fix.radius95, fix.fit, reading.detected, fix.outside))
        columns = np.array(numbers, np.float32)
        truths, position = columns[:, 5:] > 0, columns[:, :2].copy()
        logits = np.concatenate([reading.bit_logits for reading in readings])
        return Result(
            position=position,
            bits=(logits > 0).view(np.uint8),
            bit_logits=logits,
            posterior=self._posteriors(readings, position),
            snr_db=columns[:, 2],
            detected=truths[:, 0],
            radius95=columns[:, 3],
            fit=columns[:, 4],
            outside=truths[:, 1],
            sighting=sightings,
        )

    def direct(self, out: Outputs) -> Result:
        """A network's own, or Grid-LS's."""
        position = out.position if self._locates else np.full_like(out.position, np.nan)
        return Result(position, (out.bit_logits > 0).view(np.uint8), out.bit_logits, self._sites.spread(out.posterior))


def without_quality(result: Result) -> Result:
    if result.snr_db is None:
        return result
    return replace(result, snr_db=None, detected=None, radius95=None, fit=None, outside=None, sighting=None)
