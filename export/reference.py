"""The PyTorch reference, with the exact evidence encoder, as arrays."""

import numpy as np
import torch

from runtime.common.arrays import Array
from runtime.models.folder import FUSION_WEIGHTS, Model
from train.network import as_tensor
from train.store import load_fusion, load_network


class Reference:
    def __init__(self, model: Model) -> None:
        self._network = load_network(model)
        self._fusion = load_fusion(model) if FUSION_WEIGHTS in model.files else None

    @torch.no_grad()
    def __call__(self, frames: Array, gain_known: bool = True) -> dict[str, Array]:
        """Each frame's `position` and `bit_logits`, and with CFGC-Net the `fused_position` of them all."""
        outputs = [self._network(as_tensor(frame[None]), torch.tensor([gain_known])) for frame in frames]
        results = {
            name: np.concatenate([getattr(o, name).numpy() for o in outputs]) for name in ("position", "bit_logits")
        }
        if self._fusion:
            means = [torch.stack([getattr(o, name) for o in outputs]).mean(dim=0) for name in ("features", "scores")]
            results["fused_position"] = self._fusion(*means, self._network.refinement).position.numpy()
        return results
