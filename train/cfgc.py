"""CFGC-Net: one position from several frames of the same tag, on top of a frozen GeoFrameNet."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.models.architecture import FUSION_CANDIDATES
from runtime.scene.lattice import Lattice
from train.geometry import Sites
from train.layers import convolve, pad_sine_axis
from train.losses import divergence, geometry_losses, target_logits
from train.network import pick


class Fused(NamedTuple):
    position: Tensor  # (batch, 2)
    candidates: Tensor  # (batch, 16) site numbers
    candidate_scores: Tensor  # (batch, 16)


class CFGCNet(nn.Module):
    def __init__(self, lattice: Lattice, channels: int) -> None:
        super().__init__()
        self.lattice, self.sites = lattice, Sites(lattice, np.arange(lattice.size))
        self.along_sine = nn.Conv2d(channels, channels, (3, 1))
        self.along_delay = nn.Conv2d(channels, channels, (1, 3), padding=(0, 1))
        self.head = nn.Linear(channels, 1)
        nn.init.zeros_(self.head.weight)  # it starts as the mean of the frames' scores
        self.gate = nn.Parameter(torch.tensor([0.1]))

    def correction(self, axial: Tensor) -> Tensor:
        """What is added to each site's mean score: (..., channels) to (..., 1)."""
        return self.gate * self.head(functional.gelu(axial))

    def forward(self, mean_features: Tensor, mean_scores: Tensor, refinement: nn.Module) -> Fused:
        """Means over a group's frames: (batch, sites, channels) and (batch, sites). `refinement` is frozen."""
        grid = mean_features.unflatten(1, self.lattice.shape)
        axial = convolve(self.along_sine, pad_sine_axis(grid, 1, self.lattice.wraps)) + convolve(self.along_delay, grid)
        consensus = mean_scores + self.correction(axial).flatten(1)
        consensus = consensus.masked_fill(~self.sites.valid_support, -torch.inf)
        scores, best = consensus.topk(min(FUSION_CANDIDATES, len(self.lattice.valid)), dim=-1)
        refined = pick(self.sites.refined_positions(refinement(mean_features)), best)
        return Fused((scores.softmax(-1)[..., None] * refined).sum(dim=1), best, scores)

    def losses(self, fused: Fused, position: Tensor) -> dict[str, Tensor]:
        target = target_logits(self.sites.position[fused.candidates], position)
        return geometry_losses(self.sites, fused.position, position) | {
            "lattice": divergence(target, fused.candidate_scores)
        }
