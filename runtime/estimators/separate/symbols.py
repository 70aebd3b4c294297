"""A tag's symbols, from the output of a filter that is matched to its channel. This is the reference for `symbols.h`.

That output is y[n] = c[n] a exp(j (phi + omega n)) plus unit noise, with signs c[n], amplitude a, phase phi and carrier
frequency offset omega. Summed over the unknown signs, the log-likelihood over noise alone is
sum log cosh(2 a Re(y[n] exp(-j (phi + omega n)))) - N a^2.

Suppression takes the frame's mean away, and the mean m of the signs with it. It is then fitted, and put back.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING
from runtime.scene.response import centred


class Constellation(IntEnum):
    """What a matched filter's output looks like."""

    TWO_POINTS = 0
    #: It never reverses: the room, or something that moves in it.
    STEADY = 1
    #: Tags that share a beam, a tag that is not in step with the symbols, or noise that is not white.
    IRREGULAR = 2


class Symbols(NamedTuple):
    """One frame's fit."""

    #: The posterior mean of each sign: (symbols,).
    signs: Array
    amplitude: float
    #: At the middle of the frame, and its change from one symbol to the next, in radians.
    phase: float = 0.0
    cfo: float = 0.0
    #: The mean of the signs, where suppression took it away, and otherwise 0.
    lost_mean: float = 0.0
    #: The mean square of the signs: 1 when they are all sure.
    certainty: float = 1.0
    #: Over noise alone, with the phase, the cfo and the amplitude integrated out.
    log_evidence: float = 0.0

    @property
    def carrier(self) -> Array:
        return np.exp(1j * (self.phase + self.cfo * centred(len(self.signs))))

    @property
    def waveform(self) -> Array:
        """What multiplies the tag's channel in each symbol of the frame."""
        return (self.signs - self.lost_mean) * self.carrier

    def points(self, matched: Array) -> Array:
        """The constellation: `matched` with the tag on the real axis, and its mean put back."""
        return matched * self.carrier.conj() + self.amplitude * self.lost_mean

    def errors(self, matched: Array) -> Array:
        """What the nearest constellation points leave of `matched`, with the tag on the real axis."""
        return matched * self.carrier.conj() - self.amplitude * (np.sign(self.signs) - self.lost_mean)

    def constellation(self, matched: Array) -> Constellation:
        real, power = (matched * self.carrier.conj()).real, self.amplitude**2
        likelier = real.sum() ** 2 / len(real) > self.log_evidence + TUNING.steady_margin
        if likelier and np.min(4 * self.amplitude * real * np.sign(real.sum())) > -TUNING.steady_margin:
            return Constellation.STEADY
        errors, chance = self.errors(matched), TUNING.deviations / math.sqrt(len(matched))
        along, across = np.mean(errors.real**2), np.mean(errors.imag**2)
        if along > 0.5 + chance / math.sqrt(2) + TUNING.error_along * power:
            return Constellation.IRREGULAR
        near = along + across < 1 + chance + TUNING.error_in_all * power
        return Constellation.TWO_POINTS if near else Constellation.IRREGULAR


def cfo_grid(symbols: int) -> tuple[Array, Array]:
    """Trial carrier offsets, and the (symbols, trials) matrix that tests squared symbols against them."""
    cfos = np.linspace(-TUNING.cfo_limit, TUNING.cfo_limit, 2 * symbols)
    return cfos, np.exp(-2j * np.outer(centred(symbols), cfos))


def stabilised(amplitude: Array | float) -> Array:
    """An amplitude on a scale where its error is the same at any SNR, so that amplitudes can be compared.

    psi(a) = (sqrt(1 + 4 a^2) - 1) / 2. Over N symbols the log-likelihood is nearly -N (psi - best psi)^2.
    """
    return (np.sqrt(1 + 4 * np.square(amplitude)) - 1) / 2


def log_slope(amplitude: float) -> float:
    """How fast `stabilised` grows with the amplitude's logarithm."""
    return 2 * amplitude**2 / math.sqrt(1 + 4 * amplitude**2)


