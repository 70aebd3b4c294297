"""Separate tags that share a beam, by independent component analysis (ICA).

Found one at a time, two such tags come out as mixtures of each other's signs. But on a few beams about them, with real
and imaginary parts side by side, symbol n is

    x[n] = sum over tags i of s[n, i] h[i] + noise,

with signs s = +-1 and noise of variance 1/2. The symbols lie at the corners of a box, whose edges are the channels h.

Principal components give the box's subspace. Symmetric FastICA, with the kurtosis as its contrast, turns them to the
least Gaussian directions. Iterative least squares with enumeration (ILSE) then fits the edges, and moves each symbol to
its nearest corner, in turn. Several random starts run side by side, along the first axis of the arrays.

`samples` are those x: (symbols, size). `mean_removed` says whether suppression has taken their mean away.
"""

import math
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING

#: The most tags that one beam is split into. The box has two to this power of corners.
MOST_TAGS = 5
#: The number of random starts.
_STARTS = 6
#: The number of FastICA's fixed-point steps.
_TURNS = 8
#: The most rounds of ILSE.
_SETTLINGS = 5
#: A frame with fewer symbols than this is not split.
_FEWEST_SYMBOLS = 12
#: The most sets of tags that are tried. Each has one more tag than the set before.
_MOST_TRIES = 2
#: The ridge in the least-squares fit of the edges, which keeps it finite when two tags have the same signs.
_RIDGE = 1e-6
#: Each tag of a split that fits has more than this SNR in one symbol, as a power ratio.
_LEAST_SNR = 1
#: The variance of the noise in each real sample.
_NOISE_VARIANCE = 0.5
#: A principal component counts if it is this many times the Marchenko-Pastur edge, the largest that noise gives.
_EDGE_MARGIN = 1.5
#: It must also have more than this share of the strongest component's energy.
_LEAST_COMPONENT = 1e-3


class Split(NamedTuple):
    """One account of the samples, as several tags."""

    #: (tags, symbols): each tag's signs.
    signs: Array
    #: Whether the symbols are as near to the corners as those of real tags would be.
    fits: bool
    #: A description length, in nats, so lower is better: the residual's energy, plus the price of the signs and edges.
    cost: float


@cache
def _first_turns(tags: int) -> Array:
    """Random orthogonal matrices (starts, tags, tags) to start FastICA from. They are the same in every run."""
    gaussian = np.random.default_rng(0).standard_normal((_STARTS, tags, tags))
    orthogonal, _ = np.linalg.qr(gaussian)
    return orthogonal


def _hard_decisions(values: Array) -> Array:
    """The sign of each value, with 0 taken as positive."""
    return np.where(values < 0, -1.0, 1.0)


def _least_gaussian(directions: Array) -> Array:
    """Guess the signs (starts, symbols, tags) by FastICA, from orthonormal principal components (symbols, tags)."""
    count, tags = directions.shape
    turn = _first_turns(tags)
    if tags > 1:
        for _ in range(_TURNS):
            # The fixed-point step is w <- 3 w - E[x (w' x)^3], for x of unit variance.
            stepped = 3 * turn - count * directions.T @ (directions @ turn) ** 3
            # Symmetric decorrelation takes the nearest orthogonal matrix.
            left, _, right = np.linalg.svd(stepped)
            turn = left @ right
    return _hard_decisions(directions @ turn)


def _edges(signs: Array, samples: Array, mean_removed: bool) -> tuple[Array, Array]:
    """The least-squares edges (starts, tags, size) for some signs, and the residuals (starts, symbols, size)."""
    lost_means = signs.mean(axis=1, keepdims=True) if mean_removed else 0.0
    design = signs - lost_means
    transposed = design.swapaxes(1, 2)
    normal = transposed @ design + _RIDGE * np.eye(signs.shape[2])
    edges = np.linalg.solve(normal, transposed @ samples)
    return edges, samples - design @ edges


