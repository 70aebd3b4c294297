"""A network as a TensorRT engine. TensorRT reports failure by returning False or None, so each call is checked."""

from typing import Any

from runtime.backends.gpu.builder import is_rtx, logger_of
from runtime.backends.gpu.cache import RuntimeCache
from runtime.backends.gpu.device import warmed_sizes
from runtime.backends.gpu.plan import PlanError
from runtime.errors import BackendError

_ALIGNMENT = 256


class TensorRtRunner:
    """Each warmed batch size has a context of its own, as its CUDA graph needs."""

    uses_graphs = True

    def __init__(
        self, trt: Any, cupy: Any, content: bytes, inputs: dict[str, Any], outputs: dict[str, Any], stream: Any
    ) -> None:
        self._trt, self._stream = trt, stream
        self._inputs, self._buffers = inputs, inputs | outputs
        self._runtime = trt.Runtime(logger_of(trt))
        self._engine = self._runtime.deserialize_cuda_engine(content)
        if self._engine is None:  # as a plan from another version does (NVIDIA/TensorRT#1488)
            raise PlanError(f"does not load in {trt.__name__} {trt.__version__} on this GPU")
        self._check_tensors()
        max_batch = len(next(iter(inputs.values())))
        # Contexts only ever run one after another, on one stream, so they can share their scratch memory.
        self._scratch = cupy.zeros((max(self._engine.device_memory_size_v2, 1),), "uint8")
        self._config = self._runtime_config() if is_rtx(trt) else None
        self._compiled = RuntimeCache(self._config, content) if self._config else None
        self._contexts = {size: self._new_context(size) for size in warmed_sizes(max_batch)}

    def save_kernels(self) -> None:
        """After every size has run, so that TensorRT-RTX need not compile them at the next start."""
        if self._compiled:
            self._compiled.save()

    def _check_tensors(self) -> None:
        engine = self._engine
        names = [engine.get_tensor_name(index) for index in range(engine.num_io_tensors)]
        found = {name: (tuple(engine.get_tensor_shape(name))[1:], engine.get_tensor_dtype(name)) for name in names}
        wanted = {name: (tuple(buffer.shape[1:]), self._trt.float32) for name, buffer in self._buffers.items()}
        if found != wanted:
            raise PlanError(f"has the inputs and outputs {found}, but the model has {wanted}")

    def _runtime_config(self) -> Any:
        trt, config = self._trt, self._engine.create_runtime_config()
        config.set_execution_context_allocation_strategy(trt.ExecutionContextAllocationStrategy.USER_MANAGED)
        # By default it would swap in faster kernels later, after the graph has recorded the slow ones.
        config.dynamic_shapes_kernel_specialization_strategy = trt.DynamicShapesKernelSpecializationStrategy.EAGER
        return config

    def _new_context(self, batch: int) -> Any:
        strategy = self._trt.ExecutionContextAllocationStrategy.USER_MANAGED
        context = self._engine.create_execution_context(self._config or strategy)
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

    def enqueue(self, batch: int) -> None:
        if not self._contexts[batch].execute_async_v3(self._stream.ptr):
            raise BackendError(f"TensorRT failed to run a batch of {batch}: its log, above, says why")

    def capturable(self, batch: int) -> bool:
        return not is_rtx(self._trt) or bool(self._contexts[batch].is_stream_capturable(self._stream.ptr))
