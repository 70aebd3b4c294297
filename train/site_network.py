"""A network for one site: from a channel's fingerprint to a posterior over the floor.

The region is cut into cells. For each, the network gives a weight, a place near the cell's centre, and a deviation.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.common.arrays import Array
from runtime.models.architecture import Site
from runtime.models.fingerprint import Fingerprints
from runtime.scene import Scene

#: The least deviation, and how far a place may be from its cell's centre, in cells.
LEAST_DEVIATION, REACH = 0.02, 1.2


class SiteOutput(NamedTuple):
    position: Tensor  # (batch, 2)
    weights: Tensor  # (batch, cells)
    places: Tensor  # (batch, cells, 2)
    deviation: Tensor  # (batch, cells)
    scores: Tensor  # (batch, cells), the weights' logits


def neighbourhoods(site: Site) -> Array:
    """(cells, cells): 1 where two cells are the same or touch."""
    index = np.indices(site.cells).reshape(2, -1).T
    return (np.abs(index[:, None] - index).max(axis=-1) <= 1).astype(np.float32)


class SiteNet(nn.Module):
    centres: Tensor
    cell_size: Tensor
    neighbourhoods: Tensor

    def __init__(self, scene: Scene, site: Site) -> None:
        super().__init__()
        width, *inner = site.widths
        self.cells = site.cells[0] * site.cells[1]
        self.first = nn.Linear(Fingerprints(scene).size, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, each), nn.GELU(), nn.Linear(each, width))
            for each in inner
        )
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, 4 * self.cells)
        nn.init.zeros_(self.head.weight)
        constants = {
            "centres": site.centres(scene),
            "cell_size": site.cell_size(scene),
            "neighbourhoods": neighbourhoods(site),
        }
        for name, value in constants.items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float32), persistent=False)

    def forward(self, features: Tensor) -> SiteOutput:
        hidden = functional.gelu(self.first(features))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        scores, along_x, along_y, spread = self.head(self.norm(hidden)).split(self.cells, dim=-1)
        places = self.centres + REACH * self.cell_size * torch.tanh(torch.stack([along_x, along_y], dim=-1))
        weights = scores.softmax(dim=-1)
        # The mean of the heaviest cluster, since the mean of two far apart is wrong for both.
        favoured = weights * (weights @ self.neighbourhoods) ** 4
        position = (favoured[..., None] * places).sum(dim=1) / favoured.sum(dim=1, keepdim=True)
        deviation = self.cell_size.mean() * (LEAST_DEVIATION + torch.sigmoid(spread))
        return SiteOutput(position, weights, places, deviation, scores)

    def loss(self, out: SiteOutput, position: Tensor) -> Tensor:
        """Cells near the tag learn their weights, and each learns to place it, with a loss that shrugs off outliers."""
        near = -((self.centres - position[:, None]) / self.cell_size).square().sum(dim=-1) / (2 * 0.4**2)
        share, cells = near.softmax(dim=-1).topk(4, dim=-1)
        miss = (out.places.gather(1, cells[..., None].expand(-1, -1, 2)) - position[:, None]).square().sum(dim=-1)
        deviation = out.deviation.gather(1, cells)
        # Student's t in the plane, with 4 degrees of freedom.
        placing = 2 * deviation.log() + 3 * torch.log1p(miss / (4 * deviation**2))
        return (share * (placing - out.scores.log_softmax(dim=-1).gather(1, cells))).sum(dim=1).mean()
