"""Whatever goes wrong as a GPU backend starts, the caller gets one BackendError with the cause and the cure."""

from collections.abc import Iterator
from contextlib import contextmanager

from runtime.backends.gpu.installation import conflicts, find_gpu, installed_packages
from runtime.backends.gpu.plan import PlanError
from runtime.backends.self_test import SelfTestError
from runtime.errors import BackendError, GeoframeError
from runtime.files import PathLike


@contextmanager
def explained(name: str, engine: PathLike | None) -> Iterator[None]:
    """`engine` is the plan that the user named, if any."""
    try:
        yield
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
