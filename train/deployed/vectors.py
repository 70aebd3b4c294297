"""Channels as real vectors, with each entry's two parts side by side, and the banks of filters that take them.

The real part of a complex inner product is then a plain dot product, and a complex matrix is one real matrix. So each
product over the entries is one node of a graph, where pairs of tensors would take six.
"""

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from train.deployed.complex import TINY, Complex
from train.deployed.layers import constant

#: What j does to a column of (re, im).
_J = np.array([[0, -1], [1, 0]])


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Along the last axis, which is kept."""
    return (first * second).sum(dim=first.dim() - 1, keepdim=True)


def norm(vectors: Tensor) -> Tensor:
    return torch.sqrt(dot(vectors, vectors) + TINY)


class TimesJ(nn.Module):
    """For vectors (batch, rows, 2 entries)."""

    def __init__(self, entries: int) -> None:
        super().__init__()
        self.other_part, self.signs = constant(np.arange(2 * entries) ^ 1, torch.long), constant([-1, 1] * entries)

    def forward(self, vectors: Tensor) -> Tensor:
        return vectors.index_select(2, self.other_part) * self.signs


def _blocks(matrix: Array) -> Array:
    """A complex (outputs, inputs) as a real (2, outputs, inputs, 2)."""
    return np.einsum("oi,ab->aoib", matrix.real, np.eye(2)) + np.einsum("oi,ab->aoib", matrix.imag, _J)


class Filters(nn.Module):
    """A bank of filters that separates, with one for each row of `by_antenna` and column of `by_pilot`."""

    def __init__(self, by_antenna: Array, by_pilot: Array, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        (self.fronts, self.antennas), (self.pilots, self.delays) = by_antenna.shape, by_pilot.shape
        self.dtype, self.size = dtype, self.fronts * self.delays
        self.by_antenna = constant(_blocks(by_antenna).reshape(2 * self.fronts, -1), dtype)
        self.by_pilot = constant(_blocks(by_pilot.T).reshape(2 * self.delays, -1).T, dtype)

    def forward(self, vectors: Tensor, rows: int) -> Tensor:
        """From (batch, rows, 2 entries) to spectra (batch, rows, 2, filters), which have their real parts first."""
        by_delay = vectors.to(self.dtype).reshape(-1, 2 * self.pilots) @ self.by_pilot
        spectra = self.by_antenna @ by_delay.reshape(-1, 2 * self.antennas, self.delays)
        return spectra.float().reshape(-1, rows, 2, self.size)

    def adjoint(self, spectra: Tensor, rows: int) -> Tensor:
        """The sum of what the filters are matched to, each times its value in `spectra`."""
        by_delay = self.by_antenna.t() @ spectra.reshape(-1, 2 * self.fronts, self.delays)
        vectors = by_delay.reshape(-1, 2 * self.delays) @ self.by_pilot.t()
        return vectors.reshape(-1, rows, 2 * self.antennas * self.pilots)


def parts_of(spectra: Tensor) -> Complex:
    """(batch, rows, 2, count) as (batch, rows, count)."""
    return Complex(spectra.select(2, 0), spectra.select(2, 1))
