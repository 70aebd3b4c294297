"""The NumPy reference for engines, against ONNX Runtime."""

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from runtime import BackendError
from runtime.backends.numpy_graph import NumpyGraph
from runtime.backends.numpy_graph.ops import OPS
from runtime.backends.onnx_session import open_session, outputs_of
from runtime.backends.self_test import differences
from runtime.frontend.reference import frame_level
from runtime.models.folder import Model
from runtime.polish.gpu.trial_frames import ONE_PATH, trial_frames
from tests.support.common import DATA, HALL
from tests.support.gpu_ops import TYPES

RNG = np.random.default_rng(0)


def on_onnx_runtime(content, inputs):
    return outputs_of(open_session(content, 1), inputs)


@pytest.mark.parametrize(
    ("model", "graph"),
    [
        *((model, graph) for model in ("paper", "edge") for graph in ("network", "fusion")),
        (HALL, "network"),
        (HALL, "confidence"),
        (DATA / "release/model", "network"),
    ],
)
def test_a_models_graph_gives_what_onnx_runtime_gives(model, graph):
    content, inputs = Model.open(model).read(f"{graph}.fp32.onnx"), {}
    for value in onnx.load_from_string(content).graph.input:
        shape = [axis.dim_value or 2 for axis in value.type.tensor_type.shape.dim]
        inputs[value.name] = np.random.default_rng(1).random(shape, np.float32)
    ours, theirs = NumpyGraph(content)(inputs), on_onnx_runtime(content, inputs)
    assert {name: (each.shape, each.dtype) for name, each in ours.items()} == {
        name: (each.shape, each.dtype) for name, each in theirs.items()
    }
    assert differences(ours, theirs, 1e-4) == []


@pytest.mark.parametrize("name", ["edge", HALL])
def test_separation_gives_what_onnx_runtime_gives(name):
    model = Model.open(name)
    trials, content = trial_frames(model.scene, np.ones((32, 16)), None), model.read("separation.fp32.onnx")
    frame = (trials.frames[[ONE_PATH]] / frame_level(trials.frames[ONE_PATH])).astype(np.complex64)
    inputs = {"frames": frame[..., None].view(np.float32), "static": np.zeros((1, 32, 16, 2), np.float32)}
    parts = trials.parts[ONE_PATH]
    assert differences(parts(NumpyGraph(content)(inputs)), parts(on_onnx_runtime(content, inputs)), 2e-3) == []


def real(*shape):
    return RNG.normal(size=shape).astype(np.float32)


def one_node(op, inputs, outputs=1, **attributes):
    constants = [
        numpy_helper.from_array(np.asarray(each), f"x{n}") for n, each in enumerate(inputs) if each is not None
    ]
    names = ["" if each is None else f"x{n}" for n, each in enumerate(inputs)]
    results = [f"y{n}" for n in range(outputs)]
    graph = helper.make_graph([helper.make_node(op, names, results, **attributes)], op, [], [], constants)
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in results)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8).SerializeToString()


UNARY = ["Abs", "Atan", "Cos", "Erf", "Exp", "Floor", "Identity", "Log", "Neg", "Reciprocal", "Relu", "Shape"]
UNARY += ["Sigmoid", "Sign", "Sin", "Softmax", "Softplus", "Sqrt", "Tanh", "Transpose"]
BINARY = ["Add", "Div", "Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "MatMul", "Mul", "Pow", "Sub"]
NODES = [
    *((op, [3 * real(3, 4, 5)], {}) for op in UNARY),
    *((op, [real(2, 4, 4).round(), real(4, 4).round()], {}) for op in BINARY),
    *((op, [real(3, 4), real(4), real(3, 1)], {}) for op in ("Max", "Min")),
    *((op, [real(8) > 0, real(8) > 0], {}) for op in ("And", "Or")),
    *((op, [real(3, 4, 5)], {"axes": [0, -1], "keepdims": 0}) for op in ("ReduceMax", "ReduceMean", "ReduceMin")),
    ("Not", [real(8) > 0], {}),
    ("Div", [[7, -7], [2, 2]], {}),
    ("ArgMax", [real(3, 4)], {"axis": -1}),
    ("Cast", [3 * real(5)], {"to": 7}),
    ("Clip", [real(9), None, np.float32(0.2)], {}),
    ("Concat", [real(2, 3), real(2, 1)], {"axis": -1}),
    ("Conv", [real(2, 4, 9, 7), real(6, 2, 3, 2), real(6)], {"group": 2, "pads": [1, 0, 2, 1], "strides": [2, 1]}),
    ("Conv", [real(2, 3, 11), real(6, 1, 3)], {"group": 3, "dilations": [2]}),
    ("Gather", [real(3, 4), [[-1, 0]]], {"axis": 1}),
    ("GatherND", [real(2, 4, 3), [[[3], [0]], [[1], [1]]]], {"batch_dims": 1}),
    ("Gemm", [real(3, 2), real(4, 3), real(4)], {"alpha": 0.5, "beta": 2.0, "transA": 1, "transB": 1}),
    ("LayerNormalization", [real(2, 3, 4), real(3, 4), real(3, 4)], {"axis": 1, "epsilon": 0.5}),
    ("Pad", [real(2, 3), [0, 1, 2, 3], np.float32(5)], {"mode": "constant"}),
    ("ReduceSum", [real(3, 4), [1]], {}),
    ("Reshape", [real(2, 6), [0, -1, 2]], {}),
    ("Slice", [real(4, 9), [-1, 1], [-(2**63), 2**63 - 1], [1, 0], [-2, 1]], {}),
    ("Split", [real(2, 5), [2, 3]], {"axis": 1, "outputs": 2}),
    ("Squeeze", [real(1, 3, 1), [2]], {}),
    ("TopK", [real(2, 9).round(), [4]], {"outputs": 2}),
    ("Unsqueeze", [real(3), [0, -1]], {}),
    ("Where", [real(3, 1) > 0, real(3, 4), real(4)], {}),
]


@pytest.mark.parametrize(("op", "inputs", "attributes"), NODES, ids=[each[0] for each in NODES])
def test_an_op_gives_what_onnx_runtime_gives(op, inputs, attributes):
    content = one_node(op, inputs, **attributes)
    ours = NumpyGraph(content)({})
    for name, expected in on_onnx_runtime(content, {}).items():
        np.testing.assert_allclose(ours[name], expected, rtol=1e-5, atol=2e-6, strict=True)


def test_every_op_that_an_export_may_use_is_known_and_tested():
    assert TYPES.keys() <= OPS.keys() == {each[0] for each in NODES}


def test_an_unknown_op_is_named():
    with pytest.raises(BackendError, match="has Elu"):
        NumpyGraph(one_node("Elu", [real(2)]))({})
