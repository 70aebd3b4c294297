"""Between PyTorch modules and a model folder."""

import safetensors.torch
from torch import nn

from runtime.models.folder import FUSION_WEIGHTS, WEIGHTS, Model
from runtime.scene.lattice import Lattice
from train.cfgc import CFGCNet
from train.network import GeoFrameNet


def weights_of(module: nn.Module) -> bytes:
    return safetensors.torch.save({name: value.cpu().contiguous() for name, value in module.state_dict().items()})


def load_network(model: Model) -> GeoFrameNet:
    """The reference network, frozen."""
    network = GeoFrameNet(model.scene, model.architecture, model.scaler)
    network.load_state_dict(safetensors.torch.load(model.read(WEIGHTS)))
    return network.eval().requires_grad_(False)


def load_fusion(model: Model) -> CFGCNet:
    fusion = CFGCNet(Lattice(model.scene, model.architecture.window), model.architecture.channels)
    fusion.load_state_dict(safetensors.torch.load(model.read(FUSION_WEIGHTS)))
    return fusion.eval().requires_grad_(False)
