"""Open a network on a GPU: find the GPU and its libraries, choose the largest batch, find or build a plan, and test it.

Whatever goes wrong on the way, the caller gets one `BackendError` with the cause and the cure.
"""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np

from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.builder import label_for
from runtime.backends.gpu.cache import plan_path, plans_with_room
from runtime.backends.gpu.device import Device
from runtime.backends.gpu.engines import Engines, OnnxEngines, TensorRtEngines
from runtime.backends.gpu.installation import (
    Gpu,
    TensorRt,
    conflicts,
    find_gpu,
    import_cupy,
    import_tensorrt,
    installed_packages,
)
from runtime.backends.gpu.onnx_runner import check_provider
from runtime.backends.gpu.plan import GraphError, Label, Plan, PlanError
from runtime.backends.gpu.runner import warmed_sizes
from runtime.backends.interface import Request
from runtime.backends.self_test import SelfTestError
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, GeoframeError
from runtime.files import PathLike
from runtime.frontend.cuda import Cupy
from runtime.models.folder import FUSION_WEIGHTS, Model
from runtime.models.weights import Weights
from runtime.native.structs import Threads

_log = logging.getLogger("geoframe")
#: An estimate of the device memory that one frame of a batch needs, as a multiple of the frame's own size.
_MEMORY_PER_FRAME = 24
#: The default batch may take this share of the free memory.
_MEMORY_SHARE = 0.5
_MEMORY_REPORT = Path("/proc/meminfo")


class GpuNetwork(Protocol):
    """GeoFrameNet, or a site's network, on a device."""

    device: Device

    def self_test(self) -> None: ...


_Network = TypeVar("_Network", bound=GpuNetwork)


def open_geoframenet(
    name: str, weights: Weights, request: Request, conditioning: Conditioning, pool: Threads | None
) -> GpuBackend:
    """GeoFrameNet on the backend `name`. CFGC-Net is opened with it, unless it would first have to be built."""
    backend = open_on_gpu(name, weights.model, request, lambda device: GpuBackend(device, weights), pool)
    with _explained(name, request.engine):
        backend.condition(conditioning)
        if FUSION_WEIGHTS in weights.model.files and backend.device.engines.is_ready("fusion"):
            backend.open_fusion()
    return backend


def open_gpu_backend(
    name: str,
    weights: Weights,
    conditioning: Conditioning,
    precision: str | None,
    engine: PathLike | None,
    max_batch: int | None,
) -> GpuBackend:
    """As `open_geoframenet`, from the arguments of a request."""
    return open_geoframenet(name, weights, Request(name, precision, engine, 1, max_batch), conditioning, None)


def precision_of(engine: PathLike) -> str:
    """The precision of the plan in this file."""
    with _explained("tensorrt", engine):
        return Plan.load(engine).label.precision


def open_on_gpu(
    name: str, model: Model, request: Request, make_network: Callable[[Device], _Network], pool: Threads | None
) -> _Network:
    """A network that has passed its self-test on the backend `name`. `pool` copies frames into pinned memory."""
    with _explained(name, request.engine):
        plan = None if request.engine is None else Plan.load(request.engine)
        if plan:
            plan.check_model(model)
        find_gpu()  # a missing driver is the first thing to mend, and CuPy's message for it is obscure
        cupy = import_cupy()
        opener = _Opener(cupy, find_gpu(cupy.cuda.Device().id), model, request, make_network)
        if plan:
            network = opener.from_named_plan(plan)
        elif name == "cuda":
            network = opener.on_onnx_runtime()
        else:
            network = opener.from_cache()
    network.device.copy_with(pool)
    return network


