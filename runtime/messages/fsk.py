"""Find and demodulate FSK, noncoherently: a bit is 1 if it holds more of the tone for 1 than of the tone for 0.

The tones need not be in step with the bits. A tag's timer also rounds each tone by itself, so the bit rate and the two
tones are three unknowns, each within the format's tolerance. A tag's waveform is real, so each tone has two sidebands.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from runtime.common.arrays import Array
from runtime.messages.codes import Integral, Soft, noise_in_a_bit, sampled
from runtime.messages.format import TagFormat
from runtime.messages.preamble import (
    FALSE_ALARMS,
    Candidate,
    Correlator,
    moving_variance,
    peaks,
    rate_step,
    searched_bits,
    trial_factors,
)
from runtime.scene.response import phasor

#: Neighbouring trial tones differ by this many cycles in a bit.
_TONE_STEP = 0.4
#: The search measures each tone's energy about this many times in a bit.
_STEPS_A_BIT = 6
#: A short preamble cannot stand far above noise, so the threshold is at most this share of a perfect score.
_HIGHEST_THRESHOLD = 0.3
#: Neither tone is taken to be weaker than this share of the other.
_LEAST_TONE = 0.25


def _sidebands(samples: Array, tone: float, step: int) -> Array:
    """(2, beams, steps) the sum over each `step` samples of (samples, beams), mixed down from each sideband."""
    steps = len(samples) // step
    turn = 2 * math.pi * tone
    within = phasor(np.outer([-turn, turn], np.arange(step)))
    between = phasor(np.outer([-turn, turn], np.arange(steps) * step) % (2 * math.pi))
    sums = np.tensordot(within, samples[: steps * step].reshape(steps, step, -1), axes=(1, 1))
    return sums.transpose(0, 2, 1) * between[:, None]


class _BestTone(NamedTuple):
    """Of one tone's trials, the one whose energy follows the preamble best. Each is (rates, beams, steps)."""

    correlation: Array
    variance: Array
    #: In cycles a sample.
    tone: Array


class ToneSearch:
    """A `Search` for FSK, whose bit is nominally `period` samples long.

    The energy of the tone for 1, over a sliding bit, rises and falls with the preamble's bits. That of the tone for 0
    does the opposite. Each is correlated with the preamble apart, so the work is the sum of their trials and not the
    product. The score is the square of the two correlations' sum, over the two energies' variance, in the best beam.
    """

    def __init__(self, form: TagFormat, period: float) -> None:
        assert form.tones_hz
        bits = searched_bits(form)
        self._step = max(int(period / _STEPS_A_BIT), 1)
        self._steps_a_bit = round(period / self._step)
        self._periods = period / trial_factors(form.clock_tolerance, rate_step(form))
        cycles_a_bit = np.array(form.tones_hz) / form.bit_rate_hz
        self._trial_tones = [
            cycles / period * trial_factors(form.clock_tolerance, _TONE_STEP / cycles) for cycles in cycles_a_bit
        ]
        self._correlator = Correlator(np.array([self._template(bits, each / self._step) for each in self._periods]))
        # Two energies that follow the bits perfectly score twice the number of bits.
        self._threshold = min(NormalDist().inv_cdf(FALSE_ALARMS) ** 2, _HIGHEST_THRESHOLD * 2 * len(bits))

    def _template(self, bits: Array, period_steps: float) -> Array:
        """The share of ones in a bit that slides through the preamble, less its mean."""
        steps = round(len(bits) * self._periods.min() / self._step)
        ones = sampled(bits.astype(float), np.arange(len(bits) + 1) * period_steps, steps)
        shares = sliding_window_view(ones, self._steps_a_bit).mean(axis=1)
        return shares - shares.mean()

    def _energies(self, white: Array, tone: float) -> Array:
        """(beams, steps) a tone's energy in the bit that starts at each step."""
        sidebands = _sidebands(white, tone, self._step)
        count = sidebands.shape[2] - self._steps_a_bit + 1
        sums = sidebands[..., :count].copy()
        for shift in range(1, self._steps_a_bit):
            sums += sidebands[..., shift : shift + count]
        return np.sum(np.abs(sums) ** 2, axis=0)

    def _best_tone(self, white: Array, bit: int) -> _BestTone:
        best = None
        for tone in self._trial_tones[bit]:
            energies = self._energies(white, tone)
            rising = energies if bit else -energies
            correlation = np.array([each.real for each in self._correlator(rising)])
            variance = moving_variance(energies, self._correlator.length)
            if best is None:
                best = _BestTone(correlation, np.empty_like(correlation), np.empty_like(correlation))
            is_better = correlation >= best.correlation
            for kept, trial in zip(best, (correlation, variance, tone), strict=True):
                np.copyto(kept, trial, where=is_better)
        assert best
        return best

    def __call__(self, white: Array) -> list[Candidate]:
        if len(white) // self._step < self._steps_a_bit + self._correlator.length // 2:
            return []
        zero = self._best_tone(white, 0)
        one = self._best_tone(white, 1)
        # The energies within one bit of one another are as a single measurement.
        variances = (zero.variance + one.variance) * self._steps_a_bit
        scores = np.maximum(zero.correlation + one.correlation, 0) ** 2 / variances
        candidates = []
        for step in peaks(scores.max(axis=(0, 1)), self._threshold, self._steps_a_bit):
            rate, beam = np.unravel_index(scores[..., step].argmax(), scores.shape[:2])
            tones = np.array([zero.tone[rate, beam, step], one.tone[rate, beam, step]], float)
            candidates.append(Candidate(step * self._step, float(self._periods[rate]), tones))
        return candidates


