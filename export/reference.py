"""A model's PyTorch networks behind a NumPy interface: the reference that every deployed path is compared with."""

import numpy as np
import torch

from runtime.common.arrays import Array
from runtime.models.folder import FUSION_WEIGHTS, Model
from train.network import as_tensor
from train.store import load_fusion, load_network


class Reference:
    """Runs a model's GeoFrameNet, and its fusion network CFGC-Net if it has one, as they were trained.

    The evidence encoder is evaluated exactly here, where the deployed front ends interpolate it from a table.
    """

    def __init__(self, model: Model) -> None:
        self._network = load_network(model)
        self._fusion = load_fusion(model) if FUSION_WEIGHTS in model.files else None

    @torch.no_grad()
    def __call__(self, frames: Array, gain_known: bool = True) -> dict[str, Array]:
        """Run complex frames (count, symbols, antennas, pilots), one at a time.

        Returns `position` (count, 2), in metres, and `bit_logits` (count, symbols - 1). With CFGC-Net there is also
        `fused_position` (1, 2), from all the frames as one group.
        """
        outputs = [self._network(as_tensor(frame[None]), torch.tensor([gain_known])) for frame in frames]
        results = {
            "position": np.concatenate([output.position.numpy() for output in outputs]),
            "bit_logits": np.concatenate([output.bit_logits.numpy() for output in outputs]),
        }
        if self._fusion is not None:
            mean_features = torch.stack([output.features for output in outputs]).mean(dim=0)
            mean_scores = torch.stack([output.scores for output in outputs]).mean(dim=0)
            fused = self._fusion(mean_features, mean_scores, self._network.refinement)
            results["fused_position"] = fused.position.numpy()
        return results
