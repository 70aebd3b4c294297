"""The paper's two baselines for fusing frames, which use the frozen network and nothing trained."""

import numpy as np
from scipy.special import softmax

from runtime.common.arrays import Array
from runtime.common.stages import Summary
from runtime.models.architecture import FUSION_CANDIDATES
from runtime.models.weights import Weights, gelu
from runtime.scene.lattice import SINE_LIMIT


def position_averaging(positions: Array) -> Array:
    return positions.mean(axis=0)


def candidate_logit_averaging(weights: Weights, frames: Summary) -> Array:
    """A softmax over the best mean scores, applied to those sites' refined positions, averaged over frames."""
    lattice, scores = weights.lattice, frames.scores.mean(axis=0)
    best = np.argsort(-scores)[:FUSION_CANDIDATES]
    hidden, output = weights.mlp("refinement", 2)
    offsets, sites = np.tanh(output(gelu(hidden(frames.features[:, best])))), lattice.valid[best]
    delay = np.clip(lattice.delay[sites] + offsets[..., 0] * lattice.delay_step / 2, *lattice.delay_limits)
    sine = np.clip(lattice.spatial_sine[sites] + offsets[..., 1] * lattice.sine_step / 2, -SINE_LIMIT, SINE_LIMIT)
    return softmax(scores[best]) @ lattice.scene.position(sine, delay).mean(axis=0)
