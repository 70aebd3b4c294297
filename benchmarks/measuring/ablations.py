"""The paper's ablations: two controls trained beside a full model on one short budget, and two changes at inference."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.measuring.trials import Outcomes, Trial, draw_trial, mistakes
from benchmarks.reporting.published import ABLATION_SNR_DB
from runtime.cli.command import say
from runtime.models.architecture import Architecture
from runtime.scene import Scene
from train.loop import Run, Trainer
from train.network import Control, GeoFrameNet, Output, as_tensor, pick
from train.recipes import RECIPES
from train.workers import start_worker

CONTROLS: tuple[Control | None, ...] = (None, "first-symbol", "detached-gradient")


def inference_variants(network: GeoFrameNet, out: Output) -> dict[str, tuple[torch.Tensor, torch.Tensor]]:
    """Position and bit logits from the best site alone, and from sites that are not refined."""
    best = out.scores.argmax(dim=-1, keepdim=True)
    return {
        "hard-top-1": (pick(out.refined_positions, best)[:, 0], out.candidate_logits[:, 0]),
        "no-offset": (out.scores.softmax(dim=-1) @ network.scored_sites.position, out.bit_logits),
    }


@contextmanager
def ablation_trials(folder: Path, steps: int, seed: int, threads: int | None) -> Iterator[Trial]:
    """The networks are the paper's on the lattice window, with the same seed, frames and steps."""
    recipe, networks = replace(RECIPES["fast"], steps=steps, window_share=0.0), {}
    with start_worker(threads) as worker:
        for control in CONTROLS:
            name, run = control or "full", Run(Scene(), Architecture(window=True), recipe, control=control)
            say(f"ablations: training {name}")
            checkpoint = folder / "ablations" / f"{name}-{steps}.safetensors"
            networks[name] = Trainer(run, worker, checkpoint).train(validation_frames=0).cpu().eval()

        @torch.no_grad()
        def trial(index: int) -> Outcomes:
            draw = draw_trial(seed, index)
            outputs = {name: network(as_tensor(draw.at(ABLATION_SNR_DB))) for name, network in networks.items()}
            variants: dict[str, tuple[torch.Tensor, torch.Tensor]] = {
                name: (out.position, out.bit_logits) for name, out in outputs.items()
            }
            variants |= inference_variants(networks["full"], outputs["full"])
            return {
                f"{name}/{measure}": values
                for name, (position, logits) in variants.items()
                for measure, values in mistakes(draw, position.numpy(), logits.numpy() > 0).items()
            }

        yield trial
