"""What a receiver asks of its backend."""

from dataclasses import dataclass

from runtime.common.arguments import one_of
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.frontend.suppress import Anchor
from runtime.models.folder import PRECISIONS

#: Best first.
GPU_BACKENDS = ("tensorrt", "cuda")
BACKENDS = ("auto", "cpu", *GPU_BACKENDS)
#: Separation on a GPU is a few hundred small kernels, whose launches we estimate to cost what the CPU takes for about
#: three frames. So "auto" leaves a batch smaller than this to the CPU.
_LEAST_AUTO_BATCH = 4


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

    @property
    def least_device_batch(self) -> int:
        """The fewest frames in host memory that are sent to a GPU to be separated."""
        return _LEAST_AUTO_BATCH if self.backend == "auto" and self.engine is None else 1
