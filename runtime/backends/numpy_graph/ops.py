"""The ONNX ops that geoframe's graphs use, in NumPy, as opset 17 defines them.

Each function takes a node's inputs in order, and its attributes by their ONNX names.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from runtime.backends.numpy_graph.reader import DTYPES
from runtime.common.arrays import Array

# Formula 7.1.26 of Abramowitz and Stegun, which gives erf to within 1.5e-7.
_ERF_P = 0.3275911
_ERF_POLYNOMIAL = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)


def _erf(x: Array) -> Array:
    t = 1 / (1 + _ERF_P * np.abs(x))
    polynomial = np.zeros_like(t)
    for coefficient in _ERF_POLYNOMIAL:  # Horner's rule
        polynomial += coefficient
        polynomial *= t
    return np.copysign(1 - polynomial * np.exp(-x * x), x)


def _clip(x: Array, low: Array | None = None, high: Array | None = None) -> Array:
    return np.clip(x, low, high)


def _softmax(x: Array, axis: int = -1) -> Array:
    odds = np.exp(x - x.max(axis, keepdims=True))
    return odds / odds.sum(axis, keepdims=True)


def _layer_norm(x: Array, scale: Array, shift: Array, axis: int = -1, epsilon: float = 1e-5) -> Array:
    axes = tuple(range(axis % x.ndim, x.ndim))
    centred = x - x.mean(axes, keepdims=True)
    variance = np.mean(centred * centred, axes, keepdims=True)
    return centred / np.sqrt(variance + epsilon) * scale + shift


def _reduce(how: Callable[..., Array], x: Array, axes: Sequence[int] | None = None, keepdims: int = 1) -> Array:
    return how(x, axis=None if axes is None else tuple(axes), keepdims=bool(keepdims))


def _argmax(x: Array, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Array:
    assert not select_last_index
    return np.argmax(x, axis, keepdims=True) if keepdims else np.argmax(x, axis)


def _top_k(x: Array, count: Array, axis: int = -1, largest: int = 1, sorted: int = 1) -> tuple[Array, Array]:
    order = np.argsort(-x if largest else x, axis, kind="stable")  # of equal values, the lower index comes first
    best = order.take(np.arange(count.item()), axis)
    return np.take_along_axis(x, best, axis), best


def _gemm(
    a: Array, b: Array, c: Array | float = 0, alpha: float = 1, beta: float = 1, transA: int = 0, transB: int = 0
) -> Array:
    left = a.T if transA else a
    right = b.T if transB else b
    return alpha * (left @ right) + beta * c


def _conv(x: Array, weight: Array, bias: Array | None = None, group: int = 1, **layout: list[int]) -> Array:
    """x is (batch, channels, ...), and weight (outputs, channels of a group, ...). It adds up one product a tap."""
    taps = weight.shape[2:]
    pads = layout.get("pads", [0] * (2 * len(taps)))
    strides = layout.get("strides", [1] * len(taps))
    dilations = layout.get("dilations", [1] * len(taps))
    x = np.pad(x, [(0, 0), (0, 0), *zip(pads[: len(taps)], pads[len(taps) :], strict=True)])
    # Along each axis, how many places the kernel fits in.
    places = np.subtract(x.shape[2:], np.multiply(dilations, np.subtract(taps, 1)))

    by_tap = np.moveaxis(weight, (0, 1), (-2, -1))
    total: Any = 0
    for tap in itertools.product(*map(range, taps)):
        starts = np.multiply(tap, dilations)
        window = x[(slice(None), slice(None), *map(slice, starts, starts + places, strides))]
        by_group = window.reshape(len(x), group, weight.shape[1], -1)
        matrices = by_tap[tap].reshape(group, -1, weight.shape[1])
        is_depthwise = weight.shape[1] == 1  # NumPy multiplies far faster than it takes products of 1 x 1 matrices
        total = total + (matrices * by_group if is_depthwise else matrices @ by_group)
    if bias is not None:
        total = total + bias.reshape(group, -1, 1)
    return total.reshape(len(x), len(weight), *window.shape[2:])


def _gather_nd(x: Array, index: Array, batch_dims: int = 0) -> Array:
    """The last axis of `index` points into the axes of x that follow its `batch_dims` leading ones."""
    rows = np.indices(index.shape[:-1], sparse=True)[:batch_dims]
    return x[(*rows, *np.moveaxis(index, -1, 0))]


def _reshape(x: Array, shape: Array, allowzero: int = 0) -> Array:
    """A length of 0 means that the axis keeps the length that it has."""
    return x.reshape([x.shape[axis] if length == 0 and not allowzero else length for axis, length in enumerate(shape)])


def _slice(x: Array, starts: Array, ends: Array, axes: Array | None = None, steps: Array | None = None) -> Array:
    window = [slice(None)] * x.ndim
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        axis = index if axes is None else axes[index]
        window[axis] = slice(start, end, 1 if steps is None else steps[index])
    return x[tuple(window)]


def _split(x: Array, lengths: Array, axis: int = 0) -> list[Array] | Array:
    parts = np.split(x, np.cumsum(lengths)[:-1], axis)
    return parts if len(parts) > 1 else parts[0]


def _pad(x: Array, pads: Array, value: Array | None = None, mode: str = "constant") -> Array:
    """`pads` is the count before each axis, followed by the count after each."""
    assert mode == "constant"
    return np.pad(x, pads.reshape(2, -1).T, constant_values=0 if value is None else value)


OPS: dict[str, Callable[..., Any]] = {
    # Value by value.
    "Abs": np.abs,
    "Add": np.add,
    "And": np.logical_and,
    "Atan": np.arctan,
    "Cast": lambda x, to: x.astype(DTYPES[to]),
    "Clip": _clip,
    "Cos": np.cos,
    "Div": lambda a, b: (a / b).astype(a.dtype, copy=False),  # whole numbers stay whole
    "Equal": np.equal,
    "Erf": _erf,
    "Exp": np.exp,
    "Floor": np.floor,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Identity": lambda x: x,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Log": np.log,
    "Max": lambda *each: reduce(np.maximum, each),
    "Min": lambda *each: reduce(np.minimum, each),
    "Mul": np.multiply,
    "Neg": np.negative,
    "Not": np.logical_not,
    "Or": np.logical_or,
    "Pow": lambda base, exponent: np.power(base, exponent).astype(base.dtype, copy=False),
    "Reciprocal": np.reciprocal,
    "Relu": lambda x: np.maximum(x, 0),
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Sign": np.sign,
    "Sin": np.sin,
    "Softplus": lambda x: np.logaddexp(x, np.zeros_like(x)),
    "Sqrt": np.sqrt,
    "Sub": np.subtract,
    "Tanh": np.tanh,
    "Where": np.where,
    # Along axes.
    "ArgMax": _argmax,
    "Conv": _conv,
    "Gemm": _gemm,
    "LayerNormalization": _layer_norm,
    "MatMul": np.matmul,
    "ReduceMax": partial(_reduce, np.max),
    "ReduceMean": partial(_reduce, np.mean),
    "ReduceMin": partial(_reduce, np.min),
    "ReduceSum": partial(_reduce, np.sum),
    "Softmax": _softmax,
    "TopK": _top_k,
    # Moving values about.
    "Concat": lambda *parts, axis: np.concatenate(parts, axis),
    "Gather": lambda x, index, axis=0: np.take(x, index, axis),
    "GatherND": _gather_nd,
    "Pad": _pad,
    "Reshape": _reshape,
    "Shape": lambda x: np.array(x.shape),
    "Slice": _slice,
    "Split": _split,
    "Squeeze": lambda x, axes=None: np.squeeze(x, None if axes is None else tuple(axes)),
    "Transpose": lambda x, perm=None: np.transpose(x, perm),
    "Unsqueeze": lambda x, axes: np.expand_dims(x, tuple(axes)),
}
