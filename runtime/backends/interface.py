"""What a backend does. Backends take checked frames, one call at a time, and return fresh arrays."""

from collections.abc import Iterator
from typing import Protocol

from runtime.common.arrays import Array, Frames, join_rows
from runtime.common.stages import Memory, Outputs, Proposal, Summary

__all__ = ["Backend", "DirectReceiver", "Frames", "Outputs", "Summary", "join_rows"]


class DirectReceiver(Protocol):
    """From frames straight to positions and bits, as the paper's receivers go."""

    def run_all(self, batches: Iterator[Frames]) -> Iterator[Outputs]:
        """Each batch's outputs, in order. An error from `batches` is raised after those of the batches before it."""

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        """A group of `count` frames. Position and posterior have one row; the rest, a row a frame."""


class DeviceSeparator(Protocol):
    """Suppression, separation and the model's network, all on a GPU."""

    def __call__(self, batches: Iterator[Frames], polish: bool) -> Iterator: ...


class Network(Protocol):
    """A way to run a model's network."""

    name: str
    #: In words, for people.
    description: str
    #: The largest batch that it takes, if it has a limit.
    max_batch: int | None
    separator: DeviceSeparator | None

    def intake_memory(self) -> Memory | None:
        """Where a stream should keep its frames, if not in ordinary memory."""

    def close(self) -> None: ...


class SiteNetwork(Network, Protocol):
    def run(self, features: Array) -> dict[str, Array]:
        """From fingerprints (batch, size) to `SITE_OUTPUTS`, by name."""


class Backend(Network, DirectReceiver, Protocol):
    """A way to run GeoFrameNet."""

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        """Up to `max_batch` frames. With `bits` false a backend may leave the bit logits out."""

    def propose(self, frames: Frames) -> Proposal: ...
