"""Test for coloured noise, as a real radio leaves it after suppression, and detect a tag's signs in it.

A frame is (N symbols, entries), where an entry is one antenna at one pilot. It has fewer symbols than entries, so the
noise's covariance cannot be estimated freely. It is integrated out instead, with a prior that is white. What remains
depends only on the Gram matrix G (N, N), which holds the real inner products of the symbols with one another.

With diagonal loading, K = (G + loading I)^-1. BPSK signs s then have the likelihood ratio

    |K|^(1/2) (s' K s / N)^(-N/2)

over signs that have nothing to do with the frame. This is the angular central Gaussian distribution. Gaussian noise of
any colour gives the ratio a mean of 1, so it passes a Bayes factor B in at most one frame of B, on any array. The
detector therefore has a bounded false-alarm rate, whatever the covariance is.

This is the reference for `whitening.h`, which takes the same steps.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene

#: Noise counts as white while its moments are within this share of white noise's. Unequal antenna gains need that much.
_WHITE_ENOUGH = 0.1
#: The loading that is added to G along a waveform that has been taken out, so that it costs the signs nothing.
KNOWN_LOADING = 1e4
#: In bringing the antennas to one level, none is taken to have less than this share of their mean power.
_LEAST_ANTENNA_LEVEL = 1e-3
#: An eigenvalue is a spike if it is this many times the Marchenko-Pastur edge, the largest that white noise gives.
_MARGIN = 1.2
#: The number of rounds of estimating the noise floor and the spikes in turn.
_FLOOR_ROUNDS = 6
#: An eigenvalue below this share of the largest is never a spike, since it may be only rounding error.
_LEAST_SPIKE = 1e-6
#: The floor of a divisor that may be zero, within float32's range.
_TINY = 1e-30


class Colour(NamedTuple):
    """Two moments of a frame's noise, each 1 if it is white. Gaussian noise of any colour makes them equal."""

    #: The mean square of the inner product of two different symbols, over what white noise gives.
    likeness: float = 1.0
    #: The variance of one symbol's energy, over what white noise gives.
    unevenness: float = 1.0

    def is_white(self, scene: Scene) -> bool:
        """Whether both moments are as near to 1 as chance allows."""
        count = measured_symbols(scene)
        tails = 1 + 3 / noise_dimensions(scene)  # in few dimensions, the terms have heavier tails than Gaussian ones
        # The standard deviation of each moment in white noise.
        likeness_spread = math.sqrt(2 * tails / (count * (count - 1)))
        unevenness_spread = math.sqrt(2 * tails / count)
        most_likeness = 1 + _WHITE_ENOUGH + TUNING.deviations * likeness_spread
        most_unevenness = 1 + _WHITE_ENOUGH + TUNING.deviations * unevenness_spread
        return bool(self.likeness < most_likeness and self.unevenness < most_unevenness)

    @property
    def may_be_tags(self) -> bool:
        """Whether further tags could be the cause. They make the symbols alike too, but leave their energy even."""
        return self.unevenness - 1 < (self.likeness - 1) / 2


