"""The paper's ablations, as trials. Each leaves out one part of GeoFrameNet.

Two are controls, which are trained beside a full network for the same few steps:

    first-symbol        the sites are scored from the first symbol alone
    detached-gradient   the bits' loss sends no gradient through the weights of the candidates

The other two change only how the full network's outputs are used: see `inference_variants`.
"""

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

#: The networks that are trained. None is the full network.
CONTROLS: tuple[Control | None, ...] = (None, "first-symbol", "detached-gradient")
#: Positions (batch, 2) in metres, and bit logits (batch, symbols - 1).
_Estimate = tuple[torch.Tensor, torch.Tensor]


def inference_variants(network: GeoFrameNet, out: Output) -> dict[str, _Estimate]:
    """The positions and bit logits of the two ablations that need no training, from the full network's output.

    "hard-top-1" takes both from the best site alone. "no-offset" averages the sites' positions without refining them.
    """
    best_site = out.scores.argmax(dim=-1, keepdim=True)
    best_position = pick(out.refined_positions, best_site)[:, 0]
    best_logits = out.candidate_logits[:, 0]
    unrefined_position = out.scores.softmax(dim=-1) @ network.scored_sites.position
    return {
        "hard-top-1": (best_position, best_logits),
        "no-offset": (unrefined_position, out.bit_logits),
    }


@contextmanager
def ablation_trials(folder: Path, steps: int, seed: int, threads: int | None) -> Iterator[Trial]:
    """Train the full network and the controls, and give trials of every variant at the SNR of the paper's ablations.

    Each network is the paper's on the lattice window, and is trained with the same seed, frames and steps. Checkpoints
    go under `folder`. Outcomes are named "variant/measure".
    """
    recipe = replace(RECIPES["fast"], steps=steps, window_share=0.0)
    networks: dict[str, GeoFrameNet] = {}
    with start_worker(threads) as worker:
        for control in CONTROLS:
            name = control or "full"
            run = Run(Scene(), Architecture(window=True), recipe, control=control)
            say(f"ablations: training {name}")
            checkpoint = folder / "ablations" / f"{name}-{steps}.safetensors"
            trained = Trainer(run, worker, checkpoint).train(validation_frames=0)
            networks[name] = trained.cpu().eval()

        @torch.no_grad()
        def trial(index: int) -> Outcomes:
            draw = draw_trial(seed, index)
            frames = draw.at(ABLATION_SNR_DB)
            outputs = {name: network(as_tensor(frames)) for name, network in networks.items()}
            variants: dict[str, _Estimate] = {name: (out.position, out.bit_logits) for name, out in outputs.items()}
            variants |= inference_variants(networks["full"], outputs["full"])

            outcomes: Outcomes = {}
            for name, (position, bit_logits) in variants.items():
                bits = bit_logits.numpy() > 0
                for measure, values in mistakes(draw, position.numpy(), bits).items():
                    outcomes[f"{name}/{measure}"] = values
            return outcomes

        yield trial
