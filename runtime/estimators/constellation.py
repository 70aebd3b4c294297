"""Whether a matched filter's output is a tag's: two points, four points for two tags, or something that is no tag."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.symbols import Symbols


def is_two_points(fit: Symbols, matched: Array) -> bool:
    """Whether the symbols are as near to the fitted pair of points as a tag's would be."""
    errors, power, chance = fit.errors(matched), fit.amplitude**2, 4.5 / math.sqrt(len(matched))
    along, across = np.mean(errors.real**2), np.mean(errors.imag**2)
    return bool(along < 0.5 + 0.7 * chance + 0.12 * power and along + across < 1 + chance + 0.3 * power)


def never_reverses(fit: Symbols, matched: Array) -> bool:
    """Whether a constant on a drifting carrier is likelier than a tag, and no symbol is surely reversed."""
    real = (matched * fit.rotation).real
    constant = real.sum() ** 2 / len(real)
    return bool(constant > fit.log_evidence + 12 and np.min(4 * fit.amplitude * real * np.sign(real.sum())) > -10)


def reversals(fit: Symbols) -> float:
    """The share of the bits that are 1."""
    return float(np.mean(fit.signs[1:] * fit.signs[:-1] < 0))


def two_tags(matched: Array, mean_removed: bool) -> Array | None:
    """The signs (2, symbols) of two tags that share a beam, if the symbols lie at four points +-a +-b."""
    pairs, count = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), len(matched)
    turn = np.exp(0.5j * np.angle(np.sum(matched**2)))
    along, across = np.abs((matched / turn).real), np.abs((matched / turn).imag).mean()
    starts = turn * np.array([
        [along.mean(), 1j * across],
        [along.mean(), along.std() + 0.7j * across],
        [along.mean(), along.std() - 0.7j * across],
        [along.mean() + 1j * across, along.mean() - 1j * across],
    ]) * [[1], [1], [1], [0.7]]  # fmt: skip
    best, least = None, math.inf
    for amplitudes in starts:
        shift = 0j
        for _ in range(6):
            signs = pairs[np.abs((matched - shift)[:, None] - pairs @ amplitudes).argmin(axis=1)]
            design = np.column_stack([signs, np.full(count, float(mean_removed))])
            *pair, shift = np.linalg.solve(design.T @ design + 1e-6 * np.eye(3), design.T @ matched)
            amplitudes = np.array(pair)
        misfit, weaker = np.mean(np.abs(matched - shift - signs @ amplitudes) ** 2), np.abs(amplitudes).min() ** 2
        distinct = abs(signs[:, 0] @ signs[:, 1]) < 0.7 * count and weaker > 1
        if distinct and misfit < min(least, 1 + 4.5 / math.sqrt(count) + 0.12 * weaker):
            best, least = signs.T.astype(float), misfit
    return best