def judged(signs: Array, samples: Array, mean_removed: bool) -> Split:
    """Choose the start of `signs` (starts, symbols, tags) that leaves the least residual, and test how well it fits."""
    count, size = samples.shape
    tags = signs.shape[2]
    edges, residuals = _edges(signs, samples, mean_removed)
    energies = np.sum(residuals**2, axis=(1, 2))
    best = int(np.argmin(energies))

    # A symbol's residual energy may exceed the noise's by chance, and by a share of the weakest tag's power.
    weakest_power = np.sum(edges[best] ** 2, axis=1).min()
    from_noise = size * _NOISE_VARIANCE * (1 - tags / count)
    excess = energies[best] / count - from_noise
    by_chance = TUNING.deviations * math.sqrt(size / 2 / count)
    fits = weakest_power > _LEAST_SNR and excess < by_chance + TUNING.error_along * weakest_power

    price_a_tag = count * math.log(2) + size  # a bit for each sign, and a nat for each value of its edge
    return Split(signs[best].T, bool(fits), float(energies[best] + tags * price_a_tag))


def _settled(signs: Array, samples: Array, mean_removed: bool) -> Array:
    """Improve signs (starts, symbols, tags) by ILSE: fit the edges, then move each symbol to its nearest corner."""
    corners = np.array(list(product((-1.0, 1.0), repeat=signs.shape[2])))  # (corners, tags)
    for _ in range(_SETTLINGS):
        edges, residuals = _edges(signs, samples, mean_removed)
        points = corners @ edges  # (starts, corners, size)
        with_mean = residuals + signs @ edges  # the samples, with any mean that they lost put back
        # Squared distances (starts, symbols, corners), less each symbol's own energy, which no corner changes.
        distances = np.sum(points**2, axis=2)[:, None] - 2 * with_mean @ points.swapaxes(1, 2)
        previous = signs
        signs = corners[distances.argmin(axis=2)]
        if np.array_equal(previous, signs):
            break
    return signs


def _with_another_tag(signs: Array, samples: Array, mean_removed: bool) -> Array:
    """Add a tag to signs (starts, symbols, tags), from the first principal component of what they leave."""
    _, residuals = _edges(signs, samples, mean_removed)
    components, _, _ = np.linalg.svd(residuals, full_matrices=False)
    added = _hard_decisions(components[..., :1])
    return _settled(np.concatenate([signs, added], axis=2), samples, mean_removed)


def real_samples(outputs: Array) -> Array:
    """Complex outputs (symbols, beams) as real samples (symbols, 2 * beams)."""
    return np.ascontiguousarray(outputs, complex).view(float)


def strong_directions(samples: Array) -> Array:
    """The principal components that stand above the noise, strongest first: orthonormal waveforms (symbols, count)."""
    count, size = samples.shape
    energies, mixes = np.linalg.eigh(samples.T @ samples)
    above_noise = _EDGE_MARGIN * _NOISE_VARIANCE * (math.sqrt(count) + math.sqrt(size)) ** 2
    strong = energies > max(above_noise, _LEAST_COMPONENT * energies.max(initial=0))
    components = samples @ mixes[:, strong] / np.sqrt(energies[strong])
    return components[:, ::-1]


def split(samples: Array, mean_removed: bool) -> Split | None:
    """The likeliest two or more tags in real samples (symbols, size), or None if there is nothing to split."""
    directions = strong_directions(samples)[:, :MOST_TAGS]
    if not directions.size or len(samples) < _FEWEST_SYMBOLS:
        return None
    signs = _settled(_least_gaussian(directions), samples, mean_removed)
    found = []
    for _ in range(_MOST_TRIES):
        tags = signs.shape[2]
        if tags > 1:
            found.append(judged(signs, samples, mean_removed))
        if tags == MOST_TAGS or (found and found[-1].fits):
            break
        # A tag whose channel is in line with another's adds no principal component, and shows only in the residual.
        signs = _with_another_tag(signs, samples, mean_removed)
    return min(found, key=lambda each: each.cost, default=None)
