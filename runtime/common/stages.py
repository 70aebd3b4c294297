"""What one stage of the receiver hands to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Summary(NamedTuple):
    """What CFGC-Net takes from each frame."""

    features: Array  # (batch, halo sites, channels)
    scores: Array  # (batch, valid sites)


class Memory(NamedTuple):
    """How a stream keeps waiting frames: in blocks of `frames`, on the host or, if they come so, on the device."""

    frames: int
    #: From a shape and a type to an array, which a GPU backend pins; and a copy into it from complex64.
    host: Callable[..., Array] = np.empty
    copy: Callable[[Array, Array], Any] = np.copyto
    device: Callable[..., Any] | None = None
    device_copy: Callable[[Any, Any], Any] | None = None
