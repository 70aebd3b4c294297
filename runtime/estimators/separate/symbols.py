"""Estimate a tag's BPSK symbols, amplitude and carrier, from the output of a filter that is matched to its channel.

Over the N symbols of a frame, with n counted from its middle, that output is

    y[n] = c[n] a exp(j (phi + omega n)) + noise of unit power,

with signs c[n], amplitude a, phase phi and carrier frequency offset (CFO) omega. Summed over the unknown signs, the
log-likelihood over noise alone is

    sum over n of log cosh(2 a Re(y[n] exp(-j (phi + omega n)))) - N a^2.

Squaring y removes the signs, and gives a first phase and CFO. Expectation-maximisation (EM) then refines them: the soft
signs are the tanh of that argument, and the amplitude and the carrier are fitted to the soft signs.

Suppression takes the frame's mean away, and the mean m of the signs with it. So m is fitted too, and put back.

This is the reference for `symbols.h`, which takes the same steps.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING
from runtime.scene.response import centred

#: The variance of unit complex noise along one real axis.
AXIS_NOISE = 0.5


class Constellation(IntEnum):
    """What a matched filter's output looks like."""

    #: BPSK, as one tag gives.
    TWO_POINTS = 0
    #: It never reverses: the room, or something that moves in it.
    STEADY = 1
    #: Tags that share a beam, a tag that is not in step with the symbols, or noise that is not white.
    IRREGULAR = 2


class Symbols(NamedTuple):
    """The fit of the module's model to one frame."""

    #: (symbols,): the soft signs, which are the posterior mean of each c[n], from -1 to 1.
    signs: Array
    #: The amplitude a, over the noise's RMS.
    amplitude: float
    #: The phase phi at the middle of the frame, in radians.
    phase: float = 0.0
    #: The CFO omega, in radians a symbol. It is exactly 0 if a steady carrier is likelier.
    cfo: float = 0.0
    #: The mean m of the signs, where suppression took it away, and otherwise 0.
    lost_mean: float = 0.0
    #: The mean square of the soft signs, which is 1 when they are all sure.
    certainty: float = 1.0
    #: The log Bayes factor over noise alone, with the phase, the CFO and the amplitude integrated out.
    log_evidence: float = 0.0

    @property
    def carrier(self) -> Array:
        """exp(j (phi + omega n)): (symbols,)."""
        return np.exp(1j * (self.phase + self.cfo * centred(len(self.signs))))

    @property
    def waveform(self) -> Array:
        """What multiplies the tag's channel in each symbol of the frame: (symbols,)."""
        return (self.signs - self.lost_mean) * self.carrier

    def points(self, matched: Array) -> Array:
        """The constellation: `matched` (symbols,) with the tag turned to the real axis, and its mean put back."""
        return matched * self.carrier.conj() + self.amplitude * self.lost_mean

    def errors(self, matched: Array) -> Array:
        """The error vectors (symbols,): `matched` less the hard decisions, with the tag turned to the real axis."""
        return matched * self.carrier.conj() - self.amplitude * (np.sign(self.signs) - self.lost_mean)

    def _is_steady(self, matched: Array) -> bool:
        """Whether a constant explains `matched` far better than this fit does, and no symbol is clearly reversed."""
        in_phase = (matched * self.carrier.conj()).real
        total = in_phase.sum()
        constant_evidence = total**2 / len(in_phase)
        if constant_evidence > self.log_evidence + TUNING.steady_margin:
            llrs_of_same_sign = 4 * self.amplitude * in_phase * np.sign(total)
            return bool(llrs_of_same_sign.min() > -TUNING.steady_margin)
        return False

    def constellation(self, matched: Array) -> Constellation:
        """Classify `matched` (symbols,). It is BPSK if its error vector magnitude (EVM) is little more than noise."""
        if self._is_steady(matched):
            return Constellation.STEADY
        errors = self.errors(matched)
        error_along = np.mean(errors.real**2)
        error_across = np.mean(errors.imag**2)
        by_chance = TUNING.deviations / math.sqrt(len(matched))
        power = self.amplitude**2
        most_along = AXIS_NOISE + by_chance / math.sqrt(2) + TUNING.error_along * power
        most_in_all = 1 + by_chance + TUNING.error_in_all * power
        if error_along > most_along:
            return Constellation.IRREGULAR
        return Constellation.TWO_POINTS if error_along + error_across < most_in_all else Constellation.IRREGULAR


