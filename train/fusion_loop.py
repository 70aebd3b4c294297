"""The training loop for CFGC-Net. The frozen network runs once a frame, on the deployed CPU path."""

import copy
import sys
from contextlib import closing
from dataclasses import replace

import torch
from torch import Tensor
from tqdm import tqdm, trange

from runtime.backends.cpu import CpuBackend
from runtime.common.stages import Conditioning
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.scene.lattice import Lattice
from runtime.simulate import Split, generator
from runtime.simulate.metrics import GROUP_SIZES
from train.cfgc import CFGCNet, Fused
from train.data import Distribution, snr_shift_db
from train.emphasis import hard_tags, loss_factors
from train.losses import total
from train.network import pick
from train.optimiser import Optimiser
from train.recipes import FUSION_RECIPES
from train.store import load_network
from train.workers import start_worker

_STREAM = 1 << 29
_FRAMES = max(GROUP_SIZES)
_VALIDATIONS = 6
#: At its full weight the lattice loss undoes what finishing taught the scores, and fusion loses to averaging.
_LATTICE_FACTOR = 0.1


class GroupBank:
    """The frozen network's features for groups of frames. Any subset of a group is a smaller group."""

    def __init__(self, model: Model, split: Split, seed: int, groups: int, threads: int, emphasis: bool = True) -> None:
        weights, self.window = Weights(model), Lattice(model.scene, window=True)
        halo, valid = weights.lattice.halo(), len(weights.lattice.valid)
        # CFGC-Net's score for a valid site needs only its neighbours, so the window stands in for the lattice.
        self._sites = torch.tensor(self.window.sites_of(weights.lattice.full_index[halo]))
        self.features = torch.empty(groups, _FRAMES, len(halo), model.architecture.channels, dtype=torch.float16)
        self.scores, self.position = torch.empty(groups, _FRAMES, valid), torch.empty(groups, 2)
        #: Each group's sampling weight, and the factor on its position loss: see `train.emphasis`.
        self.weight, self.position_factor = torch.ones(groups), torch.ones(groups)
        distribution, kernels = Distribution(model.scene, model.architecture), choose_kernels()
        unknown, known = (CpuBackend(weights, Conditioning.neutral(model, k), kernels, threads) for k in (False, True))
        with closing(unknown), closing(known):
            for group in trange(groups, desc=f"{split} features", unit="group", mininterval=5):
                rng = generator(split, seed, _STREAM, group)
                tags = hard_tags(self.window, rng, 1) if emphasis else None
                batch = distribution.batch(rng, 1, _FRAMES, tags.position if tags else None)
                if tags:
                    factor = loss_factors(batch.snr_db[0] - snr_shift_db(model.scene))["position"]
                    self.weight[group], self.position_factor[group] = float(tags.weight[0]), float(factor)
                summary = (known if batch.gain_known[0] else unknown).summarise(batch.frames, bits=False)[1]
                self.features[group], self.scores[group] = map(torch.from_numpy, summary)
                self.position[group] = torch.from_numpy(batch.position[0])

    def means(self, groups: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Mean features and scores on the window, over `frames` (groups, F) of each group."""
        features = torch.zeros(len(groups), self.window.size, self.features.shape[-1])
        scores = torch.zeros(len(groups), self.window.size)
        features[:, self._sites] = self.features[groups[:, None], frames].float().mean(dim=1)
        scores[:, self._sites[: self.scores.shape[-1]]] = pick(self.scores[groups], frames).mean(dim=1)
        return features, scores


def train_fusion(model: Model, groups: int, steps: int, seed: int, threads: int | None, name: str = "fast") -> CFGCNet:
    """Returns the weights with the lowest validation error, which may be the untrained ones."""
    recipe = replace(FUSION_RECIPES[name], steps=steps)
    with start_worker(threads):
        training = GroupBank(model, "train", seed, groups, torch.get_num_threads(), recipe.emphasis)
        validation = GroupBank(model, "validation", seed, max(groups // 4, 1), torch.get_num_threads(), recipe.emphasis)
        torch.manual_seed(seed)
        fusion, refinement = CFGCNet(training.window, model.architecture.channels), load_network(model).refinement
        optimiser = Optimiser(fusion, recipe.rate, recipe.weight_decay, muon=recipe.fast)

        def fuse(bank: GroupBank, chosen: Tensor, size: int) -> Fused:
            return fusion(*bank.means(chosen, torch.rand(len(chosen), _FRAMES).argsort()[:, :size]), refinement)

        def validation_error() -> float:
            with torch.no_grad(), torch.random.fork_rng():
                torch.manual_seed(seed)  # the same subsets every time
                parts = torch.arange(len(validation.position)).split(recipe.batch)
                found = [torch.cat([fuse(validation, part, size).position for part in parts]) for size in GROUP_SIZES]
            squares = (torch.stack(found) - validation.position).square().sum(dim=-1).mean(dim=0)
            weight = validation.weight * validation.position_factor
            return float((squares @ weight / weight.sum()).sqrt())

        least, best = validation_error(), copy.deepcopy(fusion)
        tqdm.write(f"step 0: weighted validation RMSE {least:.3f} m", file=sys.stderr)
        for step in trange(steps, desc="CFGC-Net", unit="step", mininterval=5):
            chosen = torch.randint(groups, (recipe.batch,))
            fused, weight = fuse(training, chosen, GROUP_SIZES[step % len(GROUP_SIZES)]), training.weight[chosen]
            factors = {
                "position": training.position_factor[chosen],
                "lattice": _LATTICE_FACTOR if recipe.emphasis else 1.0,
            }
            losses = fusion.losses(fused, training.position[chosen])
            total(losses, {name: weight * factors.get(name, 1.0) for name in losses}).backward()  # type: ignore[operator]
            optimiser.step(recipe.rate_at(step))
            if (step + 1) * _VALIDATIONS % steps < _VALIDATIONS:
                error = validation_error()
                tqdm.write(f"step {step + 1}: weighted validation RMSE {error:.3f} m", file=sys.stderr)
                if error < least:
                    least, best = error, copy.deepcopy(fusion)
    return best
