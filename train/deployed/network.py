"""GeoFrameNet from the evidence statistics on, with the work that no frame changes or that no output needs left out."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from runtime.models.architecture import DETECTOR_CHANNELS, STATISTICS
from train.deployed.layers import (
    ChannelsFirstBlock,
    constant,
    pick,
    set_precision,
    split_columns,
    top_indices,
    weighted_sum,
)
from train.detector import Detector, transition_features
from train.geometry import Sites
from train.layers import AxialBlock
from train.network import GeoFrameNet


class _Detector(nn.Module):
    """A candidate's own terms are computed once, and not once a bit."""

    def __init__(self, detector: Detector, descriptors: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.detector, self.dtype, first = detector, dtype, detector.head[0]
        geometry = detector.geometry(descriptors)
        end = DETECTOR_CHANNELS + geometry.shape[1]
        self.by_transition = split_columns(first, slice(DETECTOR_CHANNELS), bias=False)
        self.geometry_term = constant(split_columns(first, slice(DETECTOR_CHANNELS, end), bias=True)(geometry))
        self.by_candidate = split_columns(first, slice(end, None), bias=False)
        for heavy in (detector.transition, detector.temporal, detector.head, self.by_transition):
            set_precision(heavy, dtype)

    def forward(self, projections: Tensor, features: Tensor, best: Tensor) -> Tensor:
        detector = self.detector
        transitions = detector.temporal(detector.transition(transition_features(pick(projections, best))))
        own = self.by_candidate(detector.candidate(pick(features, best))) + self.geometry_term[best]
        hidden = self.by_transition(transitions) + own.unsqueeze(2).to(self.dtype)
        return detector.head[1:](hidden).squeeze(3).float()


class DeployedNetwork(nn.Module):
    """In FP16 the axial blocks and the detector are half precision. Second moments overflow it, so they come first."""

    INPUTS = ("statistics", "projections")
    OUTPUTS = ("position", "bit_logits", "posterior", "features", "scores")

    def __init__(self, network: GeoFrameNet, dtype: torch.dtype) -> None:
        super().__init__()
        self.network = network = deepcopy(network)
        self.dtype, self.lattice = dtype, network.lattice
        self.valid_sites = Sites(self.lattice, self.lattice.valid)
        self.halo = constant(self.lattice.halo(), torch.long)
        first, geometry = network.site_encoder[0], network.descriptor_encoder(network.sites.descriptors)
        self.by_statistics = split_columns(first, slice(STATISTICS), bias=False)
        self.by_geometry, self.geometry = split_columns(first, slice(STATISTICS, None), bias=True), constant(geometry)
        self.detector = _Detector(network.detector, self.valid_sites.descriptors, dtype)
        blocks = [each for each in network.blocks if isinstance(each, AxialBlock)]
        *early, self.last_block = (ChannelsFirstBlock(each, self.lattice.size, dtype) for each in blocks)
        self.early_blocks = nn.Sequential(*early)

    def example(self, batch: int) -> tuple[Tensor, ...]:
        statistics = torch.rand(batch, self.lattice.size, STATISTICS)
        return statistics, torch.rand(batch, len(self.lattice.valid), self.lattice.scene.symbols, 2)

    def _trunk(self, statistics: Tensor) -> Tensor:
        """The features of the valid sites and their neighbours: (batch, halo sites, channels)."""
        network, channels = self.network, self.network.architecture.channels
        features = network.site_encoder[1:](self.by_statistics(statistics) + self.by_geometry(self.geometry))
        features = features.to(self.dtype).transpose(1, 2).reshape(-1, channels, *self.lattice.shape)
        features = self.last_block.mix_sites(self.early_blocks(features)).reshape(-1, channels, self.lattice.size, 1)
        # From here on no site affects another, so those that no output needs are dropped.
        features = self.last_block.mix_channels(features.index_select(2, self.halo))
        return features.float().reshape(-1, channels, len(self.lattice.halo())).transpose(1, 2)

    def forward(self, statistics: Tensor, projections: Tensor) -> tuple[Tensor, ...]:
        network, valid = self.network, len(self.lattice.valid)
        features = self._trunk(statistics)
        context = network.global_context(features[:, :valid].mean(dim=1))
        features = features + (context + network.global_capacity(context)).unsqueeze(1)

        # The mask: only valid sites reach the softmax, so there is no large constant that could overflow
        # (huggingface/transformers#17306).
        masked = features[:, :valid]
        scores = network.score(masked).squeeze(2)
        posterior = scores.softmax(dim=1)
        position = weighted_sum(posterior, self.valid_sites.refined_positions(network.refinement(masked)))
        best = top_indices(scores, valid, network.candidates)
        logits = weighted_sum(pick(scores, best).softmax(dim=1), self.detector(projections, masked, best))
        return position, logits, posterior, features, scores
