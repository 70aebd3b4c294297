"""A site's network as an ONNX graph, its golden channels, and its parity with PyTorch."""

import json
from collections.abc import Callable

import numpy as np
import onnx
import safetensors.numpy
import torch

from export.graph import Graph
from export.network_graph import weighted_sum
from runtime.common.arrays import Array
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import Model
from runtime.models.weights import Dense, Norm
from runtime.simulate import Split, generator
from train.site_data import in_noise, random_energies
from train.site_network import LEAST_DEVIATION, REACH, neighbourhoods
from train.store import load_site_network


def site_graph(model: Model, precision: str) -> onnx.ModelProto:
    """In FP16 the matrix products are half precision. The running sum, the norms and the geometry stay FP32."""
    assert model.site
    site, scene, g = model.site, model.scene, Graph("SiteNet", precision)
    tensors = {name: value.astype(np.float32) for name, value in model.tensors().items()}
    cells = site.cells[0] * site.cells[1]

    def dense(name: str) -> Dense:
        return Dense(tensors[f"{name}.weight"].T, tensors[f"{name}.bias"])

    def norm(name: str) -> Norm:
        return Norm(tensors[f"{name}.weight"], tensors[f"{name}.bias"])

    hidden = g.exact(g.gelu(g.dense(g.heavy(g.input("features", Fingerprints(scene).size)), dense("first"))))
    for block in range(len(site.widths) - 1):
        normed = g.heavy(g.layer_norm(hidden, norm(f"blocks.{block}.0")))
        hidden = g.op("Add", hidden, g.exact(g.mlp(normed, [dense(f"blocks.{block}.{layer}") for layer in (1, 3)])))
    head = g.exact(g.dense(g.heavy(g.layer_norm(hidden, norm("norm"))), dense("head")))
    offsets = g.op("Transpose", g.op("Reshape", g.part(head, 1, cells, 3 * cells), [0, 2, cells]), perm=[0, 2, 1])
    places = g.op("Add", g.op("Mul", g.op("Tanh", offsets), REACH * site.cell_size(scene)), site.centres(scene))
    weights = g.op("Softmax", g.part(head, 1, 0, cells), axis=1)
    cluster = g.op("MatMul", weights, neighbourhoods(site))
    favoured = g.op("Mul", weights, g.op("Mul", square := g.op("Mul", cluster, cluster), square))
    spread = g.op("Add", g.op("Sigmoid", g.part(head, 1, 3 * cells, None)), LEAST_DEVIATION)

    g.output("position", weighted_sum(g, g.op("Div", favoured, g.op("ReduceSum", favoured, [1])), places), 2)
    g.output("weights", weights, cells)
    g.output("places", places, cells, 2)
    g.output("deviation", g.op("Mul", spread, float(site.cell_size(scene).mean())), cells)
    return g.model()


def reference_case(model: Model, split: Split, count: int, energy: float | None = None) -> tuple[Array, Array, Array]:
    """The model's own example channels in fresh noise, their features, and the positions that PyTorch gives."""
    examples, rng = model.tensors()["examples"].view(np.complex64)[..., 0], generator(split, 0, 1 << 27)
    channels = in_noise(examples[np.arange(count) % len(examples)], energy or random_energies(rng, count), rng)
    features = (prints := Fingerprints(model.scene)).features(prints.spectra(channels))
    return channels, features, load_site_network(model)(torch.from_numpy(features)).position.numpy()


def site_golden(model: Model) -> bytes:
    channels, _, position = reference_case(model, "validation", 4, energy=3000.0)
    scene = np.frombuffer(json.dumps(model.scene.settings()).encode(), np.uint8)
    return safetensors.numpy.save(
        {"channels": channels[..., None].view(np.float32), "position": position, "scene": scene}
    )


def site_distances(model: Model, run: Callable[[Array], dict[str, Array]], count: int) -> Array:
    """How far a deployed path's positions are from PyTorch's, in metres."""
    _, features, position = reference_case(model, "test", count)
    return np.linalg.norm(
        np.concatenate([run(part)["position"] for part in np.split(features, [1])]) - position, axis=1
    )
