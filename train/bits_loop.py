"""The training loop for the bit detector alone. The rest of the network runs once a frame, on the deployed CPU path.

That rest sees only each site's |r|, pooled over symbols. So a stored frame can be given a new payload, and its symbols
a new order, without running it again.
"""

import copy
import sys
from contextlib import closing

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from tqdm import tqdm, trange

from runtime.backends.cpu import CpuBackend
from runtime.common.stages import Conditioning
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.simulate import Split, draw_frames, generator
from train.data import Distribution, snr_shift_db
from train.emphasis import hard_tags
from train.network import GeoFrameNet, as_tensor
from train.optimiser import Optimiser
from train.recipes import Recipe
from train.store import load_network
from train.workers import start_worker

_STREAM = 3 << 28
_VALIDATIONS = 10
#: Half of the frames are drawn from this band of the paper's SNRs, in dB, where a better detector shows.
_WATERFALL_DB = (-23.0, -15.0)
#: (SNRs in dB, factors): a frame's loss counts for more where errors are rare.
_LOSS_FACTORS = ((-27, -20), (1, 8))
#: A candidate with less of the posterior than this is left out, which makes a step several times faster.
_LEAST_WEIGHT = 2e-3


class CandidateBank:
    """For each frame, its top candidates' projections with the payload taken off, and what the detector is told."""

    def __init__(self, model: Model, network: GeoFrameNet, split: Split, seed: int, frames: int, threads: int) -> None:
        weights, scene, count = Weights(model), model.scene, network.candidates
        self.projections = torch.empty(frames, count, scene.symbols, 2)
        self.features = torch.empty(frames, count, model.architecture.channels)
        self.weights, self.factor = torch.empty(frames, count), torch.empty(frames)
        self.sites = torch.empty(frames, count, dtype=torch.long)
        distribution, kernels = Distribution(scene, model.architecture), choose_kernels()
        unknown, known = (CpuBackend(weights, Conditioning.neutral(model, k), kernels, threads) for k in (False, True))
        with closing(unknown), closing(known):
            for index in trange(frames, desc=f"{split} features", unit="frame", mininterval=20):
                rng = generator(split, seed, _STREAM, index)
                tags = hard_tags(network.lattice, rng, 1)
                batch = distribution.batch(rng, 1, position=tags.position)
                frame, bits, snr_db = batch.frames, batch.bits, batch.snr_db[0] - snr_shift_db(scene)
                if index % 2:
                    draw, snr_db = draw_frames(scene, rng, tags.position), rng.uniform(*_WATERFALL_DB)
                    frame, bits = draw.at(snr_db + snr_shift_db(scene)), draw.bits
                summary = (known if batch.gain_known[0] else unknown).summarise(frame, bits=False)[1]
                scores, best = torch.from_numpy(summary.scores[0]).topk(count)
                self.sites[index] = torch.from_numpy(weights.lattice.valid)[best]
                signs = torch.tensor(np.cumprod([1, *(1.0 - 2.0 * bits[0])]))[:, None]
                projected = network.project(network.scale(as_tensor(frame), None)[0])[0]
                self.projections[index] = projected[self.sites[index]] * signs
                self.features[index], self.weights[index] = (
                    torch.from_numpy(summary.features[0])[best],
                    scores.softmax(0),
                )
                self.factor[index] = float(tags.weight[0] * np.interp(snr_db, *_LOSS_FACTORS))

    def losses(self, network: GeoFrameNet, frames: Tensor) -> Tensor:
        """Each frame's weighted cross-entropy, under a new payload and a new order of its symbols."""
        symbols = self.projections.shape[2]
        signs, order = torch.randint(2, (len(frames), symbols)) * 2.0 - 1, torch.randperm(symbols)
        row, candidate = torch.nonzero(self.weights[frames] > _LEAST_WEIGHT, as_tuple=True)
        kept = frames[row], candidate
        projections = self.projections[kept][:, order] * signs[row, :, None]
        descriptors = network.sites.descriptors[self.sites[kept]]
        each = network.detector(projections[None], descriptors[None], self.features[kept][None])[0]
        logits = torch.zeros(len(frames), symbols - 1).index_add(0, row, self.weights[kept][:, None] * each)
        bits = (signs[:, 1:] != signs[:, :-1]).float()
        return functional.binary_cross_entropy_with_logits(logits, bits, reduction="none").mean(1) * self.factor[frames]


def train_detector(model: Model, frames: int, steps: int, seed: int, threads: int | None) -> GeoFrameNet:
    """Returns the network with the detector that has the lowest validation loss, which may be the one it had."""
    with start_worker(threads):
        network = load_network(model)
        training = CandidateBank(model, network, "train", seed, frames, torch.get_num_threads())
        validation = CandidateBank(model, network, "validation", seed, max(frames // 8, 1), torch.get_num_threads())
        torch.manual_seed(seed)
        recipe = Recipe(steps, batch=48, rate=4e-3, weight_decay=0.01, fast=True)
        optimiser = Optimiser(network.detector.requires_grad_(True), recipe.rate, recipe.weight_decay, muon=True)

        def validation_loss(step: int) -> float:
            with torch.no_grad(), torch.random.fork_rng():
                torch.manual_seed(seed)  # the same payloads every time
                parts = torch.arange(len(validation.factor)).split(recipe.batch)
                loss = float(torch.cat([validation.losses(network, part) for part in parts]).mean())
            tqdm.write(f"step {step}: weighted validation loss {loss:.4f}", file=sys.stderr)
            return loss

        least, best = validation_loss(0), copy.deepcopy(network.detector)
        for step in trange(steps, desc="detector", unit="step", mininterval=20):
            training.losses(network, torch.randint(frames, (recipe.batch,))).mean().backward()
            optimiser.step(recipe.rate_at(step))
            if (step + 1) * _VALIDATIONS % steps < _VALIDATIONS and (loss := validation_loss(step + 1)) < least:
                least, best = loss, copy.deepcopy(network.detector)
    network.detector = best
    return network
