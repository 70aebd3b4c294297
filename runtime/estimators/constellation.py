"""Whether a matched filter's output is a tag's: two points, with reversals between them."""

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
