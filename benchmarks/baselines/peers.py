"""The peers: a plain GeoFrameNet, complex frame in to position and bits out, on each general-purpose runtime."""

import io
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.backends.onnx_session import open_session
from runtime.common.arrays import Array
from runtime.models.architecture import SINE_TAPS
from runtime.models.folder import Model
from train.network import as_tensor
from train.store import load_network

#: From one frame to its position and bits.
Peer = Callable[[Array], tuple[Array, Array]]


class _ChannelsFirstBlock(nn.Module):
    """An axial block whose sites mix in the layout that ONNX's convolutions have.

    The exported graph is faster so. OpenVINO 2026.5 also gives wrong results for the channels-last form.
    """

    def __init__(self, block: Any) -> None:
        super().__init__()
        self.block = block

    def forward(self, features: Tensor) -> Tensor:
        block, x, rows = self.block, features.permute(0, 3, 1, 2), SINE_TAPS // 2
        padded = (
            torch.cat([x[:, :, -rows:], x, x[:, :, :rows]], 2) if block.wraps else functional.pad(x, (0, 0, rows, rows))
        )
        axial = block.along_sine(padded) + block.along_delay(x)
        mixed = x + functional.conv2d(axial, block.pointwise.weight[:, :, None, None], block.pointwise.bias)
        return block.mix_channels(block.norm(mixed).permute(0, 2, 3, 1))


class _Plain(nn.Module):
    def __init__(self, model: Model, for_export: bool = False) -> None:
        super().__init__()
        self.network = load_network(model)
        if for_export:
            self.network.blocks = nn.ModuleList(map(_ChannelsFirstBlock, self.network.blocks))

    def forward(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        out = self.network(frames)
        return out.position, out.bit_logits


def _as_peer(run: Callable[[Array], Any]) -> Peer:
    def peer(frame: Array) -> tuple[Array, Array]:
        position, logits = run(frame.view(np.float32).reshape(1, *frame.shape, 2))
        return np.asarray(position)[0], np.asarray(logits)[0] > 0

    return peer


def _pytorch(module: Callable[[Tensor], Any], threads: int) -> Peer:
    torch.set_num_threads(threads)
    return _as_peer(torch.no_grad()(lambda frames: module(torch.from_numpy(frames))))


def _plain_export(model: Model) -> bytes:
    """With the batch fixed at 1, which lets a runtime fold every shape."""
    example, graph = as_tensor(np.ones((1, *model.scene.frame_shape))), io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            _Plain(model, for_export=True).eval(),
            (example,),
            graph,  # type: ignore[arg-type]
            input_names=["frames"],
            opset_version=20,
            dynamo=False,
        )
    return graph.getvalue()


def pytorch_eager(model: Model, threads: int) -> Peer:
    return _pytorch(_Plain(model).eval(), threads)


def torch_compile(model: Model, threads: int) -> Peer:
    return _pytorch(torch.compile(_Plain(model).eval(), dynamic=False, options={"freezing": True}), threads)


def onnx_runtime(model: Model, threads: int) -> Peer:
    session = open_session(_plain_export(model), threads)
    return _as_peer(lambda frames: session.run(None, {"frames": frames}))


def openvino(model: Model, threads: int) -> Peer:
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]  # OpenVINO then uses its silent stub
    import openvino as library

    core = library.Core()
    settings = {"PERFORMANCE_HINT": "LATENCY", "INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": threads}
    request = core.compile_model(core.read_model(_plain_export(model)), "CPU", settings).create_infer_request()
    return _as_peer(lambda frames: request.infer([frames], share_inputs=True, share_outputs=True).to_tuple())


PEERS = {
    "PyTorch eager": pytorch_eager,
    "torch.compile": torch_compile,
    "ONNX Runtime": onnx_runtime,
    "OpenVINO": openvino,
}
