"""Fresh graphs against the PyTorch reference, before they are saved.

`train.deployed` restates some of the network's layers. A change to one of those does not reach the graph, so the export
is refused until it has been made there too.
"""

import numpy as np
import safetensors.numpy
import torch
from torch import nn

from runtime.backends.onnx_session import open_session, outputs_of
from runtime.backends.self_test import SelfTestError, compare, differences, golden_frames
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Summary
from runtime.errors import ModelError
from runtime.frontend.reference import ReferenceFrontEnd, frame_level
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import GOLDEN, PRECISIONS, Model, graph_name
from runtime.models.weights import Weights
from runtime.polish.gpu.trial_frames import trial_frames
from train.network import as_tensor
from train.store import load_network

#: The RMS error that an FP32 graph's output may have, as a share, where PyTorch had the very same inputs.
_ROUNDING = 2e-3


def _run(graph: bytes, inputs: dict[str, Array]) -> dict[str, Array]:
    return outputs_of(open_session(graph, threads=1), inputs)


def _hold(graph: str, got: dict[str, Array], wanted: dict[str, Array]) -> None:
    if faults := differences(got, wanted, _ROUNDING):
        raise SelfTestError(f"of {graph} is not what PyTorch computes: {', '.join(faults)}")


def _network_inputs(model: Model, golden: dict[str, Array]) -> dict[str, Array]:
    if model.site:
        prints = Fingerprints(model.scene)
        return {"features": prints.features(prints.spectra(golden["channels"].view(np.complex64)[..., 0]))}
    evidence = ReferenceFrontEnd(Weights(model), Conditioning.neutral(model))(golden_frames(golden))
    return {"statistics": evidence.statistics, "projections": evidence.projections}


def _check_golden(model: Model, files: dict[str, bytes], golden: dict[str, Array]) -> None:
    """From the frames on, through the runtime's own front end, as a receiver's self-test will go."""
    inputs = _network_inputs(model, golden)
    wanted: dict[str, Array] = {name: golden[name] for name in ("position", "bit_logits") if name in golden}
    for precision in PRECISIONS:
        out = _run(files[graph_name("network", precision)], inputs)
        compare("of the network", precision, out, wanted)
        if fusion := files.get(graph_name("fusion", precision)):
            means = {name: out[name][golden["group"]].mean(axis=0, keepdims=True) for name in Summary._fields}
            compare("of fusion", precision, _run(fusion, means), {"position": golden["fused_position"]})


def _check_layers(model: Model, graph: bytes, frame: Array) -> None:
    """From PyTorch's own statistics on. The front end's table is then out of it, so a small change shows too."""
    network, frames = load_network(model), as_tensor(frame[None])
    out, lattice = network(frames), network.lattice
    scaled, level = network.scale(frames, None)
    projections = network.project(scaled)
    statistics = network.evidence_statistics(projections.norm(dim=-1), level)
    got = _run(graph, {"statistics": statistics.numpy(), "projections": projections[:, lattice.valid].numpy()})
    wanted = {
        "position": out.position,
        "bit_logits": out.bit_logits,
        "scores": out.scores[:, lattice.valid],
        "features": out.features[:, lattice.halo()],
    }
    _hold("the network", got, {name: values.numpy() for name, values in wanted.items()})


def _check_separation(model: Model, graph: bytes, module: nn.Module) -> None:
    trials = trial_frames(model.scene, np.ones(model.scene.frame_shape[1:]), None)
    frames = as_tensor(trials.frames / frame_level(trials.frames)[:, None, None, None])
    static = torch.zeros_like(frames[:, 0])
    got = _run(graph, {"frames": frames.numpy(), "static": static.numpy()})
    wanted = {name: values.numpy() for name, values in zip(got, module(frames, static), strict=True)}
    for case, parts in enumerate(trials.parts):
        ours = {name: values[[case]] for name, values in got.items()}
        theirs = {name: values[[case]] for name, values in wanted.items()}
        _hold("separation", parts(ours), parts(theirs))


@torch.no_grad()
def check_export(model: Model, files: dict[str, bytes], separation: nn.Module) -> None:
    """`files` are the graphs, and the golden outputs that PyTorch has just given. `separation` is in FP32."""
    golden = safetensors.numpy.load(files[GOLDEN])
    try:
        _check_golden(model, files, golden)
        if not model.site:
            _check_layers(model, files[graph_name("network", "fp32")], golden_frames(golden)[0])
        _check_separation(model, files[graph_name("separation", "fp32")], separation)
    except SelfTestError as error:
        raise ModelError(
            f"the export {error}. Nothing was saved. If a layer was changed, change it in train/deployed too"
        ) from error
