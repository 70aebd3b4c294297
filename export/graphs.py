"""A model's ONNX graphs, each from `torch.onnx.export` of a module in `train.deployed`."""

import io
import warnings

import onnx
import torch
from onnx import helper

from export.tidy import tidy
from runtime.models.folder import FUSION_WEIGHTS, Model
from train.deployed.fusion import DeployedFusion
from train.deployed.layers import DTYPES
from train.deployed.network import DeployedNetwork
from train.deployed.separation import Separation
from train.deployed.site import Confidence, DeployedSiteNet, SiteSeparation
from train.deployed.standalone import StandaloneNetwork
from train.store import load_fusion, load_network, load_site_network

#: TensorRT 10.3 reads opsets 9 to 20. 17 is the first with LayerNormalization.
OPSET = 17
#: The batch size that is traced. With a batch of one, that size would be fixed in the graph (pytorch/pytorch#157621).
_EXAMPLE_BATCH = 3

#: A module that can be exported. It names its `INPUTS` and `OUTPUTS`, and its `example` makes inputs to trace it with.
DeployedModule = DeployedNetwork | DeployedFusion | Separation | DeployedSiteNet | Confidence | StandaloneNetwork


def to_graph(module: DeployedModule) -> onnx.ModelProto:
    """Trace a module into an ONNX graph, and simplify and check it. Each input's and output's first axis is dynamic."""
    module.eval()
    example = module.example(_EXAMPLE_BATCH)
    content = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings():
        # The TorchScript exporter is deprecated, but the newer one needs another package and writes no opset below 18.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "torch.tensor results are registered as constants|Constant folding")
        torch.onnx.export(
            module,
            example,
            content,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=OPSET,
            do_constant_folding=False,
            input_names=list(module.INPUTS),
            output_names=list(module.OUTPUTS),
            dynamic_axes={name: {0: "batch"} for name in (*module.INPUTS, *module.OUTPUTS)},
        )
        outputs = module(*example)
    model = onnx.load_from_string(content.getvalue())
    # Declare each output with the shape that the module really gave, so that only its batch axis is left unknown.
    for declared, output in zip(model.graph.output, outputs, strict=True):
        shape = ["batch", *output.shape[1:]]
        declared.CopyFrom(helper.make_tensor_value_info(declared.name, onnx.TensorProto.FLOAT, shape))
    tidy(model)
    onnx.checker.check_model(model, full_check=True)
    return model


def modules_of(model: Model, precision: str) -> dict[str, DeployedModule]:
    """Build the modules to export for a model, by the names of their graphs. `precision` is "fp32" or "fp16"."""
    dtype = DTYPES[precision]
    if model.site:
        return {
            "network": DeployedSiteNet(load_site_network(model), dtype),
            "separation": SiteSeparation(model.scene, dtype),
            "confidence": Confidence(model.scene, model.site, model.tensors()["expected"], dtype),
        }
    network = load_network(model)
    modules: dict[str, DeployedModule] = {
        "network": DeployedNetwork(network, dtype),
        "separation": Separation(model.scene, dtype),
    }
    if FUSION_WEIGHTS in model.files:
        modules["fusion"] = DeployedFusion(load_fusion(model), network.refinement, dtype)
    return modules


def standalone_graph(model: Model, precision: str, metadata: dict[str, str]) -> onnx.ModelProto:
    """A GeoFrameNet with its front end, as one graph that carries this metadata."""
    graph = to_graph(StandaloneNetwork(model, load_network(model), DTYPES[precision]))
    helper.set_model_props(graph, metadata)
    return graph
