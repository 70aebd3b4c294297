"""Run one of a model's FP32 ONNX graphs with NumPy alone. It is plain and slow, and is the reference for an engine.

ONNX Runtime could do this, but the `tensorrt` backend must not load it. It is reported to abort the process on a Jetson
Orin whose power mode has taken cores offline (microsoft/onnxruntime#24092, #25103), and Python cannot catch an abort.
The `onnx` package would do too, but it is large, and a deployed receiver does not have it.
"""

import numpy as np

from runtime.backends.numpy_graph.ops import OPS
from runtime.backends.numpy_graph.reader import read_graph
from runtime.common.arrays import Array
from runtime.errors import BackendError


class NumpyGraph:
    """A function from a graph's inputs to its outputs, both by name. `content` is the ONNX file."""

    def __init__(self, content: bytes) -> None:
        self._graph = read_graph(content)
        self.output_names = self._graph.output_names
        #: The ops that are not in `OPS`. A graph that has any cannot be run. None that geoframe exports has any.
        self.unknown_ops = sorted({node.op for node in self._graph.nodes} - OPS.keys())
        #: For each value, the number of the last node that reads it.
        self._last_use = {name: number for number, node in enumerate(self._graph.nodes) for name in node.inputs}

    def __call__(self, inputs: dict[str, Array]) -> dict[str, Array]:
        if self.unknown_ops:
            raise BackendError(f'this graph has {", ".join(self.unknown_ops)}, so on the CPU it needs backend="cpu"')
        values = self._graph.constants | inputs
        for number, node in enumerate(self._graph.nodes):
            arguments = [values[name] if name else None for name in node.inputs]  # an empty name is an unused option
            with np.errstate(all="ignore"):  # a graph may compute NaN in a branch that it then does not choose
                results = OPS[node.op](*arguments, **node.attributes)
            if len(node.outputs) == 1:
                results = [results]
            values.update(zip(node.outputs, results, strict=True))
            for name in node.inputs:
                if self._last_use[name] == number and name not in self.output_names:
                    values.pop(name, None)
        return {name: values[name] for name in self.output_names}
