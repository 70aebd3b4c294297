"""CFGC-Net as an ONNX graph, from a group's mean features and scores to one position."""

import numpy as np
import onnx

from export.graph import Graph
from export.network_graph import refined_positions, weighted_sum
from runtime.models.architecture import FUSION_CANDIDATES
from runtime.models.folder import FUSION_WEIGHTS
from runtime.models.weights import Dense, Weights


def fusion_graph(weights: Weights, precision: str) -> onnx.ModelProto:
    g, lattice, tensors = Graph("CFGC-Net", precision), weights.lattice, weights.model.tensors(FUSION_WEIGHTS)
    halo, valid, channels = lattice.halo(), len(lattice.valid), weights.model.architecture.channels
    features, scores = g.input("features", len(halo), channels), g.input("scores", valid)

    # Both convolutions, at the valid sites only, are one matrix over a site and its four neighbours.
    sine, delay = tensors["along_sine.weight"][..., 0].T, tensors["along_delay.weight"][:, :, 0].T
    taps = {(0, 0): sine[1] + delay[1], (-1, 0): sine[0], (1, 0): sine[2], (0, -1): delay[0], (0, 1): delay[2]}
    row_of = np.full(lattice.size + 1, len(halo))  # a site past the edge is -1, and reads a row of zeros
    row_of[halo] = np.arange(len(halo))
    neighbours = np.column_stack([row_of[lattice.shifted(lattice.valid, *step)] for step in taps])
    padded = g.op("Pad", g.heavy(features), [0, 0, 0, 0, 1, 0])
    stacked = g.op("Reshape", g.op("Gather", padded, neighbours, axis=1), [0, valid, -1])
    axial = Dense(np.concatenate(list(taps.values())), tensors["along_sine.bias"] + tensors["along_delay.bias"])
    head = Dense(tensors["gate"] * tensors["head.weight"].T, tensors["gate"] * tensors["head.bias"])
    residual = g.dense(g.exact(g.gelu(g.dense(stacked, axial))), head)
    consensus = g.op("Add", scores, g.op("Squeeze", residual, [2]))

    best = g.top_indices(consensus, valid, min(FUSION_CANDIDATES, valid))
    chosen = g.op("Softmax", g.pick(g.op("Unsqueeze", consensus, [2]), best), axis=1)
    distance = g.op("Abs", g.op("Sub", g.exact(best), np.arange(valid, dtype=float)))
    one_hot = g.op("Relu", g.op("Sub", 1.0, distance))
    posterior = g.op("ReduceSum", g.op("Mul", chosen, one_hot), [1], keepdims=0)
    offsets = g.mlp(g.part(features, 1, 0, valid), weights.mlp("refinement", 2))
    g.output("position", weighted_sum(g, posterior, refined_positions(g, lattice, offsets)), 2)
    g.output("posterior", posterior, valid)
    return g.model()
