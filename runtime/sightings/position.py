"""One position from the sightings of several receivers, on cells that halve where the posterior has its mass."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.common.sighting import Sighting, Site
from runtime.errors import InputError
from runtime.estimators.locate.fix import covering_radius
from runtime.sightings.likelihood import Likelihood

#: The tag's way to the source is blocked with this probability. The detour is then exponential, with this mean.
_DETOURED, _DETOUR_M = 0.2, 8.0
#: At first there are about this many cells on the floor, each with no detour and with each of so many, of this step.
_FIRST_CELLS, _DETOURS, _DETOUR_STEP_M = 144, 5, 4.0
#: The heaviest so many cells are halved, until they are finer than the paths, or than this size, or hold less than
#: this share of the mass.
_HALVED, _LEAST_CELL_M, _SPREAD_OUT = 40, 0.03, 0.7
#: The position is the mean within this distance of the posterior's peak.
_PEAK_M = 1.5
#: A cell's eight parts. One with no detour has only the first four.
_PARTS = np.array([(x, y, detour) for detour, x, y in product((-0.25, 0.25), repeat=3)], np.float32).T


@dataclass(frozen=True, eq=False)
class Combined:
    #: (2,) x and y in metres. It and `radius95` are NaN if no item was detected.
    position: Array
    #: The radius in metres around `position` that holds the tag with probability 0.95.
    radius95: float
    #: For each item: whether it was detected, and one of its paths leads to the position.
    used: tuple[bool, ...]


@lru_cache(maxsize=16)
def _first_cells(site: Site) -> tuple[Array, Array]:
    """Their centres (3, count) about the region's corner, and their size."""
    sides = np.ptp([site.region_x, site.region_y], axis=1)
    counts = np.clip(np.round(sides / math.sqrt(sides.prod() / _FIRST_CELLS)), 1, _FIRST_CELLS)
    size = np.array([*sides / counts, _DETOUR_STEP_M], np.float32)
    steps = [*(np.arange(count) + 0.5 for count in counts), [0, *np.arange(_DETOURS) + 0.5]]
    return (np.reshape(np.meshgrid(*steps), (3, -1)) * size[:, None]).astype(np.float32), size


def _posterior(likelihood: Likelihood, site: Site) -> tuple[Array, Array, Array]:
    """Points (2, count) and their masses; and the probability that each receiver saw the tag directly."""
    cells, size = _first_cells(site)
    points: list[Array] = []
    masses: list[Array] = []
    direct = np.zeros(1)
    while True:
        detoured, (width, depth, step) = cells[2] > 0, size.tolist()
        each, seen = likelihood(cells, (width**2 + depth**2) / 24, detoured * np.float32(step**2 / 12))
        prior = np.where(detoured, np.exp(-cells[2] / _DETOUR_M) * (_DETOURED * step / _DETOUR_M), 1 - _DETOURED)
        mass = each.prod(axis=0, dtype=float) * prior * (width * depth)
        heaviest = np.argpartition(mass, -_HALVED)[-_HALVED:]
        is_spread = len(masses) > 1 and mass[heaviest].sum() < _SPREAD_OUT * mass.sum()
        is_last = is_spread or max(width, depth) < max(likelihood.sharpest_m, _LEAST_CELL_M)
        if not is_last:
            mass[heaviest] = 0
        points.append(cells[:2])
        masses.append(mass)
        direct = direct + (seen / each) @ mass
        if is_last:
            return np.hstack(points), (whole := np.concatenate(masses)), direct / whole.sum()
        parents = cells[:, heaviest]
        parts, detoured = parents[..., None] + (_PARTS * size[:, None])[:, None], parents[2, :, None] > 0
        parts[2] *= detoured
        cells, size = parts[:, detoured | (_PARTS[2] < 0)], size / 2


def _peak(points: Array, mass: Array) -> Array:
    """The mean about whichever of the heaviest points has most mass near it."""
    offsets = points[:, None] - points[:, np.argpartition(mass, -_HALVED)[-_HALVED::8], None]
    near = (offsets[0] ** 2 + offsets[1] ** 2 < _PEAK_M**2) * mass
    best = near[near.sum(axis=1).argmax()]
    return points @ best / best.sum()


def _sighting_of(item: Any, index: int) -> Sighting | None:
    if item is None or isinstance(item, Sighting):
        return item
    if not hasattr(item, "sighting"):
        raise InputError(f"item {index} is a {type(item).__name__}: combine takes Results, Messages or Sightings")
    if (detected := getattr(item, "detected", True)) is None:
        raise InputError(f"item {index} was not polished: open its Receiver with polish=True")
    if np.ndim(detected):
        raise InputError(f"item {index} is a batch: pass one frame's result, or one of the batch's `sighting`")
    return item.sighting if detected else None


def combine(items: Iterable[Any]) -> Combined:
    """One position from several receivers' polished `Result`s, `Message`s, `Location`s or `Sighting`s of one tag."""
    given = [_sighting_of(item, index) for index, item in enumerate(items)]
    seen = {index: each for index, each in enumerate(given) if each and len(each.paths)}
    if not seen:
        return Combined(np.full(2, np.nan), math.nan, (False,) * len(given))
    (first, site), *others = ((index, each.view.site) for index, each in seen.items())
    for index, other in others:
        if other != site:
            raise InputError(f"items {first} and {index} are of different sites: {site} and {other}")
    # One array that saw the tag twice has made the same errors twice, so it counts once.
    once = {each.view[:3]: each for each in seen.values()}
    points, mass, direct = _posterior(Likelihood(list(once.values())), site)
    position, trusted = _peak(points, mass), dict(zip(once, (direct > 0.5).tolist(), strict=True))
    used = tuple(index in seen and trusted[seen[index].view[:3]] for index in range(len(given)))
    corner = site.region_x[0], site.region_y[0]
    return Combined(position + corner, covering_radius(points.T, mass, position), used)
