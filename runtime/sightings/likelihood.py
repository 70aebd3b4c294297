"""How well each place of a tag explains several receivers' paths.

The tag's way to the source may be blocked, which lengthens every receiver's path by the same detour. So a cell is an
(x, y, detour). Each receiver then sees the tag by one of its paths, or is blocked, or is simply wrong. A path's errors
follow Student's t, and are blurred by the cell's extent and the scene's tolerance. Each of these is a density over the
path's length and direction, relative to a path that tells nothing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.sighting import CHANCE, Sighting, View

#: The prior probability that a receiver is wrong, as it is with its cables swapped.
_WRONG = 0.03
#: A blocked receiver's first path is longer than the direct one by this much on average, in metres.
_BLOCKED_M = 8.0
#: A path that tells nothing has any cosine, and any length within this many diagonals of the region.
_COSINE_SPAN, _LENGTH_SPAN = 2.0, 2.0
#: Student's t with four degrees of freedom is this over (1 + x^2 / 4)^(5/2).
_T_PEAK = 3 / 8
_USUAL_RANGE_M = 10.0
_FLOAT = np.float32


class _Arrays(NamedTuple):
    """What does not change from one tag to the next. The first axis is the receiver's."""

    places: Array  # (receivers + 1, 2, 1), about the region's corner. The last is the source.
    heights: Array  # (receivers + 1, 1) of the tag, over each
    axes: Array  # (receivers, most axes, 3)
    #: Variances in square metres, from the scene's tolerance and the range of the tag's heights.
    slack: Array
    vertical: Array
    #: The span of each value, or 0 where it is not measured: (receivers, 1 + most axes).
    spans: Array
    periods: Array


@lru_cache(maxsize=64)
def _arrays(views: tuple[View, ...]) -> _Arrays:
    site, rank = views[0].site, max(len(view.axes) for view in views)
    points = np.array([*(view.array for view in views), site.source])
    ranges = np.array([view.tag_heights for view in (*views, views[0])])
    axes, spans = np.zeros((len(views), rank, 3), _FLOAT), np.zeros((len(views), 1 + rank), _FLOAT)
    longest_m = _LENGTH_SPAN * math.hypot(np.ptp(site.region_x), np.ptp(site.region_y))
    for index, view in enumerate(views):
        axes[index, : len(view.axes)] = np.reshape(view.axes, (-1, 3))
        spans[index, : 1 + len(view.axes)] = min(view.unambiguous_path_m, longest_m), *[_COSINE_SPAN] * len(view.axes)
    return _Arrays(
        (points[:, :2] - (site.region_x[0], site.region_y[0]))[..., None].astype(_FLOAT),
        (ranges.mean(axis=1) - points[:, 2])[:, None].astype(_FLOAT),
        axes,
        np.array([[view.tolerance_m**2] for view in views], _FLOAT),
        (np.diff(ranges[:-1]) ** 2 / 12).astype(_FLOAT),
        spans,
        np.array([[view.unambiguous_path_m or 1] for view in views], _FLOAT),
    )


class Likelihood:
    def __init__(self, sightings: list[Sighting]) -> None:
        self._arrays = arrays = _arrays(tuple(each.view for each in sightings))
        counts, width = [len(each.paths) for each in sightings], arrays.spans.shape[1]
        self._owners = np.repeat(np.arange(len(sightings)), counts)
        rows, first_m, blocked = np.zeros((sum(counts), 1 + 2 * width), _FLOAT), [], []
        for each, end in zip(sightings, np.cumsum(counts).tolist(), strict=True):
            paths, its = each.paths, 2 + len(each.view.axes)
            rows[end - len(paths) : end, :its] = paths[:, :its]
            rows[end - len(paths) : end, 1 + width : width + its] = paths[:, its:]
            first_m.append(paths[:, 1].min())
            blocked.append(max(1 - paths[:, CHANCE].sum(), 0))
        spans = arrays.spans[self._owners].T[..., None]
        self._values, self._variances = rows.T[1 : 1 + width, :, None], rows.T[1 + width :, :, None] ** 2 + 1e-10
        self._unmeasured = spans == 0
        self._lacks_some = bool(self._unmeasured.any())
        peaks = rows[:, CHANCE] * np.where(self._unmeasured, 1, spans * _T_PEAK).prod(axis=0)[:, 0] * (1 - _WRONG)
        self._weights = ((self._owners == np.arange(len(sightings))[:, None]) * peaks).astype(_FLOAT)
        self._first_m, self._blocked = np.array(first_m, _FLOAT)[:, None], np.array(blocked, _FLOAT)[:, None]
        deviations_m = np.sqrt(self._variances[..., 0])
        deviations_m[1:] *= _USUAL_RANGE_M
        #: About how finely the best of the paths places the tag.
        self.sharpest_m = float(deviations_m[~self._unmeasured[..., 0]].min(initial=_USUAL_RANGE_M))
        self._periods = arrays.periods[self._owners]

    def _direct(self, cells: Array, extent: float, detour_extents: Array) -> tuple[Array, Array]:
        """The direct path's values from each cell, and their variances over it: (values, receivers, cells)."""
        arrays = self._arrays
        offsets = cells[:2] - arrays.places
        squares = offsets[:, 0] ** 2 + offsets[:, 1] ** 2 + arrays.heights**2 + _FLOAT(1e-6)
        ranges = np.sqrt(squares)
        values = np.empty((arrays.spans.shape[1], len(arrays.axes), cells.shape[1]), _FLOAT)
        blur, spread = np.empty_like(values), arrays.slack + _FLOAT(extent)
        values[0] = ranges[:-1] + (ranges[-1] + cells[2])
        slopes = arrays.heights / ranges
        blur[0] = 2 * spread + detour_extents + arrays.vertical * (slopes[:-1] + slopes[-1]) ** 2
        along = arrays.axes[..., :2] @ offsets[:-1] + arrays.axes[..., 2:] * arrays.heights[:-1, None]
        values[1:] = along.swapaxes(0, 1) / ranges[:-1]
        tilts = arrays.axes.T[2, ..., None] - values[1:] * slopes[:-1]
        blur[1:] = (spread * np.maximum(1 - values[1:] ** 2, 0) + arrays.vertical * tilts**2) / squares[:-1]
        return values, blur

    def __call__(self, cells: Array, extent: float, detour_extents: Array) -> tuple[Array, Array]:
        """For cells (3, count), whose places and detours have these variances.

        Each receiver's likelihood, (receivers, count); and the part of it in which one of its paths is direct.
        """
        values, blur = self._direct(cells, extent, detour_extents)
        miss, variances = values[:, self._owners] - self._values, blur[:, self._owners] + self._variances
        miss[0] -= self._periods * np.rint(miss[0] / self._periods)
        tails = 1 + miss * miss / (4 * variances)
        spreads = tails * tails * np.sqrt(tails * variances)
        if self._lacks_some:
            spreads = np.where(self._unmeasured, 1, spreads)
        with np.errstate(over="ignore"):
            seen = self._weights @ (1 / spreads.prod(axis=0))
        spans, later = self._arrays.spans[:, :1], self._first_m - values[0]
        delayed = np.exp(-np.abs(later) / _BLOCKED_M) * (later * np.abs(later) > -blur[0]) * (spans / _BLOCKED_M)
        return seen + self._blocked * np.where(spans > 0, delayed, 1) + _WRONG, seen
