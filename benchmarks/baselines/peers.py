"""The peers: a plain GeoFrameNet, complex frame in to position and bits out, on each general-purpose runtime.

Each can run in FP32, and in the lesser precisions that its makers offer on a CPU.
"""

import io
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch
from torch import Tensor, nn
from torch.nn import functional

from runtime.backends.gpu.installation import import_onnxruntime
from runtime.common.arrays import Array
from runtime.models.architecture import SINE_TAPS
from runtime.models.folder import Model
from runtime.simulate import PAPER_SNRS_DB, draw_frames, generator, random_positions
from train.network import as_tensor
from train.store import load_network

#: From one frame to its position and bits.
Peer = Callable[[Array], tuple[Array, Array]]
#: Static quantisation takes its ranges from this many validation frames at each of the paper's SNRs.
_CALIBRATION_FRAMES = 2


class Quantisation(NamedTuple):
    """One way to use ONNX Runtime's quantiser."""

    #: Whether the activations' ranges are calibrated beforehand. If not, they are found in each run.
    is_static: bool
    #: The layers whose matrix products are quantised, as parts of their nodes' names.
    layers: tuple[str, ...]


#: These are the layers that take most of our own time.
_TRUNK = ("site_encoder.2", "channel_mlp")
#: A plain network spends as much again in the evidence encoder, which we replace with a table.
_TRUNK_AND_ENCODER = (*_TRUNK, "evidence_encoder.2", "evidence_encoder.4")
QUANTISATIONS = {
    "dynamic int8 trunk": Quantisation(False, _TRUNK),
    "dynamic int8 trunk and encoder": Quantisation(False, _TRUNK_AND_ENCODER),
    "static int8 trunk": Quantisation(True, _TRUNK),
    "static int8 trunk and encoder": Quantisation(True, _TRUNK_AND_ENCODER),
}


class _ChannelsFirstBlock(nn.Module):
    """An axial block whose sites mix in the layout that ONNX's convolutions have.

    The exported graph is faster so. OpenVINO 2026.5 also gives wrong results for the channels-last form.
    """

    def __init__(self, block: Any) -> None:
        super().__init__()
        self.block = block

    def forward(self, features: Tensor) -> Tensor:
        block = self.block
        x = features.permute(0, 3, 1, 2)
        rows = SINE_TAPS // 2
        if block.wraps:
            padded = torch.cat([x[:, :, -rows:], x, x[:, :, :rows]], 2)
        else:
            padded = functional.pad(x, (0, 0, rows, rows))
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
        return out.position.float(), out.bit_logits.float()


def _as_peer(run: Callable[[Array], Any]) -> Peer:
    def peer(frame: Array) -> tuple[Array, Array]:
        position, logits = run(frame.view(np.float32).reshape(1, *frame.shape, 2))
        return np.asarray(position)[0].copy(), np.asarray(logits)[0] > 0  # a runtime may reuse its output buffers

    return peer


def _pytorch(module: Callable[[Tensor], Any], threads: int, precision: str) -> Peer:
    @torch.no_grad()
    def run(frames: Array) -> Any:
        if torch.get_num_threads() != threads:  # the setting is the whole process's, and peers take turns
            torch.set_num_threads(threads)
        with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bf16"):
            return module(torch.from_numpy(frames))

    return _as_peer(run)


def _plain_export(model: Model, channels_first: bool) -> bytes:
    """With the batch fixed at 1, which lets a runtime fold every shape."""
    example = as_tensor(np.ones((1, *model.scene.frame_shape)))
    graph = io.BytesIO()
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


class _CalibrationFrames:
    """What ONNX Runtime's quantiser calls a calibration data reader."""

    def __init__(self, model: Model) -> None:
        rng = generator("validation", 0, 1 << 26)
        snrs_db = np.repeat(PAPER_SNRS_DB, _CALIBRATION_FRAMES)
        frames = draw_frames(model.scene, rng, random_positions(model.scene, rng, len(snrs_db))).at(snrs_db)
        self._inputs = ({"frames": as_tensor(frame[None]).numpy()} for frame in frames)

    def get_next(self) -> dict[str, Array] | None:
        return next(self._inputs, None)


