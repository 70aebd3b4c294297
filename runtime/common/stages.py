"""What one stage of the receiver hands to the next."""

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


class Summary(NamedTuple):
    """What CFGC-Net takes from each frame."""

    features: Array  # (batch, halo sites, channels)
    scores: Array  # (batch, valid sites)


class Numbered(NamedTuple):
    """A frame with its number in the source. Numbers that a source skips are frames that it lost."""

    number: int
    frame: Any
