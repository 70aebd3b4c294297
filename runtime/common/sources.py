"""What a source, such as a file or a radio, hands to a stream or to a search for messages."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

from runtime.common.arrays import Array


class Numbered(NamedTuple):
    """A frame with its number in the source. Numbers that a source skips are frames that it lost."""

    number: int
    frame: Any


class Run(NamedTuple):
    """Channel estimates (count, antennas, pilots) that follow one another, with no regard for frames."""

    estimates: Array
    #: The number of the first in its source.
    first: int
    #: From a log: each one's timestamp, and its number among the packets that were sent.
    times_s: Array | None = None
    numbers: Array | None = None


@runtime_checkable
class RunSource(Protocol):
    def runs(self) -> Iterator[Run]: ...


@runtime_checkable
class SteadySource(RunSource, Protocol):
    """Estimates that are known to be on one clock, as a demodulator's are."""

    #: Whether their phases over the pilots are those of the paths' delays.
    has_timing: bool

    def at_least(self, rate_hz: float) -> None:
        """Lets it average its estimates down to no fewer than so many a second."""


class Unusable(str):
    """In the place of a source's frame: why there is none, in words that follow "frame 7"."""
