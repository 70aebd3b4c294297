"""Scoring a receiver on simulated frames, whose true positions and bits are known."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from runtime import GeoframeWarning, Receiver, Scene
from runtime.common.arrays import Array
from runtime.simulate import Draw, Split, draw_frames, generator, random_positions

#: The titles of a table's columns, for the row that `Scores.cells` gives.
HEADER = ["Frames", "Median (m)", "Over 2 m", "BER", "Within radius95", "Median radius95 (m)", "Median fit", "Detected"]
#: The column "Over 2 m" is the share of position errors above this.
_LARGE_ERROR_M = 2
#: Frames are drawn and received this many at a time. Each batch has its own random stream.
_BATCH = 25
#: Sets these frames' random streams apart from the others of their split.
_STREAM = 1 << 25
#: Adds a radio's impairments: from a random stream and ideal frames to the frames that the receiver is given.
Spoil = Callable[[np.random.Generator, Array], Array]


class Scores(NamedTuple):
    """How a receiver did on each frame. Without polish, `radius95`, `fit` and `detected` are NaN."""

    #: (frames, 2) the tag's true position, in metres.
    position: Array
    #: (frames,) the distance from there to the receiver's estimate.
    error_m: Array
    #: (frames,) the bit error rate.
    ber: Array
    #: (frames,) the radius that the receiver says holds the tag with 95% probability, in metres.
    radius95: Array
    #: (frames,) the share of the tag's energy that the model behind the position explains.
    fit: Array
    #: (frames,) whether the receiver detected a tag.
    detected: Array

    def where(self, chosen: Array) -> "Scores":
        """The scores of some of the frames, chosen by a mask or by their indices."""
        return Scores(*(field[chosen] for field in self))

    @property
    def covered(self) -> float:
        """The share of the frames whose error is within `radius95`."""
        return float(np.mean(self.error_m <= self.radius95))

    def cells(self, tag: bool = True) -> list[str]:
        """A table's row, under `HEADER`. Cells that need polish, or a `tag` in the frames, are empty without it."""
        polished = not np.isnan(self.radius95).all()
        accuracy = ["", "", ""]
        if tag:
            accuracy = [
                f"{np.median(self.error_m):.3f}",
                f"{np.mean(self.error_m > _LARGE_ERROR_M):.3f}",
                f"{self.ber.mean():.4f}",
            ]
        quality = ["", "", ""]
        if tag and polished:
            quality = [f"{self.covered:.3f}", f"{np.median(self.radius95):.2f}", f"{np.median(self.fit):.2f}"]
        detected = f"{self.detected.mean():.3f}" if polished else ""
        return [str(len(self.ber)), *accuracy, *quality, detected]


def _draw_batch(scene: Scene, rng: np.random.Generator, numbers: Array, known: tuple[Array, Array] | None) -> Draw:
    """Draw the frames with these numbers: from the `known` positions and channels in turn, or else in free space."""
    if not known:
        return draw_frames(scene, rng, random_positions(scene, rng, len(numbers)))
    positions, channels = known
    chosen = numbers % len(positions)
    return draw_frames(scene, rng, positions[chosen], channels[chosen])


def _or_nan(values: Array | None, count: int) -> Array:
    """A field of a result that only polish gives, or `count` NaNs in its place."""
    return np.full(count, np.nan) if values is None else values


def score(
    receiver: Receiver,
    count: int,
    snr_db: float,
    spoil: Spoil | None = None,
    known: tuple[Array, Array] | None = None,
    tag: bool = True,
    split: Split = "test",
) -> Scores:
    """Run a receiver on `count` simulated frames at one SNR, and score each. Its own warnings are silenced.

    Args:
        spoil: Impairs the frames before the receiver is given them.
        known: Positions (points, 2) and their channels (points, antennas, pilots), which the frames take in turn.
            Without them, tags stand at random in free space.
        tag: If false, the tag's signal is left out of the frames.
        split: The split whose random streams the frames are drawn from.
    """
    batches = []
    for first in range(0, count, _BATCH):
        size = min(_BATCH, count - first)
        rng = generator(split, 0, _STREAM, first)
        draw = _draw_batch(receiver.scene, rng, np.arange(first, first + size), known)
        frames = draw.at(snr_db)
        if not tag:
            frames = frames - draw.signal
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeoframeWarning)
            if spoil:
                frames = spoil(rng, frames)
            result = receiver(frames)
        scores = Scores(
            position=draw.position,
            error_m=np.linalg.norm(result.position - draw.position, axis=1),
            ber=np.mean(result.bits != draw.bits, axis=1),
            radius95=_or_nan(result.radius95, size),
            fit=_or_nan(result.fit, size),
            detected=_or_nan(result.detected, size),
        )
        batches.append(scores)
    by_field = zip(*batches, strict=True)
    return Scores(*(np.concatenate(parts) for parts in by_field))
