"""GeoFrameNet after the evidence statistics, as an ONNX graph with the deployed savings folded in."""

import numpy as np
import onnx

from export.graph import Graph, Value
from runtime.models.architecture import (
    DELAY_TAPS,
    MAGNITUDE_FLOOR,
    SINE_TAPS,
    STATISTICS,
    TEMPORAL_BLOCKS,
    TEMPORAL_TAPS,
)
from runtime.models.weights import Weights
from runtime.scene.lattice import SINE_LIMIT, Lattice


def _encode_sites(g: Graph, weights: Weights, statistics: Value) -> Value:
    """In FP32 throughout: second moments overflow half precision until the norm has tamed them."""
    first, second = weights.mlp("site_encoder", 2)
    geometry = g.op("Add", g.op("MatMul", g.constant(weights.site_geometry()), first.weight[STATISTICS:]), first.bias)
    hidden = g.gelu(g.op("Add", g.op("MatMul", statistics, first.weight[:STATISTICS]), geometry))
    features = g.heavy(g.layer_norm(g.dense(hidden, second), weights.norm("site_encoder.3")))
    return g.op("Reshape", g.op("Transpose", features, perm=[0, 2, 1]), [0, 0, *weights.lattice.shape])


def _mix_sites(g: Graph, weights: Weights, block: int, x: Value) -> Value:
    sine_taps, delay_taps, pointwise = weights.axial(block)
    channels, rows, columns = len(pointwise.bias), SINE_TAPS // 2, DELAY_TAPS // 2
    extended = x
    if weights.lattice.wraps:
        extended, rows = g.op("Concat", g.part(x, 2, -rows, None), x, g.part(x, 2, 0, rows), axis=2), 0
    along_sine = g.op("Conv", extended, sine_taps.T[:, None, :, None], group=channels, pads=[rows, 0] * 2)
    along_delay = g.op("Conv", x, delay_taps.T[:, None, None, :], group=channels, pads=[0, columns] * 2)
    return g.exact(g.op("Add", x, g.pointwise(g.op("Add", along_sine, along_delay), pointwise)))


def _trunk(g: Graph, weights: Weights, x: Value) -> Value:
    """Channels-first from end to end. Returns (batch, halo sites, channels)."""
    blocks, channels = weights.model.architecture.blocks, weights.model.architecture.channels
    for block in range(blocks):
        x = _mix_sites(g, weights, block, x)
        affine = g.group_affine(x, weights.norm(f"blocks.{block}.norm"))
        multiplier, addend = (g.op("Reshape", value, [0, channels, 1, 1]) for value in affine)
        if block == blocks - 1:  # from here on no site affects another
            x = g.op("Gather", g.op("Reshape", x, [0, 0, -1, 1]), weights.lattice.halo(), axis=2)
        x = g.heavy(g.op("Add", g.op("Mul", x, multiplier), addend))
        expand, contract = weights.mlp(f"blocks.{block}.channel_mlp", 2)
        x = g.op("Add", x, g.pointwise(g.gelu(g.pointwise(x, expand)), contract))
    return g.exact(g.op("Transpose", g.op("Squeeze", x, [3]), perm=[0, 2, 1]))


def refined_positions(g: Graph, lattice: Lattice, offsets: Value) -> Value:
    """(batch, valid sites, (delay, sine)) offsets to positions. L^2 - d^2 is factored, so it does not cancel."""
    scene, sites = lattice.scene, np.column_stack([lattice.delay, lattice.spatial_sine])[lattice.valid]
    moved = g.op("Add", g.op("Mul", g.op("Tanh", offsets), [lattice.delay_step / 2, lattice.sine_step / 2]), sites)
    path = g.op("Mul", g.op("Clip", g.part(moved, 2, 0, 1), *lattice.delay_limits), scene.unambiguous_path_m)
    sine = g.op("Clip", g.part(moved, 2, 1, 2), -SINE_LIMIT, SINE_LIMIT)
    cosine = g.op("Sqrt", g.op("Sub", 1.0, g.op("Mul", sine, sine)))
    along, across = scene.source_in_array_axes
    toward_source = g.op("Add", g.op("Mul", sine, along), g.op("Mul", cosine, across))
    excess = g.op("Mul", g.op("Sub", path, scene.baseline_m), g.op("Add", path, scene.baseline_m))
    distance = g.op("Div", excess, g.op("Mul", g.op("Sub", path, toward_source), 2.0))
    direction = g.op("Add", g.op("Mul", sine, scene.axis), g.op("Mul", cosine, scene.broadside))
    return g.op("Add", g.op("Mul", distance, direction), scene.receiver)


