"""From seeds to peaks of the likelihood, as graph ops.

In each round a filter gives the symbols, the symbols give the channel, and the channel moves the path and gives the
next filter. A graph cannot branch, so every row takes every round.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from runtime.estimators.beams import Beams
from runtime.estimators.tuning import TUNING
from train.deployed.complex import Complex
from train.deployed.frame import Frame
from train.deployed.layers import constant
from train.deployed.seeds import PEAKS, ROWS
from train.deployed.symbols import SymbolFit
from train.deployed.vectors import Filters, TimesJ, dot, norm, parts_of

_ROUNDS = 3


class Peaks(NamedTuple):
    """Each field is (batch, ROWS, some)."""

    #: The last filter's output, with unit noise.
    matched: Complex
    #: The delay and the direction cosines, and what the channel would tell of each if its signs were sure.
    path: Tensor
    information: Tensor
    #: The share of the path that suppression left.
    kept: Tensor


class PeakSearch(nn.Module):
    def __init__(self, beams: Beams, fit: SymbolFit) -> None:
        super().__init__()
        waves, unknowns = beams.waves, len(beams.steps)
        self.fit, self.entries = fit, beams.scene.antennas * beams.scene.pilots
        self.times_j, self.is_whole = TimesJ(self.entries), constant(np.arange(ROWS)[:, None] >= PEAKS)
        self.to_beams = Filters(beams.by_antenna[: beams.planes], beams.by_pilot)
        self.from_beams = Filters(beams.to_antenna.conj().T, beams.to_pilot.conj().T)
        slopes = waves.slopes(np.zeros(waves.unknowns))[:unknowns].reshape(unknowns, -1)
        self.slopes, self.lags = constant(slopes.repeat(2, axis=1)), constant([0, math.pi / 2] * self.entries)
        self.curvatures, self.reach = constant(slopes.var(axis=1)), constant(TUNING.step_reach * waves.cells[:unknowns])

    def _response(self, frame: Frame, path: Tensor) -> Tensor:
        phases = (path.unsqueeze(3) * self.slopes).sum(dim=2)
        return frame.without_static(torch.cos(phases - self.lags))

    def _step(self, response: Tensor, channel: Tensor, certainty: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One Gauss-Newton step: the move, the information, and what the path leaves of the channel."""
        turned, energy = self.times_j(response), dot(response, response).clamp_min(TUNING.least_kept * self.entries)
        amplitude = Complex(dot(response, channel), dot(turned, channel)) / energy
        left = channel - amplitude.re * response - amplitude.im * turned
        gradient = ((amplitude.re * turned - amplitude.im * response) * left) @ self.slopes.t()
        information = amplitude.power() * energy * self.curvatures + 0.5 / self.reach**2
        # Unsure signs pull the channel towards the filter that gave them, which shortens the step by their certainty.
        move = gradient / (information * certainty)
        return torch.minimum(torch.maximum(move, -self.reach), self.reach), information, left

    def _noise_in(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """What `PathFitter.denoised` takes out of a channel, and how many entries' worth of the noise it keeps."""
        spectra = self.to_beams(left, ROWS)
        power = parts_of(spectra).power()
        gains = 1 - TUNING.beam_threshold / power.clamp_min(TUNING.beam_threshold)
        weak = left - self.from_beams.adjoint(spectra * gains.unsqueeze(2), ROWS)
        share = self.entries / dot(weak, weak).clamp_min(self.entries)
        passed = (power > TUNING.beam_threshold).float().mean(dim=2, keepdim=True)
        return share * weak, self.entries * (1 - share * (1 - passed))

    def _matched(self, frame: Frame, filters: Tensor, own: Tensor | float) -> tuple[Complex, Tensor]:
        """The outputs with unit noise, and the RMS of that noise."""
        outputs = (frame.outputs(filters) - own) / norm(filters)
        noise_rms = frame.noise_beside_filter(outputs)
        return Complex.of_halves(outputs / noise_rms, frame.symbols), noise_rms

    def forward(self, frame: Frame, path: Tensor) -> Peaks:
        """`path` is that of each row's seed."""
        response = self._response(frame, path)
        matched, noise_rms = self._matched(frame, response, 0.0)
        for _ in range(_ROUNDS):
            waveform, certainty = self.fit.guess(matched, frame.suppressed)
            channel = frame.channels(waveform) / noise_rms
            move, information, left = self._step(response, channel, certainty)
            path = path + move
            response = self._response(frame, path)
            noise, noise_kept = self._noise_in(left)
            # The Onsager term: each symbol's own noise is in the filter too, and would vote for the sign that it has.
            own = waveform * (self.is_whole * noise_rms * (noise_kept + 2).clamp_max(self.entries))
            matched, noise_rms = self._matched(frame, torch.where(self.is_whole > 0, channel - noise, response), own)
        return Peaks(matched, path, information, (dot(response, response) / self.entries).clamp_min(TUNING.least_kept))