def measured_symbols(scene: Scene) -> int:
    """How many of a frame's first symbols its colour is measured on: at least two, and all that the budget allows."""
    entries = scene.antennas * scene.pilots
    affordable = math.isqrt(2 * TUNING.colour_work // entries)  # n symbols make about n^2 / 2 pairs
    return min(max(affordable, 2), scene.symbols)


def noise_dimensions(scene: Scene) -> float:
    """The complex degrees of freedom of one symbol's noise, after suppression has fitted a gain and a delay to it."""
    taken_by_delay = 0.5 if scene.pilots > 1 else 0.0  # a delay is real, and one pilot has none fitted
    return max(scene.antennas * scene.pilots - 1 - taken_by_delay, 1)


def colour_of(scene: Scene, residual: Array, waveforms: Array) -> Colour:
    """Measure the colour of a suppressed frame (symbols, entries), less its tags, with `waveforms` (tags, symbols).

    White noise would have the Gram matrix power * (I - P), where P projects on the mean and on those waveforms. The
    two moments are the mean squared errors of that, off its diagonal and on it.
    """
    count = measured_symbols(scene)
    norms = np.sqrt(np.maximum(row_energies(waveforms), _TINY))
    unit_waveforms = (waveforms / norms[:, None])[:, :count]
    projector = 1 / scene.symbols + unit_waveforms.T @ unit_waveforms.conj()
    gram = residual[:count] @ residual[:count].conj().T
    power = max(np.trace(gram).real, _TINY) / max(count - np.trace(projector).real, 1)
    squared_errors = np.abs(gram / power - np.eye(count) + projector) ** 2 * noise_dimensions(scene)
    on_diagonal = np.trace(squared_errors)
    off_diagonal = squared_errors.sum() - on_diagonal
    return Colour(likeness=off_diagonal / (count * (count - 1)), unevenness=on_diagonal / count)


def _gram(frame: Array, antennas: int) -> Array:
    """G (symbols, symbols), with every antenna brought to one level, in units of the median symbol's energy."""
    symbols = len(frame)
    by_antenna = frame.reshape(symbols, antennas, -1)
    energies = row_energies(by_antenna).astype(float)  # (symbols, antennas)
    totals = energies.sum(axis=1)
    # A symbol that is stronger than the median, as a stray packet is, counts for no more than the median one.
    symbol_weights = 1 / np.maximum(totals, middle_of(totals) + _TINY)
    levels = symbol_weights @ energies  # (antennas,)
    factors = np.maximum(levels, _LEAST_ANTENNA_LEVEL * levels.mean() + _TINY) ** -0.5
    real_parts = (by_antenna * factors[:, None]).reshape(symbols, -1).view(float)
    gram = real_parts @ real_parts.T
    return gram / max(middle_of(gram.diagonal()), _TINY)


def _proposed_signs(gram: Array, known: Array) -> Array:
    """Candidates for the signs (symbols, starts), by linear prediction of each sign from the others, again and again.

    There is a start for each symbol. `known` (symbols, symbols) projects on the waveforms that the frame lacks.
    """
    weights = np.maximum(gram.diagonal(), 1) ** -0.5  # these bring strong symbols down to the median's level
    loaded = gram * weights * weights[:, None] + TUNING.search_loading * np.eye(len(gram)) + KNOWN_LOADING * known
    predictor = -TUNING.search_loading * np.linalg.inv(loaded) - known
    np.fill_diagonal(predictor, 0)  # no sign may predict itself
    signs = predictor  # each column is what one symbol alone predicts of the others
    for _ in range(TUNING.sign_steps):
        predicted = predictor @ signs
        rms = np.sqrt(np.mean(predicted**2, axis=0) + _TINY)
        signs = np.clip(TUNING.sign_gain * predicted / rms, -1, 1)
    return np.where(signs < 0, -1.0, 1.0)


def _flip_downhill(signs: Array, precision: Array) -> Array:
    """Lower the cost s' K s of each column s of `signs` (symbols, starts), by greedy bit flipping in place.

    Returns a quarter of what flipping each sign would then save: (symbols, starts).
    """
    starts = np.arange(signs.shape[1])
    diagonal = precision.diagonal()[:, None]
    savings = signs * (precision @ signs) - diagonal
    for _ in range(TUNING.sign_flips):
        best = savings.argmax(axis=0)
        signs[best, starts] *= np.where(savings[best, starts] > 0, -1, 1)
        savings = signs * (precision @ signs) - diagonal
    return savings


def signs_in_colour(frame: Array, antennas: int, taken: Array) -> tuple[Array, float]:
    """The posterior means (symbols,) of the likeliest signs in a frame (symbols, entries), and their log Bayes factor.

    `taken` (count, symbols) are orthonormal real waveforms that the frame lacks: its mean, and the tags found so far.
    If no candidate is believable, the means are zeros and the log Bayes factor is minus infinity.
    """
    count = len(frame)
    gram = _gram(frame, antennas)
    known = taken.T @ taken
    precision = np.linalg.inv(gram + TUNING.noise_loading * np.eye(count) + KNOWN_LOADING * known)  # K
    signs = _proposed_signs(gram, known)
    savings = _flip_downhill(signs, precision)
    costs = savings.sum(axis=0) + np.trace(precision)  # s' K s, for each start

    # A radio's stray packets give signs that are mostly one way, and a step in its state gives few reversals.
    known_shares = np.sum((taken @ signs) ** 2, axis=0) / count
    reversal_rates = np.mean(signs[1:] != signs[:-1], axis=0)
    believed = (known_shares <= TUNING.most_lopsided**2) & (reversal_rates >= TUNING.fewest_reversals)
    if not believed.any():
        return np.zeros(count), -math.inf

    # The likelihood ratio is that of the subspace that is orthogonal to `taken`.
    freedom = count - len(taken)
    sign_energies = count * (1 - known_shares * believed)  # masked, so that none is zero
    quotients = np.where(believed, costs / sign_energies, np.inf)
    best = int(quotients.argmin())
    log_determinant = np.linalg.slogdet(precision)[1] + len(taken) * math.log(KNOWN_LOADING)
    log_ratio = (log_determinant - freedom * math.log(quotients[best])) / 2
    evidence = log_ratio - (count - 1) * math.log(2)  # there are 2^(N - 1) sets of signs, up to a common one

    # Each sign's log-likelihood ratio (LLR) comes from the cost of flipping it alone.
    flipped_cost_ratios = 1 - 4 * savings[:, best] / costs[best]
    llrs = freedom / 2 * np.log(np.maximum(flipped_cost_ratios, 1))
    return signs[:, best] * np.tanh(llrs / 2), float(evidence)


def spikes(samples: Array) -> tuple[Array, Array]:
    """Fit the spiked covariance model to the rows of `samples` (count, size): white noise and a few strong directions.

    Returns those directions (spikes, size), which are orthonormal, and each one's power over the noise's (spikes,).
    """
    count, size = samples.shape
    # The Gram matrix and the covariance have the same nonzero eigenvalues, so the smaller of the two is used.
    by_gram = count < size
    products = samples @ samples.conj().T if by_gram else samples.T @ samples.conj()
    values, vectors = np.linalg.eigh(products)  # in rising order
    edge = _MARGIN * (math.sqrt(count) + math.sqrt(size)) ** 2  # at unit noise power

    # The noise floor is the mean power of what is not a spike. The lowest third of the eigenvalues never are.
    candidates = np.arange(len(values)) >= len(values) // 3
    strong = np.zeros(len(values), bool)
    for _ in range(_FLOOR_ROUNDS):
        found = int(strong.sum())
        mean_power = values[~strong].sum() / ((count - found) * (size - found))
        floor = max(mean_power, _LEAST_SPIKE * values[-1] / edge, _TINY)
        strong = (values > edge * floor) & candidates

    directions = vectors[:, strong].T
    if by_gram:
        directions = directions.conj() @ samples / np.sqrt(values[strong])[:, None]
    return directions.astype(np.complex64), values[strong] / (count * floor)


def whitened(noise: Array) -> Array:
    """Whiten noise (symbols, entries), by bringing each of its `spikes` down to the level of the rest."""
    directions, factors = spikes(noise)
    removed_shares = (1 - factors**-0.5).astype(np.float32)
    return noise - (noise @ directions.conj().T * removed_shares) @ directions
