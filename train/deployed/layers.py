"""What export asks of a layer: a precision, and a form that TensorRT runs the same way at every batch size."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from runtime.models.architecture import SINE_TAPS
from train.layers import AxialBlock

DTYPES = {"fp32": torch.float32, "fp16": torch.float16}


def constant(values: Any, dtype: torch.dtype = torch.float32) -> nn.Buffer:
    return nn.Buffer(torch.tensor(np.ascontiguousarray(values)).to(dtype), persistent=False)


def set_precision(module: nn.Module, dtype: torch.dtype) -> None:
    """Its matrix products and convolutions run in `dtype`. Norms stay in FP32.

    Their squares would overflow FP16 (NVIDIA/TensorRT#2564).
    """
    for layer in module.modules():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            layer.to(dtype).register_forward_pre_hook(lambda _, inputs: inputs[0].to(dtype))
        elif isinstance(layer, nn.LayerNorm):
            layer.register_forward_pre_hook(lambda _, inputs: inputs[0].float())
            layer.register_forward_hook(lambda _, inputs, output: output.to(dtype))


def top_indices(scores: Tensor, sites: int, count: int) -> Tensor:
    """The `count` best of (batch, sites).

    Runtimes break ties differently from one batch size to another (pytorch/pytorch#150012). So the first TopK only
    finds the threshold, and the second chooses among keys that cannot tie, which favour the lower index.
    """
    threshold = scores.topk(count).values[:, count - 1 :]
    keys = torch.sign(scores - threshold) * sites - torch.tensor(np.arange(sites, dtype=np.float32))
    return keys.topk(count).indices


class _GatherRows(torch.autograd.Function):
    """ONNX has one op for this, but PyTorch's own export of it takes a dozen, with shapes that depend on the batch."""

    @staticmethod
    def forward(_: Any, values: Tensor, index: Tensor) -> Tensor:
        return values[torch.arange(values.shape[0])[:, None], index[..., 0]]

    @staticmethod
    def symbolic(graph: Any, values: Any, index: Any) -> Any:
        return graph.op("GatherND", values, index, batch_dims_i=1)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """values[b, index[b]] for every frame b of the batch."""
    if values.dim() == 2:  # TensorRT documents GatherND only for fewer batch axes than the rank less one
        return pick(values.unsqueeze(2), index).squeeze(2)
    return _GatherRows.apply(values, index.unsqueeze(2))


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """(batch, sites) weights over (batch, sites, n) values."""
    return (weights.unsqueeze(2) * values).sum(dim=1)


class _SpelledGroupNorm(nn.Module):
    """A GroupNorm in FP32 and in plain ops, since TensorRT has mishandled ONNX's own (NVIDIA/TensorRT#4756, #4336)."""

    def __init__(self, norm: nn.GroupNorm, sites: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.norm, self.dtype = norm, dtype
        self.grouped = (-1, norm.num_groups, sites * norm.num_channels // norm.num_groups)

    def forward(self, features: Tensor) -> Tensor:
        features, norm = features.float(), self.norm
        grouped = features.reshape(self.grouped)
        mean = grouped.mean(dim=2, keepdim=True)
        centred = grouped - mean
        deviation = torch.sqrt((centred * centred).mean(dim=2, keepdim=True) + norm.eps)
        multiplier = norm.weight.reshape(norm.num_groups, -1) / deviation
        addend = norm.bias.reshape(norm.num_groups, -1) - mean * multiplier
        by_channel = (-1, norm.num_channels, 1, 1)
        return (features * multiplier.reshape(by_channel) + addend.reshape(by_channel)).to(self.dtype)


def _channels_first(layer: nn.Module, sites: int, dtype: torch.dtype) -> nn.Module:
    if isinstance(layer, nn.Sequential):
        return nn.Sequential(*(_channels_first(each, sites, dtype) for each in layer))
    if isinstance(layer, nn.GroupNorm):
        return _SpelledGroupNorm(layer, sites, dtype)
    if not isinstance(layer, nn.Linear):
        return layer
    convolution = nn.Conv2d(layer.in_features, layer.out_features, 1).requires_grad_(False)
    convolution.load_state_dict({"weight": layer.weight[:, :, None, None], "bias": layer.bias})
    return convolution


class ChannelsFirstBlock(AxialBlock):
    """The same block on (batch, channels, sines, delays), where runtimes are fastest, in the precision `dtype`."""

    def __init__(self, block: AxialBlock, sites: int, dtype: torch.dtype) -> None:
        super().__init__(block.pointwise.in_features, block.wraps)
        for name, layer in block.named_children():
            setattr(self, name, _channels_first(layer, sites, dtype))
        if not self.wraps:
            self.along_sine.padding = (SINE_TAPS // 2, 0)
        set_precision(self, dtype)

    def pad(self, features: Tensor) -> Tensor:
        rows = SINE_TAPS // 2
        return torch.cat([features[:, :, -rows:], features, features[:, :, :rows]], dim=2) if self.wraps else features

    def convolve(self, layer: nn.Module, features: Tensor) -> Tensor:
        return layer(features)


def split_columns(layer: nn.Module, columns: slice, bias: bool) -> nn.Linear:
    """The part of a Linear layer that acts on some of its inputs, so that those can be applied apart from the rest."""
    assert isinstance(layer, nn.Linear)
    weight = layer.weight[:, columns]
    part = nn.Linear(weight.shape[1], weight.shape[0], bias)
    part.load_state_dict({"weight": weight} | ({"bias": layer.bias} if bias else {}))
    return part.requires_grad_(False)
