"""The bit detector: differential evidence at each candidate site, to one logit a transition."""

import torch
from torch import Tensor, nn

from runtime.models.architecture import DETECTOR_CHANNELS, MAGNITUDE_FLOOR, TEMPORAL_BLOCKS
from train.layers import TemporalBlock, mlp


def transition_features(projections: Tensor) -> Tensor:
    """chi, from z = r[n+1] conj(r[n]): (..., symbols, (re, im)) to (..., symbols - 1, 6)."""
    real, imaginary = projections.unbind(-1)
    magnitude = torch.sqrt(real**2 + imaginary**2)
    z_real = real[..., 1:] * real[..., :-1] + imaginary[..., 1:] * imaginary[..., :-1]
    z_imaginary = imaginary[..., 1:] * real[..., :-1] - real[..., 1:] * imaginary[..., :-1]
    later, earlier = magnitude[..., 1:], magnitude[..., :-1]
    product = later * earlier  # also |z|: the paper lists both
    floored = product.clamp_min(MAGNITUDE_FLOOR)
    levels = [torch.log1p(value) for value in (product, later, earlier, product)]
    return torch.stack([z_real / floored, z_imaginary / floored, *levels], dim=-1)


class Detector(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.transition = mlp(6, 64, DETECTOR_CHANNELS, norm=True)
        self.temporal = nn.Sequential(*(TemporalBlock(DETECTOR_CHANNELS) for _ in range(TEMPORAL_BLOCKS)))
        self.geometry = mlp(7, 32, 16, norm=True)
        self.candidate = mlp(channels, 64, 32, norm=True)
        self.head = mlp(DETECTOR_CHANNELS + 16 + 32, 64, 32, 1)

    def forward(self, projections: Tensor, descriptors: Tensor, features: Tensor) -> Tensor:
        """Logits (batch, candidates, symbols - 1). No gradient flows back into `features`."""
        transitions = self.temporal(self.transition(transition_features(projections)))
        context = torch.cat([self.geometry(descriptors), self.candidate(features.detach())], dim=-1)
        context = context[:, :, None].expand(-1, -1, transitions.shape[2], -1)
        return self.head(torch.cat([transitions, context], dim=-1)).squeeze(-1)
