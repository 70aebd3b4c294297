"""A tag's symbols, as graph ops. `runtime.estimators.separate.symbols` is the reference, and explains the model."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.common.tuning import TUNING
from runtime.estimators.separate.symbols import cfo_grid
from runtime.scene.response import centred
from train.deployed.complex import Complex, ComplexConstant
from train.deployed.layers import constant, pick


class Symbols(NamedTuple):
    """Each field is (batch, 1, 1), or (batch, 1, symbols) if it has a value for each symbol."""

    signs: Tensor
    phases: Tensor
    amplitude: Tensor
    lost_mean: Tensor
    certainty: Tensor
    log_evidence: Tensor

    @property
    def carrier(self) -> Complex:
        return Complex.phasor(self.phases)

    @property
    def waveform(self) -> Complex:
        return self.carrier * (self.signs - self.lost_mean)

    def again(self, matched: Complex) -> "Symbols":
        """The signs and the amplitude for a better filter, on the same carrier. It takes a tenth of a whole fit."""
        carrier = self.carrier
        along = matched.re * carrier.re + matched.im * carrier.im
        amplitude = (_mean(self.signs * along) / self.certainty).clamp_min(TUNING.least_amplitude)
        signs = torch.tanh(2 * amplitude * (along + amplitude * self.lost_mean))
        return self._replace(signs=signs, certainty=_mean(signs * signs).clamp_min(TUNING.least_certainty))

    def points(self, matched: Complex) -> Complex:
        aligned = matched * self.carrier.conj()
        return Complex(aligned.re + self.amplitude * self.lost_mean, aligned.im)

    def are_two_points(self, matched: Complex, count: int) -> Tensor:
        """Whether `matched` has the constellation of a tag: it reverses, and lies near its two points."""
        aligned, power = matched * self.carrier.conj(), self.amplitude * self.amplitude
        total = _total(aligned.re)
        likelier = total * total / count > self.log_evidence + TUNING.steady_margin
        least = (4 * self.amplitude * aligned.re * torch.sign(total)).amin(dim=2, keepdim=True)
        steady = likelier & (least > -TUNING.steady_margin)
        along = _mean((aligned.re - self.amplitude * (torch.sign(self.signs) - self.lost_mean)) ** 2)
        chance = TUNING.deviations / math.sqrt(count)
        near_along = along < 0.5 + chance / math.sqrt(2) + TUNING.error_along * power
        near_in_all = along + _mean(aligned.im**2) < 1 + chance + TUNING.error_in_all * power
        return ~steady & near_along & near_in_all


def _total(values: Tensor) -> Tensor:
    return values.sum(dim=2, keepdim=True)


def _mean(values: Tensor) -> Tensor:
    return values.mean(dim=2, keepdim=True)


def _log_two_cosh(values: Tensor) -> Tensor:
    return values.abs() + functional.softplus(-2 * values.abs())


class SymbolFit(nn.Module):
    """A steady carrier, a drifting one and a payload that is mostly one sign are fitted side by side, along axis 1."""

    def __init__(self, symbols: int) -> None:
        super().__init__()
        offsets, tests = cfo_grid(symbols)
        self.count, self.time = symbols, constant(centred(symbols))
        self.time_variance, self.most_mean = (symbols**2 - 1) / 12, 1 - 2 / symbols
        self.offsets, self.cfo_tests = constant(offsets), ComplexConstant(tests)
        self.drifts, self.lopsided = constant([[0], [1], [0]]), constant([[0], [0], [1]])
        self.log_odds = constant([[0], [math.log(TUNING.cfo_odds)], [math.log(TUNING.lopsided_odds)]])

    def _start(self, matched: Complex, mean_removed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The phases, the amplitude and the lost mean, from the moments of `matched`."""
        squares = matched * matched
        likeliest = self.offsets[(squares @ self.cfo_tests.value).power().argmax(dim=2, keepdim=True)]
        turns = likeliest * self.drifts * self.time
        phases = (squares * Complex.phasor(-2 * turns)).sum(2).half_angle() + turns
        real = (matched * Complex.phasor(-phases)).re
        variance = (_mean(real * real) - 0.5).clamp_min(TUNING.least_amplitude**2)
        skewness = mean_removed * self.lopsided * _mean(real * real * real) / (variance * variance.sqrt())
        mean = (-skewness / torch.sqrt(4 + skewness * skewness)).clamp(-self.most_mean, self.most_mean)
        return phases, torch.sqrt(variance / (1 - mean * mean)), mean

    def _occam_factor(self, amplitude: Tensor, mean: Tensor, certainty: Tensor) -> Tensor:
        """In logarithms, what integrating the fitted values out costs."""
        power = amplitude * amplitude
        phase_width = torch.sqrt(math.pi / self.count / (power * certainty * (1 - mean * mean)))
        log_slope = 2 * power / torch.sqrt(1 + 4 * power)
        amplitude_share = math.sqrt(math.pi / self.count) / TUNING.log_amplitude_span / log_slope
        offset_share = phase_width / (math.sqrt(self.time_variance) * 2 * TUNING.cfo_limit)
        shares = (phase_width / math.pi).clamp_max(1) * amplitude_share.clamp_max(1)
        return self.log_odds + shares.log() + self.drifts * offset_share.clamp_max(1).log()

    def forward(self, matched: Complex, mean_removed: Tensor) -> Symbols:
        """`matched` is (batch, 1, symbols). `mean_removed` (batch, 1, 1) is 1 after suppression, and otherwise 0."""
        phases, amplitude, mean = self._start(matched, mean_removed)
        for step in range(TUNING.symbol_steps + 1):
            aligned = matched * Complex.phasor(-phases)
            lean = self.lopsided / 2 * torch.log((1 + mean) / (1 - mean))
            argument = 2 * amplitude * (aligned.re + amplitude * mean) + lean
            signs = torch.tanh(argument)
            certainty = _mean(signs * signs).clamp_min(TUNING.least_certainty)
            if step == TUNING.symbol_steps:
                break
            mean = mean_removed * (1 - self.drifts) * _mean(signs).clamp(-self.most_mean, self.most_mean)
            variance = 1 - mean * mean
            amplitude = (_mean(signs * aligned.re) / variance).clamp_min(TUNING.least_amplitude)
            turns = signs * aligned.im / (amplitude * certainty * variance)
            phases = phases + _mean(turns) + _mean(turns * self.time) * (self.drifts * self.time / self.time_variance)

        evidence = _total(_log_two_cosh(argument)) + self._occam_factor(amplitude, mean, certainty)
        evidence = evidence - self.count * (_log_two_cosh(lean) + amplitude * amplitude * (1 + mean * mean))
        best = evidence.argmax(dim=1)
        return Symbols(*(pick(each, best) for each in (signs, phases, amplitude, mean, certainty, evidence)))
