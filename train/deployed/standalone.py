"""GeoFrameNet from a frame on, with its front end as graph ops, so that any ONNX runtime can receive with it alone.

The front end takes the steps of `runtime.frontend.reference`: scale, project onto the lattice, encode the evidence
through a table, and pool it over the symbols. It is FP32 in both precisions, since raw samples of 1e-6 and the squares
of strong projections both lie outside FP16's range.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from runtime.frontend.reference import INTERVALS, rms_limits
from runtime.models.architecture import EVIDENCE_CHANNELS
from runtime.models.folder import Model
from train.deployed.layers import constant, pick
from train.deployed.network import DeployedNetwork
from train.network import GeoFrameNet

#: About the least and the greatest size that float32 holds at full precision.
_TINY = 1e-37
_HUGE = float(np.finfo(np.float32).max)


def _as_real_matrix(filters: Array) -> Array:
    """Complex weights (outputs, inputs) as real ones ((re, im), outputs, inputs, (re, im)), as ONNX needs."""
    to_real = np.stack([filters.real, -filters.imag], axis=-1)
    to_imaginary = np.stack([filters.imag, filters.real], axis=-1)
    return np.stack([to_real, to_imaginary])


class StandaloneNetwork(nn.Module):
    """Gives what `Receiver(model)` gives. So a model that normalises each frame is told that the gain is unknown.

    `frames` is (batch, symbols, antennas, pilots, (re, im)). A frame that is not finite gives NaN in all its outputs.
    """

    INPUTS = ("frames",)
    OUTPUTS = ("position", "bit_logits", "posterior")

    def __init__(self, model: Model, network: GeoFrameNet, dtype: torch.dtype) -> None:
        super().__init__()
        self.network = network
        self.from_statistics = DeployedNetwork(network, dtype)
        self.lattice = network.lattice
        self.symbols, self.antennas, self.pilots = model.scene.frame_shape

        self.least_deviation = min(model.scaler.deviation)
        self.relative_deviation = constant(np.divide(model.scaler.deviation, self.least_deviation))
        self.least_raw_rms = max(math.sqrt(model.architecture.power_floor) * self.least_deviation, _TINY)
        self.rms_limits = rms_limits(model)

        by_sine, by_delay = self.lattice.matched_filters()
        self.by_delay = constant(_as_real_matrix(by_delay).reshape(-1, 2 * self.pilots).T)
        self.by_sine = constant(_as_real_matrix(by_sine).reshape(-1, 2 * self.antennas))
        self.unit_knots = constant(np.linspace(0, 1, INTERVALS + 1)[:, None] ** 2)
        self.valid = constant(self.lattice.valid, torch.long)

        # For each site of the whole lattice, its place among the valid sites, and whether it is one.
        place_among_valid = np.zeros(math.prod(self.lattice.full_shape), int)
        place_among_valid[self.lattice.valid_full_index] = np.arange(len(self.lattice.valid))
        self.place_among_valid = constant(place_among_valid, torch.long)
        self.is_valid = constant(np.isin(np.arange(len(place_among_valid)), self.lattice.valid_full_index))

    def example(self, batch: int) -> tuple[Tensor, ...]:
        return (self.least_deviation * torch.randn(batch, self.symbols, self.antennas, self.pilots, 2),)

    def forward(self, frames: Tensor) -> tuple[Tensor, ...]:
        samples = frames.reshape(-1, self.symbols * self.antennas * self.pilots, 2)
        # NaN must not reach an index into the table, where it could fail the whole batch.
        is_finite = samples.abs() <= _HUGE
        is_sound = is_finite.float().amin(dim=(1, 2), keepdim=True) > 0
        scaled, rms = self._scale(torch.where(is_finite, samples, 0.0))

        projections = self._project(scaled)
        magnitude = torch.sqrt((projections * projections).sum(dim=3))
        statistics = self.network.pool_evidence(self._encode(magnitude, rms))
        position, logits, posterior, *_ = self.from_statistics(statistics, projections.index_select(1, self.valid))

        on_lattice = posterior.index_select(1, self.place_among_valid) * self.is_valid
        return (
            torch.where(is_sound.squeeze(2), position, math.nan),
            torch.where(is_sound.squeeze(2), logits, math.nan),
            torch.where(is_sound, on_lattice.reshape(-1, *self.lattice.full_shape), math.nan),
        )

    def _scale(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Standardise (batch, samples, 2), and bring its RMS within the model's limits. Also gives that RMS.

        The samples are first divided by their peak, so that their squares stay within float32 at any level.
        """
        centred = samples - self.network.scaler_mean
        peak = centred.abs().amax(dim=(1, 2), keepdim=True).clamp_min(_TINY)
        unit = centred / peak / self.relative_deviation
        unit_rms = torch.sqrt(2 * (unit * unit).mean(dim=(1, 2), keepdim=True))
        unit_rms = torch.maximum(unit_rms, self.least_raw_rms / peak)
        rms = (unit_rms * peak / self.least_deviation).clamp(*self.rms_limits)
        return unit * (rms / unit_rms), rms

    def _project(self, scaled: Tensor) -> Tensor:
        """r, each site's matched filter on each symbol: (batch, sites, symbols, (re, im))."""
        _, delays = self.lattice.shape
        by_delay = scaled.reshape(-1, self.symbols, self.antennas, 2 * self.pilots) @ self.by_delay
        by_site = self.by_sine @ by_delay.reshape(-1, self.symbols, 2 * self.antennas, delays)
        return by_site.reshape(-1, self.symbols, 2, self.lattice.size).permute(0, 3, 1, 2)

    def _encode(self, magnitude: Tensor, rms: Tensor) -> Tensor:
        """The evidence (batch, sites, symbols, channels) for each |r|, by linear interpolation in its frame's table."""
        top = magnitude.amax(dim=(1, 2), keepdim=True).clamp_min(_TINY)
        table = self._tabulate(top, rms)
        slopes = table[:, 1:] - table[:, :-1]

        place = (torch.sqrt(magnitude / top) * INTERVALS).reshape(-1, self.lattice.size * self.symbols)
        interval = place.floor().clamp_max(INTERVALS - 1)
        fraction = (place - interval).unsqueeze(2)
        index = interval.long()
        evidence = pick(table, index) + fraction * pick(slopes, index)
        return evidence.reshape(-1, self.lattice.size, self.symbols, EVIDENCE_CHANNELS)

    def _tabulate(self, top: Tensor, rms: Tensor) -> Tensor:
        """The evidence encoder at knots from |r| = 0 to `top`: (batch, knots, channels)."""
        knots = top * self.unit_knots
        zeros = 0 * knots
        # An unknown gain is told to the encoder as a level of zero, and a flag of zero.
        level = [zeros, zeros] if self.network.architecture.self_normalising else [zeros + torch.log(rms)]
        return self.network.evidence_encoder(torch.cat([knots, knots * knots, *level], dim=2))
