"""Peaks of the likelihood of one path, as graph ops: from the beams that are strongest, to the paths near them."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.stages import DEVICE_PEAKS
from runtime.common.tuning import TUNING
from runtime.estimators.beams import Beams
from runtime.scene.response import phasor
from train.deployed.complex import TINY, Complex, Filters
from train.deployed.frame import Frame
from train.deployed.layers import constant
from train.deployed.symbols import SymbolFit, Symbols

#: The seeds are the region's strongest beams, and the strongest outside it, where a blocked tag may show.
SEEDS = DEVICE_PEAKS - 1
_CLIMBS = 2
#: A path is sought up to a beam away from its seed, at this many points along each axis.
_SHIFTS = 13


class Peaks(NamedTuple):
    """Each field has batch * SEEDS rows."""

    symbols: Symbols
    matched: Complex
    #: The path's response, of unit norm.
    response: Complex
    #: The tag's own amplitude, before suppression took any of it.
    amplitude: Tensor
    #: Its delay and direction cosines, and then their variances.
    path: Tensor
    #: The logarithm of the prior probability that a tag is within its width of it.
    log_prior: Tensor


class PeakSearch(nn.Module):
    def __init__(self, beams: Beams) -> None:
        super().__init__()
        waves, size, unknowns = beams.waves, beams.planes * len(beams.delays), len(beams.steps)
        self.fit, self.steps = SymbolFit(beams.scene.symbols), constant(beams.steps)
        scanned = beams.paths(beams.scanned)
        scanned[:, unknowns:] = 0  # only plane waves are scanned here
        planes = beams.nearest(scanned)
        self.in_region = constant(np.isin(np.arange(size), planes[: beams.region]))
        self.log_priors = constant(np.log(np.maximum(np.bincount(planes, beams.prior, size), beams.prior.min())))
        self.beam_paths = constant(beams.paths(np.arange(size))[:, :unknowns])

        shifts = np.array(list(product(np.linspace(-1, 1, _SHIFTS), repeat=unknowns)))
        shifts = np.roll(shifts, 1, axis=1) * beams.steps  # the delay changes fastest, as in a bank of filters
        by_antenna = phasor(-waves.wavenumbers.mean() * shifts[::_SHIFTS, 1:] @ waves.places.T)
        self.shifts = Filters(by_antenna, phasor(-np.outer(waves.by_delay, shifts[:_SHIFTS, 0])))
        self.shift_paths = constant(shifts)
        self.curvatures = constant(waves.slopes(np.zeros(waves.unknowns))[:unknowns].var(axis=(1, 2)))
        self.damping = constant(0.5 / (TUNING.step_reach * waves.cells[:unknowns]) ** 2)

    def seeds(self, strength: Tensor) -> Tensor:
        """From (batch, beams), the number of a beam for each row. No seed in the region is next to an earlier one."""
        seeds, left = [(strength * (1 - self.in_region)).argmax(dim=1)], strength * self.in_region
        while len(seeds) < SEEDS:
            seeds.append(left.argmax(dim=1))
            apart = ((self.beam_paths - self.beam_paths[seeds[-1]].unsqueeze(1)) / self.steps).abs().amax(dim=2)
            left = left * (apart > 1.5).float()
        return torch.stack(seeds, dim=1).reshape(-1)

    def _matched(self, frame: Frame, response: Complex) -> tuple[Complex, Tensor]:
        """The matched output, and the share of the path that suppression left."""
        left = frame.without_nulls(response, 1)  # a delay is real, so along its null one phase of the tag is left
        return frame.matched(left / left.norm()), left.energy().clamp_min(TUNING.least_kept)

    def forward(self, frame: Frame, seeds: Tensor, seed: Complex) -> Peaks:
        """`seed` (rows, 1, entries) is the response of each of `seeds`."""
        lost = self.shifts.of_rows(frame.nulls * seed.conj(), 2).power().sum(dim=1, keepdim=True)
        symbols = self.fit(self._matched(frame, seed)[0], frame.suppressed)
        for _ in range(_CLIMBS):
            channel = frame.without_nulls(frame.least_squares(symbols).channel)
            energies = self.shifts.of_rows(channel * seed.conj(), 1).power()
            shift = (energies / (1 - lost).clamp_min(TUNING.least_kept)).argmax(dim=2)[:, 0]
            response = seed * self.shifts.response(shift)
            matched, kept = self._matched(frame, response)
            symbols = self.fit(matched, frame.suppressed)

        information = energies.amax(dim=2, keepdim=True) * self.curvatures + self.damping
        variances = 0.5 / (information * symbols.certainty * symbols.certainty)
        widths = (torch.sqrt(2 * math.pi * variances) / self.steps).clamp(TINY, 1)
        log_prior = self.log_priors[seeds].reshape(-1, 1, 1) + widths.log().sum(dim=2, keepdim=True)
        path = torch.cat([(self.beam_paths[seeds] + self.shift_paths[shift]).unsqueeze(1), variances], dim=2)
        return Peaks(symbols, matched, response, symbols.amplitude / kept.sqrt(), path, log_prior)
