"""Lattice sites and the delay-angle geometry, as differentiable PyTorch."""

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from runtime.scene.lattice import SINE_LIMIT, Lattice


class Sites(nn.Module):
    """The constants of a chosen list of lattice sites."""

    index: Tensor
    valid_support: Tensor
    descriptors: Tensor
    spatial_sine: Tensor
    delay: Tensor
    position: Tensor
    source: Tensor
    receiver: Tensor
    axis: Tensor
    broadside: Tensor
    centre: Tensor

    def __init__(self, lattice: Lattice, index: Array) -> None:
        super().__init__()
        self.lattice, self.scene = lattice, lattice.scene
        self.register_buffer("index", torch.tensor(index), persistent=False)
        self.register_buffer("valid_support", torch.tensor(lattice.valid_support[index]), persistent=False)
        constants = {name: getattr(lattice, name)[index] for name in ("spatial_sine", "delay", "position")}
        constants |= {name: getattr(self.scene, name) for name in ("source", "receiver", "axis", "broadside", "centre")}
        for name, value in (constants | {"descriptors": lattice.descriptors()[index]}).items():
            self.register_buffer(name, torch.tensor(np.asarray(value, np.float32)), persistent=False)

    def refined_positions(self, offsets: Tensor) -> Tensor:
        """u+: each site moved by at most half a lattice step. `offsets` is (..., sites, (delay, sine))."""
        lattice = self.lattice
        delay = self.delay + torch.tanh(offsets[..., 0]) * (lattice.delay_step / 2)
        sine = self.spatial_sine + torch.tanh(offsets[..., 1]) * (lattice.sine_step / 2)
        return self.inverse(sine.clamp(-SINE_LIMIT, SINE_LIMIT), delay.clamp(*lattice.delay_limits))

    def inverse(self, sine: Tensor, delay: Tensor) -> Tensor:
        """psi: the position with this spatial sine and normalised delay."""
        direction = sine[..., None] * self.axis + torch.sqrt(1 - sine**2)[..., None] * self.broadside
        path, baseline = delay * self.scene.unambiguous_path_m, self.scene.baseline_m
        along = (direction * (self.receiver - self.source)).sum(-1)
        distance = (path - baseline) * (path + baseline) / (2 * (path + along))
        return self.receiver + distance[..., None] * direction

    def sine_and_delay(self, position: Tensor) -> tuple[Tensor, Tensor]:
        to_source = torch.linalg.vector_norm(position - self.source, dim=-1)
        to_receiver = torch.linalg.vector_norm(position - self.receiver, dim=-1).clamp_min(1e-6)
        sine = ((position - self.receiver) * self.axis).sum(-1) / to_receiver
        return sine, (to_source + to_receiver) / self.scene.unambiguous_path_m
