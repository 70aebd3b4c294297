"""What a source, such as a file or a radio, hands to a stream or to a search for messages."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

from runtime.common.arrays import Array


class Numbered(NamedTuple):
    """A frame with its number in the source. Numbers that a source skips are frames that it lost."""

    #: The frame's place in the source's sequence.
    number: int
    #: Usually an array (symbols, antennas, pilots), or an `Unusable`. Within the readers it may also be a batch of
    #: frames, or bytes that are not yet decoded.
    frame: Any


class Run(NamedTuple):
    """A block of successive channel estimates, one for each symbol or packet, that is not cut into frames."""

    #: (count, antennas, pilots) complex.
    estimates: Array
    #: The number of the first estimate in its source.
    first: int
    #: (count,) each estimate's time in seconds, if the source gives times, as a log or a demodulator does.
    times_s: Array | None = None
    #: (count,) each estimate's number among those that were sent, which skips any that were lost. If it is None, they
    #: count up from `first`.
    numbers: Array | None = None


@runtime_checkable
class RunSource(Protocol):
    """A source that can give its channel estimates as runs."""

    def runs(self) -> Iterator[Run]: ...


class TagPace(NamedTuple):
    """How a tag switches, by which a demodulator tells its edges from jumps of the source."""

    shortest_state_s: float
    #: How long a message can go on with few edges or none, as one in NRZ can.
    longest_quiet_s: float


@runtime_checkable
class SteadySource(RunSource, Protocol):
    """A source whose estimates are known to be on one clock, as a demodulator's are."""

    #: Whether the estimates' phases across the pilots show the paths' delays.
    has_timing: bool

    @property
    def rate_hz(self) -> float:
        """Estimates a second."""

    def at_least(self, rate_hz: float) -> None:
        """Allow the source to average its estimates together, as long as `rate_hz` of them a second remain."""

    def expect_tag(self, pace: TagPace) -> None: ...

    def stop(self) -> None:
        """End its runs soon, even if it is waiting for samples."""


class Unusable(str):
    """Stands in for a frame that a source could not give. Its text says why, in words that follow "frame 7"."""
