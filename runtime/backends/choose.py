"""Open the backend that was asked for, or the best one present."""

import logging
import warnings
from dataclasses import dataclass

from runtime.backends.cpu import CpuBackend
from runtime.backends.gpu.installation import NoGpuError, find_gpu
from runtime.backends.interface import Backend
from runtime.common.arguments import one_of
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, GeoframeWarning, InputError
from runtime.estimators.grid import GridBackend
from runtime.estimators.polish import ReferencePolish
from runtime.files import PathLike
from runtime.models.folder import PRECISIONS
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.native.polish import NativePolish
from runtime.native.structs import Threads
from runtime.scene.lattice import Lattice

#: Best first.
GPU_BACKENDS = ("tensorrt", "cuda")
BACKENDS = ("auto", "cpu", *GPU_BACKENDS)


@dataclass(frozen=True)
class Request:
    backend: str
    precision: str | None
    engine: PathLike | None
    threads: int
    max_batch: int | None

    def __post_init__(self) -> None:
        one_of("backend", self.backend, BACKENDS)
        one_of("precision", "fp32" if self.precision is None else self.precision, PRECISIONS)
        if self.engine is not None and self.backend in ("cpu", "cuda"):
            raise InputError(f'an engine runs on backend="tensorrt", not "{self.backend}"')


def open_grid(request: Request, lattice: Lattice, conditioning: Conditioning) -> Backend:
    if request.backend in GPU_BACKENDS or request.engine is not None or request.precision == "fp16":
        raise BackendError('model "grid" has no network, and runs only on backend="cpu" in fp32')
    return GridBackend(lattice, conditioning)


def _open_gpu(name: str, request: Request, weights: Weights, conditioning: Conditioning) -> Backend:
    from runtime.backends.gpu.opening import open_gpu_backend  # a CPU receiver starts without it

    return open_gpu_backend(name, weights, conditioning, request.precision, request.engine, request.max_batch)


def _open_cpu(request: Request, weights: Weights, conditioning: Conditioning) -> Backend:
    if request.precision == "fp16":
        raise BackendError('precision "fp16" needs a GPU backend, and the CPU runs fp32: see `geoframe doctor`')
    return CpuBackend(weights, conditioning, choose_kernels(), request.threads)


def _open_best(request: Request, weights: Weights, conditioning: Conditioning) -> Backend:
    failures = []
    try:
        find_gpu()
    except NoGpuError as error:
        failures += [str(error)] if error.broken else []
    else:
        for name in GPU_BACKENDS:
            try:
                backend = _open_gpu(name, request, weights, conditioning)
            except BackendError as error:
                failures.append(str(error))
                continue
            if failures:
                warnings.warn(f"using backend {name}, because {failures[0]}", GeoframeWarning, stacklevel=4)
            return backend
    if failures:
        message = f"a GPU is present but unusable, so the CPU runs instead: {'; '.join(failures)}"
        warnings.warn(message, GeoframeWarning, stacklevel=4)
    return _open_cpu(request, weights, conditioning)


def open_backend(request: Request, weights: Weights, conditioning: Conditioning) -> Backend:
    name = request.backend if request.engine is None else "tensorrt"
    if name == "cpu":
        return _open_cpu(request, weights, conditioning)
    if name != "auto":
        return _open_gpu(name, request, weights, conditioning)
    backend = _open_best(request, weights, conditioning)
    logging.getLogger("geoframe").info("backend: %s (%s)", backend.name, backend.description)
    return backend


def open_polish(
    request: Request, backend: Backend, lattice: Lattice, conditioning: Conditioning
) -> NativePolish | ReferencePolish:
    """Polish runs on the CPU behind any backend, on that backend's threads if it has some."""
    if isinstance(backend, CpuBackend):
        threads = backend.threads
    else:
        threads = Threads(library, request.threads) if (library := choose_kernels().library) else None
    return NativePolish(lattice, conditioning, threads) if threads else ReferencePolish(lattice, conditioning)
