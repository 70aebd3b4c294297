"""What a receiver returns."""

from dataclasses import dataclass
from typing import Any

from runtime.common.arrays import Array


@dataclass(frozen=True, eq=False)
class Result:
    """Shapes are for one frame of the paper's scene. A batch adds a leading axis to every field.

    A fused group has one position, and a row of bits for each frame. The arrays belong to the caller.
    """

    #: (2,) x and y in metres.
    position: Array
    #: (63,) uint8.
    bits: Array
    #: (63,), positive means 1.
    bit_logits: Array
    #: (64, 32) over spatial sine and delay, in the paper's lattice order; zero off the valid support.
    posterior: Array
    #: With polish: the SNR of one channel entry, in dB.
    snr_db: Any = None
    #: With polish: whether a tag is there at all.
    detected: Any = None
    #: With polish: the radius in metres around `position` that holds the tag with probability 0.95.
    radius95: Any = None
    #: From `Receiver.stream`: the frame's number in its source.
    frame: int | None = None


def row(batch: Result, index: int, frame: int | None = None) -> Result:
    """One frame's result out of a batch's."""
    values = (batch.position, batch.bits, batch.bit_logits, batch.posterior)
    position, bits, bit_logits, posterior = (value[index] for value in values)
    if batch.snr_db is None:
        return Result(position, bits, bit_logits, posterior, frame=frame)
    quality = float(batch.snr_db[index]), bool(batch.detected[index]), float(batch.radius95[index])
    return Result(position, bits, bit_logits, posterior, *quality, frame)
