"""An untrained model whose sizes are multiples of nothing, so that every loop has a remainder."""

from dataclasses import replace

import torch

from runtime.models.architecture import Architecture, Scaler
from runtime.models.folder import WEIGHTS, Model
from tests.support.common import SMALL
from train.network import GeoFrameNet
from train.store import weights_of


def odd_model(folder):
    scene, architecture = (
        replace(SMALL, antennas=7, pilots=11, symbols=9),
        Architecture(channels=16, blocks=2, candidates=5),
    )
    scaler = Scaler((1e-6, -2e-6), (1e-4, 2e-4))
    torch.manual_seed(0)
    weights = weights_of(GeoFrameNet(scene, architecture, scaler))
    return Model(folder, scene, architecture, scaler, (1e-6, 1e-2), {}).save({WEIGHTS: weights})
