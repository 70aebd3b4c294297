"""GeoFrameNet as the paper reads. This is the reference that every deployed path is held to."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.arrays import Array
from runtime.models.architecture import (
    EVIDENCE_CHANNELS,
    EVIDENCE_HIDDEN,
    NORMALISED_RMS,
    STATISTICS,
    VARIANCE_FLOOR,
    Architecture,
    Scaler,
)
from runtime.scene import Scene
from runtime.scene.lattice import Lattice
from train.detector import Detector
from train.geometry import Sites
from train.layers import AxialBlock, mlp

#: The paper's separately trained controls.
Control = Literal["first-symbol", "detached-gradient"]


class Output(NamedTuple):
    position: Tensor  # (batch, 2)
    bit_logits: Tensor  # (batch, symbols - 1)
    scores: Tensor  # (batch, sites), -inf off the valid support
    refined_positions: Tensor  # (batch, sites, 2)
    features: Tensor  # (batch, sites, channels)
    candidate_logits: Tensor  # (batch, candidates, symbols - 1), best candidate first


def as_tensor(frames: Array) -> Tensor:
    """Complex frames as the network takes them, with a trailing (re, im) axis."""
    return torch.view_as_real(torch.from_numpy(np.array(frames, np.complex64)))


def pick(values: Tensor, index: Tensor) -> Tensor:
    """values[b, index[b]] for every frame b of the batch."""
    return values[torch.arange(values.shape[0], device=values.device)[:, None], index]


class GeoFrameNet(nn.Module):
    scaler_mean: Tensor
    scaler_deviation: Tensor
    by_sine: Tensor
    by_delay: Tensor

    def __init__(
        self, scene: Scene, architecture: Architecture, scaler: Scaler, control: Control | None = None
    ) -> None:
        super().__init__()
        self.architecture, self.control = architecture, control
        self.lattice = lattice = Lattice(scene, architecture.window)
        self.sites = Sites(lattice, np.arange(lattice.size))
        #: The sites that the heads score, and that `Output` lists.
        self.scored_sites = self.sites
        self.candidates = min(architecture.candidates, len(lattice.valid))
        by_sine, by_delay = map(as_tensor, lattice.matched_filters())
        self.register_buffer("by_sine", by_sine, persistent=False)
        self.register_buffer("by_delay", by_delay, persistent=False)
        self.register_buffer("scaler_mean", torch.tensor(scaler.mean), persistent=False)
        self.register_buffer("scaler_deviation", torch.tensor(scaler.deviation), persistent=False)

        channels = architecture.channels
        level_inputs = 2 if architecture.self_normalising else 1
        self.evidence_encoder = mlp(2 + level_inputs, EVIDENCE_HIDDEN, EVIDENCE_HIDDEN, EVIDENCE_CHANNELS)
        self.descriptor_encoder = mlp(7, 48, EVIDENCE_CHANNELS, norm=True)
        self.site_encoder = mlp(STATISTICS + EVIDENCE_CHANNELS, 2 * channels, channels, norm=True)
        self.blocks = nn.ModuleList(AxialBlock(channels, lattice.wraps) for _ in range(architecture.blocks))
        self.global_context = mlp(channels, 4 * channels, 4 * channels, channels, norm=True)
        self.global_capacity = mlp(channels, 4 * channels, 4 * channels, channels)
        self.score = mlp(channels, channels, 1)
        self.refinement = mlp(channels, channels, 2)
        self.detector = Detector(channels)

    def scale(self, frames: Tensor, gain_known: Tensor | None) -> tuple[Tensor, Tensor]:
        """The scaled frames, and the level inputs (batch, 1 or 2): zeta, and whether it is known."""
        scaled = (frames - self.scaler_mean) / self.scaler_deviation
        floor = max(self.architecture.power_floor, 1e-36)  # the deployed paths sum in double precision, and go lower
        power = (2 * scaled.square().mean(dim=(1, 2, 3, 4))).clamp_min(floor)
        zeta = 0.5 * torch.log(power)
        if not self.architecture.self_normalising:
            return scaled, zeta[:, None]
        known = torch.ones_like(zeta) if gain_known is None else gain_known.to(zeta.dtype)
        scaled = scaled * (NORMALISED_RMS * torch.rsqrt(power))[:, None, None, None, None]
        return scaled, torch.stack([known * zeta, known], dim=-1)

    def project(self, scaled: Tensor) -> Tensor:
        """r: (batch, sites, symbols, (re, im)). Written in real arithmetic, as ONNX has no other."""
        real, imaginary = scaled.unbind(-1)
        a, b = self.by_delay.permute(2, 1, 0)
        real, imaginary = real @ a - imaginary @ b, real @ b + imaginary @ a
        a, b = self.by_sine.unbind(-1)
        projected = torch.stack([a @ real - b @ imaginary, b @ real + a @ imaginary], dim=-1)
        return projected.flatten(2, 3).transpose(1, 2)

    def encode_evidence(self, magnitude: Tensor, level: Tensor) -> Tensor:
        """f_e(|r|, |r|^2, zeta): (batch, a, b) to (batch, a, b, evidence channels)."""
        magnitude = magnitude[..., None]
        level = level[:, None, None].expand(-1, magnitude.shape[1], magnitude.shape[2], -1)
        return self.evidence_encoder(torch.cat([magnitude, magnitude**2, level], dim=-1))

    def evidence_statistics(self, magnitude: Tensor, level: Tensor) -> Tensor:
        """(batch, sites, symbols) to (batch, sites, statistics)."""
        return self.pool_evidence(self.encode_evidence(magnitude, level))

    def pool_evidence(self, evidence: Tensor) -> Tensor:
        """The statistics of each evidence channel over the symbols."""
        mean = evidence.mean(dim=2)
        deviation = torch.sqrt((evidence - mean[:, :, None]).square().mean(dim=2) + VARIANCE_FLOOR)
        return torch.cat([mean, evidence.square().mean(dim=2), evidence.amax(dim=2), deviation], dim=-1)

    def encode_sites(self, statistics: Tensor) -> Tensor:
        """(batch, sites, statistics) to (batch, sines, delays, channels)."""
        geometry = self.descriptor_encoder(self.sites.descriptors).expand(statistics.shape[0], -1, -1)
        return self.site_encoder(torch.cat([statistics, geometry], dim=-1)).unflatten(1, self.lattice.shape)

    def mix(self, features: Tensor) -> Tensor:
        """The axial blocks. Returns (batch, scored sites, channels)."""
        for block in self.blocks:
            features = block(features)
        return features.flatten(1, 2)

    def add_global_context(self, features: Tensor) -> Tensor:
        valid = self.scored_sites.valid_support[:, None]
        context = self.global_context((features * valid).sum(dim=1) / len(self.lattice.valid))
        return features + (context + self.global_capacity(context))[:, None]

    def forward(self, frames: Tensor, gain_known: Tensor | None = None) -> Output:
        """`frames` is (batch, symbols, antennas, pilots, (re, im)), with any known gain divided out."""
        sites = self.scored_sites
        scaled, level = self.scale(frames, gain_known)
        projections = self.project(scaled)
        magnitude = torch.sqrt(projections[..., 0] ** 2 + projections[..., 1] ** 2)
        if self.control == "first-symbol":
            magnitude = magnitude[..., :1]
        features = self.add_global_context(self.mix(self.encode_sites(self.evidence_statistics(magnitude, level))))

        scores = self.score(features).squeeze(-1).masked_fill(~sites.valid_support, -torch.inf)
        refined = sites.refined_positions(self.refinement(features))
        position = (torch.softmax(scores, dim=-1)[..., None] * refined).sum(dim=1)

        best_scores, best = scores.topk(self.candidates, dim=-1)
        weights = torch.softmax(best_scores, dim=-1)
        if self.control == "detached-gradient":
            weights = weights.detach()
        logits = self.detector(pick(projections, sites.index[best]), sites.descriptors[best], pick(features, best))
        return Output(position, (weights[..., None] * logits).sum(dim=1), scores, refined, features, logits)
