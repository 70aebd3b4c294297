"""A small writer of ONNX graphs that keeps track of each value's precision."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from runtime.common.arrays import Array
from runtime.models.architecture import NORM_EPSILON, NORM_GROUPS
from runtime.models.weights import Dense, Norm

#: TensorRT 10.3 reads opsets 9 to 20. This is the first with LayerNormalization.
OPSET = 17
_IR_VERSION = 8


@dataclass(frozen=True)
class Value:
    name: str
    dtype: type


class Graph:
    """In an "fp16" graph `heavy` casts to half precision. `exact` casts back, and norms always do."""

    def __init__(self, name: str, precision: str) -> None:
        self._graph = helper.make_graph([], name, [], [])
        self._heavy = {"fp32": np.float32, "fp16": np.float16}[precision]

    def input(self, name: str, *shape: int) -> Value:
        self._graph.input.append(helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape]))
        return Value(name, np.float32)

    def output(self, name: str, value: Value, *shape: int) -> None:
        source = self.exact(value).name
        self._graph.node.append(helper.make_node("Identity", [source], [name], name))
        self._graph.output.append(helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", *shape]))

    def model(self) -> onnx.ModelProto:
        opsets = [helper.make_opsetid("", OPSET)]
        model = helper.make_model(self._graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="geoframe")
        onnx.checker.check_model(model, full_check=True)
        return model

    def constant(self, content: Any, dtype: type = np.float32) -> Value:
        """Floats take `dtype`; integers are indices."""
        array = np.asarray(content)
        dtype = np.int64 if array.dtype.kind == "i" else dtype
        name = f"constant{len(self._graph.initializer)}"
        self._graph.initializer.append(numpy_helper.from_array(array.astype(dtype), name))
        return Value(name, dtype)

    def op(self, kind: str, *inputs: Any, **attributes: Any) -> Value:
        """Add a node. Inputs that are not values become constants of the first value's precision."""
        dtype = next(item.dtype for item in inputs if isinstance(item, Value))
        names = [(item if isinstance(item, Value) else self.constant(item, dtype)).name for item in inputs]
        name = f"{kind}{len(self._graph.node)}"
        self._graph.node.append(helper.make_node(kind, names, [name], name, **attributes))
        return Value(name, dtype)

    def cast(self, x: Value, dtype: type) -> Value:
        if x.dtype is dtype:
            return x
        return Value(self.op("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype))).name, dtype)

    def heavy(self, x: Value) -> Value:
        return self.cast(x, self._heavy)

    def exact(self, x: Value) -> Value:
        return self.cast(x, np.float32)

    def part(self, x: Value, axis: int, start: int, end: int | None) -> Value:
        return self.op("Slice", x, [start], [np.iinfo(np.int32).max if end is None else end], [axis])

    def gelu(self, x: Value) -> Value:
        """In the form that ONNX Runtime and TensorRT both fuse into one kernel."""
        gate = self.op("Add", self.op("Erf", self.op("Div", x, math.sqrt(2))), 1.0)
        return self.op("Mul", self.op("Mul", x, gate), 0.5)

    def dense(self, x: Value, layer: Dense) -> Value:
        return self.op("Add", self.op("MatMul", x, layer.weight), layer.bias)

    def mlp(self, x: Value, layers: list[Dense]) -> Value:
        for layer in layers[:-1]:
            x = self.gelu(self.dense(x, layer))
        return self.dense(x, layers[-1])

    def pointwise(self, x: Value, layer: Dense) -> Value:
        """A dense layer on channels-first data."""
        return self.op("Conv", x, layer.weight.T[:, :, None, None], layer.bias)

    def layer_norm(self, x: Value, norm: Norm) -> Value:
        return self.op("LayerNormalization", self.exact(x), *norm, axis=-1, epsilon=NORM_EPSILON)

    def group_affine(self, x: Value, norm: Norm) -> tuple[Value, Value]:
        """GroupNorm of FP32 channels-first data, as a multiplier and an addend (batch, groups, channels a group).

        Spelled out, since TensorRT has mishandled the GroupNormalization op.
        """
        grouped = self.op("Reshape", x, [0, NORM_GROUPS, -1])
        mean = self.op("ReduceMean", grouped, axes=[2])
        centred = self.op("Sub", grouped, mean)
        variance = self.op("ReduceMean", self.op("Mul", centred, centred), axes=[2])
        scale, shift = (values.reshape(NORM_GROUPS, -1) for values in norm)
        multiplier = self.op("Div", scale, self.op("Sqrt", self.op("Add", variance, NORM_EPSILON)))
        return multiplier, self.op("Sub", shift, self.op("Mul", mean, multiplier))

    def _top_k(self, x: Value, count: int) -> tuple[Value, Value]:
        values = self.op("TopK", x, [count], axis=-1, largest=1, sorted=1)
        self._graph.node[-1].output.append(f"{values.name}_indices")
        return values, Value(f"{values.name}_indices", np.int64)

    def top_indices(self, scores: Value, size: int, count: int) -> Value:
        """The `count` best of (batch, size), as (batch, count, 1).

        Runtimes break ties differently from one batch size to another. So the first TopK only finds the
        threshold, and the second chooses among keys that cannot tie, which favour the lower index.
        """
        threshold = self.part(self._top_k(scores, count)[0], 1, count - 1, count)
        side = self.op("Sign", self.op("Sub", scores, threshold))
        keys = self.op("Sub", self.op("Mul", side, float(size)), np.arange(size, dtype=float))
        return self.op("Unsqueeze", self._top_k(keys, count)[1], [2])

    def pick(self, values: Value | Array, indices: Value) -> Value:
        """Rows of (batch, sites, ...) or of a constant (sites, ...), by the indices of `top_indices`."""
        if isinstance(values, Value):
            return self.op("GatherND", values, indices, batch_dims=1)
        return self.op("Gather", self.constant(values), self.op("Squeeze", indices, [2]), axis=0)
