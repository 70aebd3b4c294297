"""A site's model as graph ops, from a frame to a position and how far to trust it.

`runtime.models.fingerprint` is the reference for what comes before and after the network.
"""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING
from runtime.models import fingerprint
from runtime.models.architecture import Site
from runtime.models.fingerprint import LEVELS, Fingerprints
from runtime.models.folder import SITE_OUTPUTS
from runtime.scene import Scene
from train.deployed.layers import constant, pick, set_precision
from train.deployed.separation import Separation
from train.deployed.vectors import Filters, parts_of
from train.site_network import SiteNet

#: The radius is found by cutting its range into this many parts, so many times.
_PARTS, _CUTS = 32, 3


class SiteSeparation(Separation):
    """Separation, and then the channel's fingerprint."""

    OUTPUTS = (*Separation.OUTPUTS, "features", "spectra", "energy")

    def __init__(self, scene: Scene, dtype: torch.dtype) -> None:
        super().__init__(scene, dtype)
        prints = Fingerprints(scene)
        self.to_spectra = Filters(prints.by_antenna, prints.by_pilot)

    def forward(self, frames: Tensor, static: Tensor) -> tuple[Tensor, ...]:
        outputs = super().forward(frames, static)
        channel = outputs[self.OUTPUTS.index("channel")]
        spectra = parts_of(self.to_spectra(channel, 1)).power()[:, 0]
        above = (spectra - LEVELS.energy_floor).clamp_min(0).mean(dim=1, keepdim=True)
        energy = ((above - LEVELS.noise_above_floor) * self.entries).clamp_min(LEVELS.least_energy)
        amplitudes = torch.sqrt((spectra - LEVELS.feature_floor).clamp_min(0) / energy + LEVELS.knee**2) - LEVELS.knee
        strength = (energy.clamp_max(LEVELS.most_energy).log() - LEVELS.usual_log_energy) / 2
        return (*outputs, torch.cat([LEVELS.feature_gain * amplitudes, strength], dim=1), spectra, energy)


class DeployedSiteNet(nn.Module):
    """In FP16 the matrix products are half precision. The running sum, the norms and the geometry stay FP32."""

    INPUTS, OUTPUTS = ("features",), tuple(SITE_OUTPUTS)

    def __init__(self, network: SiteNet, dtype: torch.dtype) -> None:
        super().__init__()
        self.network = network = deepcopy(network)
        set_precision(network, dtype)
        for part in (network.first, *network.blocks, network.head):
            part.register_forward_hook(lambda _, inputs, output: output.float())

    def example(self, batch: int) -> tuple[Tensor, ...]:
        return (torch.rand(batch, self.network.first.in_features),)

    def forward(self, features: Tensor) -> tuple[Tensor, ...]:
        return self.network(features)[: len(self.OUTPUTS)]


class Confidence(nn.Module):
    """The radius that holds 95% of the network's posterior, and the share of the tag that the survey explains.

    `table` is the survey's, of fourth roots, which are whole numbers that FP16 holds exactly.
    """

    INPUTS, OUTPUTS = (*SITE_OUTPUTS, "spectra"), ("radius", "fit")

    def __init__(self, scene: Scene, site: Site, table: Array, dtype: torch.dtype) -> None:
        super().__init__()
        self.table, (self.cells, self.spectrum_cells) = constant(table, dtype), table.shape
        self.corner, self.cell_size = constant(scene.corners[0]), constant(site.cell_size(scene))
        self.last_cell, self.strides = constant(np.subtract(site.cells, 1)), constant([site.cells[1], 1])
        self.rings, self.shares = constant(fingerprint.RINGS), constant(np.arange(1, _PARTS + 1) / _PARTS)
        self.heaviest = min(fingerprint.HEAVIEST_CELLS, self.cells)

    def example(self, batch: int) -> tuple[Tensor, ...]:
        shapes = (2,), (self.cells,), (self.cells, 2), (self.cells,), (self.spectrum_cells,)
        return tuple(torch.rand(batch, *shape) for shape in shapes)

    def _radius(self, position: Tensor, weights: Tensor, places: Tensor, deviation: Tensor) -> Tensor:
        """By trial and not by sorting, since TensorRT runs a cumulative sum as a loop."""
        weights, best = weights.topk(self.heaviest)
        apart = ((pick(places, best) - position.unsqueeze(1)) ** 2).sum(dim=2, keepdim=True)
        distance = torch.sqrt(apart + (pick(deviation, best).unsqueeze(2) * self.rings) ** 2)
        radius = span = distance.amax(dim=(1, 2)).unsqueeze(1)
        for _ in range(_CUTS):
            trials = radius - span * self.shares
            inside = (distance.unsqueeze(3) <= trials.reshape(-1, 1, 1, _PARTS)).float().mean(dim=2)
            enough = ((weights.unsqueeze(2) * inside).sum(dim=1) >= TUNING.coverage).float()
            radius, span = radius - span * enough.mean(dim=1, keepdim=True), span / _PARTS
        return radius

    def _fit(self, position: Tensor, spectra: Tensor) -> Tensor:
        cell = torch.minimum(((position - self.corner) / self.cell_size).floor().clamp_min(0), self.last_cell)
        expected = self.table[(cell * self.strides).sum(dim=1).long()].float() ** 4
        power = (spectra - LEVELS.fit_floor).clamp_min(0)
        expected, power = (each / each.sum(dim=1, keepdim=True).clamp_min(1e-9) for each in (expected, power))
        return torch.minimum(power, fingerprint.FADING * expected).sum(dim=1, keepdim=True)

    def forward(
        self, position: Tensor, weights: Tensor, places: Tensor, deviation: Tensor, spectra: Tensor
    ) -> tuple[Tensor, ...]:
        return self._radius(position, weights, places, deviation), self._fit(position, spectra)
