from dataclasses import replace

import numpy as np
import pytest
import torch

from runtime import Scene
from runtime.models.architecture import Architecture, Scaler
from runtime.models.folder import Model
from runtime.scene.lattice import Lattice
from tests.support.common import SMALL, draw
from train.cfgc import CFGCNet
from train.fast_network import FastGeoFrameNet
from train.losses import frame_losses
from train.network import GeoFrameNet, as_tensor
from train.store import load_network

SCALER = Scaler((0.0, 0.0), (1e-4, 1e-4))


def parameters(module):
    return sum(each.numel() for each in module.parameters())


def test_parameter_counts_are_the_papers():
    assert parameters(GeoFrameNet(Scene(), Architecture(), SCALER)) == 407_812
    assert parameters(CFGCNet(Lattice(Scene()), 64)) == 24_770


def losses_of(network, truth):
    targets = (torch.tensor(each).float() for each in (truth.position, truth.bits))
    return frame_losses(network.scored_sites, network(as_tensor(truth.at(-5))), *targets)


def reached_by(network, loss):
    names, values = zip(*network.named_parameters(), strict=True)
    gradients = torch.autograd.grad(loss.sum(), values, allow_unused=True, retain_graph=True)
    return {name.split(".")[0] for name, each in zip(names, gradients, strict=True) if each is not None and each.any()}


def test_the_bit_loss_reaches_the_scores_but_not_the_refinement():
    network = GeoFrameNet(SMALL, Architecture(), SCALER)
    losses = losses_of(network, draw(SMALL, 2))
    assert set(losses) == {"bits", "position", "delay", "sine", "lattice", "refinement"}
    reached = reached_by(network, losses["bits"])
    assert {"detector", "score", "blocks"} <= reached
    assert "refinement" not in reached
    assert {"refinement", "score"} <= reached_by(network, losses["position"])


def test_only_the_weights_carry_the_bit_loss_to_the_shared_features():
    network = GeoFrameNet(SMALL, Architecture(), SCALER, control="detached-gradient")
    assert reached_by(network, losses_of(network, draw(SMALL, 2))["bits"]) == {"detector"}


def test_the_first_symbol_control_places_the_tag_from_that_symbol_alone():
    frames = draw(SMALL, 1).at(-5)
    shuffled = frames.copy()
    shuffled[:, 1:] = frames[:, 1:, ::-1]  # the same power, from another direction
    for control, same in (("first-symbol", True), (None, False)):
        network = GeoFrameNet(SMALL, Architecture(), SCALER, control)
        assert torch.allclose(*(network(as_tensor(each)).scores for each in (frames, shuffled)), atol=1e-5) == same


@pytest.mark.parametrize("name", ["paper", "edge"])
@torch.no_grad()
def test_the_quick_training_form_is_the_same_function(name, tags):
    model = Model.open(name)
    exact, fast = load_network(model), FastGeoFrameNet(model.scene, replace(model.architecture), model.scaler)
    fast.load_state_dict(exact.state_dict())
    frames = as_tensor(tags.at(-20)[:3])
    np.testing.assert_allclose(fast(frames).position, exact(frames).position, atol=0.03)
    np.testing.assert_allclose(fast(frames).bit_logits, exact(frames).bit_logits, atol=0.1)
