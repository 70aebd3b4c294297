"""The paper's six losses, each with a value for every frame of the batch."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from train.emphasis import STRONGEST_SHARE
from train.geometry import Sites
from train.network import Output

SOFT_TARGET_SIGMA_M = 0.4
WEIGHTS = {"bits": 1.0, "position": 2.0, "delay": 0.25, "sine": 0.25, "lattice": 0.5, "refinement": 0.1}


def target_logits(site_positions: Tensor, position: Tensor) -> Tensor:
    """log q up to a constant. Far from the tag q itself underflows, so it stays a logarithm."""
    return -(site_positions - position[:, None]).square().sum(-1) / (2 * SOFT_TARGET_SIGMA_M**2)


def divergence(target: Tensor, scores: Tensor) -> Tensor:
    """KL(softmax(target) || softmax(scores))."""
    return functional.kl_div(scores.log_softmax(-1), target.log_softmax(-1), reduction="none", log_target=True).sum(-1)


def _smooth_l1(estimate: Tensor, truth: Tensor) -> Tensor:
    return functional.smooth_l1_loss(estimate, truth.expand_as(estimate), reduction="none")


def geometry_losses(sites: Sites, estimate: Tensor, position: Tensor) -> dict[str, Tensor]:
    extent = sites.scene.half_extent_m
    (sine, delay), (true_sine, true_delay) = sites.sine_and_delay(estimate), sites.sine_and_delay(position)
    return {
        "position": _smooth_l1(estimate / extent, position / extent).mean(-1),
        "delay": _smooth_l1(delay, true_delay),
        "sine": _smooth_l1(sine, true_sine),
    }


def _shared_with(target: Tensor, site: Tensor) -> Tensor:
    share = functional.one_hot(site.long(), target.shape[-1]) * STRONGEST_SHARE
    return torch.logaddexp(target.log_softmax(-1) + math.log(1 - STRONGEST_SHARE), share.log())


def frame_losses(
    sites: Sites, output: Output, position: Tensor, bits: Tensor, loudest: Tensor | None = None
) -> dict[str, Tensor]:
    """Each loss by name, as (batch,). `position` is (batch, 2) in metres, and `bits` (batch, symbols - 1).

    `loudest` (batch,) is the valid site with the most signal. It is not in the paper: see `train.emphasis`.
    """
    valid, reference_m = sites.valid_support, sites.scene.baseline_m
    target = target_logits(sites.position[valid], position)
    misses = _smooth_l1(output.refined_positions[:, valid] / reference_m, position[:, None] / reference_m)
    return geometry_losses(sites, output.position, position) | {
        "bits": functional.binary_cross_entropy_with_logits(output.bit_logits, bits, reduction="none").mean(-1),
        "lattice": divergence(target if loudest is None else _shared_with(target, loudest), output.scores[:, valid]),
        "refinement": (target.softmax(-1) * misses.mean(-1)).sum(-1),
    }


def total(losses: dict[str, Tensor], factors: dict[str, Tensor] | None = None) -> Tensor:
    """The batch's mean. `factors` holds, for any of the losses, a further weight for each frame."""
    terms = [WEIGHTS[name] * (factors or {}).get(name, 1.0) * values for name, values in losses.items()]
    return torch.stack(terms).sum(dim=0).mean()
