"""Hold fresh graphs to the PyTorch reference, before they are saved.

`train.deployed` restates some of the network's layers. A change to one of those does not reach the graph, so the export
is refused until it has been made there too.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import safetensors.numpy
import torch
from torch import nn

from export.golden import clear_frames
from export.standalone import StandaloneGraph, knows_gain
from runtime.backends.onnx_session import open_session, outputs_of
from runtime.backends.self_test import SelfTestError, compare, differences, golden_frames
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Summary
from runtime.errors import ModelError
from runtime.frontend.reference import ReferenceFrontEnd, frame_level
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import GOLDEN, PRECISIONS, Model, graph_name
from runtime.models.weights import Weights
from runtime.polish.check_site import golden_spectra
from runtime.polish.gpu.trial_frames import trial_frames
from runtime.result import PosteriorLayout
from train.network import as_tensor
from train.store import load_network

#: The RMS error that a graph's output may have from rounding, as a share of its own RMS.
_ROUNDING = {"fp32": 2e-3, "fp16": 0.1}


@torch.no_grad()
def check_export(model: Model, files: dict[str, bytes], separation: nn.Module) -> None:
    """Check a model folder's graphs.

    `files` holds them, and the golden results that PyTorch has just given. `separation` is that graph's FP32 module.
    """
    golden = safetensors.numpy.load(files[GOLDEN])
    with _refusing_export():
        _check_golden(model, files, golden)
        if not model.site:
            _check_layers(model, files[graph_name("network", "fp32")], golden_frames(golden)[0])
        _check_separation(model, files[graph_name("separation", "fp32")], separation)


@torch.no_grad()
def check_standalone(model: Model, content: bytes, precision: str) -> None:
    """Check every output of a standalone graph, from the frames on, for a batch and for a single frame."""
    network = load_network(model)
    frames = clear_frames(model.scene)
    exact = network(as_tensor(frames), torch.full((len(frames),), knows_gain(model)))
    layout = PosteriorLayout(network.lattice.full_shape, network.lattice.valid_full_index)
    wanted = {
        "position": exact.position.numpy(),
        "bit_logits": exact.bit_logits.numpy(),
        "posterior": layout.spread(exact.scores[:, network.lattice.valid].softmax(dim=1).numpy()),
    }
    graph = StandaloneGraph(content, threads=1)
    with _refusing_export():
        for rows in (slice(None), slice(1)):
            got = graph(frames[rows])
            results = {name: wanted[name][rows] for name in ("position", "bit_logits")}
            compare("of the standalone graph", precision, got, results)
            _require_equal("the standalone graph", got, {name: wanted[name][rows] for name in wanted}, precision)


@contextmanager
def _refusing_export() -> Iterator[None]:
    try:
        yield
    except SelfTestError as error:
        raise ModelError(
            f"the export {error}. Nothing was saved. If a layer was changed, change it in train/deployed too"
        ) from error


def _run(graph: bytes, inputs: dict[str, Array]) -> dict[str, Array]:
    return outputs_of(open_session(graph, threads=1), inputs)


def _require_equal(graph: str, got: dict[str, Array], wanted: dict[str, Array], precision: str = "fp32") -> None:
    faults = differences(got, wanted, _ROUNDING[precision])
    if faults:
        raise SelfTestError(f"of {graph} is not what PyTorch computes: {', '.join(faults)}")


def _network_inputs(model: Model, golden: dict[str, Array]) -> dict[str, Array]:
    """What the runtime's own front end makes of the golden frames, or of a site's golden channels."""
    if model.site:
        return {"features": Fingerprints(model.scene).features(golden_spectra(model, golden))}
    front_end = ReferenceFrontEnd(Weights(model), Conditioning.neutral(model))
    evidence = front_end(golden_frames(golden))
    return {"statistics": evidence.statistics, "projections": evidence.projections}


def _check_golden(model: Model, files: dict[str, bytes], golden: dict[str, Array]) -> None:
    """Test the network and CFGC-Net in both precisions, just as a receiver's self-test will."""
    inputs = _network_inputs(model, golden)
    wanted: dict[str, Array] = {name: golden[name] for name in ("position", "bit_logits") if name in golden}
    for precision in PRECISIONS:
        outputs = _run(files[graph_name("network", precision)], inputs)
        compare("of the network", precision, outputs, wanted)
        fusion = files.get(graph_name("fusion", precision))
        if fusion:
            means = {name: outputs[name][golden["group"]].mean(axis=0, keepdims=True) for name in Summary._fields}
            compare("of fusion", precision, _run(fusion, means), {"position": golden["fused_position"]})


def _check_layers(model: Model, graph: bytes, frame: Array) -> None:
    """Test the network on PyTorch's own statistics. With the front end's table out of it, a small change shows too."""
    network = load_network(model)
    valid = network.lattice.valid
    frames = as_tensor(frame[None])
    scaled, level = network.scale(frames, None)
    projections = network.project(scaled)
    statistics = network.evidence_statistics(projections.norm(dim=-1), level)
    got = _run(graph, {"statistics": statistics.numpy(), "projections": projections[:, valid].numpy()})

    exact = network(frames)
    wanted = {
        "position": exact.position.numpy(),
        "bit_logits": exact.bit_logits.numpy(),
        "scores": exact.scores[:, valid].numpy(),
        "features": exact.features[:, network.lattice.halo()].numpy(),
    }
    _require_equal("the network", got, wanted)


def _check_separation(model: Model, graph: bytes, module: nn.Module) -> None:
    """Test the separation graph on the trial frames, at unit RMS and with nothing suppressed."""
    no_correction = np.ones((model.scene.antennas, model.scene.pilots))
    trials = trial_frames(model.scene, no_correction, None)
    frames = as_tensor(trials.frames / frame_level(trials.frames)[:, None, None, None])
    static = torch.zeros_like(frames[:, 0])
    got = _run(graph, {"frames": frames.numpy(), "static": static.numpy()})
    wanted = {name: values.numpy() for name, values in zip(got, module(frames, static), strict=True)}
    for case, parts in enumerate(trials.parts):
        ours = {name: values[[case]] for name, values in got.items()}
        theirs = {name: values[[case]] for name, values in wanted.items()}
        _require_equal("separation", parts(ours), parts(theirs))
