"""Training the score head alone, so that the site with the most signal is always one of the detector's candidates.

Beside the receiver, many sites are near a tag in metres but point elsewhere. They fill the candidates, and the tag's
bits are then wrong at any SNR. The posterior is held to what it was, so other tags' positions stay as they are.
"""

import copy
import sys
from contextlib import closing

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm, trange

from runtime.backends.cpu import CpuBackend
from runtime.common.stages import Conditioning
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.simulate import Split, generator
from train.data import Distribution, snr_shift_db
from train.emphasis import captured_share, crowded_out, hard_tags
from train.losses import divergence
from train.network import GeoFrameNet
from train.optimiser import Optimiser
from train.recipes import Recipe
from train.store import load_network
from train.workers import start_worker

_STREAM = 7 << 27
#: The strongest site's score must lead the first site that is left out by this much.
_MARGIN = 0.7
#: Below this one of the paper's SNRs, in dB, the frame does not show which site is the strongest.
_LEAST_SNR_DB = -23.0
_RECIPE = Recipe(steps=4000, batch=64, rate=4e-3, weight_decay=0.0, fast=True)


class ScoreBank:
    """The valid sites' features and scores for each frame. A quarter of the tags are ones that get crowded out."""

    def __init__(self, model: Model, network: GeoFrameNet, split: Split, seed: int, frames: int) -> None:
        weights, lattice, valid = Weights(model), network.lattice, len(network.lattice.valid)
        self.features = torch.empty(frames, valid, model.architecture.channels, dtype=torch.float16)
        self.scores, self.captured = torch.empty(frames, valid), torch.empty(frames, valid)
        self.clear = torch.empty(frames, dtype=torch.bool)
        rare = crowded_out(lattice, generator(split, seed, _STREAM), network.candidates)
        distribution, kernels = Distribution(model.scene, model.architecture), choose_kernels()
        unknown, known = (
            CpuBackend(weights, Conditioning.neutral(model, k), kernels, torch.get_num_threads()) for k in (False, True)
        )
        with closing(unknown), closing(known):
            for index in trange(frames, desc=f"{split} scores", unit="frame", mininterval=20):
                rng = generator(split, seed, _STREAM, index)
                position = rng.choice(rare, 1) if len(rare) and not index % 4 else hard_tags(lattice, rng, 1).position
                batch = distribution.batch(rng, 1, position=position)
                summary = (known if batch.gain_known[0] else unknown).summarise(batch.frames, bits=False)[1]
                self.features[index] = torch.from_numpy(summary.features[0, :valid])
                self.scores[index] = torch.from_numpy(summary.scores[0])
                self.captured[index] = torch.from_numpy(captured_share(lattice, position)[0].astype(np.float32))
                self.clear[index] = bool(batch.snr_db[0] - snr_shift_db(model.scene) > _LEAST_SNR_DB)

    def losses(self, head: nn.Module, candidates: int, frames: Tensor) -> tuple[Tensor, Tensor]:
        """For each frame: how far the posterior has moved, and how far every strong site is from being a candidate."""
        scores, captured = head(self.features[frames].float()).squeeze(-1), self.captured[frames]
        strong = captured > 0.7 * captured.amax(dim=1, keepdim=True)
        left_out = scores.topk(min(candidates + 1, scores.shape[1])).values[:, -1]
        shortfall = left_out + _MARGIN - scores.masked_fill(~strong, -torch.inf).amax(dim=1)
        return divergence(self.scores[frames], scores), shortfall.relu() * self.clear[frames]


def train_scores(model: Model, frames: int, seed: int, threads: int | None) -> GeoFrameNet:
    """Returns the network with the new score head, or with its old one if that validates better."""
    with start_worker(threads):
        network = load_network(model)
        training = ScoreBank(model, network, "train", seed, frames)
        validation = ScoreBank(model, network, "validation", seed, max(frames // 8, 1))
        torch.manual_seed(seed)
        head = copy.deepcopy(network.score).requires_grad_(True)
        optimiser, steps = Optimiser(head, _RECIPE.rate, 0.0, muon=False), min(_RECIPE.steps, frames // 2)
        for step in trange(steps, desc="scores", unit="step", mininterval=20):
            moved, shortfall = training.losses(head, network.candidates, torch.randint(frames, (_RECIPE.batch,)))
            (moved + shortfall).mean().backward()
            optimiser.step(_RECIPE.rate * (1 - step / steps))

        @torch.no_grad()
        def validation_loss(name: str, each: nn.Module) -> float:
            moved, shortfall = validation.losses(each, network.candidates, torch.arange(len(validation.clear)))
            missed = int((shortfall > _MARGIN).sum())
            tqdm.write(f"{name}: {missed} frames lack a strong site; KL {moved.median():.5f}", file=sys.stderr)
            return float((moved + shortfall).mean())

        if validation_loss("before", network.score) > validation_loss("after", head):
            network.score = head
    return network
