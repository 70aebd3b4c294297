"""What a receiver returns, and how the results of a batch are taken apart and put together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.common.sighting import Sighting


@dataclass(frozen=True, eq=False)
class Result:
    """A tag's position and bits. The shapes below are for one frame of the paper's scene.

    A batch adds a leading axis to every field, so a number becomes an array. A fused group has one position, and a row
    of bits for each frame. The arrays belong to the caller.
    """

    #: (2,) x and y in metres.
    position: Array
    #: (63,) uint8.
    bits: Array
    #: (63,) the log-likelihood ratio (LLR) of each bit. A positive one means 1.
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
    sighting: Sighting | Array | None = None


@dataclass(frozen=True, eq=False)
class Location:
    """Where a tag is, from `Receiver.locate`. The fields are as in `Result`."""

    position: Array
    radius95: float
    fit: float
    outside: bool
    sighting: Sighting


@dataclass(frozen=True)
class PosteriorLayout:
    """Where the sites that a tag may be at lie in `Result.posterior`."""

    #: Directions by delays. It is the paper's lattice where the scene has one and is flat.
    shape: tuple[int, int]
    #: (sites,) each site's index in a flattened posterior.
    cells: Array

    def spread(self, values: Array) -> Array:
        """Lay probabilities (count, sites) out as posteriors (count, *shape), with zero elsewhere."""
        directions, delays = self.shape
        posterior = np.zeros((len(values), directions * delays), np.float32)
        if len(values) == 1:
            posterior[0][self.cells] = values[0]  # NumPy indexes one axis far faster than two
        else:
            posterior[:, self.cells] = values
        return posterior.reshape(-1, directions, delays)


def row(batch: Result, index: int, frame: int | None = None) -> Result:
    """One frame's result out of a batch's. `frame` is its number in a stream."""
    position = batch.position[index]
    bits = batch.bits[index]
    bit_logits = batch.bit_logits[index]
    posterior = batch.posterior[index]
    if batch.snr_db is None:
        return Result(position, bits, bit_logits, posterior, frame=frame)
    assert isinstance(batch.sighting, np.ndarray)
    return Result(
        position,
        bits,
        bit_logits,
        posterior,
        snr_db=float(batch.snr_db[index]),
        detected=bool(batch.detected[index]),
        radius95=float(batch.radius95[index]),
        frame=frame,
        fit=float(batch.fit[index]),
        outside=bool(batch.outside[index]),
        sighting=batch.sighting[index],
    )


def rows(batch: Result, numbers: list[int]) -> list[Result]:
    """Every frame's result out of a batch's, faster than by `row`. `numbers` are the frames' numbers in a stream."""
    unset = [None] * len(numbers)

    def listed(column: Any) -> list[Any]:
        return unset if column is None else column.tolist()

    columns_in_field_order: list[Any] = [
        batch.position,
        batch.bits,
        batch.bit_logits,
        batch.posterior,
        listed(batch.snr_db),
        listed(batch.detected),
        listed(batch.radius95),
        numbers,
        listed(batch.fit),
        unset,  # tag
        listed(batch.outside),
        listed(batch.sighting),
    ]
    return list(map(Result, *columns_in_field_order))


def joined(batches: list[Result]) -> Result:
    """Several batches' results as one batch's."""
    if len(batches) == 1:
        return batches[0]
    fields: dict[str, Any] = {}
    for name, column in vars(batches[0]).items():
        if column is not None:
            fields[name] = np.concatenate([getattr(batch, name) for batch in batches])
    return Result(**fields)


def overwrite(batch: Result, indices: list[int], others: Result) -> None:
    """Replace the rows of `batch` at `indices` with the rows of `others`."""
    for name, column in vars(batch).items():
        if column is not None:
            column[indices] = getattr(others, name)


def without_polish(result: Result) -> Result:
    """The result, less the fields that only `polish=True` offers."""
    if result.snr_db is None:
        return result
    return replace(result, snr_db=None, detected=None, radius95=None, fit=None, outside=None, sighting=None)
