"""Open a GPU backend: find or build its plan, and let it serve only once it has passed the self-test."""

import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.builder import add_engine, label_for
from runtime.backends.gpu.cache import plan_path, timing_path
from runtime.backends.gpu.check_graphs import GraphCheck
from runtime.backends.gpu.check_separation import check_separation, check_separation_graph
from runtime.backends.gpu.device import Device, OpenRunner, Runner, warmed_sizes
from runtime.backends.gpu.installation import Gpu, conflicts, find_gpu, import_cupy, import_tensorrt, installed_packages
from runtime.backends.gpu.onnx_runner import OnnxRunner, check_provider
from runtime.backends.gpu.plan import GraphError, Label, Plan, PlanError, graphs_of
from runtime.backends.gpu.separation import GpuSeparator
from runtime.backends.gpu.site_engine import SiteEngine
from runtime.backends.gpu.tensorrt_runner import TensorRtRunner
from runtime.backends.request import Request
from runtime.backends.self_test import SelfTestError, check_fusion, check_network, check_site
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, GeoframeError, GeoframeWarning
from runtime.estimators.locate.survey import SurveyLocator
from runtime.files import PathLike
from runtime.models.folder import FUSION_WEIGHTS, Model, graph_name
from runtime.models.weights import Weights
from runtime.native.structs import Threads

_log = logging.getLogger("geoframe")
_Opened = TypeVar("_Opened")
#: What a row of a batch takes on the device, in frames: buffers, projections and the scan's outputs. It is an estimate.
_FRAMES_A_ROW = 24
#: How ONNX stores the name of an output that the graphs of earlier releases lack.
_POINTS = b"\n\x06points"


@dataclass(frozen=True)
class _Opener:
    cupy: Any
    gpu: Gpu
    model: Model
    request: Request
    conditioning: Conditioning

    def _tested_network(self, device: Device, name: str, description: str, precision: str) -> GpuBackend | SiteEngine:
        model = self.model
        if model.site:
            engine = SiteEngine(device, name, description, model)
            check_site(engine.run, model, precision, device.max_batch)
            GraphCheck(device, model, "network", precision)(1)
            return engine
        backend = GpuBackend(device, name, description, Weights(model))
        check_network(backend, model, precision, device.max_batch, device.sizes)
        GraphCheck(device, model, "network", precision)(1)
        if FUSION_WEIGHTS in model.files:
            check_fusion(backend, model, precision)
            GraphCheck(device, model, "fusion", precision)(1)
        backend.condition(self.conditioning)
        return backend

    def _tested_separator(self, network: GpuBackend | SiteEngine, precision: str) -> GpuSeparator | None:
        model, anchor = self.model, self.request.anchor
        if graph_name("separation", precision) not in model.files:
            message = f"{model.lacks(graph_name('separation', precision))}. Until then the CPU separates every frame"
            warnings.warn(message, GeoframeWarning, stacklevel=2)
            return None
        correction, has_points = (
            self.conditioning.correction,
            _POINTS in model.read(graph_name("separation", precision)),
        )
        try:
            separator = GpuSeparator(network, model.scene, correction, anchor, has_points)
        except GraphError as error:
            warnings.warn(f"{error}. So the CPU separates every frame", GeoframeWarning, stacklevel=2)
            return None
        place = SurveyLocator(model, network.run).place if isinstance(network, SiteEngine) else None
        check_separation(separator, model.scene, self.conditioning, anchor, network.device.sizes, place)
        graphs = [name for name in ("separation", "confidence") if name in network.device.bound]
        checks = [GraphCheck(network.device, model, name, precision) for name in graphs]
        check_separation_graph(separator, checks, model.scene, correction, anchor)
        return separator

    def _tested(self, name: str, description: str, precision: str, max_batch: int, open_runner: OpenRunner) -> Any:
        device = Device(self.cupy, self.model.scene.frame_shape, max_batch, open_runner)
        network = self._tested_network(device, name, f"{description}, on {self.gpu.name}", precision)
        if self.request.separates:
            network.separator = self._tested_separator(network, precision)
        return network

    def default_batch(self, most: int) -> int:
        """The largest warmed size up to `most` that leaves half of the device's free memory free."""
        scene, free = self.model.scene, self.cupy.cuda.runtime.memGetInfo()[0]
        frame_bytes = _FRAMES_A_ROW * math.prod(scene.frame_shape) * np.dtype(np.complex64).itemsize
        batch = max(size for size in warmed_sizes(most) if size == 1 or size * frame_bytes <= free / 2)
        if batch < most:
            _log.warning("max_batch is %d, since the GPU has only %.2f GB free", batch, free / 1e9)
        return batch

    def onnx_runtime(self, precision: str, max_batch: int) -> Any:
        check_provider()
        graphs = graphs_of(self.model, precision)

        def open_runner(name: str, *buffers: Any) -> Runner:
            return OnnxRunner(graphs[name], *buffers, tensor_cores=precision == "fp16" and name == "network")  # type: ignore[misc]

        return self._tested("cuda", f"ONNX Runtime, {precision}", precision, max_batch, open_runner)

    def _label(self, trt: Any, precision: str, max_batch: int) -> Label:
        return label_for(trt, self.model, precision, max_batch, self.gpu.target, self.gpu.name)

    def _from_plan(self, trt: Any, plan: Plan, wanted: Label, builds: bool = False) -> Any:
        """With `builds`, a graph that the plan has not tried is built as it is needed."""
        runners: list[TensorRtRunner] = []

        def open_runner(name: str, *buffers: Any) -> Runner:
            if builds and name not in plan.engines | plan.failures:
                _log.warning(
                    "building a TensorRT plan of %s (%s). This happens once, and can take minutes", name, wanted
                )
                add_engine(trt, plan, name, graphs_of(self.model, wanted.precision)[name], timing_path(wanted))
            runners.append(TensorRtRunner(trt, self.cupy, plan.engine(name), *buffers))
            return runners[-1]

        plan.check(wanted)
        backend = self._tested("tensorrt", str(wanted), wanted.precision, wanted.max_batch, open_runner)
        while runners:
            runners.pop().save_kernels()
        return backend

    def given_plan(self, plan: Plan, precision: str | None, max_batch: int | None) -> Any:
        trt, label = import_tensorrt(plan.label.library), plan.label
        max_batch = max_batch or self.default_batch(label.max_batch)
        return self._from_plan(trt, plan, self._label(trt, precision or label.precision, max_batch))

    def cached_plan(self, precision: str, max_batch: int) -> Any:
        trt = import_tensorrt()
        label = self._label(trt, precision, max_batch)
        path = plan_path(label)
        if path.exists():
            try:
                return self._completed(trt, Plan.load(path), label, path)
            except (PlanError, SelfTestError) as error:
                _log.warning("the cached plan %s %s", path, error)
        return self._completed(trt, Plan(label, {}), label, path)

    def _completed(self, trt: Any, plan: Plan, label: Label, path: Path) -> Any:
        """What was built is cached once it has passed the self-test. What failed to build is remembered."""
        tried = len(plan.engines | plan.failures)
        try:
            backend = self._from_plan(trt, plan, label, builds=True)
        except GraphError:
            _cache(Plan(label, {}, plan.failures), path)
            raise
        if len(plan.engines | plan.failures) > tried:
            _cache(plan, path)
        return backend


