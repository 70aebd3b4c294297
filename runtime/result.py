"""What a receiver returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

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
    #: With polish: the share of the tag's energy, from 0 to 1, that the model behind `position` explains.
    fit: Any = None
    #: From `Receiver.tags`: the tag's rank in its frame, with 0 for the strongest.
    tag: int | None = None
    #: With polish: whether the tag seems to be outside the scene's region. If not, `position` is in it.
    outside: Any = None
    #: With polish: the paths that `runtime.combine` needs, or None if no tag was detected.
    sighting: Any = None


def row(batch: Result, index: int, frame: int | None = None) -> Result:
    """One frame's result out of a batch's."""
    arrays = batch.position[index], batch.bits[index], batch.bit_logits[index], batch.posterior[index]
    if batch.snr_db is None:
        return Result(*arrays, frame=frame)
    quality = float(batch.snr_db[index]), bool(batch.detected[index]), float(batch.radius95[index])
    return Result(
        *arrays, *quality, frame, float(batch.fit[index]), None, bool(batch.outside[index]), batch.sighting[index]
    )


def rows(batch: Result, numbers: list[int]) -> list[Result]:
    """Every frame's result out of a batch's, faster than by `row`."""
    columns: list[Any] = [batch.position, batch.bits, batch.bit_logits, batch.posterior]
    columns += (_listed(each, len(numbers)) for each in (batch.snr_db, batch.detected, batch.radius95))
    columns += (numbers, *(_listed(each, len(numbers)) for each in (batch.fit, None, batch.outside, batch.sighting)))
    return list(map(Result, *columns))


def _listed(column: Array | None, count: int) -> list[Any]:
    return [None] * count if column is None else column.tolist()


def joined(batches: list[Result]) -> Result:
    """Several batches' results as one batch's."""
    if len(batches) == 1:
        return batches[0]
    columns = {name: [getattr(each, name) for each in batches] for name in vars(batches[0])}
    fields: dict[str, Any] = {name: np.concatenate(column) for name, column in columns.items() if column[0] is not None}
    return Result(**fields)


def overwrite(batch: Result, indices: list[int], others: Result) -> None:
    """Put the rows of one batch's result in the place of some of another's."""
    for name, column in vars(batch).items():
        if column is not None:
            column[indices] = getattr(others, name)
