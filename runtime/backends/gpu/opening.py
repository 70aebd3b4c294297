"""Open a GPU backend: find the GPU, its libraries, the largest batch and the plan."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from runtime.backends.gpu.assembly import Assembly
from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.builder import label_for
from runtime.backends.gpu.cache import plan_path
from runtime.backends.gpu.device import warmed_sizes
from runtime.backends.gpu.engines import Engines, OnnxEngines, TensorRtEngines
from runtime.backends.gpu.failures import explained
from runtime.backends.gpu.installation import Gpu, find_gpu, import_cupy, import_tensorrt
from runtime.backends.gpu.onnx_runner import check_provider
from runtime.backends.gpu.plan import Label, Plan, PlanError
from runtime.backends.request import Request
from runtime.backends.self_test import SelfTestError
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.stages import Conditioning
from runtime.files import PathLike
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.structs import Threads

_log = logging.getLogger("geoframe")
#: What a row of a batch takes on the device, in frames: buffers, projections and the scan's outputs. It is an estimate.
_FRAMES_A_ROW = 24


@dataclass(frozen=True)
class _Opener:
    cupy: Any
    gpu: Gpu
    model: Model
    request: Request
    conditioning: Conditioning

    def _assembled(self, engines: Engines, max_batch: int) -> Any:
        return Assembly(engines, self.model, self.request, self.conditioning).on(self.cupy, self.gpu.name, max_batch)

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
        return self._assembled(OnnxEngines(self.model, precision), max_batch)

    def _label(self, trt: Any, precision: str, max_batch: int) -> Label:
        return label_for(trt, self.model, precision, max_batch, self.gpu.target, self.gpu.name)

    def _from_plan(self, trt: Any, plan: Plan, wanted: Label, cache: Path | None = None) -> Any:
        return self._assembled(TensorRtEngines(trt, self.cupy, self.model, plan, wanted, cache), wanted.max_batch)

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
                return self._from_plan(trt, Plan.load(path), label, path)
            except (PlanError, SelfTestError) as error:
                _log.warning("the cached plan %s %s", path, error)
        return self._from_plan(trt, Plan(label, {}), label, path)


def precision_of(engine: PathLike) -> str:
    with explained("tensorrt", engine):
        return Plan.load(engine).label.precision


def open_on_gpu(name: str, model: Model, request: Request, conditioning: Conditioning, pool: Threads | None) -> Any:
    """A `GpuBackend`, or for a site's network a `SiteEngine`. `pool` stages frames in pinned memory."""
    with explained(name, request.engine):
        plan = None if request.engine is None else Plan.load(request.engine)
        if plan:
            plan.check_model(model)
        find_gpu()  # a missing driver is the first thing to mend, and CuPy's message for it is obscure
        cupy = import_cupy()
        opener = _Opener(cupy, find_gpu(cupy.cuda.Device().id), model, request, conditioning)
        if plan:
            network = opener.given_plan(plan, request.precision, request.max_batch)
        else:
            start = opener.onnx_runtime if name == "cuda" else opener.cached_plan
            network = start(request.precision or "fp32", request.max_batch or opener.default_batch(DEFAULT_MAX_BATCH))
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