def _cache(plan: Plan, path: Path) -> None:
    try:
        plan.save(path)
    except OSError as error:
        warnings.warn(f"cannot cache the plan, so it will be built again: {error}", GeoframeWarning, stacklevel=2)


def _explained(name: str, engine: PathLike | None, attempt: Callable[[], _Opened]) -> _Opened:
    """Whatever goes wrong, the caller gets one BackendError with the cause and the cure."""
    try:
        return attempt()
    except (PlanError, SelfTestError) as error:
        if engine is None:
            raise BackendError(
                f"backend {name} cannot run: its engine {error}. Try another precision or backend"
            ) from error
        raise BackendError(f"engine {engine} {error}. Build it again with `python -m export.build_engine`") from error
    except BackendError as error:
        raise BackendError(f"backend {name} cannot run: {error}") from error
    except GeoframeError:
        raise
    except Exception as error:  # CuPy, NVRTC and ONNX Runtime each raise classes of their own
        cure = "; ".join(conflicts(installed_packages(), find_gpu())) or "run `geoframe doctor`"
        raise BackendError(f"backend {name} cannot run: {type(error).__name__}: {error}. To cure it, {cure}") from error


def precision_of(engine: PathLike) -> str:
    return _explained("tensorrt", engine, lambda: Plan.load(engine).label.precision)


def open_on_gpu(name: str, model: Model, request: Request, conditioning: Conditioning, pool: Threads | None) -> Any:
    """A `GpuBackend`, or for a site's network a `SiteEngine`. `pool` stages frames in pinned memory."""

    def attempt() -> Any:
        plan = None if request.engine is None else Plan.load(request.engine)
        if plan:
            plan.check_model(model)
        find_gpu()  # a missing driver is the first thing to mend, and CuPy's message for it is obscure
        cupy = import_cupy()
        opener = _Opener(cupy, find_gpu(cupy.cuda.Device().id), model, request, conditioning)
        if plan:
            return opener.given_plan(plan, request.precision, request.max_batch)
        start = opener.onnx_runtime if name == "cuda" else opener.cached_plan
        return start(request.precision or "fp32", request.max_batch or opener.default_batch(DEFAULT_MAX_BATCH))

    network = _explained(name, request.engine, attempt)
    network.device.copy_with(pool)
    return network


def open_gpu_backend(
    name: str,
    weights: Weights,
    conditioning: Conditioning,
    precision: str | None,
    engine: PathLike | None,
    max_batch: int | None,
) -> GpuBackend:
    """GeoFrameNet alone."""
    return open_on_gpu(name, weights.model, Request(name, precision, engine, 1, max_batch), conditioning, None)
