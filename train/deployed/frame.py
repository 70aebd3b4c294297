"""The passes over a frame that separation is built from, as graph ops."""

from typing import NamedTuple

import torch
from torch import Tensor

from runtime.common.tuning import TUNING
from train.deployed.complex import TINY, Complex
from train.deployed.symbols import Symbols


class Tag(NamedTuple):
    #: (rows, 1, symbols), of unit norm.
    waveform: Complex
    #: (rows, 1, entries) by least squares, with unit noise.
    channel: Complex
    noise_rms: Tensor


class Frame:
    """A batch of frames, in each of which `tries` tags are tried side by side.

    So a tag's tensors have batch * tries rows. `samples` is (batch, symbols, entries). `nulls` (batch, 2, entries) is
    orthonormal, or zeros with no suppression.
    """

    def __init__(self, samples: Complex, nulls: Complex, shape: tuple[int, int], tries: int = 1) -> None:
        self.samples, (self.symbols, self.entries), self._tries = samples, shape, tries
        self.nulls = nulls.apply(lambda part: self._each_try(part, 2, self.entries))
        self.suppressed = (self.nulls[:, :1].energy() > 0.5).float()
        self._energy = self._each_try(samples.energy().sum(dim=1, keepdim=True), 1, 1)

    def _each_try(self, values: Tensor, *shape: int) -> Tensor:
        return torch.cat([values] * self._tries, dim=1).reshape(-1, *shape)

    def _noise_rms(self, explained: Tensor, freedom: Tensor) -> Tensor:
        left = torch.maximum(self._energy - explained, TUNING.least_noise * self._energy)
        return torch.sqrt((left + TINY) / freedom.clamp_min(1))

    def without_nulls(self, vectors: Complex, count: int = 2) -> Complex:
        """(rows, 1, entries), less their parts along the first `count` nulls."""
        nulls = self.nulls[:, :count]
        return vectors - (nulls * (vectors * nulls.conj()).sum(2)).sum(1)

    def outputs(self, filters: Complex) -> Complex:
        """Those of matched filters (rows, 1, entries): (rows, 1, symbols)."""
        columns = filters.conj().reshape(-1, self._tries, self.entries).apply(lambda part: part.transpose(1, 2))
        return (self.samples @ columns).apply(lambda part: part.transpose(1, 2)).reshape(-1, 1, self.symbols)

    def matched(self, filters: Complex) -> Complex:
        """The same for filters of unit norm, over the noise that they leave."""
        outputs = self.outputs(filters)
        return outputs / self._noise_rms(outputs.energy(), (self.symbols - self.suppressed) * (self.entries - 1))

    def least_squares(self, symbols: Symbols) -> Tag:
        waveform = symbols.waveform
        waveform = waveform / waveform.norm()
        channel = (waveform.conj().reshape(-1, self._tries, self.symbols) @ self.samples).reshape(-1, 1, self.entries)
        noise_rms = self._noise_rms(channel.energy(), self.entries * (self.symbols - 1 - self.suppressed))
        return Tag(waveform, channel / noise_rms, noise_rms)