def cfo_grid(symbols: int) -> tuple[Array, Array]:
    """Trial CFOs (trials,), and the DFT matrix (symbols, trials) that tests squared symbols at twice each of them."""
    cfos = np.linspace(-TUNING.cfo_limit, TUNING.cfo_limit, 2 * symbols)
    return cfos, np.exp(-2j * np.outer(centred(symbols), cfos))


def stabilised(amplitude: Array | float) -> Array:
    """The variance-stabilising transform of an amplitude: a scale on which its error is the same at any SNR.

    psi(a) = (sqrt(1 + 4 a^2) - 1) / 2. Over N symbols the log-likelihood is nearly -N (psi - best psi)^2.
    """
    return (np.sqrt(1 + 4 * np.square(amplitude)) - 1) / 2


def log_slope(amplitude: float) -> float:
    """The derivative of `stabilised` by the amplitude's natural logarithm."""
    return 2 * amplitude**2 / math.sqrt(1 + 4 * amplitude**2)


def agreement(signs: Array) -> Array:
    """The posterior mean of each product of neighbouring signs: (..., symbols - 1), from soft signs (..., symbols)."""
    return signs[..., 1:] * signs[..., :-1]


def bit_logits(same: Array) -> Array:
    """Each DBPSK bit's log-likelihood ratio (LLR), from `agreement`. A reversal is a 1, and its LLR is positive."""
    return np.log((1 + TUNING.sign_floor - same) / (1 + TUNING.sign_floor + same))


def with_signs(signs: Array, mean_removed: bool) -> Symbols:
    """A fit to start from, which has these signs (symbols,), unit amplitude and a steady carrier."""
    lost_mean = float(signs.mean()) if mean_removed else 0.0
    return Symbols(signs.astype(np.float32), amplitude=1.0, lost_mean=lost_mean)


def _bounded_mean(mean: float, count: int) -> float:
    """Clip the mean of `count` signs to what it can be if at least one of them differs from the rest."""
    most = 1 - 2 / count
    return float(np.clip(mean, -most, most))


def _moment_estimates(in_phase: Array, lopsided: bool) -> tuple[float, float]:
    """A first amplitude and mean of the signs, from the variance and the skewness of the in-phase parts (symbols,).

    Signs with a mean of m have the variance 1 - m^2 and the skewness -2 m / sqrt(1 - m^2). Unless the payload is
    `lopsided`, m is taken to be 0.
    """
    variance = max(np.mean(in_phase**2) - AXIS_NOISE, TUNING.least_amplitude**2)
    mean = 0.0
    if lopsided:
        skewness = np.mean(in_phase**3) / variance**1.5
        mean = _bounded_mean(-skewness / math.sqrt(4 + skewness**2), len(in_phase))
    return math.sqrt(variance / (1 - mean**2)), mean


def _time_variance(count: int) -> float:
    """The variance of the index n over a frame of `count` symbols."""
    return (count**2 - 1) / 12


def _occam_factor(count: int, amplitude: float, certainty: float, mean: float, drifts: bool, lopsided: bool) -> float:
    """What integrating out the fitted values multiplies the likelihood by, with the hypothesis's prior odds.

    By Laplace's approximation, each value gives the width of its peak over that of its prior, which is at most 1.
    """
    phase_width = math.sqrt(math.pi / (count * amplitude**2 * certainty * (1 - mean**2)))
    factor = min(phase_width / math.pi, 1)
    if lopsided:
        factor *= TUNING.lopsided_odds
    stabilised_width = math.sqrt(math.pi / count)
    factor *= min(stabilised_width / (log_slope(amplitude) * TUNING.log_amplitude_span), 1)
    if drifts:
        cfo_share = phase_width / (math.sqrt(_time_variance(count)) * 2 * TUNING.cfo_limit)
        factor *= TUNING.cfo_odds * min(cfo_share, 1)
    return factor


