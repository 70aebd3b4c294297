"""Tidy a graph as PyTorch's tracer leaves it. What it computes stays the same."""

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

#: A constant may be folded into a larger one, up to this many values. Beyond that the runtime does it, as it loads.
_SMALL = 64


def _replace(graph: onnx.GraphProto, nodes: list[onnx.NodeProto], constants: list[onnx.TensorProto]) -> None:
    graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, constants))


def _rename(graph: onnx.GraphProto, names: dict[str, str]) -> None:
    for node in graph.node:
        for side in (node.input, node.output):
            side[:] = [names.get(name, name) for name in side]


def _fold_constants(graph: onnx.GraphProto) -> None:
    """What no input changes becomes an initializer, as TensorRT needs a reduction's axes to be."""
    known, nodes = {each.name: numpy_helper.to_array(each) for each in graph.initializer}, []
    for node in graph.node:
        if all(name in known for name in filter(None, node.input)):
            inputs = {name: known[name] for name in filter(None, node.input)}
            outputs = [np.asarray(each) for each in ReferenceEvaluator(node).run(None, inputs)]
            if not inputs or outputs[0].size <= _SMALL + sum(each.size for each in inputs.values()):
                known.update(zip(node.output, outputs, strict=True))
                continue
        nodes.append(node)
    used = dict.fromkeys(name for node in nodes for name in node.input if name in known)
    _replace(graph, nodes, [numpy_helper.from_array(known[name], name) for name in used])


def _merge_constants(graph: onnx.GraphProto) -> None:
    first: dict[tuple[object, ...], onnx.TensorProto] = {}
    names = {
        each.name: first.setdefault((each.data_type, *each.dims, each.raw_data), each).name
        for each in graph.initializer
    }
    _rename(graph, names)
    _replace(graph, list(graph.node), list(first.values()))


def _merge_nodes(graph: onnx.GraphProto) -> None:
    """Nodes that do the same to the same inputs become one."""
    first: dict[tuple[object, ...], onnx.NodeProto] = {}
    names: dict[str, str] = {}
    outputs, nodes = {value.name for value in graph.output}, []
    for node in graph.node:
        inputs = [names.get(name, name) for name in node.input]
        attributes = (each.SerializeToString() for each in node.attribute)
        key = node.op_type, *(sorted(inputs) if node.op_type in ("Add", "Mul") else inputs), *attributes
        if first.setdefault(key, node) is node or outputs & set(node.output):
            nodes.append(node)
        else:
            names.update(zip(node.output, first[key].output, strict=True))
    _replace(graph, nodes, list(graph.initializer))
    _rename(graph, names)


def _drop_idle_casts(model: onnx.ModelProto) -> None:
    graph, typed = model.graph, onnx.shape_inference.infer_shapes(model).graph
    types = {value.name: value.type.tensor_type.elem_type for value in (*typed.input, *typed.value_info)}
    outputs, nodes = {value.name for value in graph.output}, []
    names: dict[str, str] = {}
    for node in graph.node:
        if node.op_type == "Cast" and types.get(node.input[0]) == node.attribute[0].i and node.output[0] not in outputs:
            names[node.output[0]] = names.get(node.input[0], node.input[0])
        else:
            nodes.append(node)
    _replace(graph, nodes, list(graph.initializer))
    _rename(graph, names)


def _shorten_names(graph: onnx.GraphProto) -> None:
    """PyTorch names each value by its module's whole path, which would be much of a small graph's file."""
    values = [each.name for each in graph.initializer] + [name for node in graph.node for name in node.output]
    names = {name: f"v{number}" for number, name in enumerate(values)} | {each.name: each.name for each in graph.output}
    _rename(graph, names)
    for tensor in graph.initializer:
        tensor.name = names[tensor.name]
    for number, node in enumerate(graph.node):
        node.name = f"{node.op_type}{number}"
        node.ClearField("doc_string")  # it holds the paths of the source files


def tidy(model: onnx.ModelProto) -> None:
    _fold_constants(model.graph)
    _merge_constants(model.graph)
    _drop_idle_casts(model)
    _merge_nodes(model.graph)
    _shorten_names(model.graph)
