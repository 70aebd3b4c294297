"""Tags that share a beam, taken apart together by independent component analysis (ICA).

Found one at a time, two such tags come out as mixtures of each other's signs. But over a few beams about them the
symbols lie at the corners of a box, sum of +-h[i], and the box's edges can be found: first as the least Gaussian
directions, and then by moving each symbol to its nearest corner.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING

MOST_TAGS = 5
#: The random starts, the steps towards the least Gaussian directions, and the most towards the corners.
_STARTS, _TURNS, _SETTLINGS = 6, 8, 5


class Split(NamedTuple):
    signs: Array  # (tags, symbols)
    #: Whether the symbols are as near to the corners as tags' would be.
    fits: bool
    #: Lower is better: the energy that is left, plus the price of so many signs.
    cost: float


@cache
def _first_turns(tags: int) -> Array:
    return np.linalg.qr(np.random.default_rng(0).standard_normal((_STARTS, tags, tags)))[0]


def _least_gaussian(directions: Array) -> Array:
    """From orthonormal (symbols, tags), several guesses at the signs: (starts, symbols, tags)."""
    count, tags = directions.shape
    turn = _first_turns(tags)
    for _ in range(_TURNS * (tags > 1)):
        left, _, right = np.linalg.svd(3 * turn - count * directions.T @ (directions @ turn) ** 3)
        turn = left @ right
    return np.where(directions @ turn < 0, -1.0, 1.0)


def _edges(signs: Array, samples: Array, mean_removed: bool) -> tuple[Array, Array]:
    """The best edges (starts, tags, size) for some signs, and what they leave."""
    design = signs - mean_removed * signs.mean(axis=1, keepdims=True)
    across = design.swapaxes(1, 2)
    edges = np.linalg.solve(across @ design + 1e-6 * np.eye(signs.shape[2]), across @ samples)
    return edges, samples - design @ edges


def judged(signs: Array, samples: Array, mean_removed: bool) -> Split:
    """The best of (starts, symbols, tags), for real samples (symbols, size) whose noise has variance 1/2."""
    (count, size), tags = samples.shape, signs.shape[2]
    edges, left = _edges(signs, samples, mean_removed)
    best = int(np.argmin(energies := np.sum(left**2, axis=(1, 2))))
    weakest, excess = np.sum(edges[best] ** 2, axis=1).min(), energies[best] / count - size / 2 * (1 - tags / count)
    fits = weakest > 1 and excess < TUNING.deviations * math.sqrt(size / 2 / count) + TUNING.error_along * weakest
    return Split(signs[best].T, bool(fits), float(energies[best] + tags * (count * math.log(2) + size)))


def _settled(signs: Array, samples: Array, mean_removed: bool) -> Array:
    corners = np.array(list(product((-1.0, 1.0), repeat=signs.shape[2])))
    for _ in range(_SETTLINGS):
        edges, left = _edges(signs, samples, mean_removed)
        points, shifted = corners @ edges, left + signs @ edges
        distances = np.sum(points**2, axis=2)[:, None] - 2 * shifted @ points.swapaxes(1, 2)
        before, signs = signs, corners[distances.argmin(axis=2)]
        if np.array_equal(before, signs):
            break
    return signs


def real_samples(outputs: Array) -> Array:
    return np.ascontiguousarray(outputs, complex).view(float)


def strong_directions(samples: Array) -> Array:
    """The waveforms (symbols, count) that stand above the noise, strongest first."""
    (count, size), (energies, mixes) = samples.shape, np.linalg.eigh(samples.T @ samples)
    strong = energies > max(0.75 * (math.sqrt(count) + math.sqrt(size)) ** 2, 1e-3 * energies.max(initial=0))
    return (samples @ mixes[:, strong] / np.sqrt(energies[strong]))[:, ::-1]


def split(samples: Array, mean_removed: bool) -> Split | None:
    """The likeliest two or more tags in real samples (symbols, size), or None if there is nothing to split."""
    directions = strong_directions(samples)[:, :MOST_TAGS]
    if not directions.size or len(samples) < 12:
        return None
    signs, found = _settled(_least_gaussian(directions), samples, mean_removed), []
    for _ in range(2):  # tags whose channels are in line add no direction, and show only in what the rest leave
        if signs.shape[2] > 1:
            found.append(judged(signs, samples, mean_removed))
        if signs.shape[2] == MOST_TAGS or (found and found[-1].fits):
            break
        left = _edges(signs, samples, mean_removed)[1]
        more = np.where(np.linalg.svd(left, full_matrices=False)[0][..., :1] < 0, -1.0, 1.0)
        signs = _settled(np.concatenate([signs, more], axis=2), samples, mean_removed)
    return min(found, key=lambda each: each.cost, default=None)
