"""Open a GPU backend: find or build its plan, and let it serve only once it has passed the self-test."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from runtime.backends.gpu.backend import GpuBackend, OpenRunner, Runner
from runtime.backends.gpu.builder import build_plan, label_for
from runtime.backends.gpu.cache import plan_path, timing_path
from runtime.backends.gpu.installation import Gpu, conflicts, find_gpu, import_cupy, import_tensorrt, installed_packages
from runtime.backends.gpu.onnx_runner import OnnxRunner, check_provider
from runtime.backends.gpu.plan import Label, Plan, PlanError, graphs_of
from runtime.backends.gpu.tensorrt_runner import TensorRtRunner
from runtime.backends.self_test import SelfTestError, check_fusion, check_network
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, GeoframeError, GeoframeWarning
from runtime.files import PathLike
from runtime.models.folder import FUSION_WEIGHTS
from runtime.models.weights import Weights

_log = logging.getLogger("geoframe")
_Opened = TypeVar("_Opened")


@dataclass(frozen=True)
class _Opener:
    cupy: Any
    gpu: Gpu
    weights: Weights

    def _tested(
        self, name: str, description: str, precision: str, max_batch: int, open_runner: OpenRunner
    ) -> GpuBackend:
        model = self.weights.model
        backend = GpuBackend(
            self.cupy, name, f"{description}, on {self.gpu.name}", self.weights, max_batch, open_runner
        )
        check_network(backend, model, precision, max_batch)
        if FUSION_WEIGHTS in model.files:
            check_fusion(backend, model, precision)
        return backend

    def onnx_runtime(self, precision: str, max_batch: int) -> GpuBackend:
        check_provider()
        graphs = graphs_of(self.weights.model, precision)

        def open_runner(name: str, *buffers: Any) -> Runner:
            return OnnxRunner(graphs[name], *buffers)

        return self._tested("cuda", f"ONNX Runtime, {precision}", precision, max_batch, open_runner)

    def _label(self, trt: Any, precision: str, max_batch: int) -> Label:
        return label_for(trt, self.weights.model, precision, max_batch, self.gpu.target, self.gpu.name)

    def _from_plan(self, trt: Any, plan: Plan, wanted: Label) -> GpuBackend:
        def open_runner(name: str, *buffers: Any) -> Runner:
            return TensorRtRunner(trt, self.cupy, plan.engines[name], *buffers)

        plan.check(wanted)
        return self._tested("tensorrt", str(wanted), wanted.precision, wanted.max_batch, open_runner)

    def given_plan(self, plan: Plan, precision: str | None, max_batch: int | None) -> GpuBackend:
        trt, label = import_tensorrt(plan.label.library), plan.label
        return self._from_plan(trt, plan, self._label(trt, precision or label.precision, max_batch or label.max_batch))

    def cached_plan(self, precision: str, max_batch: int) -> GpuBackend:
        trt = import_tensorrt()
        label = self._label(trt, precision, max_batch)
        path = plan_path(label)
        if path.exists():
            try:
                return self._from_plan(trt, Plan.load(path), label)
            except (PlanError, SelfTestError) as error:
                _log.warning("the cached plan %s %s", path, error)
        _log.warning("building a TensorRT plan (%s). This happens once, and can take minutes", label)
        plan = build_plan(trt, self.weights.model, label, timing_path(label))
        backend = self._from_plan(trt, plan, label)
        try:
            plan.save(path)
        except OSError as error:
            warnings.warn(f"cannot cache the plan, so it will be built again: {error}", GeoframeWarning, stacklevel=2)
        return backend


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


def open_gpu_backend(
    name: str,
    weights: Weights,
    conditioning: Conditioning,
    precision: str | None,
    engine: PathLike | None,
    max_batch: int | None,
) -> GpuBackend:
    def attempt() -> GpuBackend:
        plan = None if engine is None else Plan.load(engine)
        if plan:
            plan.check_model(weights.model)
        find_gpu()  # a missing driver is the first thing to mend, and CuPy's message for it is obscure
        cupy = import_cupy()
        opener = _Opener(cupy, find_gpu(cupy.cuda.Device().id), weights)
        if plan:
            backend = opener.given_plan(plan, precision, max_batch)
        else:
            start = opener.onnx_runtime if name == "cuda" else opener.cached_plan
            backend = start(precision or "fp32", max_batch or DEFAULT_MAX_BATCH)
        backend.condition(conditioning)
        return backend

    return _explained(name, engine, attempt)
