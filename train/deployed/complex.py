"""Complex arithmetic on pairs of real tensors, since ONNX and TensorRT have no complex type."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

#: Added under a root or in a divisor, so that an empty frame gives zeros and not NaN.
TINY = 1e-30


@dataclass(frozen=True)
class Complex:
    re: Tensor
    im: Tensor

    @classmethod
    def of_halves(cls, halves: Tensor, count: int) -> "Complex":
        """From (batch, rows, 2 count), with the real parts first."""
        return cls(halves[:, :, :count], halves[:, :, count:])

    @classmethod
    def phasor(cls, phase: Tensor) -> "Complex":
        return cls(torch.cos(phase), torch.sin(phase))

    @property
    def parts(self) -> Tensor:
        return torch.stack([self.re, self.im], dim=self.re.dim())

    @property
    def halves(self) -> Tensor:
        return torch.cat([self.re, self.im], dim=2)

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Complex":
        return Complex(function(self.re), function(self.im))

    def __mul__(self, other: "Complex | Tensor | float") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        return Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def __truediv__(self, divisor: Tensor) -> "Complex":
        return Complex(self.re / divisor, self.im / divisor)

    def along(self, unit: "Complex") -> Tensor:
        return self.re * unit.re + self.im * unit.im

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def reshape(self, *shape: int) -> "Complex":
        return self.apply(lambda part: part.reshape(shape))

    def sum(self, axis: int) -> "Complex":
        """The axis is kept, with a length of one."""
        return self.apply(lambda part: part.sum(dim=axis, keepdim=True))

    def power(self) -> Tensor:
        return self.re * self.re + self.im * self.im

    def norm(self) -> Tensor:
        """Of (batch, rows, count), along the last axis, which is kept."""
        return torch.sqrt(self.power().sum(dim=2, keepdim=True) + TINY)

    def half_angle(self) -> Tensor:
        """In [-pi/2, pi/2]. ONNX Runtime has no CUDA kernel for Atan, so a guess from the cosine is refined twice."""
        unit = self / torch.sqrt(self.power() + TINY)
        angle = (1 - unit.re) * torch.where(unit.im < 0, -math.pi / 2, math.pi / 2)
        for _ in range(2):
            angle = angle + unit.im * torch.cos(angle) - unit.re * torch.sin(angle)
        return angle / 2
