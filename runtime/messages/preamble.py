"""Find where a line code's preamble may start, at any clock rate, in a few whitened beams.

The detector is a normalised matched filter. For each start and trial rate, each beam's correlation with the preamble is
squared, and divided by that beam's own variance over the preamble's length. The score is the sum over the beams. So it
does not depend on what else the window holds, such as a reader's commands, and a stronger tag never scores less.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.common.fourier import fast_size, mean_dft
from runtime.estimators.tuning import energy_threshold
from runtime.messages.codes import sampled
from runtime.messages.format import TagFormat

#: The chance that noise passes for a preamble at one start and rate. Decoding weeds those out.
FALSE_ALARMS = 1e-7
#: Between trial rates, the ends of a preamble move by this share of a state.
_RATE_STEP = 0.3
#: Only this many of a preamble's first states are searched for, since the work grows with their square.
_SEARCHED_STATES = 512
_FEWEST_SEARCHED_BITS = 8
#: The most values of the templates' spectra that are kept from one window to the next.
_MOST_KEPT = 1 << 20
#: Of peaks within this many bits, only the highest is a candidate.
_PEAK_BITS = 1.5
#: A preamble of one repeated bit may match as well half a bit later, so there this share of the highest will do.
_REPEATED_PEAK_SHARE = 0.7
#: A variance is taken as at least this share of a beam's over the window. Below that is the rounding of the FFTs.
_LEAST_VARIANCE = 1e-9


class Candidate(NamedTuple):
    """Where a preamble may be. Times are in samples."""

    start: float
    #: The length of a bit.
    period: float
    #: With FSK, the tones for 0 and for 1, in cycles a sample.
    tones: Array | None = None
    #: With a line code, the tag's channel in the whitened beams, as far as this rough timing shows it.
    channel: Array | None = None


class Search(Protocol):
    def __call__(self, white: Array) -> list[Candidate]:
        """In order of time, from (samples, beams) of unit power in each beam."""


def searched_bits(form: TagFormat) -> Array:
    """The preamble, or the first part of a long one."""
    return form.preamble_bits[: max(int(_SEARCHED_STATES * form.code.state_bits), _FEWEST_SEARCHED_BITS)]


def rate_step(form: TagFormat) -> float:
    """The share by which neighbouring trial rates differ."""
    return 2 * _RATE_STEP * form.code.state_bits / len(searched_bits(form))


def trial_factors(tolerance: float, step: float) -> Array:
    """Factors about 1, no more than `step` apart, such that every factor within `tolerance` is half a step from one."""
    count = math.ceil(max(tolerance / step - 0.5, 0))
    return 1 + np.arange(-count, count + 1) * tolerance / (count + 0.5)


def moving_variance(sequences: Array, length: int) -> Array:
    """(rows, count) the variance of each row over the `length` values from each one on. Zeros follow the last."""
    rows, count = sequences.shape
    sums = np.zeros((rows, count + length), np.result_type(sequences, float))
    energies = np.zeros((rows, count + length))
    np.cumsum(sequences, axis=1, dtype=sums.dtype, out=sums[:, 1 : count + 1])
    np.cumsum(np.abs(sequences) ** 2, axis=1, dtype=float, out=energies[:, 1 : count + 1])
    sums[:, count + 1 :] = sums[:, count, None]
    energies[:, count + 1 :] = energies[:, count, None]
    means = (sums[:, length:] - sums[:, :count]).astype(sequences.dtype) / length
    variances = (energies[:, length:] - energies[:, :count]).astype(np.float32) / length
    # A mean of float32 is good to seven digits, so a variance that is far smaller than its square is not known.
    return np.maximum(variances - np.abs(means) ** 2, 1e-6 * variances + _LEAST_VARIANCE)


def peaks(scores: Array, threshold: float, reach: int, share: float = 1.0) -> list[int]:
    """The places of the peaks that pass the threshold, and have `share` of the highest score within `reach`."""
    padded = np.concatenate([[0], scores, [0]])
    is_local_peak = (scores > threshold) & (scores > padded[:-2]) & (scores >= padded[2:])
    places = np.flatnonzero(is_local_peak).tolist()
    return [at for at in places if scores[at] >= share * scores[max(at - reach, 0) : at + reach + 1].max()]


class Correlator:
    """Correlates by FFT with some real templates (count, length), each of which it scales to unit energy."""

    def __init__(self, templates: Array) -> None:
        self.length = templates.shape[1]
        self.templates = (templates / np.linalg.norm(templates, axis=1, keepdims=True)).astype(np.float32)
        self._spectra = np.zeros((0, 0))

    def _filters(self, size: int) -> Iterable[Array]:
        """The templates' matched filters, for the spectra that `mean_dft` gives."""
        if size * len(self.templates) > _MOST_KEPT:
            return (size**2 * mean_dft(template, size).conj() for template in self.templates)
        if self._spectra.shape[1] != size:
            self._spectra = size**2 * mean_dft(self.templates, size).conj()
        return self._spectra

    def __call__(self, sequences: Array) -> Iterable[Array]:
        """For each template, its complex correlation (rows, count) with the sequences from each of their values on."""
        count = sequences.shape[1]
        size = fast_size(count + self.length)
        spectra = mean_dft(sequences, size)
        return (np.fft.ifft(spectra * each)[:, :count] for each in self._filters(size))


class PreambleSearch:
    """A `Search` for a line code, whose bit is nominally `period` samples long."""

    def __init__(self, form: TagFormat, period: float) -> None:
        bits = searched_bits(form)
        self._periods = period / trial_factors(form.clock_tolerance, rate_step(form))
        self._reach = math.ceil(_PEAK_BITS * period)
        self._peak_share = 1.0 if np.ptp(bits) else _REPEATED_PEAK_SHARE
        states = form.code.states(bits)
        length = math.ceil(len(bits) * self._periods.max())
        chip_edges = np.outer(self._periods / len(form.code.subcarrier), np.arange(len(states) + 1))
        self._correlator = Correlator(np.array([sampled(states - states.mean(), each, length) for each in chip_edges]))

    def _threshold(self, beams: int) -> float:
        """With the noise's power known, its score would be gamma distributed.

        The measured variance holds the preamble too, so one beam cannot score more than the template's length. That
        turns the gamma's exponential tail into a beta's, and the threshold is lowered to match.
        """
        length = self._correlator.length
        return -length * math.expm1(-energy_threshold(beams, 1, frames=1 / FALSE_ALARMS) / length)

    def __call__(self, white: Array) -> list[Candidate]:
        if len(white) < self._correlator.length // 2:
            return []
        beams = np.ascontiguousarray(white.T)
        weights = 1 / moving_variance(beams, self._correlator.length)
        best_scores = np.zeros(len(white), np.float32)
        best_rates = np.zeros(len(white), int)
        for rate, correlations in enumerate(self._correlator(beams)):
            scores = np.einsum("bt,bt->t", np.abs(correlations) ** 2, weights)
            best_rates[scores > best_scores] = rate
            np.maximum(best_scores, scores, out=best_scores)
        candidates = []
        for start in peaks(best_scores, self._threshold(len(beams)), self._reach, self._peak_share):
            rate = best_rates[start]
            held = white[start : start + self._correlator.length]
            channel = self._correlator.templates[rate, : len(held)] @ (held - held.mean(axis=0))
            candidates.append(Candidate(start, self._periods[rate], channel=channel))
        return candidates
