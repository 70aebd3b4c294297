"""Noise that is not white, as a real radio leaves it after suppression. This is the reference for `whitening.h`.

A frame has fewer symbols than a symbol has entries, so the noise's covariance cannot be estimated freely. It is
integrated out instead, with a prior that is white. What remains depends only on G, the real inner products of the
symbols with one another. With K = (G + loading)^-1, signs s have the likelihood |K|^(1/2) (s' K s / N)^(-N/2) over
signs that have nothing to do with the frame: the angular central Gaussian. Gaussian noise of any colour gives that a
mean of 1, so it passes a Bayes factor B in at most one frame of B, on any array.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene

#: Noise counts as white while its moments are within this share of white noise's, as antennas of unequal gain leave it.
_WHITE_ENOUGH = 0.1
#: What is added to G along a waveform that has been taken out, so that it costs the signs nothing.
KNOWN_LOADING = 1e4
#: An eigenvalue counts when it is this far above the Marchenko-Pastur edge.
_MARGIN = 1.2


class Colour(NamedTuple):
    """Two moments of a frame's noise, each 1 if it is white. Gaussian noise of any colour makes them equal."""

    #: The mean square of the inner product of two symbols, and the variance of one's energy.
    likeness: float = 1.0
    unevenness: float = 1.0

    def is_white(self, scene: Scene) -> bool:
        count, tails = measured_symbols(scene), 1 + 3 / noise_dimensions(scene)
        spreads = math.sqrt(2 * tails / (count * (count - 1))), math.sqrt(2 * tails / count)
        return all(
            moment < 1 + _WHITE_ENOUGH + TUNING.deviations * spread
            for moment, spread in zip(self, spreads, strict=True)
        )

    @property
    def may_be_tags(self) -> bool:
        """Further tags make the symbols alike too, but each has the same energy in every symbol."""
        return self.unevenness - 1 < (self.likeness - 1) / 2


