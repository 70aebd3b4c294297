"""Finding preambles, at any start and clock rate, in a few whitened beams.

Whitening against the whole window nulls other tags and things that move, so a preamble's correlation with the beams is
both its test and its matched filter.
"""

import math
from collections.abc import Callable, Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.fourier import fast_size, mean_dft
from runtime.estimators.tuning import energy_threshold
from runtime.messages.codes import sampled
from runtime.messages.format import TagFormat
from runtime.scene.response import phasor

#: The chance that noise passes for a preamble at one start and rate.
_FALSE_ALARMS = 1e-7
#: A preamble alone can reach its own length in samples, so the threshold is at most this share of that.
_HIGHEST_THRESHOLD = 0.5
#: Between trial rates, the ends of a preamble move by this share of a state, and a tone by this many cycles in a bit.
_RATE_STEP, _TONE_STEP = 0.3, 0.4
#: Only this many of a preamble's first states are searched for, since the work grows with their square.
_SEARCHED_STATES, _LEAST_SEARCHED_BITS = 512, 8
#: The most values of the templates' spectra that are kept.
_MOST_KEPT = 1 << 20
#: Of peaks within this many bits, only the highest is kept.
_NEAR_BITS = 1.5
#: Where the beams have more than this times the window's power, as in a burst of noise, they are scaled down to it.
_LOUD = 1.25


class Candidate(NamedTuple):
    """Times are in the search's samples."""

    start: float
    period: float
    score: float
    #: With FSK, the tones in cycles a sample.
    tones: Array | None = None


def _trial_rates(tolerance: float, step: float) -> Array:
    count = math.ceil(max(tolerance / step - 0.5, 0))
    return 1 + np.arange(-count, count + 1) * tolerance / (count + 0.5)


def tone_outputs(samples: Array, tone: float) -> Array:
    """Running sums of (samples, beams), mixed down from the tone's two sidebands: (samples + 1, 2 beams)."""
    carrier = phasor(2 * math.pi * (tone * np.arange(len(samples)) % 1))[:, None]
    sums = np.zeros((len(samples) + 1, 2 * samples.shape[1]), np.complex64)
    np.cumsum(np.hstack([samples * carrier.conj(), samples * carrier]), axis=0, out=sums[1:])
    return sums


def _all_beams(correlations: Array) -> Array:
    parts = correlations.view(correlations.real.dtype)
    squares = np.einsum("ij,ij->j", parts, parts)
    return squares[::2] + squares[1::2]


def _best_beam(correlations: Array) -> Array:
    """Energies do not add up coherently, and whitening has left most of a tag in one direction."""
    return np.maximum(correlations.real.max(axis=0), 0) ** 2


def searched_bits(form: TagFormat) -> Array:
    return form.preamble_bits[: max(int(_SEARCHED_STATES * form.code.state_bits), _LEAST_SEARCHED_BITS)]


class PreambleSearch:
    """`period` is the nominal length of a bit, in samples."""

    def __init__(self, form: TagFormat, period: float) -> None:
        self._form, self._period, bits = form, period, searched_bits(form)
        #: The step between trial rates.
        self.rate_step = 2 * _RATE_STEP * form.code.state_bits / len(bits)
        self._periods = period / _trial_rates(form.clock_tolerance, self.rate_step)
        self._length = math.ceil(len(bits) * self._periods.max())
        # FSK is found by the difference between its tones' energies, which follows the bits as NRZ does.
        states = form.code.states(bits)
        changes = np.outer(self._periods / len(form.code.subcarrier), np.arange(len(states) + 1))
        templates = np.array([sampled(states - states.mean(), each, self._length) for each in changes], np.float32)
        self._templates = templates / np.linalg.norm(templates, axis=1, keepdims=True)
        self._spectra = np.zeros((0, 0))

    def _template_spectra(self, size: int) -> Iterable[Array]:
        """Matched filters for the spectra that `mean_dft` gives. They are kept for the next window, unless large."""
        if size * len(self._templates) > _MOST_KEPT:
            return (size**2 * mean_dft(template, size).conj() for template in self._templates)
        if self._spectra.shape[1] != size:
            self._spectra = size**2 * mean_dft(self._templates, size).conj()
        return self._spectra

    def _peaks(
        self, sequences: Array, combine: Callable[[Array], Array], threshold: float, tones: Array | None = None
    ) -> list[Candidate]:
        """Of each template's correlation with (beams, samples), with the beams combined."""
        count, reach = sequences.shape[1], math.ceil(_NEAR_BITS * self._period)
        size = fast_size(count + self._length)
        spectra = mean_dft(sequences, size)
        best, periods = np.zeros(count, np.float32), np.zeros(count)
        for period, template in zip(self._periods, self._template_spectra(size), strict=True):
            scores = combine(np.fft.ifft(spectra * template)[:, :count])
            periods[scores > best], best = period, np.maximum(best, scores)
        above = np.flatnonzero(best > threshold).tolist()
        starts = [at for at in above if best[at] >= best[max(at - reach, 0) : at + reach].max()]
        return [Candidate(at, periods[at], best[at], tones) for at in starts]

    def _tone_candidates(self, white: Array, tones: Array) -> list[Candidate]:
        bit = round(self._period)
        zero, one = (np.abs((sums := tone_outputs(white, tone))[bit:] - sums[:-bit]) ** 2 for tone in tones)
        lead = np.add(*np.split(one - zero, 2, axis=1)).T
        # Energies that are summed over a bit are centred on it, and are as one measurement for that long.
        lead /= math.sqrt(bit) * np.maximum(lead.std(axis=1, keepdims=True), 1e-30)
        lead = np.pad(lead, ((0, 0), (bit // 2, bit - 1 - bit // 2)))
        threshold = min(NormalDist().inv_cdf(_FALSE_ALARMS) ** 2, _HIGHEST_THRESHOLD * len(self._form.preamble))
        return self._peaks(lead, _best_beam, threshold, tones)

    def _levelled(self, white: Array) -> Array:
        sums = np.concatenate([[0], np.cumsum(row_energies(white), dtype=float)]) / white.shape[1]
        at = np.arange(len(white))
        first, last = ((at + side * (self._length // 2 + 1)).clip(0, len(white)) for side in (-1, 1))
        power = (sums[last] - sums[first]) / (last - first)
        return white / np.sqrt(np.maximum(power / _LOUD, 1), dtype=np.float32)[:, None]

    def __call__(self, white: Array) -> list[Candidate]:
        """In order of time, from (samples, beams) of unit power in each beam."""
        if len(white) < self._length // 2:
            return []
        white = self._levelled(white)
        if not self._form.tones_hz:
            threshold = energy_threshold(white.shape[1], 1, frames=1 / _FALSE_ALARMS)
            return self._peaks(white.T, _all_beams, min(threshold, _HIGHEST_THRESHOLD * self._length))
        cycles = np.array(self._form.tones_hz) / self._form.bit_rate_hz
        rates = _trial_rates(self._form.clock_tolerance, _TONE_STEP / cycles.max())
        found = [each for rate in rates for each in self._tone_candidates(white, rate * cycles / self._period)]
        reach = _NEAR_BITS * self._period
        kept = (a for a in found if not any(abs(a.start - b.start) < reach and b.score > a.score for b in found))
        return sorted(kept, key=lambda each: each.start)
