"""A receiver's scores on frames whose truth is known."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from runtime import GeoframeWarning, Receiver, Scene
from runtime.common.arrays import Array
from runtime.simulate import Split, draw_frames, generator, random_positions

HEADER = ["Frames", "Median (m)", "Over 2 m", "BER", "Within radius95", "Median radius95 (m)", "Median fit", "Detected"]
_BATCH = 25
#: From a random stream and clean frames to the frames that the receiver is given.
Spoil = Callable[[np.random.Generator, Array], Array]


class Scores(NamedTuple):
    """A value for each frame. Without polish the last three are NaN."""

    position: Array
    error_m: Array
    ber: Array
    radius95: Array
    fit: Array
    detected: Array

    def where(self, chosen: Array) -> "Scores":
        return Scores(*(each[chosen] for each in self))

    @property
    def covered(self) -> float:
        return float(np.mean(self.error_m <= self.radius95))

    def cells(self, tag: bool = True) -> list[str]:
        """Under `HEADER`."""
        found = [f"{np.median(self.error_m):.3f}", f"{np.mean(self.error_m > 2):.3f}", f"{self.ber.mean():.4f}"]
        quality = [f"{self.covered:.3f}", f"{np.median(self.radius95):.2f}", f"{np.median(self.fit):.2f}"]
        cells = [*found, *quality] if tag else [""] * 6
        cells = [str(len(self.ber)), *cells, f"{self.detected.mean():.3f}"]
        return cells[:4] + [""] * 4 if np.isnan(self.radius95).all() else cells


def score(
    receiver: Receiver,
    count: int,
    snr_db: float,
    spoil: Spoil | None = None,
    known: tuple[Array, Array] | None = None,
    tag: bool = True,
    split: Split = "test",
) -> Scores:
    """On tags at random in free space, or else at the `known` positions with their channels, taken in turn."""
    scene: Scene = receiver.scene
    parts = []
    for first in range(0, count, _BATCH):
        rng, rows = generator(split, 0, 1 << 25, first), np.arange(first, min(first + _BATCH, count))
        if known:
            draw = draw_frames(scene, rng, known[0][rows % len(known[0])], known[1][rows % len(known[0])])
        else:
            draw = draw_frames(scene, rng, random_positions(scene, rng, len(rows)))
        frames = draw.at(snr_db) if tag else draw.at(snr_db) - draw.signal
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GeoframeWarning)
            out = receiver(spoil(rng, frames) if spoil else frames)
        quality = [
            np.full(len(rows), np.nan) if each is None else each for each in (out.radius95, out.fit, out.detected)
        ]
        error = np.linalg.norm(out.position - draw.position, axis=1)
        parts.append([draw.position, error, np.mean(out.bits != draw.bits, axis=1), *quality])
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))
