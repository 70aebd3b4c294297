"""TensorRT 10 and 11, and TensorRT-RTX. An engine is its ONNX graph, run on the CPU when its stream gets to it."""

import json
from collections import Counter
from enum import IntEnum
from types import SimpleNamespace

import onnx

from benchmarks.half_precision import emulate
from tests.doubles import device
from tests.doubles.cupy import stream_at
from tests.doubles.device import require

DataType = IntEnum("DataType", {"FLOAT": onnx.TensorProto.FLOAT, "HALF": onnx.TensorProto.FLOAT16})
BuilderFlag = IntEnum("BuilderFlag", "TF32 REQUIRE_USER_ALLOCATION")
Strategy = IntEnum("Strategy", "STATIC USER_MANAGED")
_SCRATCH_BYTES = 1000
#: The version being played, what it has built, and a fault: the method that fails, or "rows" for a wrong engine.
state = SimpleNamespace(name="", version="", builds=Counter(), fault=None)
#: Also the inputs of a graph that cannot be built, and what is done to the outputs of every run.
state.unbuildable = state.spoil = None


def _tensor(value):
    shape = tuple(each.dim_value or -1 for each in value.type.tensor_type.shape.dim)
    return SimpleNamespace(name=value.name, shape=shape, dtype=value.type.tensor_type.elem_type)


class ILogger:
    Severity = IntEnum("Severity", {"ERROR": 1, "WARNING": 2})


class ILayer:
    num_outputs = 1

    def __init__(self, value):
        self._value = value

    def get_output(self, index):
        return _tensor(self._value)


class INetworkDefinition:
    num_inputs = property(lambda self: len(self._graph.input))
    num_layers = property(lambda self: len(self._graph.value_info))

    def get_input(self, index):
        return _tensor(self._graph.input[index])

    def get_layer(self, index):
        return ILayer(self._graph.value_info[index])


class OnnxParser:
    num_errors = 1

    def __init__(self, network, logger):
        self._network = network

    def parse(self, model):
        self._network._content, self._network._graph = model, onnx.shape_inference.infer_shapes(model).graph
        if state.fault == "weak types":
            for value in self._network._graph.value_info:
                value.type.tensor_type.elem_type = DataType.FLOAT
        return state.fault != "parse"

    def get_error(self, index):
        return "an unsupported node"


class IOptimizationProfile:
    def set_shape(self, input, min, opt, max):
        require(1 == min[0] <= opt[0] <= max[0] and min[1:] == opt[1:] == max[1:], "a profile must be ordered")
        self._most = max[0]


class ITimingCache:
    def __init__(self, content):
        self._content = content

    def serialize(self):
        return b"timings"


class IBuilderConfig:
    max_aux_streams = num_compute_capabilities = -1

    def __init__(self):
        self._flags = {BuilderFlag.TF32}

    def add_optimization_profile(self, profile):
        self._most = profile._most

    def set_flag(self, flag):
        self._flags.add(flag)

    def clear_flag(self, flag):
        self._flags.discard(flag)

    def set_compute_capability(self, compute_capability, index):
        return index < self.num_compute_capabilities

    def create_timing_cache(self, serialized_timing_cache):
        require(state.name == "tensorrt", "a timing cache makes TensorRT-RTX ask for a GPU")
        return ITimingCache(serialized_timing_cache) if serialized_timing_cache in (b"", b"timings") else None

    def set_timing_cache(self, cache, ignore_mismatch):
        state.builds["with earlier timings"] += bool(cache._content)
        return True


class Builder:
    def __init__(self, logger):
        require(isinstance(logger, ILogger), "a builder needs a logger")
        self._logger = logger

    def create_network(self, flags=0):
        require(flags == 2 or state.version.startswith("11"), "before version 11 a network is weakly typed by default")
        return INetworkDefinition()

    def create_builder_config(self):
        return IBuilderConfig()

    def create_optimization_profile(self):
        return IOptimizationProfile()

    def build_serialized_network(self, network, config):
        require(BuilderFlag.TF32 not in config._flags, "TF32 must be cleared")
        state.builds["engines"] += 1
        if state.unbuildable == tuple(value.name for value in network._graph.input):
            self._logger.log(ILogger.Severity.ERROR, "no tactic\nwas found")
            return None
        capturable = state.name == "tensorrt" or BuilderFlag.REQUIRE_USER_ALLOCATION in config._flags
        header = {
            "version": state.version,
            "most": config._most,
            "capturable": capturable,
            "wrong": state.fault == "rows",
        }
        return None if state.fault == "build" else memoryview(json.dumps(header).encode() + b"\n" + network._content)