def measured_symbols(scene: Scene) -> int:
    """How many of a frame's first symbols its colour is measured on."""
    return min(max(math.isqrt(2 * TUNING.colour_work // (scene.antennas * scene.pilots)), 2), scene.symbols)


def noise_dimensions(scene: Scene) -> float:
    """Of one symbol, less the gain and the delay that suppression fitted."""
    return max(scene.antennas * scene.pilots - 1 - (scene.pilots > 1) / 2, 1)


def colour_of(scene: Scene, residual: Array, waveforms: Array) -> Colour:
    """Of a suppressed frame (symbols, entries), less its tags, whose `waveforms` are (tags, symbols)."""
    count = measured_symbols(scene)
    units = (waveforms / np.sqrt(np.maximum(row_energies(waveforms), 1e-30))[:, None])[:, :count]
    removed, gram = 1 / scene.symbols + units.T @ units.conj(), residual[:count] @ residual[:count].conj().T
    power = max(np.trace(gram).real, 1e-30) / max(count - np.trace(removed).real, 1)
    squares = np.abs(gram / power - np.eye(count) + removed) ** 2 * noise_dimensions(scene)
    return Colour((squares.sum() - np.trace(squares)) / (count * (count - 1)), np.trace(squares) / count)


def _gram(frame: Array, antennas: int) -> Array:
    """G, with each antenna's noise brought to one level, and with a usual symbol's energy as the unit."""
    energies = row_energies(frame.reshape(len(frame), antennas, -1)).astype(float)
    totals = energies.sum(axis=1)
    levels = 1 / np.maximum(totals, middle_of(totals) + 1e-30) @ energies  # a stray packet counts as a usual one
    factors = np.maximum(levels, 1e-3 * levels.mean() + 1e-30) ** -0.5
    parts = (frame.reshape(len(frame), antennas, -1) * factors[:, None]).reshape(len(frame), -1).view(float)
    gram = parts @ parts.T
    return gram / max(middle_of(gram.diagonal()), 1e-30)


def _proposed_signs(gram: Array, known: Array) -> Array:
    """A set of signs (symbols, starts) from each symbol, by predicting each sign from the others again and again."""
    weights = np.maximum(gram.diagonal(), 1) ** -0.5
    loaded = gram * weights * weights[:, None] + TUNING.search_loading * np.eye(len(gram)) + KNOWN_LOADING * known
    signs = predictor = -TUNING.search_loading * np.linalg.inv(loaded) - known
    np.fill_diagonal(predictor, 0)
    for _ in range(TUNING.sign_steps):
        predicted = predictor @ signs
        signs = np.clip(TUNING.sign_gain * predicted / np.sqrt(np.mean(predicted**2, axis=0) + 1e-30), -1, 1)
    return np.where(signs < 0, -1.0, 1.0)


def signs_in_colour(frame: Array, antennas: int, taken: Array) -> tuple[Array, float]:
    """The posterior means of the likeliest signs in a frame (symbols, entries), and their log Bayes factor.

    `taken` (count, symbols) are orthonormal real waveforms that the frame lacks: its mean, and the tags found so far.
    """
    count, gram, known = len(frame), _gram(frame, antennas), taken.T @ taken
    precision = np.linalg.inv(gram + TUNING.noise_loading * np.eye(count) + KNOWN_LOADING * known)
    signs, starts = _proposed_signs(gram, known), np.arange(count)
    for flip in range(TUNING.sign_flips + 1):
        savings = signs * (precision @ signs) - precision.diagonal()[:, None]  # a quarter of what each flip would save
        best = savings.argmax(axis=0)
        signs[best, starts] *= np.where((savings[best, starts] > 0) & (flip < TUNING.sign_flips), -1, 1)
    costs, overlaps = savings.sum(axis=0) + np.trace(precision), np.sum((taken @ signs) ** 2, axis=0) / count
    believed = overlaps <= TUNING.most_lopsided**2
    believed &= np.mean(signs[1:] != signs[:-1], axis=0) >= TUNING.fewest_reversals
    if not believed.any():
        return np.zeros(count), -math.inf
    quotients, freedom = np.where(believed, costs / (count * (1 - overlaps * believed)), np.inf), count - len(taken)
    best = int(quotients.argmin())
    log_determinant = np.linalg.slogdet(precision)[1] + len(taken) * math.log(KNOWN_LOADING)
    evidence = (log_determinant - freedom * math.log(quotients[best])) / 2 - (count - 1) * math.log(2)
    logits = freedom / 2 * np.log(np.maximum(1 - 4 * savings[:, best] / costs[best], 1))
    return signs[:, best] * np.tanh(logits / 2), float(evidence)


def spikes(samples: Array) -> tuple[Array, Array]:
    """The directions (count, size) in which the rows of `samples` are stronger than white, and by what factor."""
    count, size = samples.shape
    values, vectors = np.linalg.eigh(samples @ samples.conj().T if count < size else samples.T @ samples.conj())
    edge = _MARGIN * (math.sqrt(count) + math.sqrt(size)) ** 2
    strong, candidates = np.zeros(len(values), bool), np.arange(len(values)) >= len(values) // 3
    for _ in range(6):  # the floor is the mean power of what is not strong
        spent = int(strong.sum())
        floor = max(values[~strong].sum() / ((count - spent) * (size - spent)), 1e-6 * values[-1] / edge, 1e-30)
        strong = (values > edge * floor) & candidates
    directions = vectors[:, strong].T
    if count < size:
        directions = directions.conj() @ samples / np.sqrt(values[strong])[:, None]
    return directions.astype(np.complex64), values[strong] / (count * floor)


def whitened(noise: Array) -> Array:
    """Noise (symbols, entries), with its strong directions brought down to the level of the rest."""
    directions, factors = spikes(noise)
    return noise - (noise @ directions.conj().T * (1 - factors**-0.5).astype(np.float32)) @ directions
