"""Read the nodes and constants of an ONNX file.

The file is a protocol buffer: a run of fields, each with a number, whose value is a whole number, a fixed number of
bytes, or a string of bytes that may be another such run. The numbers below are those of the standard's onnx.proto.
"""

import struct
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array

#: NumPy's type for each of ONNX's numbers for one.
DTYPES: dict[int, type] = {1: np.float32, 6: np.int32, 7: np.int64, 9: np.bool_, 10: np.float16, 11: np.float64}

# How a field's value is written.
_VARINT = 0
_LENGTH_THEN_BYTES = 2
_FOUR_BYTES = 5

_MODEL_GRAPH = 7

_GRAPH_NODE = 1
_GRAPH_INITIALIZER = 5
_GRAPH_OUTPUT = 12

_VALUE_NAME = 1

_NODE_INPUT = 1
_NODE_OUTPUT = 2
_NODE_OP = 4
_NODE_ATTRIBUTE = 5

_ATTRIBUTE_NAME = 1
_ATTRIBUTE_FLOAT = 2
_ATTRIBUTE_INT = 3
_ATTRIBUTE_STRING = 4
_ATTRIBUTE_INTS = 8

_TENSOR_SHAPE = 1
_TENSOR_TYPE = 2
_TENSOR_NAME = 8
_TENSOR_BYTES = 9


class Node(NamedTuple):
    op: str
    #: The names of the values that it reads and writes.
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, float | int | str | list[int]]


class Graph(NamedTuple):
    #: In an order in which they can be run.
    nodes: list[Node]
    constants: dict[str, Array]
    output_names: list[str]


def read_graph(content: bytes) -> Graph:
    """`content` must be a file that geoframe exported. The model folder's hashes see to that."""
    graph = _fields(_fields(content)[_MODEL_GRAPH][0])
    return Graph(
        nodes=[_node(each) for each in graph[_GRAPH_NODE]],
        constants=dict(_constant(each) for each in graph[_GRAPH_INITIALIZER]),
        output_names=[_fields(each)[_VALUE_NAME][0].decode() for each in graph[_GRAPH_OUTPUT]],
    )


def _node(message: bytes) -> Node:
    fields = _fields(message)
    return Node(
        op=fields[_NODE_OP][0].decode(),
        inputs=[name.decode() for name in fields[_NODE_INPUT]],
        outputs=[name.decode() for name in fields[_NODE_OUTPUT]],
        attributes=dict(_attribute(each) for each in fields[_NODE_ATTRIBUTE]),
    )


def _attribute(message: bytes) -> tuple[str, float | int | str | list[int]]:
    fields = _fields(message)
    name = fields[_ATTRIBUTE_NAME][0].decode()
    if fields[_ATTRIBUTE_FLOAT]:
        return name, fields[_ATTRIBUTE_FLOAT][0]
    if fields[_ATTRIBUTE_INT]:
        return name, fields[_ATTRIBUTE_INT][0]
    if fields[_ATTRIBUTE_STRING]:
        return name, fields[_ATTRIBUTE_STRING][0].decode()
    return name, fields[_ATTRIBUTE_INTS]


def _constant(message: bytes) -> tuple[str, Array]:
    fields = _fields(message)
    values: Array = np.frombuffer(fields[_TENSOR_BYTES][0], DTYPES[fields[_TENSOR_TYPE][0]])
    return fields[_TENSOR_NAME][0].decode(), values.reshape(fields[_TENSOR_SHAPE])


def _fields(message: bytes) -> dict[int, list[Any]]:
    """The values under each field number. A field may be absent, or may be repeated."""
    fields = defaultdict(list)
    at = 0
    while at < len(message):
        key, at = _varint(message, at)
        number, encoding = divmod(key, 8)
        value: int | float | bytes
        if encoding == _VARINT:
            value, at = _varint(message, at)
        elif encoding == _FOUR_BYTES:
            (value,) = struct.unpack_from("<f", message, at)
            at += 4
        else:
            assert encoding == _LENGTH_THEN_BYTES
            length, at = _varint(message, at)
            value = message[at : at + length]
            at += length
        fields[number].append(value)
    return fields


def _varint(message: bytes, at: int) -> tuple[int, int]:
    """A whole number, and where the next thing starts.

    It is written seven bits to a byte, lowest first, and a byte's top bit says that more follow. A negative number is
    in two's complement, with 64 bits.
    """
    value = 0
    shift = 0
    while True:
        byte = message[at]
        at += 1
        value |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            return (value - 2**64 if value >= 2**63 else value), at