class SymbolFit:
    """Fits the module's model to frames of so many `symbols`. `mean_removed` says whether they were suppressed."""

    def __init__(self, symbols: int, mean_removed: bool) -> None:
        self._time = centred(symbols)
        self._mean_removed = mean_removed
        self._cfos, self._cfo_tests = cfo_grid(symbols)

    def __call__(self, matched: Array) -> Symbols:
        """The likeliest fit to `matched` (symbols,), of up to three hypotheses.

        They are a steady carrier, a carrier with an offset and, after suppression, a payload that is mostly one sign.
        """
        spectrum = np.abs(matched**2 @ self._cfo_tests)  # squaring removes the signs
        likeliest_cfo = self._cfos[spectrum.argmax()]
        fits = [self.from_cfo(matched, 0.0), self.from_cfo(matched, likeliest_cfo)]
        if self._mean_removed:
            fits.append(self.from_cfo(matched, 0.0, lopsided=True))
        return max(fits, key=lambda fit: fit.log_evidence)

    def _derotated(self, matched: Array, phase: float, cfo: float) -> Array:
        """`matched` with a carrier undone, so that a tag with that carrier is on the real axis."""
        return matched * np.exp(-1j * (phase + cfo * self._time))

    def from_cfo(self, matched: Array, cfo: float, lopsided: bool = False) -> Symbols:
        """Fit `matched` (symbols,) by EM, from a `cfo` that is nearly right. One of exactly 0 is held there.

        With `lopsided`, the signs' prior has their fitted mean. Without it, both signs are equally likely.
        """
        time = self._time
        count = len(matched)
        drifts = cfo != 0
        # The squaring estimator of Viterbi and Viterbi gives the phase, up to half a turn.
        phase = float(np.angle(np.sum(matched**2 * np.exp(-2j * cfo * time)))) / 2
        amplitude, mean = _moment_estimates(self._derotated(matched, phase, cfo).real, lopsided)

        for step in range(TUNING.symbol_steps + 1):
            # The expectation step. A soft sign is the tanh of half its log-likelihood ratio (LLR).
            aligned = self._derotated(matched, phase, cfo)
            half_prior_llr = math.atanh(mean) if lopsided else 0.0
            half_llrs = 2 * amplitude * aligned.real + 2 * amplitude**2 * mean + half_prior_llr
            signs = np.tanh(half_llrs)
            certainty = max(float(np.mean(signs**2)), TUNING.least_certainty)
            if step == TUNING.symbol_steps:
                break

            # The maximisation step. The phase and the CFO each take a Newton step, on a Costas loop's phase errors.
            mean = _bounded_mean(signs.mean(), count) if self._mean_removed and not drifts else 0.0
            amplitude = max(signs @ aligned.real / (count * (1 - mean**2)), TUNING.least_amplitude)
            phase_errors = signs * aligned.imag
            curvature = count * amplitude * certainty * (1 - mean**2)
            phase += phase_errors.sum() / curvature
            if drifts:
                cfo += (phase_errors @ time) / (curvature * _time_variance(count))

        log_likelihood = np.logaddexp(half_llrs, -half_llrs).sum()  # each term is log(2 cosh)
        log_likelihood -= count * (math.log(2 * math.cosh(half_prior_llr)) + amplitude**2 * (1 + mean**2))
        evidence = log_likelihood + math.log(_occam_factor(count, amplitude, certainty, mean, drifts, lopsided))
        return Symbols(signs.astype(np.float32), amplitude, phase, cfo, mean, certainty, evidence)
