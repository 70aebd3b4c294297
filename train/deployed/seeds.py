"""Where the search for a tag starts, as graph ops: the beams that are strongest, in the region and outside it."""

from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.separate.from_device import DEVICE_PEAKS
from train.deployed.layers import constant

#: The first rows are matched to one path: the region's strongest beams, and the strongest outside it, where a blocked
#: tag may show. The other two start from the best beam of each kind, and are matched to the whole channel.
PEAKS = DEVICE_PEAKS - 1
ROWS = PEAKS + 2
#: A beam beside a stronger one keeps this share of its strength.
_SHOULDER = 0.01


def _neighbours(points: Array) -> Array:
    """The rows of the points that touch each of (count, axes) on a grid. One that is missing is the point itself."""
    rows = {tuple(point): row for row, point in enumerate(points)}
    moves = list(product((-1, 0, 1), repeat=points.shape[1]))
    return np.array([[rows.get(tuple(point + move), row) for move in moves] for row, point in enumerate(points)])


class Seeds(nn.Module):
    def __init__(self, beams: Beams) -> None:
        super().__init__()
        self.shape, unknowns = (beams.planes, len(beams.delays)), len(beams.steps)
        self.size = size = beams.planes * len(beams.delays)
        scanned = beams.paths(beams.scanned)
        scanned[:, unknowns:] = 0  # only plane waves are scanned here
        planes = beams.nearest(scanned)
        in_region = np.isin(np.arange(size), planes[: beams.region]).reshape(self.shape)
        self.kinds = constant([in_region, ~in_region])
        self.log_priors = constant(np.log(np.maximum(np.bincount(planes, beams.prior, size), beams.prior.min())))
        self.paths = constant(beams.paths(np.arange(size))[:, :unknowns])

        self.next_directions = constant(_neighbours(beams.directions).T, torch.long)
        self.next_delays = constant([np.roll(np.arange(len(beams.delays)), move) for move in (-1, 0, 1)], torch.long)
        self.count = min(PEAKS - 1, size)
        # The region's `count` best beams come first, and then those outside it.
        inside, best_outside = np.arange(PEAKS - 1) % self.count, self.count
        self.rows = constant([*inside, best_outside, inside[0], best_outside], torch.long)

    def forward(self, strength: Tensor) -> Tensor:
        """From (batch, beams), the number of each row's beam: (batch, ROWS)."""
        strength = strength.reshape(-1, 1, *self.shape) * self.kinds
        around = strength[:, :, :, self.next_delays].amax(dim=3)[:, :, self.next_directions].amax(dim=2)
        strength = torch.where(strength < around, _SHOULDER * strength, strength)
        best = strength.reshape(-1, self.size).topk(self.count).indices
        return best.reshape(-1, 2 * self.count).index_select(1, self.rows)
