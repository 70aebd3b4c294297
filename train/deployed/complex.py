"""Complex arithmetic on pairs of real tensors, since ONNX and TensorRT have no complex type."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from train.deployed.layers import constant

#: Added under a root or in a divisor, so that an empty frame gives zeros and not NaN.
TINY = 1e-30


@dataclass(frozen=True)
class Complex:
    re: Tensor
    im: Tensor

    @classmethod
    def of(cls, parts: Tensor) -> "Complex":
        """From a tensor whose last axis is (re, im)."""
        last = parts.dim() - 1
        return cls(parts.select(last, 0), parts.select(last, 1))

    @classmethod
    def phasor(cls, phase: Tensor) -> "Complex":
        return cls(torch.cos(phase), torch.sin(phase))

    @property
    def parts(self) -> Tensor:
        return torch.stack([self.re, self.im], dim=self.re.dim())

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Complex":
        return Complex(function(self.re), function(self.im))

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(self.re[index], self.im[index])

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | Tensor | float") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def __truediv__(self, divisor: Tensor) -> "Complex":
        return Complex(self.re / divisor, self.im / divisor)

    def __matmul__(self, other: "Complex") -> "Complex":
        return Complex(self.re @ other.re - self.im @ other.im, self.re @ other.im + self.im @ other.re)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def reshape(self, *shape: int) -> "Complex":
        return self.apply(lambda part: part.reshape(shape))

    def sum(self, axis: int) -> "Complex":
        """The axis is kept, with a length of one."""
        return self.apply(lambda part: part.sum(dim=axis, keepdim=True))

    def power(self) -> Tensor:
        return self.re * self.re + self.im * self.im

    def energy(self) -> Tensor:
        """Along the last axis, which is kept."""
        return self.power().sum(dim=self.re.dim() - 1, keepdim=True)

    def norm(self) -> Tensor:
        return torch.sqrt(self.energy() + TINY)

    def half_angle(self) -> Tensor:
        """In [-pi/2, pi/2]. ONNX Runtime has no CUDA kernel for Atan, so a guess from the cosine is refined twice."""
        unit = self / torch.sqrt(self.power() + TINY)
        angle = (1 - unit.re) * torch.where(unit.im < 0, -math.pi / 2, math.pi / 2)
        for _ in range(2):
            angle = angle + unit.im * torch.cos(angle) - unit.re * torch.sin(angle)
        return angle / 2


class ComplexConstant(nn.Module):
    def __init__(self, values: Array, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.re, self.im = constant(values.real, dtype), constant(values.imag, dtype)

    @property
    def value(self) -> Complex:
        return Complex(self.re, self.im)


class Filters(nn.Module):
    """A bank of filters that separates, with one for each row of `by_antenna` and column of `by_pilot`."""

    def __init__(self, by_antenna: Array, by_pilot: Array, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.by_antenna, self.by_pilot = ComplexConstant(by_antenna, dtype), ComplexConstant(by_pilot, dtype)
        self.dtype, self.shape = dtype, (len(by_antenna), by_pilot.shape[1])
        self.inputs = by_antenna.shape[1], len(by_pilot)
        self.size = self.shape[0] * self.shape[1]
        self.rows = constant(torch.arange(self.size) // self.shape[1], torch.long)
        self.columns = constant(torch.arange(self.size) % self.shape[1], torch.long)

    def of_rows(self, vectors: Complex, rows: int) -> Complex:
        """(batch, rows, entries) to (batch, rows, filters)."""
        grids = vectors.reshape(-1, *self.inputs).apply(lambda part: part.to(self.dtype))
        return (self.by_antenna.value @ (grids @ self.by_pilot.value)).apply(Tensor.float).reshape(-1, rows, self.size)

    def response(self, index: Tensor) -> Complex:
        """What the filter of each number (batch,) is matched to: (batch, 1, entries)."""
        by_antenna = self.by_antenna.value[self.rows[index]].apply(lambda part: part.float().unsqueeze(2))
        by_pilot = self.by_pilot.value.apply(Tensor.t)[self.columns[index]].apply(
            lambda part: part.float().unsqueeze(1)
        )
        return (by_antenna * by_pilot).conj().reshape(-1, 1, self.inputs[0] * self.inputs[1])
