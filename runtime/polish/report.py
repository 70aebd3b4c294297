"""The polisher's last stage: it lays judged readings out as the `Result` that a caller gets."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.locate.sighter import Sighter
from runtime.estimators.locate.sites import Sites
from runtime.estimators.reading import Reading
from runtime.estimators.tuning import TUNING
from runtime.result import Result
from runtime.scene import Scene


class Report:
    def __init__(self, scene: Scene, sites: Sites, sighter: Sighter) -> None:
        self._sites = sites
        self._sighter = sighter
        self._entries = scene.antennas * scene.pilots

    def __call__(self, readings: list[Reading]) -> Result:
        """A batch with a row for each reading."""
        sightings = np.empty(len(readings), object)
        rows = []
        for index, reading in enumerate(readings):
            if reading.detected and reading.channel:
                sightings[index] = self._sighter(reading.channel)
            fix = reading.fix
            rows.append((fix.x, fix.y, self._snr_db(reading), fix.radius95, fix.fit, reading.detected, fix.outside))
        table = np.array(rows, np.float32)  # NumPy makes one array much faster than it makes seven
        position = table[:, :2].copy()
        flags = table[:, 5:] > 0
        logits = np.concatenate([reading.bit_logits for reading in readings])
        return Result(
            position=position,
            bits=(logits > 0).view(np.uint8),
            bit_logits=logits,
            posterior=self._posteriors(readings, position),
            snr_db=table[:, 2],
            radius95=table[:, 3],
            fit=table[:, 4],
            detected=flags[:, 0],
            outside=flags[:, 1],
            sighting=sightings,
        )

    def _snr_db(self, reading: Reading) -> float:
        """The SNR of one entry. A tag's amplitude is that of a matched filter over all the entries."""
        amplitude = reading.channel.amplitude if reading.channel else TUNING.least_amplitude
        return 10 * math.log10(amplitude**2 / self._entries)

    def _posteriors(self, readings: list[Reading], position: Array) -> Array:
        """The network's posterior for a frame that it ran on. For another, one at the site nearest to the position."""
        proposed = {row: each.posterior for row, each in enumerate(readings) if each.posterior is not None}
        if not proposed:
            return self._sites.at(position)
        from_network = self._sites.spread(np.array(list(proposed.values())))
        if len(proposed) == len(readings):
            return from_network
        posterior = self._sites.at(position)
        posterior[list(proposed)] = from_network
        return posterior
