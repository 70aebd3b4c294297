"""Between PyTorch modules and a model folder."""

import safetensors.torch
from torch import nn

from runtime.errors import ModelError
from runtime.models.folder import FUSION_WEIGHTS, WEIGHTS, Model
from runtime.scene.lattice import Lattice
from train.cfgc import CFGCNet
from train.network import GeoFrameNet
from train.site_network import SiteNet


def weights_of(module: nn.Module) -> bytes:
    return safetensors.torch.save({name: value.cpu().contiguous() for name, value in module.state_dict().items()})


def load_network(model: Model) -> GeoFrameNet:
    """The reference network, frozen."""
    if model.site:
        raise ModelError(f"model {model.folder} is a site's network, and this needs a GeoFrameNet")
    network = GeoFrameNet(model.scene, model.architecture, model.scaler)
    network.load_state_dict(safetensors.torch.load(model.read(WEIGHTS)))
    return network.eval().requires_grad_(False)


def load_site_network(model: Model) -> SiteNet:
    """A site's reference network, frozen."""
    assert model.site
    network, tensors = SiteNet(model.scene, model.site), safetensors.torch.load(model.read(WEIGHTS))
    network.load_state_dict({name: tensors[name] for name in network.state_dict()})
    return network.eval().requires_grad_(False)


def load_fusion(model: Model) -> CFGCNet:
    fusion = CFGCNet(Lattice(model.scene, model.architecture.window), model.architecture.channels)
    fusion.load_state_dict(safetensors.torch.load(model.read(FUSION_WEIGHTS)))
    return fusion.eval().requires_grad_(False)
