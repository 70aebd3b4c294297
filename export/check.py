"""Fresh graphs against the PyTorch reference, before they are saved.

`train.deployed` restates some of the network's layers. A change to one of those does not reach the graph, so the export
is refused until it has been made there too.
"""

import numpy as np
import safetensors.numpy

from runtime.backends.onnx_session import open_session
from runtime.backends.self_test import SelfTestError, compare, golden_frames
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Summary
from runtime.errors import ModelError
from runtime.frontend.reference import ReferenceFrontEnd
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import GOLDEN, PRECISIONS, Model, graph_name
from runtime.models.weights import Weights


def _run(graph: bytes, inputs: dict[str, Array]) -> dict[str, Array]:
    session = open_session(graph, threads=1)
    return dict(zip((each.name for each in session.get_outputs()), session.run(None, inputs), strict=True))


def _network_inputs(model: Model, golden: dict[str, Array]) -> dict[str, Array]:
    if model.site:
        prints = Fingerprints(model.scene)
        return {"features": prints.features(prints.spectra(golden["channels"].view(np.complex64)[..., 0]))}
    evidence = ReferenceFrontEnd(Weights(model), Conditioning.neutral(model))(golden_frames(golden))
    return {"statistics": evidence.statistics, "projections": evidence.projections}


def check_export(model: Model, files: dict[str, bytes]) -> None:
    """`files` are the graphs, and the golden outputs that PyTorch has just given."""
    golden = safetensors.numpy.load(files[GOLDEN])
    inputs = _network_inputs(model, golden)
    wanted: dict[str, Array] = {name: golden[name] for name in ("position", "bit_logits") if name in golden}
    try:
        for precision in PRECISIONS:
            compare("of the network", precision, out := _run(files[graph_name("network", precision)], inputs), wanted)
            if fusion := files.get(graph_name("fusion", precision)):
                means = {name: out[name][golden["group"]].mean(axis=0, keepdims=True) for name in Summary._fields}
                compare("of fusion", precision, _run(fusion, means), {"position": golden["fused_position"]})
    except SelfTestError as error:
        raise ModelError(
            f"the export {error}. Nothing was saved. If a layer was changed, change it in train/deployed too"
        ) from error
