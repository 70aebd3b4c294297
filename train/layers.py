"""Building blocks. Features are channels-last throughout, so a 1x1 convolution is a Linear."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.models.architecture import DELAY_TAPS, NORM_GROUPS, SINE_TAPS, TEMPORAL_TAPS


def mlp(*widths: int, norm: bool = False) -> nn.Sequential:
    """Linear layers with GELU between them, and optionally a LayerNorm at the end."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.GELU()]
    return nn.Sequential(*layers[:-1], *([nn.LayerNorm(widths[-1])] if norm else []))


def pad_sine_axis(features: Tensor, rows: int, wraps: bool) -> Tensor:
    """Extend (batch, sines, delays, channels) along the sine axis: circularly, or with zeros."""
    if wraps:
        return torch.cat([features[:, -rows:], features, features[:, :rows]], dim=1)
    return functional.pad(features, (0, 0, 0, 0, rows, rows))


def convolve(layer: nn.Module, features: Tensor) -> Tensor:
    """Apply a channels-first layer to (batch, sines, delays, channels)."""
    return layer(features.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


class AxialBlock(nn.Module):
    """Mixes along the sine and delay axes, then across channels."""

    def __init__(self, channels: int, wraps: bool) -> None:
        super().__init__()
        self.wraps = wraps
        self.along_sine = nn.Conv2d(channels, channels, (SINE_TAPS, 1), groups=channels)
        self.along_delay = nn.Conv2d(channels, channels, (1, DELAY_TAPS), padding=(0, DELAY_TAPS // 2), groups=channels)
        self.pointwise = nn.Linear(channels, channels)
        self.norm = nn.GroupNorm(NORM_GROUPS, channels)
        self.channel_mlp = mlp(channels, 4 * channels, channels)

    def pad(self, features: Tensor) -> Tensor:
        return pad_sine_axis(features, SINE_TAPS // 2, self.wraps)

    def convolve(self, layer: nn.Module, features: Tensor) -> Tensor:
        return convolve(layer, features)

    def mix_sites(self, features: Tensor) -> Tensor:
        axial = self.convolve(self.along_sine, self.pad(features)) + self.convolve(self.along_delay, features)
        return self.convolve(self.norm, features + self.pointwise(axial))

    def mix_channels(self, features: Tensor) -> Tensor:
        return features + self.channel_mlp(features)

    def forward(self, features: Tensor) -> Tensor:
        return self.mix_channels(self.mix_sites(features))


class TemporalBlock(nn.Module):
    """Mixes neighbouring symbol transitions of (batch, candidates, transitions, channels)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(channels, channels, (1, TEMPORAL_TAPS), padding=(0, TEMPORAL_TAPS // 2))
        self.pointwise = nn.Linear(channels, channels)
        self.norm = nn.LayerNorm(channels)

    def forward(self, features: Tensor) -> Tensor:
        return self.norm(features + self.pointwise(functional.gelu(convolve(self.convolution, features))))
