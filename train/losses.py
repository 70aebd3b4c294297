"""The paper's six losses."""

import torch
from torch import Tensor
from torch.nn import functional

from train.geometry import Sites
from train.network import Output

SOFT_TARGET_SIGMA_M = 0.4
WEIGHTS = {"bits": 1.0, "position": 2.0, "delay": 0.25, "sine": 0.25, "lattice": 0.5, "refinement": 0.1}


def target_logits(site_positions: Tensor, position: Tensor) -> Tensor:
    """log q up to a constant. Far from the tag q itself underflows, so it stays a logarithm."""
    return -(site_positions - position[:, None]).square().sum(-1) / (2 * SOFT_TARGET_SIGMA_M**2)


def divergence(target: Tensor, scores: Tensor) -> Tensor:
    """KL(softmax(target) || softmax(scores)), averaged over the batch."""
    return functional.kl_div(scores.log_softmax(-1), target.log_softmax(-1), reduction="batchmean", log_target=True)


def geometry_losses(sites: Sites, estimate: Tensor, position: Tensor) -> dict[str, Tensor]:
    extent = sites.scene.half_extent_m
    (sine, delay), (true_sine, true_delay) = sites.sine_and_delay(estimate), sites.sine_and_delay(position)
    return {
        "position": functional.smooth_l1_loss(estimate / extent, position / extent),
        "delay": functional.smooth_l1_loss(delay, true_delay),
        "sine": functional.smooth_l1_loss(sine, true_sine),
    }


def frame_losses(sites: Sites, output: Output, position: Tensor, bits: Tensor) -> dict[str, Tensor]:
    valid, reference_m = sites.valid_support, sites.scene.baseline_m
    target = target_logits(sites.position[valid], position)
    refined = output.refined_positions[:, valid]
    misses = functional.smooth_l1_loss(
        refined / reference_m, (position[:, None] / reference_m).expand_as(refined), reduction="none"
    )
    return geometry_losses(sites, output.position, position) | {
        "bits": functional.binary_cross_entropy_with_logits(output.bit_logits, bits),
        "lattice": divergence(target, output.scores[:, valid]),
        "refinement": (target.softmax(-1) * misses.mean(-1)).sum(-1).mean(),
    }


def total(losses: dict[str, Tensor]) -> Tensor:
    return torch.stack([WEIGHTS[name] * value for name, value in losses.items()]).sum()
