"""The training loop for GeoFrameNet."""

import sys
import time
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from runtime.errors import InputError
from runtime.models.architecture import Architecture, Scaler
from runtime.models.folder import Model
from runtime.scene import Scene
from runtime.simulate import generator
from train.checkpoint import Checkpoint
from train.data import Distribution, snr_shift_db
from train.emphasis import hard_tags, loss_factors
from train.fast_network import FastGeoFrameNet
from train.losses import WEIGHTS, frame_losses, total
from train.network import Control, GeoFrameNet, as_tensor
from train.optimiser import Optimiser
from train.recipes import Recipe
from train.store import load_network
from train.validate import validate
from train.workers import Worker

CHECKPOINT_SECONDS = 30.0
_VALIDATIONS = 6
#: On a CPU, a pass over about this many feature values at a time stays in cache.
_CPU_PASS_VALUES = 300_000


@dataclass(frozen=True)
class Run:
    """Everything that decides the trained weights."""

    scene: Scene
    architecture: Architecture
    recipe: Recipe
    seed: int = 0
    control: Control | None = None
    #: The hash of the weights that it starts from, if they are not random.
    start: str | None = None

    def __post_init__(self) -> None:
        if not self.scene.is_flat:
            raise InputError(
                "GeoFrameNet is trained with the source, the array and the tag at one height. Leave the heights out "
                "here, and state them when you receive, with polish"
            )

    def settings(self) -> dict[str, Any]:
        return asdict(self) | {"scene": self.scene.settings()}


class Trainer:
    def __init__(self, run: Run, worker: Worker, checkpoint: Path, start: Model | None = None) -> None:
        if run.recipe.batch % worker.count:
            raise InputError(
                f"a batch of {run.recipe.batch} does not divide among {worker.count} processes: set --batch"
            )
        self.run, self.worker, self.checkpoint = run, worker, checkpoint
        saved = Checkpoint.load(checkpoint, run.settings()) if checkpoint.exists() else None
        self.distribution = Distribution(run.scene, run.architecture)
        self.scaler: Scaler = start.scaler if start else self.distribution.fit_scaler(run.seed)
        self._stream = (int(run.start[:8], 16),) if run.start else ()  # new frames, not those it has seen
        self.step = saved.step if saved else 0
        torch.manual_seed(run.seed)
        self._build(saved)
        if start and not saved:
            self.network.load_state_dict(load_network(start).state_dict())

    def _build(self, state: Checkpoint | None) -> None:
        """The weights do not depend on the lattice's size, so they carry over from the window."""
        run, recipe = self.run, self.run.recipe
        on_window = run.architecture.window or self.step < recipe.window_steps
        kind = FastGeoFrameNet if recipe.fast else GeoFrameNet
        self.network = kind(run.scene, replace(run.architecture, window=on_window), self.scaler, run.control)
        self.network.to(self.worker.device)
        self.optimiser = Optimiser(self.network, recipe.rate, recipe.weight_decay, muon=recipe.fast)
        if state:
            self.network.load_state_dict(state.weights)
            self.optimiser.restore(state.optimiser)
        self.forward: nn.Module = DistributedDataParallel(self.network) if self.worker.count > 1 else self.network

    def state(self) -> Checkpoint:
        return Checkpoint(self.step, self.run.settings(), self.network.state_dict(), self.optimiser.state())

    def _draw(self) -> tuple[list[Tensor], dict[str, Tensor]]:
        """The network's inputs followed by the losses' targets, and the losses' factors.

        They depend on the seed and the step alone, so resuming or adding workers changes none.
        """
        recipe, rng = self.run.recipe, generator("train", self.run.seed, self.step, *self._stream)
        tags = hard_tags(self.network.lattice, rng, recipe.batch) if recipe.emphasis else None
        batch = self.distribution.batch(rng, recipe.batch, position=tags.position if tags else None)
        columns, factors = [batch.gain_known, batch.position, batch.bits], {}
        if tags:
            by_snr = loss_factors(batch.snr_db - snr_shift_db(self.run.scene))
            columns, factors = (
                [*columns, tags.strongest_site],
                {name: tags.weight * by_snr.get(name, 1) for name in WEIGHTS},
            )
        tensors = [as_tensor(batch.frames), *(torch.tensor(column).float() for column in columns)]
        return tensors, {name: torch.tensor(values).float() for name, values in factors.items()}

    def take_step(self) -> float:
        recipe, worker, network = self.run.recipe, self.worker, self.network
        share, values = recipe.batch // worker.count, network.lattice.size * network.architecture.channels
        size = share if worker.device.type == "cuda" else max(1, _CPU_PASS_VALUES // values)
        columns, factors = self._draw()
        passes = torch.arange(worker.rank, recipe.batch, worker.count).split(size)
        loss = 0.0
        for number, rows in enumerate(passes, 1):
            frames, known, *targets = (column[rows].to(worker.device) for column in columns)
            forward = self.forward
            hold = isinstance(forward, DistributedDataParallel) and number < len(passes)
            with forward.no_sync() if hold else nullcontext():  # type: ignore[operator]
                losses = frame_losses(network.scored_sites, forward(frames, known), *targets)
                part = total(losses, {name: each[rows].to(worker.device) for name, each in factors.items()})
                (part * len(frames) / share).backward()
            loss += part.item() * len(frames) / share
        self.optimiser.step(recipe.rate_at(self.step))
        self.step += 1
        if self.step == recipe.window_steps and not self.run.architecture.window:
            self._build(self.state())
        return loss

    def train(self, validation_frames: int) -> GeoFrameNet:
        steps, leads = self.run.recipe.steps, self.worker.leads
        saved_at, mean_loss = time.monotonic(), None
        interval = 0.1 if sys.stderr.isatty() else 30.0
        with tqdm(
            total=steps, initial=self.step, unit="step", disable=not leads, mininterval=interval, maxinterval=interval
        ) as bar:
            while self.step < steps:
                loss = self.take_step()
                mean_loss = loss if mean_loss is None else 0.99 * mean_loss + 0.01 * loss
                bar.set_postfix(loss=f"{mean_loss:.4f}", refresh=False)
                bar.update()
                due = self.step * _VALIDATIONS % steps < _VALIDATIONS
                if leads and (due or time.monotonic() - saved_at > CHECKPOINT_SECONDS):
                    self.state().save(self.checkpoint)
                    saved_at = time.monotonic()
                if leads and due and validation_frames:
                    bar.write(f"step {self.step}: {validate(self.network, validation_frames)}", file=sys.stderr)
        return self.network