def weighted_sum(g: Graph, weights: Value, values: Value) -> Value:
    """(batch, sites) weights over (batch, sites, n) values."""
    return g.op("ReduceSum", g.op("Mul", g.op("Unsqueeze", weights, [2]), values), [1], keepdims=0)


def _transition_features(g: Graph, projections: Value) -> Value:
    magnitude = g.op("Sqrt", g.op("ReduceSum", g.op("Mul", projections, projections), [3]))
    parts = (g.part(projections, 3, 0, 1), g.part(projections, 3, 1, 2), magnitude)
    re1, im1, later = (g.part(part, 2, 1, None) for part in parts)
    re0, im0, earlier = (g.part(part, 2, 0, -1) for part in parts)
    product = g.op("Mul", later, earlier)
    real = g.op("Add", g.op("Mul", re1, re0), g.op("Mul", im1, im0))
    imaginary = g.op("Sub", g.op("Mul", im1, re0), g.op("Mul", re1, im0))
    phase = g.op("Div", g.op("Concat", real, imaginary, axis=3), g.op("Clip", product, MAGNITUDE_FLOOR))
    levels = g.op("Log", g.op("Add", g.op("Concat", product, later, earlier, product, axis=3), 1.0))
    return g.op("Concat", phase, levels, axis=3)


def _detector(g: Graph, weights: Weights, projections: Value, features: Value, best: Value) -> Value:
    """Logits (batch, candidates, symbols - 1). A candidate's own terms are computed once, not once a bit."""
    x = g.mlp(g.heavy(_transition_features(g, g.pick(projections, best))), weights.mlp("detector.transition", 2))
    x = g.heavy(g.layer_norm(x, weights.norm("detector.transition.3")))
    for block in range(TEMPORAL_BLOCKS):
        name = f"detector.temporal.{block}"
        kernel = (weights.tensors[f"{name}.convolution.{part}"] for part in ("weight", "bias"))
        mixed = g.op("Conv", g.op("Transpose", x, perm=[0, 3, 1, 2]), *kernel, pads=[0, TEMPORAL_TAPS // 2] * 2)
        mixed = g.dense(g.gelu(g.op("Transpose", mixed, perm=[0, 2, 3, 1])), weights.dense(f"{name}.pointwise"))
        x = g.heavy(g.layer_norm(g.op("Add", x, mixed), weights.norm(f"{name}.norm")))
    by_transition, by_candidate, geometry_term = weights.detector_head()
    embedding = g.mlp(g.pick(features, best), weights.mlp("detector.candidate", 2))
    embedding = g.layer_norm(embedding, weights.norm("detector.candidate.3"))
    own = g.heavy(g.op("Add", g.op("MatMul", embedding, by_candidate), g.pick(geometry_term, best)))
    hidden = g.gelu(g.op("Add", g.op("MatMul", x, by_transition), g.op("Unsqueeze", own, [2])))
    return g.exact(g.op("Squeeze", g.mlp(hidden, weights.mlp("detector.head", 3)[1:]), [3]))


def network_graph(weights: Weights, precision: str) -> onnx.ModelProto:
    g, lattice = Graph("GeoFrameNet", precision), weights.lattice
    valid, symbols = len(lattice.valid), lattice.scene.symbols
    statistics, projections = g.input("statistics", lattice.size, STATISTICS), g.input("projections", valid, symbols, 2)

    features = _trunk(g, weights, _encode_sites(g, weights, statistics))
    context = g.mlp(g.op("ReduceMean", g.part(features, 1, 0, valid), axes=[1]), weights.mlp("global_context", 3))
    context = g.layer_norm(context, weights.norm("global_context.5"))
    features = g.op("Add", features, g.op("Add", context, g.mlp(context, weights.mlp("global_capacity", 3))))

    # The mask: only valid sites reach the softmax, so no large constant is there to overflow.
    valid_features = g.part(features, 1, 0, valid)
    heads = g.mlp(valid_features, weights.heads())
    site_scores = g.part(heads, 2, 0, 1)
    scores = g.op("Squeeze", site_scores, [2])
    posterior = g.op("Softmax", scores, axis=1)
    best = g.top_indices(scores, valid, weights.candidates)
    candidate_weights = g.op("Softmax", g.op("Squeeze", g.pick(site_scores, best), [2]), axis=1)
    logits = _detector(g, weights, projections, valid_features, best)

    g.output("position", weighted_sum(g, posterior, refined_positions(g, lattice, g.part(heads, 2, 1, 3))), 2)
    g.output("bit_logits", weighted_sum(g, candidate_weights, logits), symbols - 1)
    g.output("posterior", posterior, valid)
    g.output("features", features, len(lattice.halo()), weights.model.architecture.channels)
    g.output("scores", scores, valid)
    return g.model()
