"""Put the doubles, and a driver, in the place of the real packages."""

import ctypes
import sys
from types import ModuleType, SimpleNamespace

import runtime.backends.gpu.installation
from runtime.backends.gpu.installation import import_onnxruntime
from tests.doubles import cupy, device, onnxruntime, tensorrt


class Driver:
    """libcuda, as far as `find_gpu` uses it."""

    def __init__(self):
        self.name, self.capability, self.version, self.status = "Pretend GPU", (8, 6), 12080, 0

    def cuInit(self, flags):
        return self.status

    def cuDeviceGet(self, out, index):
        return 0

    def cuDriverGetVersion(self, out):
        out._obj.value = self.version

    def cuDeviceGetName(self, out, size, device):
        out.value = self.name.encode()

    def cuDeviceGetAttribute(self, out, attribute, device):
        out._obj.value = self.capability[{75: 0, 76: 1}[attribute]]


class Machine:
    def __init__(self, monkeypatch, cuda_provider=True, free_bytes=8e9):
        self._patch, self.driver = monkeypatch, Driver()
        monkeypatch.setattr(
            runtime.backends.gpu.installation,
            "ctypes",
            SimpleNamespace(**vars(ctypes) | {"CDLL": lambda name: self.driver}),
        )
        self._install("cupy", vars(cupy.CUPY))
        cupy.state.free_bytes = free_bytes
        self.use_tensorrt("tensorrt", "10.3.0")
        real = import_onnxruntime()

        def session(graph, options, providers):
            return (onnxruntime if providers[0][0] == onnxruntime.CUDA else real).InferenceSession(
                graph, options, providers=providers
            )

        shared = {name: getattr(real, name) for name in ("SessionOptions", "GraphOptimizationLevel")}
        self._install("onnxruntime", shared | vars(onnxruntime.OFFERED) | {"InferenceSession": session})
        onnxruntime.state.providers = [onnxruntime.CUDA] * cuda_provider + [onnxruntime.CPU]
        onnxruntime.state.preloaded = onnxruntime.state.libraries_missing = False
        device.counts.clear()

    def _install(self, name, contents):
        vars(module := ModuleType(name)).update(contents, __file__=__file__)
        self._patch.setitem(sys.modules, name, module)

    def remove(self, *names):
        for name in names:
            self._patch.setitem(sys.modules, name, None)

    def use_tensorrt(self, name, version):
        self.remove("tensorrt", "tensorrt_rtx")
        self._install(name, tensorrt.contents(name, version))