def agreement(signs: Array) -> Array:
    """The posterior mean of each product of neighbouring signs."""
    return signs[..., 1:] * signs[..., :-1]


def bit_logits(same: Array) -> Array:
    """DBPSK's decoder, from `agreement`. A reversal is a 1, and its logit is positive."""
    return np.log((1 + TUNING.sign_floor - same) / (1 + TUNING.sign_floor + same))


def with_signs(signs: Array, mean_removed: bool) -> Symbols:
    """A fit that holds these signs, to start from."""
    return Symbols(signs.astype(np.float32), 1.0, lost_mean=float(signs.mean()) * mean_removed)


class SymbolFit:
    """The likeliest of a steady carrier, a drifting one and, after suppression, a payload that is mostly one sign."""

    def __init__(self, symbols: int, mean_removed: bool) -> None:
        self._time, self._mean_removed = centred(symbols), mean_removed
        self._cfos, self._cfo_tests = cfo_grid(symbols)

    def __call__(self, matched: Array) -> Symbols:
        likeliest = self._cfos[np.abs(matched**2 @ self._cfo_tests).argmax()]  # squaring removes the signs
        fits = [self.from_cfo(matched, 0.0), self.from_cfo(matched, likeliest)]
        if self._mean_removed:
            fits.append(self.from_cfo(matched, 0.0, lopsided=True))
        return max(fits, key=lambda fit: fit.log_evidence)

    def from_cfo(self, matched: Array, cfo: float, lopsided: bool = False) -> Symbols:
        """With the carrier offset known closely, or known to be 0."""
        time, count, drifts = self._time, len(matched), cfo != 0
        time_variance, most_mean = (count**2 - 1) / 12, 1 - 2 / count
        phase = float(np.angle(np.sum(matched**2 * np.exp(-2j * cfo * time)))) / 2
        real = (matched * np.exp(-1j * (phase + cfo * time))).real
        variance = max(np.mean(real**2) - 0.5, TUNING.least_amplitude**2)
        skewness = lopsided * np.mean(real**3) / variance**1.5
        mean = float(np.clip(-skewness / math.sqrt(4 + skewness**2), -most_mean, most_mean))
        amplitude = math.sqrt(variance / (1 - mean**2))
        for step in range(TUNING.symbol_steps + 1):
            aligned, lean = matched * np.exp(-1j * (phase + cfo * time)), lopsided * math.atanh(mean)
            argument = 2 * amplitude * aligned.real + 2 * amplitude**2 * mean + lean
            signs = np.tanh(argument)
            certainty = max(float(np.mean(signs**2)), TUNING.least_certainty)
            if step == TUNING.symbol_steps:
                break
            mean = float(np.clip(signs.mean(), -most_mean, most_mean)) if self._mean_removed and not drifts else 0.0
            amplitude = max(signs @ aligned.real / (count * (1 - mean**2)), TUNING.least_amplitude)
            curvature, turns = count * amplitude * certainty * (1 - mean**2), signs * aligned.imag
            phase += turns.sum() / curvature
            cfo += drifts * (turns @ time) / (curvature * time_variance)

        evidence = np.logaddexp(argument, -argument).sum()
        evidence -= count * (math.log(2 * math.cosh(lean)) + amplitude**2 * (1 + mean**2))
        # Each fitted value is integrated out: the width of its peak, over that of its prior.
        phase_width = math.sqrt(math.pi / (count * amplitude**2 * certainty * (1 - mean**2)))
        share = min(phase_width / math.pi, 1) * (TUNING.lopsided_odds if lopsided else 1)
        share *= min(math.sqrt(math.pi / count) / (log_slope(amplitude) * TUNING.log_amplitude_span), 1)
        if drifts:
            share *= TUNING.cfo_odds * min(phase_width / (math.sqrt(time_variance) * 2 * TUNING.cfo_limit), 1)
        return Symbols(signs.astype(np.float32), amplitude, phase, cfo, mean, certainty, evidence + math.log(share))
