"""ONNX Runtime's CUDA provider, which falls back to the CPU in silence when it cannot start."""

from types import SimpleNamespace

import onnx

from benchmarks.half_precision import emulate
from tests.doubles import device
from tests.doubles.cupy import stream_at
from tests.doubles.device import require

CUDA, CPU = "CUDAExecutionProvider", "CPUExecutionProvider"
state = SimpleNamespace(preloaded=False, libraries_missing=False, cpu_ops={"Atan"})


def get_available_providers():
    return state.providers


def preload_dlls():
    state.preloaded = True


class RunOptions:
    _synchronises = True

    def add_run_config_entry(self, key, value):
        self._synchronises = (key, value) != ("disable_synchronize_execution_providers", "1")


class IOBinding:
    def __init__(self):
        self._inputs, self._outputs = {}, {}

    def bind_input(self, name, device_type, device_id, element_type, shape, buffer_ptr):
        require((device_type, device_id) == ("cuda", 0), "buffers stay on the device")
        self._inputs[name] = (buffer_ptr, shape, element_type)

    def bind_output(self, name, device_type, device_id, element_type, shape, buffer_ptr):
        require((device_type, device_id) == ("cuda", 0), "buffers stay on the device")
        self._outputs[name] = (buffer_ptr, shape, element_type)


class InferenceSession:
    def __init__(self, path_or_bytes, sess_options=None, providers=None):
        ((_, settings),) = providers
        self._graph = graph = onnx.load_from_string(path_or_bytes).graph
        half = onnx.TensorProto.FLOAT16 in {each.data_type for each in graph.initializer}
        exact = not half or "peaks" in {each.name for each in graph.output}
        require(settings["use_tf32"] == "0" or not exact, "TF32 spoils FP32, and the FP32 products of separation")
        if state.libraries_missing:
            print("*************** EP Error ***************")
        self._stream, self._run = stream_at(int(settings["user_compute_stream"])), emulate(path_or_bytes)
        self._started, self._may_fall_back = state.preloaded and not state.libraries_missing, True

    def get_providers(self):
        return [CUDA, CPU] if self._started else [CPU]

    def get_provider_graph_assignment_info(self):
        nodes = [node for node in self._graph.node if node.op_type in state.cpu_ops]
        return [SimpleNamespace(ep_name=CPU, get_nodes=lambda: nodes)]

    def disable_fallback(self):
        self._may_fall_back = False

    def io_binding(self):
        return IOBinding()

    def run_with_iobinding(self, iobinding, run_options=None):
        require(self._started and not self._may_fall_back, "this could be running on the CPU")

        batch = next(iter(iobinding._inputs.values()))[1][0]
        require(vars(self).setdefault("_batch", batch) == batch, "a session plans again whenever its shapes change")
        device.counts["shape", batch] += 1

        def work():
            outputs = self._run(**{name: device.view("device", *at) for name, at in iobinding._inputs.items()})
            for name, values in outputs.items():
                require(values.shape == iobinding._outputs[name][1], "an output's shape must be the bound one")
                device.view("device", *iobinding._outputs[name])[:] = values

        self._stream._add(work)
        if run_options is None or run_options._synchronises:
            self._stream.synchronize()


OFFERED = SimpleNamespace(
    **{
        name: globals()[name]
        for name in ("get_available_providers", "preload_dlls", "RunOptions", "IOBinding", "InferenceSession")
    }
)
