"""From a tag's channel to its sighting: the paths that may be the direct one, as a receiver tells them to others.

They are the same paths that the receiver's own position rests on.
"""

from functools import cached_property, partial

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.sighting import CHANCE, MOST_PATHS, Sighting, Site, View
from runtime.estimators.beams import Beams
from runtime.estimators.locate.direct_path import DirectPathChooser, middle_delay
from runtime.estimators.locate.floor_search import FloorSearch
from runtime.estimators.separate.tags import TagChannel
from runtime.estimators.tuning import TUNING

#: However clear its paths, a receiver is blocked with this probability. Only other receivers could show that.
_BLOCKED = 0.1
#: With less than this chance between them, none of the paths leads straight to the region.
_LEAST_CLAIMED = 0.5
#: No path's length is known better than this, in resolution cells.
_LEAST_LENGTH_ERROR = 0.01
#: The same for its direction cosines.
_LEAST_DIRECTION_ERROR = 0.005
#: Other paths seldom shift one far. One receiver's Gaussian must be wide enough for that, but `combine` gives these
#: errors heavy tails, and so takes only this share of their standard deviation.
_CROWDING_SCALE = 0.5
#: The share of a normal distribution that is within one standard deviation.
_ONE_DEVIATION = 0.68
#: Places in a sighting are rounded to this many decimals, so that two receivers state the same site alike.
_DECIMALS = 6


def _numbers(values: Array) -> tuple:
    return tuple(np.round(values, _DECIMALS).tolist())


class Sighter:
    """`search` is the receiver's own, if it locates by searching the floor."""

    def __init__(self, beams: Beams, search: FloorSearch | None = None) -> None:
        scene = beams.scene
        self._beams = beams
        self._search = search
        #: A sighting has a path's delay and its direction cosines, but not its curvature.
        self._width = 1 + beams.waves.rank
        self._view = View(
            site=Site(_numbers(scene.source_point), scene.region_x, scene.region_y),
            array=_numbers(scene.receiver_point),
            axes=tuple(map(_numbers, beams.waves.axes)),
            tag_heights=scene.tag_heights,
            tolerance_m=scene.tolerance_m,
            unambiguous_path_m=scene.unambiguous_path_m if scene.pilots > 1 else 0.0,
        )

    @cached_property
    def _chooser(self) -> DirectPathChooser:
        return DirectPathChooser(self._beams)

    def __call__(self, seen: TagChannel, has_timing: bool = True) -> Sighting:
        """Its paths are worked out only if they are asked for. With no timing, their lengths mean nothing."""
        view = self._view if has_timing else self._view._replace(unambiguous_path_m=0.0)
        return Sighting(view, partial(self._paths, seen, has_timing))

    def _row(self, chance: float, path: Array, variances: Array) -> Array:
        """As in `Sighting.paths`."""
        scene = self._beams.scene
        cells = self._beams.waves.cells[: self._width]
        least_errors = np.full(self._width, _LEAST_DIRECTION_ERROR)
        least_errors[0] = _LEAST_LENGTH_ERROR
        deviations = np.sqrt(variances[: self._width] + (least_errors * cells) ** 2)
        deviations[0] *= scene.unambiguous_path_m
        values = path[: self._width].copy()
        values[0] = (values[0] - round(values[0] - middle_delay(scene))) * scene.unambiguous_path_m
        return np.concatenate([[(1 - _BLOCKED) * chance], values, deviations])

    def _rows_by_paths(self, seen: TagChannel, has_timing: bool) -> list[Array]:
        candidates = self._chooser(seen, from_region=has_timing).candidates
        if has_timing and sum(candidate.chance for candidate in candidates) < _LEAST_CLAIMED:
            # The tag may be lit by a detour, which makes every path too long. Only `combine` can allow for that.
            candidates = self._chooser(seen, from_region=False).candidates
        rows = []
        for candidate in candidates:
            gains = np.array([lobe.gain for lobe in candidate.lobes])
            shares = np.exp(gains - np.logaddexp.reduce(gains))
            extra = self._chooser.extra_variances(seen, 1) + _CROWDING_SCALE**2 * self._chooser.crowding(candidate.fit)
            for (likelihood, _), share in zip(candidate.lobes, shares, strict=True):
                rows.append(self._row(candidate.chance * share, likelihood.path, likelihood.variances + extra))
        return rows

    def _row_by_search(self, search: FloorSearch, seen: TagChannel) -> Array:
        """The direct path from the peak, with the spread that the posterior gives to each of its values."""
        posterior = search.posterior(seen)
        waves = self._beams.waves
        path = waves.direct_paths(posterior.peak)
        squared_misses = (waves.direct_paths(posterior.points) - path) ** 2
        variances = []
        for column in squared_misses.T:
            order = column.argsort()
            variances.append(column[order[np.searchsorted(posterior.mass[order].cumsum(), _ONE_DEVIATION)]])
        return self._row(1.0, path, np.array(variances))

    @one_blas_thread()
    def _paths(self, seen: TagChannel, has_timing: bool) -> Array:
        if len(seen.channel) < 2:  # one entry tells nothing, and a site's network may have kept the channel on a GPU
            rows = []
        elif self._search and (has_timing or self._beams.scene.pilots == 1):
            rows = [self._row_by_search(self._search, seen)]
        else:
            rows = self._rows_by_paths(seen, has_timing)
        paths = np.reshape(rows, (-1, 1 + 2 * self._width))
        return paths[paths[:, CHANCE] >= TUNING.least_chance][:MOST_PATHS]
