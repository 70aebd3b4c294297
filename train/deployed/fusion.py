"""CFGC-Net on the valid sites alone, from a group's mean features and scores to one position."""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.models.architecture import FUSION_CANDIDATES
from train.cfgc import CFGCNet
from train.deployed.layers import constant, pick, set_precision, top_indices, weighted_sum
from train.geometry import Sites


class DeployedFusion(nn.Module):
    """At the valid sites, both convolutions are one matrix over a site and its four neighbours."""

    INPUTS = ("features", "scores")
    OUTPUTS = ("position", "posterior")

    def __init__(self, fusion: CFGCNet, refinement: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.fusion, self.refinement, self.dtype = deepcopy(fusion), deepcopy(refinement), dtype
        lattice, halo = fusion.lattice, fusion.lattice.halo()
        self.sites, self.halo_size, self.valid = Sites(lattice, lattice.valid), len(halo), len(lattice.valid)
        up, along_sine, down = fusion.along_sine.weight[..., 0].unbind(2)
        left, along_delay, right = fusion.along_delay.weight[:, :, 0].unbind(2)
        taps = {(0, 0): along_sine + along_delay, (-1, 0): up, (1, 0): down, (0, -1): left, (0, 1): right}
        row_of = np.full(lattice.size + 1, len(halo))  # a site past the edge is -1, and reads a row of zeros
        row_of[halo] = np.arange(len(halo))
        neighbours = np.column_stack([row_of[lattice.shifted(lattice.valid, *step)] for step in taps])
        self.neighbours = constant(neighbours.ravel(), torch.long)
        self.channels = len(up)
        self.axial = nn.Linear(len(taps) * self.channels, self.channels).requires_grad_(False)
        assert fusion.along_sine.bias is not None and fusion.along_delay.bias is not None
        bias = fusion.along_sine.bias + fusion.along_delay.bias
        self.axial.load_state_dict({"weight": torch.cat(list(taps.values()), dim=1), "bias": bias})
        set_precision(self.axial, dtype)

    def example(self, batch: int) -> tuple[Tensor, ...]:
        return torch.rand(batch, self.halo_size, self.channels), torch.rand(batch, self.valid)

    def forward(self, features: Tensor, scores: Tensor) -> tuple[Tensor, ...]:
        padded = functional.pad(features.to(self.dtype), (0, 0, 0, 1))
        stacked = padded.index_select(1, self.neighbours).reshape(-1, self.valid, self.axial.in_features)
        consensus = scores + self.fusion.correction(self.axial(stacked).float()).squeeze(2)
        best = top_indices(consensus, self.valid, min(FUSION_CANDIDATES, self.valid))
        chosen = best.unsqueeze(2) == torch.tensor(np.arange(self.valid))
        posterior = weighted_sum(pick(consensus, best).softmax(dim=1), chosen.float())
        refined = self.sites.refined_positions(self.refinement(features[:, : self.valid]))
        return weighted_sum(posterior, refined), posterior
