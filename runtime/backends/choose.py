"""Open the backend that was asked for, or the best one present."""

import logging
from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from runtime.backends.cpu import CpuBackend
from runtime.backends.gpu.installation import NoGpuError, find_gpu
from runtime.backends.interface import BACKENDS, GPU_BACKENDS, Backend, Network, Request
from runtime.backends.self_test import check_on_cpu
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, warn
from runtime.models.folder import GOLDEN
from runtime.models.weights import Weights
from runtime.native.library import Kernels, choose_kernels
from runtime.native.structs import Threads

__all__ = ["BACKENDS", "GPU_BACKENDS", "Request", "check_no_network", "open_any", "open_backend"]

_Opened = TypeVar("_Opened", bound=Network)


def open_backend(
    request: Request, weights: Weights, conditioning: Conditioning, pool: Threads | None = None
) -> Backend:
    """GeoFrameNet on a backend that has passed its self-test. `pool` is the workers, which other stages share."""

    def on_cpu() -> Backend:
        kernels = choose_kernels()
        precision = request.precision or "fp32"
        if GOLDEN in weights.model.files:
            _self_test_on_cpu(weights, kernels, "fp32")  # its limits are tight enough to show a folder that was edited
            if precision == "int8":
                _self_test_on_cpu(weights, kernels, "int8")
        return CpuBackend(weights, conditioning, kernels, request.threads, pool, precision)

    def on_gpu(name: str) -> Backend:
        from runtime.backends.gpu.opening import open_geoframenet  # a CPU receiver starts sooner without it

        return open_geoframenet(name, weights, request, conditioning, pool)

    return open_any(request, on_cpu, on_gpu)


def _self_test_on_cpu(weights: Weights, kernels: Kernels, precision: str) -> None:
    neutral = Conditioning.neutral(weights.model)
    with closing(CpuBackend(weights, neutral, kernels, threads=1, precision=precision)) as backend:
        check_on_cpu(backend, weights.model, precision)


def check_no_network(request: Request) -> None:
    """Refuse, for Grid-LS, what only a network can use."""
    if request.backend in GPU_BACKENDS or request.engine is not None or request.precision not in (None, "fp32"):
        raise BackendError('model "grid" has no network, and runs only on backend="cpu" in fp32')


def open_any(request: Request, on_cpu: Callable[[], _Opened], on_gpu: Callable[[str], _Opened]) -> _Opened:
    """Open a network on the backend that the request names, or for "auto" on the best that works.

    `on_gpu` is given the name of a GPU backend.
    """
    name = request.backend if request.engine is None else "tensorrt"
    if name in GPU_BACKENDS:
        return on_gpu(name)
    may_use_gpu = name == "auto" and request.precision != "int8"
    network = _on_best_gpu_backend(on_gpu) if may_use_gpu else None
    if network is None:
        if request.precision == "fp16":
            raise BackendError(
                'precision "fp16" needs a GPU backend, and the CPU runs fp32 or int8: see `geoframe doctor`'
            )
        network = on_cpu()
    if name == "auto":
        logging.getLogger("geoframe").info("backend: %s (%s)", network.name, network.description)
    return network


def _on_best_gpu_backend(on_gpu: Callable[[str], _Opened]) -> _Opened | None:
    """None if no GPU backend works. That is worth a warning, unless the machine simply has no GPU."""
    try:
        find_gpu()
    except NoGpuError as error:
        if error.broken:
            warn(f"a GPU is present but unusable, so the CPU runs instead: {error}")
        return None

    failures = []
    for name in GPU_BACKENDS:
        try:
            network = on_gpu(name)
        except BackendError as error:
            failures.append(str(error))
            continue
        if failures:
            warn(f"using backend {name}, because {failures[0]}")
        return network
    warn(f"a GPU is present but unusable, so the CPU runs instead: {'; '.join(failures)}")
    return None
