"""Every output of a graph on the GPU, against the model's stored FP32 graph on the CPU, for the same inputs."""

from collections.abc import Callable

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.onnx_session import open_session
from runtime.backends.self_test import SelfTestError
from runtime.common.arrays import Array
from runtime.models.folder import Model, graph_name

#: The RMS error that an output may have, as a share of its own RMS; and what counts as none.
_SHARES, _NEGLIGIBLE = {"fp32": 0.03, "fp16": 0.15}, 1e-4
#: From a graph's outputs, the parts that are compared: those that no near tie can change.
Parts = Callable[[dict[str, Array]], dict[str, Array]]


class GraphCheck:
    def __init__(self, device: Device, model: Model, graph: str, precision: str) -> None:
        self._device, self._graph, self._share = device, graph, _SHARES[precision]
        self._reference = open_session(model.read(graph_name(graph, "fp32")), threads=1)

    def __call__(self, rows: int, parts: Parts = dict) -> None:
        """The first rows of what the graph has last run on."""
        with self._device.working():
            inputs, got = (
                {name: buffer[:rows].get() for name, buffer in side.items()} for side in self._device.bound[self._graph]
            )
        for each in self._reference.get_inputs():  # a complex buffer is a graph's pairs of floats
            inputs[each.name] = inputs[each.name].view(np.float32).reshape(rows, *each.shape[1:])
        wanted = parts(dict(zip(got, self._reference.run(list(got), inputs), strict=True)))
        faults = [f"{name} is not finite" for name, values in got.items() if not np.isfinite(values).all()]
        for name, values in {} if faults else parts(got).items():
            error, size = (
                np.sqrt(np.mean(np.square(each, dtype=float))) for each in (values - wanted[name], wanted[name])
            )
            if not error <= self._share * size + _NEGLIGIBLE:
                faults.append(f"{name} is off by {error:.3g} in {size:.3g}")
        if faults:
            raise SelfTestError(f"failed its self-test of the graph {self._graph}: {', '.join(faults)}")
