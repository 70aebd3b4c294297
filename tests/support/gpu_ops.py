"""The ops, and the forms of them, that both classic TensorRT and ONNX Runtime's CUDA provider document for opset 17.

The sources are onnx-tensorrt's docs/operators.md, NvInfer.h and ONNX Runtime's kernels. `real_cuda_provider.py` asks
the provider itself.
"""

import onnx
from onnx import TensorProto, helper, numpy_helper

FLOATS, INDICES, TRUTHS = {TensorProto.FLOAT, TensorProto.FLOAT16}, {TensorProto.INT64}, {TensorProto.BOOL}
#: For each op, the types that its inputs may have.
TYPES = {
    op: types
    for ops, types in [
        ("Abs Add Div Max Min Mul Neg Pow Reciprocal Sign Sub Clip Floor Sqrt", FLOATS),
        ("Cos Erf Exp Log Sigmoid Sin Softmax Softplus Tanh", FLOATS),
        ("Conv Gemm LayerNormalization MatMul ArgMax ReduceMax ReduceMean ReduceMin", FLOATS),
        ("Concat Greater GreaterOrEqual Less LessOrEqual Transpose", FLOATS),
        ("Equal Gather GatherND Pad ReduceSum Slice Split TopK", FLOATS | INDICES),
        ("Cast Reshape Squeeze Unsqueeze", FLOATS | INDICES | TRUTHS),
        ("And Not Or", TRUTHS),
        ("Where", FLOATS | TRUTHS),
    ]
    for op in ops.split()
}
#: The ops whose inputs after the first (weights, axes, sizes or bounds) must be initializers.
FIXED = {"Clip", "Conv", "Pad", "ReduceSum", "Reshape", "Slice", "Split", "Squeeze", "TopK", "Unsqueeze"}
MOST_AXES, MOST_TOP = 8, 3840


def _faults(node, tensors, constants):
    attributes = {each.name: helper.get_attribute_value(each) for each in node.attribute}
    inputs = list(filter(None, node.input))
    if node.op_type not in TYPES:
        yield "is not on the list"
    elif not {tensors[name][0] for name in inputs} <= TYPES[node.op_type]:
        yield "has an input of another type"
    if node.op_type in FIXED and not constants.keys() >= set(inputs[1:]):
        yield "needs initializers"
    elif node.op_type == "TopK" and (not attributes.get("sorted", 1) or constants[inputs[1]].item() > MOST_TOP):
        yield "must be sorted, and short"
    if node.op_type == "GatherND" and attributes.get("batch_dims", 0) >= tensors[inputs[0]][1] - 1:
        yield "has too many batch axes"
    if attributes.get("select_last_index") or attributes.get("allowzero"):
        yield "has an attribute that TensorRT limits"
    if any(tensors[name][1] > MOST_AXES for name in inputs):
        yield "has too many axes"


def off_the_gpu(model):
    """In words, each node that a GPU might not run."""
    graph = onnx.shape_inference.infer_shapes(model, strict_mode=True).graph
    constants = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    tensors = {each.name: (each.data_type, len(each.dims)) for each in graph.initializer}
    for value in (*graph.input, *graph.value_info, *graph.output):
        tensors[value.name] = value.type.tensor_type.elem_type, len(value.type.tensor_type.shape.dim)
    return [f"{node.name} {fault}" for node in graph.node for fault in _faults(node, tensors, constants)]
