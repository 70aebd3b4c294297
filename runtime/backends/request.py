"""What a receiver asks of its backend."""

from dataclasses import dataclass

from runtime.common.arguments import one_of
from runtime.errors import InputError
from runtime.estimators.suppress import Anchor
from runtime.files import PathLike
from runtime.models.folder import PRECISIONS

#: Best first.
GPU_BACKENDS = ("tensorrt", "cuda")
BACKENDS = ("auto", "cpu", *GPU_BACKENDS)
#: "auto" leaves a smaller batch than this to the CPU, which we estimate to be through with it before the GPU's launches
#: are. TensorRT replays separation as one CUDA graph of fused kernels. ONNX Runtime launches each of 1,100 nodes.
_LEAST_AUTO_BATCH = {"tensorrt": 4, "cuda": 32}


@dataclass(frozen=True)
class Request:
    backend: str
    precision: str | None
    engine: PathLike | None
    threads: int
    max_batch: int | None
    #: Whether frames will be separated, and what they are suppressed with first, if they are.
    separates: bool = False
    anchor: Anchor | None = None

    def __post_init__(self) -> None:
        one_of("backend", self.backend, BACKENDS)
        one_of("precision", "fp32" if self.precision is None else self.precision, PRECISIONS)
        if self.engine is not None and self.backend in ("cpu", "cuda"):
            raise InputError(f'an engine runs on backend="tensorrt", not "{self.backend}"')

    def least_device_batch(self, opened: str) -> int:
        """The fewest frames in host memory that are sent to be separated on the backend that was opened."""
        return _LEAST_AUTO_BATCH.get(opened, 1) if self.backend == "auto" and self.engine is None else 1