def tone_channel(white: Array, bits: Array, edges: Array, tones: Array) -> Array:
    """The unit direction (beams,) that some known bits' tones share, turned so that the tag is on the real axis."""
    firsts = np.round(edges).astype(int).clip(0, len(white))
    owner = np.repeat(np.arange(len(bits)), np.diff(firsts))  # the bit of each sample
    times = np.arange(firsts[0], firsts[-1])
    carrier = phasor(2 * math.pi * (tones[bits[owner]] * times % 1))[:, None]
    mixed = np.zeros((2, len(times) + 1, white.shape[1]), np.complex64)
    np.cumsum(white[times] * carrier.conj(), axis=0, out=mixed[0, 1:])
    np.cumsum(white[times] * carrier, axis=0, out=mixed[1, 1:])
    upper, lower = np.diff(mixed[:, firsts - firsts[0]], axis=1)  # each is (bits, beams)

    direction = np.linalg.eigh(upper.T @ upper.conj() + lower.T @ lower.conj())[1][:, -1]
    # The tone's own phase is opposite in its two sidebands, so their product has twice the channel's.
    twice_phase = np.angle((upper @ direction.conj()) @ (lower @ direction.conj()))
    return direction * np.exp(0.5j * twice_phase)


class ToneDemodulator:
    """A `Demodulator` of FSK. `tones` are in cycles a sample.

    A radio's filters may pass one tone better than the other, so each is scaled by its size in the preamble, whose bits
    and edges are given.
    """

    self_clocking = False

    def __init__(self, tones: Array, samples: Array, preamble: Array, edges: Array) -> None:
        self._samples = samples
        self._carriers = phasor(2 * math.pi * (np.outer(tones, np.arange(len(samples))) % 1))
        self._integrals = [Integral(samples * carrier.conj().astype(complex)) for carrier in self._carriers]
        sizes = np.array([np.abs(self._integrals[bit](edges))[preamble == bit].mean() for bit in (0, 1)])
        self._sizes = np.maximum(sizes, _LEAST_TONE * sizes.max() + 1e-30)

    def __call__(self, edges: Array, first: int = 0) -> Soft:
        zero, one = (np.abs(self._integrals[bit](edges)) / self._sizes[bit] for bit in (0, 1))
        return Soft(one - zero, np.abs(one - zero))

    def agreement(self, bits: Array, edges: Array) -> Array:
        return self(edges).values * (2.0 * bits - 1)

    def noise(self, edges: Array) -> float:
        return noise_in_a_bit(self._samples, edges) / self._sizes.min() ** 2

    def waveform(self, bits: Array, edges: Array) -> Array:
        """Each bit's fundamental, at the phase that it was measured with."""
        phases = phasor(np.angle(np.choose(bits, [integral(edges) for integral in self._integrals])))
        times = np.arange(self._carriers.shape[1])
        owner = np.searchsorted(edges, times + 0.5) - 1  # the bit of each sample
        is_within = (owner >= 0) & (owner < len(bits))
        owner = owner.clip(0, len(bits) - 1)
        fundamental = (phases[owner] * self._carriers[bits[owner], times]).real
        return is_within * 4 / math.pi * fundamental
