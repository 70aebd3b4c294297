"""A model's ONNX graphs, each from `torch.onnx.export` of a module in `train.deployed`."""

import io
import warnings
from typing import Any

import onnx
import torch
from onnx import helper
from torch import nn

from export.tidy import tidy
from runtime.models.folder import FUSION_WEIGHTS, Model
from train.deployed.fusion import DeployedFusion
from train.deployed.layers import DTYPES
from train.deployed.network import DeployedNetwork
from train.deployed.separation import Separation
from train.deployed.site import Confidence, DeployedSiteNet, SiteSeparation
from train.store import load_fusion, load_network, load_site_network

#: TensorRT 10.3 reads opsets 9 to 20. This is the first with LayerNormalization.
OPSET = 17
#: An example of one frame would bake the batch into the graph (pytorch/pytorch#157621).
_EXAMPLE_BATCH = 3


def to_graph(module: Any) -> onnx.ModelProto:
    """`module` names its `INPUTS` and `OUTPUTS`, and gives an `example` of the inputs. The batch is dynamic."""
    example, content = module.eval().example(_EXAMPLE_BATCH), io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings():
        # The newer exporter needs another package, and writes no opset below 18.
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
    for value, output in zip(model.graph.output, outputs, strict=True):
        value.CopyFrom(helper.make_tensor_value_info(value.name, onnx.TensorProto.FLOAT, ["batch", *output.shape[1:]]))
    tidy(model)
    onnx.checker.check_model(model, full_check=True)
    return model


def modules_of(model: Model, precision: str) -> dict[str, nn.Module]:
    """By the names of their graphs."""
    dtype = DTYPES[precision]
    if model.site:
        return {
            "network": DeployedSiteNet(load_site_network(model), dtype),
            "separation": SiteSeparation(model.scene, dtype),
            "confidence": Confidence(model.scene, model.site, model.tensors()["expected"], dtype),
        }
    network = load_network(model)
    modules = {"network": DeployedNetwork(network, dtype), "separation": Separation(model.scene, dtype)}
    if FUSION_WEIGHTS in model.files:
        modules["fusion"] = DeployedFusion(load_fusion(model), network.refinement, dtype)
    return modules
