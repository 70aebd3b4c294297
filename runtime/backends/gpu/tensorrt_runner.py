"""A graph as a TensorRT engine. TensorRT reports a failure by returning False or None, so each call is checked."""

from typing import Any

from runtime.backends.gpu.builder import is_rtx, logger_of
from runtime.backends.gpu.cache import RuntimeCache
from runtime.backends.gpu.installation import TensorRt
from runtime.backends.gpu.plan import PlanError
from runtime.backends.gpu.runner import Buffers, CudaStream, rows_in, warmed_sizes
from runtime.errors import BackendError
from runtime.frontend.cuda import Cupy

#: TensorRT needs every tensor's address to be a multiple of this many bytes.
_ALIGNMENT = 256


class TensorRtRunner:
    """A `Runner` for a serialised engine. Each warmed batch size has an execution context, as its CUDA graph needs."""

    uses_graphs = True

    def __init__(
        self, trt: TensorRt, cupy: Cupy, content: bytes, inputs: Buffers, outputs: Buffers, stream: CudaStream
    ) -> None:
        self._trt = trt
        self._stream = stream
        self._inputs = inputs
        self._buffers = inputs | outputs
        self._runtime = trt.Runtime(logger_of(trt))
        self._engine = self._runtime.deserialize_cuda_engine(content)
        if self._engine is None:  # as with a plan from another version (NVIDIA/TensorRT#1488)
            raise PlanError(f"does not load in {trt.__name__} {trt.__version__} on this GPU")
        self._check_tensors()

        # Contexts only ever run one after another, on one stream, so they can share their scratch memory.
        self._scratch = cupy.zeros((max(self._engine.device_memory_size_v2, 1),), "uint8")
        self._rtx_config = self._make_rtx_config() if is_rtx(trt) else None
        self._rtx_kernels = RuntimeCache(self._rtx_config, content) if self._rtx_config else None
        self._contexts = {size: self._new_context(size) for size in warmed_sizes(rows_in(inputs))}

    def enqueue(self, batch: int) -> None:
        if not self._contexts[batch].execute_async_v3(self._stream.ptr):
            raise BackendError(f"TensorRT failed to run a batch of {batch}: its log, above, says why")

    def capturable(self, batch: int) -> bool:
        return not is_rtx(self._trt) or bool(self._contexts[batch].is_stream_capturable(self._stream.ptr))

    def save_kernels(self) -> None:
        """Keep what TensorRT-RTX has compiled, for the next start. Call it once every size has run."""
        if self._rtx_kernels:
            self._rtx_kernels.save()

    def _check_tensors(self) -> None:
        """The engine's inputs and outputs must have the names, the shapes and the type of our buffers."""
        found = {}
        for index in range(self._engine.num_io_tensors):
            name = self._engine.get_tensor_name(index)
            one_row = tuple(self._engine.get_tensor_shape(name))[1:]
            found[name] = (one_row, self._engine.get_tensor_dtype(name))
        wanted = {name: (tuple(buffer.shape[1:]), self._trt.float32) for name, buffer in self._buffers.items()}
        if found != wanted:
            raise PlanError(f"has the inputs and outputs {found}, but the model has {wanted}")

    def _make_rtx_config(self) -> Any:
        trt = self._trt
        config = self._engine.create_runtime_config()
        config.set_execution_context_allocation_strategy(trt.ExecutionContextAllocationStrategy.USER_MANAGED)
        # By default it would swap in faster kernels later, after the CUDA graph has recorded the slow ones.
        config.dynamic_shapes_kernel_specialization_strategy = trt.DynamicShapesKernelSpecializationStrategy.EAGER
        return config

    def _new_context(self, batch: int) -> Any:
        """An execution context that is fixed to one batch size, our buffers and our scratch memory."""
        strategy = self._trt.ExecutionContextAllocationStrategy.USER_MANAGED
        context = self._engine.create_execution_context(self._rtx_config or strategy)
        if context is None:
            raise BackendError("TensorRT could not create an execution context: free GPU memory, or lower max_batch")
        context.set_device_memory(self._scratch.data.ptr, self._scratch.size)
        for name, buffer in self._buffers.items():
            if buffer.data.ptr % _ALIGNMENT or not context.set_tensor_address(name, buffer.data.ptr):
                raise BackendError(f"TensorRT refused the address of {name}, which must be {_ALIGNMENT}-byte aligned")
        for name, buffer in self._inputs.items():
            if not context.set_input_shape(name, (batch, *buffer.shape[1:])):
                raise PlanError(f"does not take a batch of {batch}")
        return context
