"""Open a GPU backend: find or build its plan, and let it serve only once it has passed the self-test."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from runtime.backends.gpu.backend import GpuBackend, OpenRunner, Runner, warmed_sizes
from runtime.backends.gpu.builder import build_plan, label_for
from runtime.backends.gpu.cache import plan_path, timing_path
from runtime.backends.gpu.installation import Gpu, conflicts, find_gpu, import_cupy, import_tensorrt, installed_packages
from runtime.backends.gpu.onnx_runner import OnnxRunner, check_provider
from runtime.backends.gpu.plan import Label, Plan, PlanError, graphs_of
from runtime.backends.gpu.site_engine import SiteEngine
from runtime.backends.gpu.tensorrt_runner import TensorRtRunner
from runtime.backends.self_test import SelfTestError, check_fusion, check_network, check_site
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, GeoframeError, GeoframeWarning
from runtime.files import PathLike
from runtime.models.folder import FUSION_WEIGHTS, Model
from runtime.models.weights import Weights

_log = logging.getLogger("geoframe")
_Opened = TypeVar("_Opened")


@dataclass(frozen=True)
class _Opener:
    cupy: Any
    gpu: Gpu
    model: Model

    def _tested(self, name: str, description: str, precision: str, max_batch: int, open_runner: OpenRunner) -> Any:
        model, description = self.model, f"{description}, on {self.gpu.name}"
        if model.site:
            engine = SiteEngine(self.cupy, name, description, model, max_batch, open_runner)
            check_site(engine.run, model, precision, max_batch)
            return engine
        backend = GpuBackend(self.cupy, name, description, Weights(model), max_batch, open_runner)
        check_network(backend, model, precision, max_batch, warmed_sizes(max_batch))
        if FUSION_WEIGHTS in model.files:
            check_fusion(backend, model, precision)
        return backend

    def onnx_runtime(self, precision: str, max_batch: int) -> Any:
        check_provider()
        graphs = graphs_of(self.model, precision)

        def open_runner(name: str, *buffers: Any) -> Runner:
            return OnnxRunner(graphs[name], *buffers, precision=precision)  # type: ignore[misc]

        return self._tested("cuda", f"ONNX Runtime, {precision}", precision, max_batch, open_runner)

    def _label(self, trt: Any, precision: str, max_batch: int) -> Label:
        return label_for(trt, self.model, precision, max_batch, self.gpu.target, self.gpu.name)

    def _from_plan(self, trt: Any, plan: Plan, wanted: Label) -> Any:
        def open_runner(name: str, *buffers: Any) -> Runner:
            return TensorRtRunner(trt, self.cupy, plan.engines[name], *buffers)

        plan.check(wanted)
        return self._tested("tensorrt", str(wanted), wanted.precision, wanted.max_batch, open_runner)

    def given_plan(self, plan: Plan, precision: str | None, max_batch: int | None) -> Any:
        trt, label = import_tensorrt(plan.label.library), plan.label
        return self._from_plan(trt, plan, self._label(trt, precision or label.precision, max_batch or label.max_batch))

    def cached_plan(self, precision: str, max_batch: int) -> Any:
        trt = import_tensorrt()
        label = self._label(trt, precision, max_batch)
        path = plan_path(label)
        if path.exists():
            try:
                return self._from_plan(trt, Plan.load(path), label)
            except (PlanError, SelfTestError) as error:
                _log.warning("the cached plan %s %s", path, error)
        _log.warning("building a TensorRT plan (%s). This happens once, and can take minutes", label)
        plan = build_plan(trt, self.model, label, timing_path(label))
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


def open_on_gpu(name: str, model: Model, precision: str | None, engine: PathLike | None, max_batch: int | None) -> Any:
    """A `GpuBackend` with neutral conditioning, or for a site's network a `SiteEngine`."""

    def attempt() -> Any:
        plan = None if engine is None else Plan.load(engine)
        if plan:
            plan.check_model(model)
        find_gpu()  # a missing driver is the first thing to mend, and CuPy's message for it is obscure
        cupy = import_cupy()
        opener = _Opener(cupy, find_gpu(cupy.cuda.Device().id), model)
        if plan:
            return opener.given_plan(plan, precision, max_batch)
        start = opener.onnx_runtime if name == "cuda" else opener.cached_plan
        return start(precision or "fp32", max_batch or DEFAULT_MAX_BATCH)

    return _explained(name, engine, attempt)


def open_gpu_backend(
    name: str,
    weights: Weights,
    conditioning: Conditioning,
    precision: str | None,
    engine: PathLike | None,
    max_batch: int | None,
) -> GpuBackend:
    backend = open_on_gpu(name, weights.model, precision, engine, max_batch)
    backend.condition(conditioning)
    return backend
