"""What a receiver asks of a backend, and what a backend does.

A backend is a way to run a model's network: on the CPU, on ONNX Runtime's CUDA provider, or as TensorRT engines. It
takes checked frames, one call at a time, and returns fresh arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from runtime.common.arguments import one_of
from runtime.common.arrays import Array, Frames, join_rows
from runtime.common.stages import Memory, Outputs, Proposal, Summary
from runtime.errors import BackendError, InputError
from runtime.files import PathLike
from runtime.models.folder import PRECISIONS

__all__ = ["Backend", "DirectReceiver", "Frames", "Outputs", "Request", "Summary", "join_rows"]

#: Best first.
GPU_BACKENDS = ("tensorrt", "cuda")
BACKENDS = ("auto", "cpu", *GPU_BACKENDS)
#: The CPU runs fp32 and int8. A GPU runs the precisions that a model's graphs are stored in, which are fp32 and fp16.
CPU_PRECISIONS = ("fp32", "int8")
ALL_PRECISIONS = (*PRECISIONS, "int8")


@dataclass(frozen=True)
class Request:
    """Those of `Receiver`'s arguments that concern the backend. None leaves a choice to the backend."""

    backend: str
    precision: str | None
    engine: PathLike | None
    threads: int
    max_batch: int | None

    def __post_init__(self) -> None:
        one_of("backend", self.backend, BACKENDS)
        if self.precision is not None:
            one_of("precision", self.precision, ALL_PRECISIONS)
        if self.engine is not None and self.backend in ("cpu", "cuda"):
            raise InputError(f'an engine runs on backend="tensorrt", not "{self.backend}"')
        if self.precision == "int8" and (self.backend in GPU_BACKENDS or self.engine is not None):
            raise BackendError('precision "int8" runs only on backend="cpu", and a GPU runs "fp32" or "fp16"')


class Network(Protocol):
    """A model's network, open on some backend."""

    #: "cpu", "cuda" or "tensorrt".
    name: str
    #: Its kernels or its engine, in words.
    description: str
    #: The largest batch that it takes, if it has a limit.
    max_batch: int | None

    def intake_memory(self) -> Memory | None:
        """Where a stream should keep its frames, if not in ordinary memory."""

    def close(self) -> None: ...


class DirectReceiver(Protocol):
    """Goes from frames straight to positions and bits, as the paper's receivers do."""

    def run_all(self, batches: Iterator[Frames]) -> Iterator[Outputs]:
        """Each batch's outputs, in order. An error from `batches` is raised after those of the batches before it."""

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        """Fuse a group of `count` frames. The position and the posterior have one row, and the rest a row a frame."""


class Backend(Network, DirectReceiver, Protocol):
    """GeoFrameNet with its front end, and CFGC-Net."""

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        """Receive up to `max_batch` frames. With `bits` false a backend may leave the bit logits out."""

    def propose(self, frames: Frames) -> Proposal:
        """Only what the polisher starts from."""


class SiteNetwork(Network, Protocol):
    """A network that was trained on a survey of one site, and goes from a tag's channel to its position."""

    def run(self, features: Array) -> dict[str, Array]:
        """From the channels' fingerprints (batch, size) to `SITE_OUTPUTS`, by name."""
