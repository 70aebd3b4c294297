"""The passes over a frame that separation is built from, as graph ops."""

import torch
from torch import Tensor

from runtime.estimators.tuning import TUNING
from train.deployed.vectors import TimesJ, dot


class Frame:
    """A batch of frames, in each of which some rows of filters or waveforms are tried side by side.

    `samples` is (batch, symbols, 2 entries), at unit RMS. `static` (batch, 1, 2 entries) is the response that
    suppression took out, at unit norm, or else zeros. A waveform is (batch, rows, 2 symbols), as `Complex.halves`.
    """

    def __init__(self, samples: Tensor, static: Tensor, shape: tuple[int, int], times_j: TimesJ) -> None:
        self.symbols, self.entries = shape
        self._matrix = torch.cat([samples, -times_j(samples)], dim=1)
        self._static = torch.cat([static, times_j(static)], dim=1)
        self.suppressed = (dot(static, static) > 0.5).float()  # it is 1 or 0

    def without_static(self, vectors: Tensor) -> Tensor:
        """Its slope over the pilots stays in: a delay is real, so one phase of a tag is left along that."""
        return vectors - vectors @ self._static.transpose(1, 2) @ self._static

    def outputs(self, filters: Tensor) -> Tensor:
        """The waveform that each matched filter gives."""
        return filters @ self._matrix.transpose(1, 2)

    def channels(self, waveforms: Tensor) -> Tensor:
        """By least squares, for waveforms of unit norm."""
        return waveforms @ self._matrix

    def _noise_rms(self, explained: Tensor, freedom: Tensor) -> Tensor:
        energy = self.symbols * self.entries
        left = (energy - dot(explained, explained)).clamp_min(TUNING.least_noise * energy)
        return torch.sqrt(left / freedom.clamp_min(1))

    def noise_beside_filter(self, outputs: Tensor) -> Tensor:
        return self._noise_rms(outputs, (self.symbols - self.suppressed) * (self.entries - 1))

    def noise_beside_waveform(self, channels: Tensor) -> Tensor:
        return self._noise_rms(channels, self.entries * (self.symbols - 1 - self.suppressed))