def _quantised(graph: bytes, model: Model, how: Quantisation) -> bytes:
    """The graph after ONNX Runtime's quantiser, with a step for each output channel of each weight."""
    import_onnxruntime()
    from onnxruntime import quantization

    nodes = onnx.load_from_string(graph).graph.node
    chosen = [node.name for node in nodes if node.op_type == "MatMul" and any(each in node.name for each in how.layers)]
    settings: dict[str, Any] = {"nodes_to_quantize": chosen, "op_types_to_quantize": ["MatMul"], "per_channel": True}
    logging.disable(logging.WARNING)  # it advises on the root logger, at every call
    try:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "plain.onnx")
            target = Path(folder, "quantised.onnx")
            source.write_bytes(graph)
            if how.is_static:
                unsigned = quantization.QuantType.QUInt8
                quantization.quantize_static(
                    source, target, _CalibrationFrames(model), activation_type=unsigned, **settings
                )
            else:
                quantization.quantize_dynamic(source, target, **settings)
            return target.read_bytes()
    finally:
        logging.disable(logging.NOTSET)


def _graph_in(precision: str, model: Model, channels_first: bool) -> bytes:
    graph = _plain_export(model, channels_first)
    return _quantised(graph, model, QUANTISATIONS[precision]) if precision in QUANTISATIONS else graph


def pytorch_eager(model: Model, threads: int, channels_first: bool = False, precision: str = "fp32") -> Peer:
    return _pytorch(_Plain(model, channels_first).eval(), threads, precision)


def torch_compile(model: Model, threads: int, channels_first: bool = False, precision: str = "fp32") -> Peer:
    torch.set_num_threads(threads)
    # Every variant shares one `forward`, and past this many PyTorch would run the rest uncompiled, in silence.
    torch._dynamo.config.recompile_limit = 64
    compiled = torch.compile(_Plain(model, channels_first).eval(), dynamic=False, options={"freezing": True})
    return _pytorch(compiled, threads, precision)


def onnx_runtime(
    model: Model, threads: int, channels_first: bool = True, pinned: bool = False, precision: str = "fp32"
) -> Peer:
    library = import_onnxruntime()
    options = library.SessionOptions()
    options.intra_op_num_threads = threads
    options.inter_op_num_threads = 1
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    if pinned and threads > 1:  # its workers go on the cores after the first, which it counts from 1
        cores = sorted(os.sched_getaffinity(0))[1:threads]
        affinities = ";".join(str(core + 1) for core in cores)
        options.add_session_config_entry("session.intra_op_thread_affinities", affinities)
    session = library.InferenceSession(_graph_in(precision, model, channels_first), options, ["CPUExecutionProvider"])
    return _as_peer(lambda frames: session.run(None, {"frames": frames}))


@cache
def _openvino_core() -> Any:
    sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]  # OpenVINO then uses its silent stub
    import openvino as library

    return library.Core()


def openvino(
    model: Model, threads: int, channels_first: bool = True, pinned: bool = False, precision: str = "fp32"
) -> Peer:
    """For INT8 it reads the graph that ONNX Runtime's quantiser made, and chooses the other layers' precision."""
    core = _openvino_core()
    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_NUM_THREADS": threads,
        "ENABLE_CPU_PINNING": pinned,
        "ENABLE_HYPER_THREADING": True,
    }
    if precision not in QUANTISATIONS:
        if precision.upper() not in core.get_property("CPU", "OPTIMIZATION_CAPABILITIES"):
            raise RuntimeError(f"this processor has no {precision}")
        settings["INFERENCE_PRECISION_HINT"] = precision.replace("fp", "f")
    graph = core.read_model(_graph_in(precision, model, channels_first))
    request = core.compile_model(graph, "CPU", settings).create_infer_request()
    return _as_peer(lambda frames: request.infer([frames], share_inputs=True, share_outputs=True).to_tuple())


PEERS: dict[str, Callable[..., Peer]] = {
    "PyTorch eager": pytorch_eager,
    "torch.compile": torch_compile,
    "ONNX Runtime": onnx_runtime,
    "OpenVINO": openvino,
}
#: The precisions below FP32 that are tried for each peer.
LESSER_PRECISIONS = {
    "PyTorch eager": ["bf16"],
    "torch.compile": ["bf16"],
    "ONNX Runtime": list(QUANTISATIONS),
    "OpenVINO": ["bf16", "fp16", *(name for name, how in QUANTISATIONS.items() if how.is_static)],
}


def settings_of(name: str, threads: int) -> list[dict[str, Any]]:
    """The settings that are tried for a peer in FP32: its threads, its layout, and whether it pins threads to cores."""
    counts = [threads] if name == "torch.compile" else sorted({1, max(threads // 2, 1), threads})  # each compiles anew
    can_pin = name in ("ONNX Runtime", "OpenVINO")
    tried = []
    for count, channels_first in product(counts, (True, False)):
        settings = {"threads": count, "channels_first": channels_first}
        tried.append(settings)
        if can_pin and count > 1:
            tried.append(settings | {"pinned": True})
    return tried
