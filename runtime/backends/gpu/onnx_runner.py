"""A network on ONNX Runtime's CUDA provider, reading and writing our buffers on our stream."""

import sys
import warnings
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from runtime.backends.gpu.device import warmed_sizes
from runtime.backends.gpu.installation import CUDA_PROVIDER, INSTALL, import_onnxruntime
from runtime.backends.onnx_session import open_session
from runtime.errors import BackendError, GeoframeWarning

#: A warning names at most so many nodes.
_NAMED = 10


def check_provider() -> None:
    onnxruntime = import_onnxruntime()
    if CUDA_PROVIDER not in onnxruntime.get_available_providers():
        raise BackendError(f"this onnxruntime has no CUDA provider, which onnxruntime-gpu brings: {INSTALL}")
    with redirect_stdout(sys.stderr):  # it prints what it cannot load, and standard output belongs to the records
        onnxruntime.preload_dlls()


def _name_ops_on_cpu(session: Any) -> None:
    """Only the newer releases of ONNX Runtime say where each node runs."""
    parts: list[Any] = getattr(session, "get_provider_graph_assignment_info", list)()
    if nodes := [node.name for part in parts if part.ep_name != CUDA_PROVIDER for node in part.get_nodes()]:
        names = ", ".join(nodes[:_NAMED])
        message = f"ONNX Runtime runs {names} on the CPU, and the GPU waits: export the model again"
        warnings.warn(message, GeoframeWarning, stacklevel=2)


class OnnxRunner:
    """Each warmed batch size has its own session: a convolution plans again whenever its shape changes
    (microsoft/onnxruntime#23006)."""

    uses_graphs = False  # ONNX Runtime manages memory as it runs, which our capture cannot record

    def __init__(
        self, graph: bytes, inputs: dict[str, Any], outputs: dict[str, Any], stream: Any, tensor_cores: bool = False
    ) -> None:
        self._inputs, self._outputs = inputs, outputs
        self._device = next(iter(inputs.values())).device.id
        # Only an FP16 network has TF32, without which cuDNN keeps its convolutions off the tensor cores.
        settings = {
            "device_id": str(self._device),
            "user_compute_stream": str(stream.ptr),
            "use_tf32": str(int(tensor_cores)),
        }
        sizes = warmed_sizes(len(next(iter(inputs.values()))))
        self._sessions = {size: open_session(graph, 1, CUDA_PROVIDER, **settings) for size in sizes}
        _name_ops_on_cpu(self._sessions[sizes[-1]])
        self._options = import_onnxruntime().RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")
        self._bindings = {size: self._bind(size) for size in sizes}

    def _bind(self, batch: int) -> Any:
        binding = self._sessions[batch].io_binding()
        for bind, buffers in ((binding.bind_input, self._inputs), (binding.bind_output, self._outputs)):
            for name, buffer in buffers.items():
                bind(name, "cuda", self._device, np.float32, (batch, *buffer.shape[1:]), buffer.data.ptr)
        return binding

    def enqueue(self, batch: int) -> None:
        self._sessions[batch].run_with_iobinding(self._bindings[batch], self._options)

    def capturable(self, batch: int) -> bool:
        return False
