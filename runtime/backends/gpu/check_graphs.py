"""Every output of a graph on the GPU, against the model's stored FP32 graph on the CPU.

The export held that graph to PyTorch. Running it here, and not storing its outputs, lets the test use the receiver's
own calibration, and any model folder of an earlier release.
"""

from collections.abc import Callable, Sequence

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.onnx_session import open_session, outputs_of
from runtime.backends.self_test import SelfTestError, differences
from runtime.common.arrays import Array
from runtime.models.folder import Model, graph_name

#: The RMS error that an output may have, as a share of its own RMS.
_SHARES = {"fp32": 0.03, "fp16": 0.15}
#: From one row of a graph's outputs, the parts that are compared: those that no near tie can change.
Parts = Callable[[dict[str, Array]], dict[str, Array]]


class GraphCheck:
    def __init__(self, device: Device, model: Model, graph: str, precision: str) -> None:
        self._device, self._graph, self._share = device, graph, _SHARES[precision]
        self._reference = open_session(model.read(graph_name(graph, "fp32")), threads=1)
        self.outputs = [each.name for each in self._reference.get_outputs()]
        self._wanted: dict[int, dict[str, Array]] = {}

    def _on_cpu(self, row: int) -> dict[str, Array]:
        with self._device.working():
            inputs = {name: buffer[row : row + 1].get() for name, buffer in self._device.bound[self._graph][0].items()}
        return outputs_of(self._reference, inputs)

    def __call__(self, cases: Sequence[int], parts: Sequence[Parts] = ()) -> None:
        """Of the batch that the graph has just run. `cases` numbers each row's input, and `parts` is for each case."""
        with self._device.working():
            got = {name: buffer[: len(cases)].get() for name, buffer in self._device.bound[self._graph][1].items()}
        faults = [f"{name} is not finite" for name, values in got.items() if not np.isfinite(values).all()]
        for row, case in enumerate(cases):
            if case not in self._wanted:
                self._wanted[case] = self._on_cpu(row)
            its_parts = parts[case] if parts else dict
            ours = {name: values[row : row + 1] for name, values in got.items()}
            faults = faults or differences(its_parts(ours), its_parts(self._wanted[case]), self._share)
        if faults:
            raise SelfTestError(
                f"failed its self-test of the graph {self._graph} at batch {len(cases)}: {', '.join(faults)}"
            )
