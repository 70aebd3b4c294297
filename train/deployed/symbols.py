"""A tag's symbols, as graph ops. `runtime.estimators.separate.symbols` is the reference, and explains the model."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.estimators.separate.symbols import cfo_grid
from runtime.estimators.tuning import TUNING
from runtime.scene.response import centred
from train.deployed.complex import Complex
from train.deployed.layers import constant, pick
from train.deployed.vectors import norm

#: A guess takes a drifting carrier only if it leads the steady one by this many times the root of the symbols' count.
#: That is about what the whole fit charges for the offset.
_STEADY_LEAD = 2.5
_NEVER = -1e30


class Symbols(NamedTuple):
    """Each field is (batch, rows, 1), or (batch, rows, symbols) if it has a value for each symbol."""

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
    """It takes `matched` as (batch, rows, symbols). `mean_removed` (batch, 1, 1) is 1 after suppression, or else 0."""

    def __init__(self, symbols: int, rows: int) -> None:
        super().__init__()
        self.count, self.rows, self.time = symbols, rows, constant(centred(symbols))
        self.time_variance, self.most_mean = (symbols**2 - 1) / 12, 1 - 2 / symbols
        cfos, tests = cfo_grid(symbols)
        cfos, tests = np.append(0, cfos), np.insert(tests, 0, 1, axis=1)
        self.cfos, self.trials, self.is_steady = constant(cfos), len(cfos), constant(cfos == 0)
        self.cfo_tests = constant(np.block([[tests.real, tests.imag], [-tests.imag, tests.real]]))
        self.drifts, self.lopsided = constant([[0], [1], [0]]), constant([[0], [0], [1]])
        self.log_odds = constant([[0], [math.log(TUNING.cfo_odds)], [math.log(TUNING.lopsided_odds)]])

    def _likeliest_cfo(self, matched: Complex, steady_lead: float) -> Tensor:
        """Squaring removes the signs. No offset at all starts with `steady_lead` over the others."""
        squares = matched * matched
        sums = Complex.of_halves(squares.halves @ self.cfo_tests, self.trials)
        return self.cfos[(sums.power().sqrt() + steady_lead * self.is_steady).argmax(dim=2, keepdim=True)]

    def _moments(self, matched: Complex, cfo: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a carrier with this offset: its phases, the part of `matched` along it, and the tag's variance there."""
        turns = cfo * self.time
        phases = (matched * matched * Complex.phasor(-2 * turns)).sum(2).half_angle() + turns
        real = matched.along(Complex.phasor(phases))
        return phases, real, (_mean(real * real) - 0.5).clamp_min(TUNING.least_amplitude**2)

    def guess(self, matched: Complex, mean_removed: Tensor) -> tuple[Tensor, Tensor]:
        """A waveform of unit norm, as `Complex.halves`, and its certainty. It takes a quarter of a whole fit."""
        cfo = self._likeliest_cfo(matched, _STEADY_LEAD * math.sqrt(self.count))
        phases, real, variance = self._moments(matched, cfo)
        signs = torch.tanh(2 * variance.sqrt() * real)
        certainty = _mean(signs * signs).clamp_min(TUNING.least_certainty)
        signs = signs - mean_removed * _mean(signs)
        return (Complex.phasor(phases) * (signs / norm(signs))).halves, certainty

    def _start(self, matched: Complex, cfo: Tensor, mean_removed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The phases, the amplitude and the lost mean, from the moments of `matched`."""
        phases, real, variance = self._moments(matched, cfo * self.drifts)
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

    def _side_by_side(self, matched: Complex, cfo: Tensor, mean_removed: Tensor) -> Symbols:
        """Along axis 1: a steady carrier, one that drifts by about `cfo`, and a payload that is mostly one sign."""
        phases, amplitude, mean = self._start(matched, cfo, mean_removed)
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
        return Symbols(signs, phases, amplitude, mean, certainty, evidence)

    def forward(self, matched: Complex, mean_removed: Tensor) -> Symbols:
        """The likeliest fit of each row."""
        cfo = self._likeliest_cfo(matched, _NEVER).reshape(-1, 1, 1)
        mean_removed = torch.cat([mean_removed] * self.rows, dim=1).reshape(-1, 1, 1)
        fits = self._side_by_side(matched.reshape(-1, 1, self.count), cfo, mean_removed)
        best, sizes = fits.log_evidence.argmax(dim=1), (self.count, self.count, 1, 1, 1, 1)
        return Symbols(*(pick(each, best).reshape(-1, self.rows, size) for each, size in zip(fits, sizes, strict=True)))
