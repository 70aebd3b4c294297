"""The peers: a plain GeoFrameNet, complex frame in to position and bits out, on each general-purpose runtime."""

import io
import os
import sys
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.backends.gpu.installation import import_onnxruntime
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
    def __init__(self, model: Model, channels_first: bool = False) -> None:
        super().__init__()
        self.network = load_network(model)
        if channels_first:
            self.network.blocks = nn.ModuleList(map(_ChannelsFirstBlock, self.network.blocks))

    def forward(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        out = self.network(frames)
        return out.position, out.bit_logits


def _as_peer(run: Callable[[Array], Any]) -> Peer:
    def peer(frame: Array) -> tuple[Array, Array]:
        position, logits = run(frame.view(np.float32).reshape(1, *frame.shape, 2))
        return np.asarray(position)[0].copy(), np.asarray(logits)[0] > 0  # a runtime may reuse its output buffers

    return peer


def _pytorch(module: Callable[[Tensor], Any], threads: int) -> Peer:
    @torch.no_grad()
    def run(frames: Array) -> Any:
        if torch.get_num_threads() != threads:  # the setting is the whole process's, and peers take turns
            torch.set_num_threads(threads)
        return module(torch.from_numpy(frames))

    return _as_peer(run)


def _plain_export(model: Model, channels_first: bool) -> bytes:
    """With the batch fixed at 1, which lets a runtime fold every shape."""
    example, graph = as_tensor(np.ones((1, *model.scene.frame_shape))), io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            _Plain(model, channels_first).eval(),
            (example,),
            graph,  # type: ignore[arg-type]
            input_names=["frames"],
            opset_version=20,
            dynamo=False,
        )
    return graph.getvalue()


def pytorch_eager(model: Model, threads: int, channels_first: bool = False) -> Peer:
    return _pytorch(_Plain(model, channels_first).eval(), threads)


def torch_compile(model: Model, threads: int, channels_first: bool = False) -> Peer:
    torch.set_num_threads(threads)
    compiled = torch.compile(_Plain(model, channels_first).eval(), dynamic=False, options={"freezing": True})
    return _pytorch(compiled, threads)


def onnx_runtime(model: Model, threads: int, channels_first: bool = True, pinned: bool = False) -> Peer:
    library = import_onnxruntime()
    options = library.SessionOptions()
    options.intra_op_num_threads, options.inter_op_num_threads = threads, 1
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    if pinned and threads > 1:  # its workers go on the cores after the first, which it counts from 1
        cores = sorted(os.sched_getaffinity(0))[1:threads]
        options.add_session_config_entry(
            "session.intra_op_thread_affinities", ";".join(str(core + 1) for core in cores)
        )
    session = library.InferenceSession(_plain_export(model, channels_first), options, ["CPUExecutionProvider"])
    return _as_peer(lambda frames: session.run(None, {"frames": frames}))


def openvino(model: Model, threads: int, channels_first: bool = True, pinned: bool = False) -> Peer:
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]  # OpenVINO then uses its silent stub
    import openvino as library

    core = library.Core()
    settings = {"PERFORMANCE_HINT": "LATENCY", "INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": threads}
    settings |= {"ENABLE_CPU_PINNING": pinned, "ENABLE_HYPER_THREADING": True}
    graph = core.read_model(_plain_export(model, channels_first))
    request = core.compile_model(graph, "CPU", settings).create_infer_request()
    return _as_peer(lambda frames: request.infer([frames], share_inputs=True, share_outputs=True).to_tuple())


PEERS: dict[str, Callable[..., Peer]] = {
    "PyTorch eager": pytorch_eager,
    "torch.compile": torch_compile,
    "ONNX Runtime": onnx_runtime,
    "OpenVINO": openvino,
}


def settings_of(name: str, threads: int) -> list[dict[str, Any]]:
    """The settings that are tried for a peer: its layout, its threads, and whether they are pinned to cores."""
    counts = [threads] if name == "torch.compile" else sorted({1, max(threads // 2, 1), threads})  # each compiles anew
    pinnings = [{}] if "torch" in name.lower() else [{"pinned": False}, {"pinned": True}]
    return [
        {"threads": count, "channels_first": first} | pinning
        for count, first, pinning in product(counts, (True, False), pinnings)
        if count > 1 or not pinning.get("pinned")
    ]