@dataclass(frozen=True)
class _Opener(Generic[_Network]):
    """The three ways to come by a network's engine."""

    cupy: Cupy
    gpu: Gpu
    model: Model
    request: Request
    make_network: Callable[[Device], _Network]

    def on_onnx_runtime(self) -> _Network:
        check_provider()
        engines = OnnxEngines(self.model, self.request.precision or "fp32", self.gpu.name)
        return self._tested(engines, self._max_batch(DEFAULT_MAX_BATCH))

    def from_named_plan(self, plan: Plan) -> _Network:
        trt = import_tensorrt(plan.label.library)
        wanted = self._label(trt, self.request.precision or plan.label.precision, plan.label.max_batch)
        return self._tested(self._engines(trt, plan, wanted, cache=None), wanted.max_batch)

    def from_cache(self) -> _Network:
        """Use the smallest cached plan that takes our batch and works. With none, build one."""
        trt = import_tensorrt()
        wanted = self._label(trt, self.request.precision or "fp32", DEFAULT_MAX_BATCH)
        own_path = plan_path(wanted)
        earlier_failure = None
        for path in plans_with_room(wanted):
            try:
                return self._tested(self._engines(trt, Plan.load(path), wanted, path), wanted.max_batch)
            except (PlanError, SelfTestError) as error:
                _log.warning("the cached plan %s %s", path, error)
            except GraphError as error:  # the plan remembers a failure. At a larger batch, that says nothing of ours
                if path == own_path:
                    earlier_failure = error
        if earlier_failure:
            raise earlier_failure

        engines = self._engines(trt, Plan(wanted, {}), wanted, own_path)
        try:
            return self._tested(engines, wanted.max_batch)
        except SelfTestError as error:
            engines.reject("network", f"its engine {error}")
            raise

    def _label(self, trt: TensorRt, precision: str, default_batch: int) -> Label:
        max_batch = self._max_batch(default_batch)
        return label_for(trt, self.model, precision, max_batch, self.gpu.target, self.gpu.name)

    def _engines(self, trt: TensorRt, plan: Plan, wanted: Label, cache: Path | None) -> TensorRtEngines:
        return TensorRtEngines(trt, self.cupy, self.model, plan, wanted, self.gpu.name, cache)

    def _tested(self, engines: Engines, max_batch: int) -> _Network:
        network = self.make_network(Device(self.cupy, self.model.scene.frame_shape, max_batch, engines))
        network.self_test()
        engines.accept("network")
        return network

    def _max_batch(self, default: int) -> int:
        """The batch that was asked for, or else the largest warmed size up to `default` that fits the free memory."""
        if self.request.max_batch:
            return self.request.max_batch
        free_bytes = _free_bytes(self.cupy, self.gpu)
        frame_bytes = math.prod(self.model.scene.frame_shape) * np.dtype(np.complex64).itemsize
        frames_that_fit = _MEMORY_SHARE * free_bytes / (_MEMORY_PER_FRAME * frame_bytes)
        batch = max((size for size in warmed_sizes(default) if size <= frames_that_fit), default=1)
        if batch < default:
            _log.warning("max_batch is %d, since the GPU has only %.2f GB free", batch, free_bytes / 1e9)
        return batch


def _free_bytes(cupy: Cupy, gpu: Gpu) -> float:
    """The memory that the GPU could still be given.

    A Jetson's GPU shares the system's memory. CUDA counts Linux's page cache there as used, though Linux gives it up on
    demand (ollama/ollama#12283). So Linux's own estimate, MemAvailable, is the true figure.
    """
    if gpu.is_jetson:
        available = re.search(r"^MemAvailable:\s*(\d+) kB", _MEMORY_REPORT.read_text(), re.MULTILINE)
        if available:
            return 1024 * int(available[1])
    free_bytes, _total_bytes = cupy.cuda.runtime.memGetInfo()
    return free_bytes


@contextmanager
def _explained(name: str, engine: PathLike | None) -> Iterator[None]:
    """Turn any failure to start the backend `name` into one error. `engine` is the plan that the user named, if any."""
    try:
        yield
    except (PlanError, SelfTestError) as error:
        if engine is None:
            message = f"backend {name} cannot run: its engine {error}. Try another precision or backend"
        else:
            message = f"engine {engine} {error}. Build it again with `python -m export.build_engine`"
        raise BackendError(message) from error
    except BackendError as error:
        raise BackendError(f"backend {name} cannot run: {error}") from error
    except (GeoframeError, Warning):
        raise
    except Exception as error:  # CuPy, NVRTC and ONNX Runtime each raise classes of their own
        cure = "; ".join(conflicts(installed_packages(), find_gpu())) or "run `geoframe doctor`"
        raise BackendError(f"backend {name} cannot run: {type(error).__name__}: {error}. To cure it, {cure}") from error
