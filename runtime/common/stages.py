"""What one stage of the core hands to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array, Frames, join_rows


class _HasFrameShape(Protocol):
    @property
    def frame_shape(self) -> tuple[int, int, int]: ...


class _HasScene(Protocol):
    """A `Model`, which this file cannot import."""

    @property
    def scene(self) -> _HasFrameShape: ...


@dataclass(frozen=True)
class Conditioning:
    """What is known about the radio that measured the frames."""

    #: (antennas, pilots) complex64, multiplied into every symbol. It undoes the calibration and any known gain.
    correction: Array
    #: Whether a corrected frame's level follows the scene's path-loss law, and so says something of the position.
    gain_known: bool
    #: Whether frames go through suppression first.
    suppressed: bool = False
    #: The calibration's standard deviation in normalised delay.
    delay_error: float = 0.0
    #: The calibration's standard deviation in the cosine of a direction.
    direction_error: float = 0.0

    @classmethod
    def neutral(cls, model: _HasScene, gain_known: bool = True) -> "Conditioning":
        """An ideal radio, whose frames need no correction."""
        _, antennas, pilots = model.scene.frame_shape
        return cls(np.ones((antennas, pilots), np.complex64), gain_known)


class Outputs(NamedTuple):
    """What a network makes of a batch of frames."""

    #: (batch, 2) in metres.
    position: Array
    #: (batch, symbols - 1) log-likelihood ratios. A positive one means 1.
    bit_logits: Array
    #: (batch, valid sites) the probability that the tag is at each site.
    posterior: Array
    #: (batch,) each frame's RMS after correction. If a frame is not finite, nor is this, and the rest means nothing.
    level: Array

    @classmethod
    def join(cls, parts: list["Outputs"]) -> "Outputs":
        """Several batches' outputs as one batch's."""
        return cls(*join_rows(parts))


class Proposal(NamedTuple):
    """What a network gives the polisher to start from."""

    #: As `Outputs.posterior`.
    posterior: Array
    #: As `Outputs.level`.
    level: Array
    #: (batch, lattice sites, 2) for the frame at unit RMS: each site's energy, and the part of that which lies along
    #: one axis of the complex plane, as BPSK does. A network that gives these spares the polisher a scan of its own.
    scans: Array | None = None


class Summary(NamedTuple):
    """What CFGC-Net takes from GeoFrameNet for each frame of a group."""

    #: (batch, halo sites, channels). The halo is the valid sites, followed by their neighbours.
    features: Array
    #: (batch, valid sites) the logits of the posterior.
    scores: Array


class Memory(NamedTuple):
    """Where a stream keeps the frames that are waiting. A GPU backend offers memory that it can read quickly."""

    #: How many frames one block of that memory holds.
    frames: int
    #: Makes a block on the host, from a shape and a type. A GPU backend pins it.
    host: Callable[..., Array] = np.empty
    #: Copies complex64 frames into such a block: (target, source).
    copy: Callable[[Array, Array], Any] = np.copyto
    #: Makes a block on the GPU, for frames that arrive there.
    device: Callable[..., Frames] | None = None
    #: Copies frames into that block.
    device_copy: Callable[[Frames, Frames], None] | None = None