class IExecutionContext:
    def __init__(self, engine):
        self._engine, self._shapes, self._addresses = engine, {}, {}
        self._scratch, self._warm, self._in_graph = None, False, False

    def set_device_memory(self, memory, size):
        require(size >= _SCRATCH_BYTES and not memory % 256, "scratch memory must be aligned and large enough")
        self._scratch = memory

    def set_input_shape(self, name, shape):
        require(not self._in_graph, "a context that a graph has recorded must not change")
        self._shapes[name], self._warm = shape, False
        return 1 <= shape[0] <= self._engine._header["most"] and shape[1:] == self._engine._tensors[name].shape[1:]

    def set_tensor_address(self, name, memory):
        require(not self._in_graph, "a context that a graph has recorded must not change")
        self._addresses[name] = memory
        return not memory % 256 and state.fault != "address"

    def is_stream_capturable(self, stream):
        require(state.name == "tensorrt_rtx", "only TensorRT-RTX has this")
        return self._engine._header["capturable"] and state.fault != "capture"

    def execute_async_v3(self, stream_handle):
        require(
            stream_handle and self._scratch, "a context needs its scratch memory, and a stream that is not the default"
        )
        require(self._addresses.keys() == self._engine._tensors.keys(), "every tensor needs an address")
        stream, engine, shapes, addresses = (
            stream_at(stream_handle),
            self._engine,
            dict(self._shapes),
            dict(self._addresses),
        )
        if stream._recording is not None:
            require(self._warm and not self._in_graph, "run and synchronise before a capture, with one context a graph")
            require(engine._header["capturable"], "TensorRT-RTX needs REQUIRE_USER_ALLOCATION for a capture")
            self._in_graph = True

        def work():
            self._warm = True
            device.counts["shape", next(iter(shapes.values()))[0]] += 1
            device.view("device", self._scratch, (_SCRATCH_BYTES,), "u1")
            outputs = engine._run(
                **{name: device.view("device", addresses[name], shape) for name, shape in shapes.items()}
            )
            if state.spoil:
                state.spoil(outputs)
            for name, values in outputs.items():
                device.view("device", addresses[name], values.shape)[:] = (
                    values[:1] if engine._header["wrong"] else values
                )

        stream._add(work)
        return state.fault != "execute"


class IRuntimeCache:
    _compiled = False

    def deserialize(self, blob):
        self._compiled = blob == b"kernels"
        return self._compiled

    def serialize(self):
        return memoryview(b"kernels" * self._compiled)


class IRuntimeConfig:
    dynamic_shapes_kernel_specialization_strategy = _cache = None

    def create_runtime_cache(self):
        return IRuntimeCache()

    def set_runtime_cache(self, cache=None):
        self._cache = cache
        return True

    def set_execution_context_allocation_strategy(self, strategy):
        self._strategy = strategy


class ICudaEngine:
    device_memory_size_v2 = _SCRATCH_BYTES
    num_io_tensors = property(lambda self: len(self._tensors))

    def __init__(self, header, content):
        graph = onnx.load_from_string(content).graph
        self._header, self._run = header, emulate(content)
        self._tensors = {value.name: _tensor(value) for value in (*graph.input, *graph.output)}

    def get_tensor_name(self, index):
        return list(self._tensors)[index]

    def get_tensor_shape(self, name):
        return self._tensors[name].shape

    def get_tensor_dtype(self, name):
        return self._tensors[name].dtype

    def create_runtime_config(self):
        require(state.name == "tensorrt_rtx", "TensorRT 10.3 has no runtime config")
        return IRuntimeConfig()

    def create_execution_context(self, strategy):
        require(
            getattr(strategy, "_strategy", strategy) == Strategy.USER_MANAGED, "contexts share their scratch memory"
        )
        if isinstance(strategy, IRuntimeConfig):
            cache = strategy._cache or IRuntimeCache()
            state.builds["compilations"] += not cache._compiled
            cache._compiled = True
        return None if state.fault == "context" else IExecutionContext(self)


class Runtime:
    def __init__(self, logger):
        require(isinstance(logger, ILogger), "a runtime needs a logger")

    def deserialize_cuda_engine(self, serialized_engine):
        header, _, content = serialized_engine.partition(b"\n")
        loads = json.loads(header)["version"] == state.version and state.fault != "deserialize"
        return ICudaEngine(json.loads(header), content) if loads else None


#: What only TensorRT-RTX is asked for.
RTX_ONLY = {
    "set_compute_capability",
    "num_compute_capabilities",
    "is_stream_capturable",
    "create_runtime_config",
    "IRuntimeConfig",
    "IRuntimeCache",
    "REQUIRE_USER_ALLOCATION",
}


def contents(name, version):
    """The attributes of the module `name` at this version."""
    state.name, state.version, state.builds, state.fault = name, version, Counter(), None
    state.unbuildable = state.spoil = None
    classes = {
        each: value
        for each, value in globals().items()
        if getattr(value, "__module__", "") == __name__ and isinstance(value, type)
    }
    offered = classes | {
        "__version__": version,
        "float32": DataType.FLOAT,
        "float16": DataType.HALF,
        "ExecutionContextAllocationStrategy": Strategy,
        "NetworkDefinitionCreationFlag": IntEnum("Flag", {"STRONGLY_TYPED": 1}),
    }
    del offered["Strategy"]
    if name == "tensorrt_rtx":
        offered["ComputeCapability"] = IntEnum("ComputeCapability", "SM86 SM120")
        offered["DynamicShapesKernelSpecializationStrategy"] = IntEnum("Specialization", "LAZY EAGER")
    return offered
