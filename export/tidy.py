"""Simplify an ONNX graph as PyTorch's tracer leaves it, in place. What it computes stays the same."""

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

#: A node is folded only if its result has at most this many more values than its inputs. That keeps the file small, and
#: leaves larger expansions to the runtime, which does them as it loads the graph.
_MOST_GROWTH = 64
#: Operators whose inputs may be in either order.
_COMMUTATIVE = ("Add", "Mul")


def _replace(graph: onnx.GraphProto, nodes: list[onnx.NodeProto], constants: list[onnx.TensorProto]) -> None:
    """Give the graph these nodes and initializers. It keeps its name, inputs and outputs."""
    graph.CopyFrom(helper.make_graph(nodes, graph.name, graph.input, graph.output, constants))


def _rename(graph: onnx.GraphProto, new_names: dict[str, str]) -> None:
    """Rename values, from each key to its new name, wherever a node reads or writes them."""
    for node in graph.node:
        node.input[:] = [new_names.get(name, name) for name in node.input]
        node.output[:] = [new_names.get(name, name) for name in node.output]


def _folded_outputs(node: onnx.NodeProto, constants: dict[str, np.ndarray]) -> list[np.ndarray] | None:
    """Evaluate a node that reads only `constants`. Returns None if it reads more, or if its result is too large."""
    input_names = [name for name in node.input if name]  # an optional input that is left out has an empty name
    if not all(name in constants for name in input_names):
        return None
    inputs = {name: constants[name] for name in input_names}
    outputs = [np.asarray(output) for output in ReferenceEvaluator(node).run(None, inputs)]
    input_size = sum(value.size for value in inputs.values())
    # A node with no inputs is a Constant. Its values are in the file already, so it is folded whatever its size.
    if inputs and outputs[0].size > input_size + _MOST_GROWTH:
        return None
    return outputs


def _fold_constants(graph: onnx.GraphProto) -> None:
    """Constant folding: turn values that no input changes into initializers, as TensorRT needs a reduction's axes."""
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    kept_nodes = []
    for node in graph.node:
        outputs = _folded_outputs(node, constants)
        if outputs is None:
            kept_nodes.append(node)
        else:
            constants.update(zip(node.output, outputs, strict=True))

    # Only the constants that a remaining node reads are stored, in the order of their first use.
    initializers: dict[str, onnx.TensorProto] = {}
    for node in kept_nodes:
        for name in node.input:
            if name in constants and name not in initializers:
                initializers[name] = numpy_helper.from_array(constants[name], name)
    _replace(graph, kept_nodes, list(initializers.values()))


def _merge_constants(graph: onnx.GraphProto) -> None:
    """Keep only the first of any initializers that have the same type, shape and values."""
    first_with: dict[tuple[object, ...], onnx.TensorProto] = {}
    new_names = {}
    for tensor in graph.initializer:
        content = (tensor.data_type, *tensor.dims, tensor.raw_data)
        if content not in first_with:
            first_with[content] = tensor
        new_names[tensor.name] = first_with[content].name
    _rename(graph, new_names)
    _replace(graph, list(graph.node), list(first_with.values()))


def _merge_nodes(graph: onnx.GraphProto) -> None:
    """Common subexpression elimination: keep only the first of any nodes that do the same to the same inputs.

    A node that writes one of the graph's outputs is always kept.
    """
    graph_outputs = {value.name for value in graph.output}
    first_with: dict[tuple[object, ...], onnx.NodeProto] = {}
    new_names: dict[str, str] = {}
    kept_nodes = []
    for node in graph.node:
        inputs = [new_names.get(name, name) for name in node.input]
        if node.op_type in _COMMUTATIVE:
            inputs.sort()
        attributes = [attribute.SerializeToString() for attribute in node.attribute]
        operation = (node.op_type, *inputs, *attributes)
        if operation not in first_with:
            first_with[operation] = node
            kept_nodes.append(node)
        elif graph_outputs.intersection(node.output):
            kept_nodes.append(node)
        else:
            new_names.update(zip(node.output, first_with[operation].output, strict=True))
    _replace(graph, kept_nodes, list(graph.initializer))
    _rename(graph, new_names)


def _is_idle_cast(node: onnx.NodeProto, types: dict[str, int]) -> bool:
    """Whether a node casts a value to the element type that it has already, which `types` gives by name."""
    if node.op_type != "Cast":
        return False
    target_type = node.attribute[0].i
    return types.get(node.input[0]) == target_type


def _drop_idle_casts(model: onnx.ModelProto) -> None:
    """Remove each cast that changes nothing, unless it writes one of the graph's outputs."""
    graph = model.graph
    inferred = onnx.shape_inference.infer_shapes(model).graph
    types = {value.name: value.type.tensor_type.elem_type for value in (*inferred.input, *inferred.value_info)}
    graph_outputs = {value.name for value in graph.output}
    new_names: dict[str, str] = {}
    kept_nodes = []
    for node in graph.node:
        if _is_idle_cast(node, types) and node.output[0] not in graph_outputs:
            source = node.input[0]
            new_names[node.output[0]] = new_names.get(source, source)  # the source may be a dropped cast's output too
        else:
            kept_nodes.append(node)
    _replace(graph, kept_nodes, list(graph.initializer))
    _rename(graph, new_names)


def _shorten_names(graph: onnx.GraphProto) -> None:
    """Number the nodes and the inner values. The graph's inputs and outputs keep their names.

    PyTorch names each by its module's whole path, and those names would be much of a small graph's file.
    """
    old_names = [tensor.name for tensor in graph.initializer]
    for node in graph.node:
        old_names.extend(node.output)
    new_names = {name: f"v{number}" for number, name in enumerate(old_names)}
    for output in graph.output:
        new_names[output.name] = output.name

    _rename(graph, new_names)
    for tensor in graph.initializer:
        tensor.name = new_names[tensor.name]
    for number, node in enumerate(graph.node):
        node.name = f"{node.op_type}{number}"
        node.ClearField("doc_string")  # it holds the paths of the source files


def tidy(model: onnx.ModelProto) -> None:
    """Run every pass on the model's graph, in place."""
    _fold_constants(model.graph)
    _merge_constants(model.graph)
    _drop_idle_casts(model)
    _merge_nodes(model.graph)
    _shorten_names(model.graph)
