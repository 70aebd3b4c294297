"""A graph on the CPU, between buffers on the device."""

from typing import Any

from runtime.backends.onnx_session import open_session, outputs_of


class HostRunner:
    """It waits for the current stream, and so for the work that fills its inputs."""

    uses_graphs = False

    def __init__(self, graph: bytes, inputs: dict[str, Any], outputs: dict[str, Any]) -> None:
        self._session, self._inputs, self._outputs = open_session(graph, threads=1), inputs, outputs

    def enqueue(self, batch: int) -> None:
        inputs = {name: buffer[:batch].get() for name, buffer in self._inputs.items()}
        for name, values in outputs_of(self._session, inputs).items():
            self._outputs[name][:batch].set(values)

    def capturable(self, batch: int) -> bool:
        return False
