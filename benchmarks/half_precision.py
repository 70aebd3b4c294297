"""What FP16 costs in accuracy, with its rounding emulated node by node on the CPU. It says nothing of a real GPU's."""

import argparse
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from tqdm import trange

from benchmarks.measuring.trials import at_every_snr, draw_trial, mistakes
from benchmarks.reporting.tables import table
from runtime.backends.cpu import CpuBackend
from runtime.backends.gpu.installation import import_onnxruntime
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.frontend.reference import ReferenceFrontEnd
from runtime.models.folder import Model, graph_name
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.simulate import PAPER_SNRS_DB


@lru_cache(maxsize=16)
def emulate(content: bytes) -> Callable[..., dict[str, Array]]:
    """The graph as a function of its inputs. Each FP16 node computes in FP32, and its result is then rounded.

    Left to itself ONNX Runtime would skip most of that rounding, and so hide an overflow.
    """
    model = onnx.shape_inference.infer_shapes(onnx.load_from_string(content))
    graph, nodes = model.graph, []
    half = {value.name for value in graph.value_info if value.type.tensor_type.elem_type == TensorProto.FLOAT16}
    for tensor in graph.initializer:
        if tensor.data_type == TensorProto.FLOAT16:
            tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(np.float32), tensor.name))
    for node in graph.node:
        nodes.append(node)
        if (name := node.output[0]) in half:
            node.output[0] = f"{name}.exact"
            if node.op_type == "Cast":
                node.attribute[0].i = TensorProto.FLOAT
            nodes.append(helper.make_node("Cast", [f"{name}.exact"], [f"{name}.half"], to=TensorProto.FLOAT16))
            nodes.append(helper.make_node("Cast", [f"{name}.half"], [name], to=TensorProto.FLOAT))
    model.graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, graph.initializer))
    onnxruntime = import_onnxruntime()
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level, options.intra_op_num_threads = (
        onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL,
        1,
    )
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    return lambda **inputs: dict(zip(names, session.run(names, inputs), strict=True))


class HalfPrecision:
    """A model's FP16 network behind the CPU front end, and its FP32 `backend` to compare with."""

    def __init__(self, model: Model) -> None:
        weights, conditioning = Weights(model), Conditioning.neutral(model)
        self.backend = CpuBackend(weights, conditioning, choose_kernels(), 1)
        self._front_end = (
            self.backend.native.evidence if self.backend.native else ReferenceFrontEnd(weights, conditioning)
        )
        self._network = emulate(model.read(graph_name("network", "fp16")))

    def __call__(self, frames: Array) -> dict[str, Array]:
        evidence = (self._front_end(frame[None]) for frame in frames)
        rows = [self._network(statistics=each.statistics, projections=each.projections) for each in evidence]
        return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def compare(model: Model, frames: int) -> tuple[Array, Array]:
    """At each SNR, FP16's RMSE over FP32's, and its BER less FP32's."""
    half, trials = HalfPrecision(model), []
    for index in trange(frames, unit="frame", disable=None):
        batch = at_every_snr(draw := draw_trial(0, index))
        outputs = half(batch), half.backend.run(batch)._asdict()
        trials.append([list(mistakes(draw, out["position"], out["bit_logits"] > 0).values()) for out in outputs])
    error, ber = np.array(trials).transpose(2, 1, 0, 3)
    rmse = np.sqrt(np.mean(error**2, axis=1))
    return rmse[0] / rmse[1], (ber[0] - ber[1]).mean(axis=0)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.half_precision", description=__doc__)
    parser.add_argument("--model", nargs="+", default=["paper", "edge"], help="default: paper edge")
    parser.add_argument("--frames", type=positive_int, default=200, help="at each SNR (default: 200)")
    options, rows = parser.parse_args(arguments), []
    for name in options.model:
        ratio, difference = compare(Model.open(name), options.frames)
        rows.append([name, "RMSE ratio", *(f"{x:.4f}" for x in ratio)])
        rows.append([name, "BER difference", *(f"{x:+.4f}" for x in difference)])
    print(table(f"Emulated FP16 against FP32, {options.frames} frames an SNR", ["Model", "", *PAPER_SNRS_DB], rows))


if __name__ == "__main__":
    run_command(main)
