"""Open the backend that was asked for, or the best one present."""

import logging
import warnings
from collections.abc import Callable
from contextlib import closing
from typing import Any, TypeVar

from runtime.backends.cpu import CpuBackend
from runtime.backends.gpu.installation import NoGpuError, find_gpu
from runtime.backends.interface import Backend
from runtime.backends.request import BACKENDS, GPU_BACKENDS, Request
from runtime.backends.self_test import check_on_cpu
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, GeoframeWarning
from runtime.models.folder import GOLDEN
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.native.structs import Threads

__all__ = ["BACKENDS", "GPU_BACKENDS", "Request", "check_no_network", "open_any", "open_backend"]

_Opened = TypeVar("_Opened")
#: The stack level of whoever made the `Receiver`.
_CALLER = 9


def check_no_network(request: Request) -> None:
    if request.backend in GPU_BACKENDS or request.engine is not None or request.precision == "fp16":
        raise BackendError('model "grid" has no network, and runs only on backend="cpu" in fp32')


def _open_best(on_cpu: Callable[[], _Opened], on_gpu: Callable[[str], _Opened]) -> _Opened:
    failures = []
    try:
        find_gpu()
    except NoGpuError as error:
        failures += [str(error)] if error.broken else []
    else:
        for name in GPU_BACKENDS:
            try:
                backend = on_gpu(name)
            except BackendError as error:
                failures.append(str(error))
                continue
            if failures:
                warnings.warn(f"using backend {name}, because {failures[0]}", GeoframeWarning, stacklevel=_CALLER)
            return backend
    if failures:
        message = f"a GPU is present but unusable, so the CPU runs instead: {'; '.join(failures)}"
        warnings.warn(message, GeoframeWarning, stacklevel=_CALLER)
    return on_cpu()


def open_any(request: Request, on_cpu: Callable[[], _Opened], on_gpu: Callable[[str], _Opened]) -> _Opened:
    """Whichever of the two the request asks for, or for "auto" the best that works."""

    def checked_cpu() -> _Opened:
        if request.precision == "fp16":
            raise BackendError('precision "fp16" needs a GPU backend, and the CPU runs fp32: see `geoframe doctor`')
        return on_cpu()

    name = request.backend if request.engine is None else "tensorrt"
    if name != "auto":
        return checked_cpu() if name == "cpu" else on_gpu(name)
    backend: Any = _open_best(checked_cpu, on_gpu)
    logging.getLogger("geoframe").info("backend: %s (%s)", backend.name, backend.description)
    return backend


def open_backend(
    request: Request, weights: Weights, conditioning: Conditioning, pool: Threads | None = None
) -> Backend:
    """`pool` is the workers that the backend shares with the other stages."""

    def on_cpu() -> Backend:
        kernels, model = choose_kernels(), weights.model
        if GOLDEN in model.files:
            with closing(CpuBackend(weights, Conditioning.neutral(model), kernels, threads=1)) as neutral:
                check_on_cpu(neutral, model)
        return CpuBackend(weights, conditioning, kernels, request.threads, pool)

    def on_gpu(name: str) -> Backend:
        from runtime.backends.gpu.opening import open_on_gpu  # a CPU receiver starts without it

        return open_on_gpu(name, weights.model, request, conditioning, pool)

    return open_any(request, on_cpu, on_gpu)
