"""The self-test of one graph on a GPU, and what becomes of a graph that fails it.

Every output of an engine is compared with that of the model's stored FP32 graph, run on the CPU from the same inputs.
The export held that graph to PyTorch. Running it here, and not storing its outputs, lets the test use the receiver's
own calibration, and any model folder of an earlier release.

Only the network must pass. The CPU does the work of any other graph that fails.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.gpu.plan import GraphError, PlanError
from runtime.backends.gpu.runner import Buffers
from runtime.backends.numpy_graph import NumpyGraph
from runtime.backends.self_test import SelfTestError, differences
from runtime.common.arrays import Array
from runtime.errors import ModelError, warn
from runtime.models.folder import Model, graph_name

_Opened = TypeVar("_Opened")
#: The RMS error that an output may have, as a share of its own RMS.
_ALLOWED_SHARE = {"fp32": 0.03, "fp16": 0.15}
#: Picks, from one row of a graph's outputs, the parts that are compared: those that no near tie can change.
Parts = Callable[[dict[str, Array]], dict[str, Array]]


def reference_graph(model: Model, graph: str) -> NumpyGraph:
    """One of the model's graphs in FP32, to run on the CPU."""
    return NumpyGraph(model.read(graph_name(graph, "fp32")))


class GraphCheck:
    """Compares the outputs that a graph has just left on the device with those of its reference."""

    def __init__(self, device: Device, model: Model, graph: str) -> None:
        self._device = device
        self._graph = graph
        self._share = _ALLOWED_SHARE[device.engines.precision]
        self._reference = reference_graph(model, graph)
        self.output_names = self._reference.output_names
        #: The reference's outputs for each case that has been seen.
        self._wanted: dict[int, dict[str, Array]] = {}
        if self._reference.unknown_ops:  # a user has put a new kind of layer in the network
            warn(
                f"the self-test cannot run {', '.join(self._reference.unknown_ops)} on the CPU, so it holds only the "
                f"positions and bits of the graph {graph} to PyTorch's"
            )

    def __call__(self, cases: Sequence[int], parts: Sequence[Parts] = ()) -> None:
        """Check the batch that has just run.

        `cases` says which test input each row was. `parts` has an item for each case. With none, all is compared.
        """
        with self._device.working():
            buffers = self._device.bound[self._graph].outputs
            got = {name: buffer[: len(cases)].get() for name, buffer in buffers.items()}
        self._refuse([f"{name} is not finite" for name in got if not np.isfinite(got[name]).all()], len(cases))
        if self._reference.unknown_ops:
            return
        for row, case in enumerate(cases):
            if case not in self._wanted:
                self._wanted[case] = self._run_reference(row)
            ours = {name: values[row : row + 1] for name, values in got.items()}
            theirs = self._wanted[case]
            if parts:
                ours = parts[case](ours)
                theirs = parts[case](theirs)
            self._refuse(differences(ours, theirs, self._share), len(cases))

    def _run_reference(self, row: int) -> dict[str, Array]:
        with self._device.working():
            buffers = self._device.bound[self._graph].inputs
            inputs = {name: buffer[row : row + 1].get() for name, buffer in buffers.items()}
        return self._reference(inputs)

    def _refuse(self, faults: list[str], batch: int) -> None:
        if faults:
            raise SelfTestError(
                f"failed its self-test of the graph {self._graph} at batch {batch}: {', '.join(faults)}"
            )


def open_or_warn(device: Device, graph: str, open_and_test: Callable[[], _Opened], instead: str) -> _Opened | None:
    """Open and test a graph that the receiver can do without. If anything goes wrong, warn once and return None.

    `instead` says what the CPU then does, for the warning. An engine that is itself at fault is rejected, so that no
    later start builds it again. Another cause, such as too little memory, may pass, and is not remembered.
    """
    try:
        opened = open_and_test()
    except (GraphError, ModelError) as error:  # there is no engine, or no graph; the message has the cure
        problem = str(error)
    except (SelfTestError, PlanError) as error:
        device.engines.reject(graph, f"its engine {error}")
        problem = f"the engine for the graph {graph} {error}. {device.engines.cure}"
    except Warning:  # the caller has asked for warnings to be errors
        raise
    except Exception as error:  # CuPy, NVRTC and ONNX Runtime each raise classes of their own
        problem = f"the graph {graph} cannot run on the GPU: {type(error).__name__}: {error}. Run `geoframe doctor`"
    else:
        device.engines.accept(graph)
        return opened
    device.bound.pop(graph, None)
    warn(f"{problem}. Until then {instead}")
    return None


class HostRunner:
    """A `Runner` that stands in for a small graph's engine. It works on the CPU, between buffers on the device."""

    uses_graphs = False

    def __init__(self, model: Model, graph: str, inputs: Buffers, outputs: Buffers) -> None:
        self._graph = reference_graph(model, graph)
        self._inputs = inputs
        self._outputs = outputs

    def enqueue(self, batch: int) -> None:
        # `get` waits for the current stream, and so for the work that fills the inputs.
        inputs = {name: buffer[:batch].get() for name, buffer in self._inputs.items()}
        for name, values in self._graph(inputs).items():
            self._outputs[name][:batch].set(np.ascontiguousarray(values))

    def capturable(self, batch: int) -> bool:
        return False
