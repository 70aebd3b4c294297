"""A graph on ONNX Runtime's CUDA provider, reading and writing our buffers on our stream."""

import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from runtime.backends.gpu.installation import CUDA_PROVIDER, cuda_provider_cure, has_cuda_provider, import_onnxruntime
from runtime.backends.gpu.runner import Buffers, CudaStream, rows_in, warmed_sizes
from runtime.backends.onnx_session import Session, open_session
from runtime.errors import BackendError, warn

#: A warning names at most this many nodes.
_MOST_NAMED = 10


def check_provider() -> None:
    """Refuse an ONNX Runtime that has no CUDA provider, and load the CUDA libraries of one that has."""
    if not has_cuda_provider():
        raise BackendError(
            f"this onnxruntime has no CUDA provider, which onnxruntime-gpu brings: {cuda_provider_cure()}"
        )
    with redirect_stdout(sys.stderr):  # it prints what it cannot load, and standard output belongs to the records
        import_onnxruntime().preload_dlls()


def _warn_of_nodes_on_cpu(session: Session) -> None:
    if not hasattr(session, "get_provider_graph_assignment_info"):  # only newer releases say where each node runs
        return
    names = []
    for part in session.get_provider_graph_assignment_info():
        if part.ep_name != CUDA_PROVIDER:
            names += [node.name for node in part.get_nodes()]
    if names:
        warn(
            f"ONNX Runtime runs {', '.join(names[:_MOST_NAMED])} on the CPU, and the GPU waits: export the model again"
        )


class OnnxRunner:
    """A `Runner`.

    Each warmed batch size has a session of its own, because a convolution plans again whenever its shape changes
    (microsoft/onnxruntime#23006). `tensor_cores` turns TF32 on. An FP16 network needs that, or cuDNN keeps its
    convolutions off the tensor cores, but it would spoil the precision of any other graph.
    """

    uses_graphs = False  # ONNX Runtime manages memory as it runs, which a CUDA graph cannot record

    def __init__(
        self, graph: bytes, inputs: Buffers, outputs: Buffers, stream: CudaStream, tensor_cores: bool = False
    ) -> None:
        self._inputs = inputs
        self._outputs = outputs
        self._device_id = next(iter(inputs.values())).device.id
        settings = {
            "device_id": str(self._device_id),
            "user_compute_stream": str(stream.ptr),
            "use_tf32": "1" if tensor_cores else "0",
        }
        sizes = warmed_sizes(rows_in(inputs))
        self._sessions = {size: open_session(graph, 1, CUDA_PROVIDER, **settings) for size in sizes}
        _warn_of_nodes_on_cpu(self._sessions[sizes[-1]])
        self._bindings = {size: self._bind(size) for size in sizes}
        self._options = import_onnxruntime().RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    def _bind(self, batch: int) -> Any:
        """An `IOBinding` to the first rows of our buffers."""
        binding = self._sessions[batch].io_binding()
        for bind, buffers in ((binding.bind_input, self._inputs), (binding.bind_output, self._outputs)):
            for name, buffer in buffers.items():
                shape = (batch, *buffer.shape[1:])
                bind(name, "cuda", self._device_id, np.float32, shape, buffer.data.ptr)
        return binding

    def enqueue(self, batch: int) -> None:
        self._sessions[batch].run_with_iobinding(self._bindings[batch], self._options)

    def capturable(self, batch: int) -> bool:
        return False
