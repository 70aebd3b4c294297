"""What one stage of the receiver hands to the next."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from runtime.common.arrays import Array, join_rows


@dataclass(frozen=True)
class Conditioning:
    """What is known about the radio."""

    #: (antennas, pilots) complex64, multiplied into every symbol: the calibration, over any known gain.
    correction: Array
    gain_known: bool
    #: Whether frames have been through suppression.
    suppressed: bool = False
    #: The calibration's own standard deviations: in normalised delay, and in the cosine of a direction.
    delay_error: float = 0.0
    direction_error: float = 0.0

    @classmethod
    def neutral(cls, model: Any, gain_known: bool = True) -> "Conditioning":
        return cls(np.ones(model.scene.frame_shape[1:], np.complex64), gain_known)


class StaticChannel(NamedTuple):
    """What suppression took out of each frame. The part of a tag that looked like it has gone with it."""

    static: Array  # (batch, antennas, pilots) complex64: the response that does not change
    own_gains: Array  # (batch, antennas) bool: the antennas that were given a gain of their own in each symbol
    mismatch: Array  # (batch,) float32: the share of `static` that is not the response which restored the timing

    def rows(self, index: slice | Array) -> "StaticChannel":
        return StaticChannel(*(each[index] for each in self))


class Outputs(NamedTuple):
    position: Array  # (batch, 2)
    bit_logits: Array  # (batch, symbols - 1)
    posterior: Array  # (batch, valid sites)
    level: Array  # (batch,) RMS after correction; not finite if the frame is not, and then the rest means nothing

    @classmethod
    def join(cls, parts: list["Outputs"]) -> "Outputs":
        return cls(*join_rows(parts))


class Proposal(NamedTuple):
    """What the estimator starts from: the posterior and the level of `Outputs`."""

    posterior: Array
    level: Array
    #: (batch, lattice sites, 2), if the network has them: at unit RMS, each site's energy, and the part of that which
    #: lies along one axis. They spare the estimator a scan of its own.
    scans: Array | None = None


#: The separation graph gives this many rows of peaks. One that is not a peak has this evidence.
DEVICE_PEAKS, NO_PEAK = 6, -1e4


class StrongestTags(NamedTuple):
    """The strongest tag of each frame of a batch, as the separation graph finds it. `TagChannel` explains it."""

    bit_logits: Array
    channel: Array
    nulls: Array
    #: (batch, DEVICE_PEAKS, columns), for plane waves.
    peaks: Array
    log_evidence: Array
    noise_rms: Array
    certainty: Array
    #: As `Symbols.points`. A graph that an earlier release exported does not give them.
    points: Array | None


class Placed(NamedTuple):
    """What a site's network makes of one channel."""

    x: float
    y: float
    #: Of its own posterior, at 95%.
    radius: float
    #: The share of the tag's `energy`, which is in units of the noise, that the survey explains.
    fit: float
    energy: float


class FirstPass(NamedTuple):
    """What a GPU makes of a batch of frames as they were measured."""

    #: (batch,) bool: the frames that hold white noise and at most one tag. For the others, the rest means nothing.
    plain: Array
    #: Each frame's RMS after suppression and correction.
    level: Array
    #: As `StaticChannel.mismatch`, with suppression.
    mismatch: Array | None
    #: With polish.
    tags: StrongestTags | None
    #: From GeoFrameNet, or from a site's network.
    outputs: Outputs | None
    placed: list[Placed] | None


class Summary(NamedTuple):
    """What CFGC-Net takes from each frame."""

    features: Array  # (batch, halo sites, channels)
    scores: Array  # (batch, valid sites)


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


class Memory(NamedTuple):
    """How a stream keeps waiting frames: in blocks of `frames`, on the host or, if they come so, on the device."""

    frames: int
    #: From a shape and a type to an array, which a GPU backend pins; and a copy into it from complex64.
    host: Callable[..., Array] = np.empty
    copy: Callable[[Array, Array], Any] = np.copyto
    device: Callable[..., Any] | None = None
    device_copy: Callable[[Any, Any], Any] | None = None
