"""What the first estimates of a recording show of the radio: its antennas, and its static response.

The static response is the direct path and the room. A radio that is not locked to the source gives each estimate a
phase, a timing and a gain of its own. Each must then be locked to that response before a tag can show.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning
from runtime.estimators.lock import aligned_mean
from runtime.estimators.paths import energy_of, without
from runtime.estimators.suppress import Anchor, ReferenceSuppress, StaticChannel
from runtime.frontend.checks import FrameError
from runtime.messages.run import RunSuppressor, Steady
from runtime.scene import Scene

#: An antenna is dead this far below the strongest.
_DEAD_DB = 30.0
#: It is clipped if more than this share of its values are at the limit.
_CLIPPED_SHARE = 0.01
#: Those must also be more than this many, since some value is always the largest.
_FEWEST_CLIPPED = 4
#: A steady radio has a static response if that holds this share of its power.
_STATIC_SHARE = 0.2


class Antennas(NamedTuple):
    #: (antennas,) each one's power against the strongest's.
    levels_db: Array
    #: (antennas,) whether each is dead, and whether it is clipped.
    dead: Array
    clipped: Array
    #: Pairs whose estimates are the same.
    copies: list[tuple[int, int]]


class Static(NamedTuple):
    #: (antennas, pilots), or None if there is none to lock to.
    response: Array | None
    #: The power of what varies, against the response's.
    residue_db: float
    #: Whether each estimate has a phase and a timing of its own.
    needs_locking: bool
    #: Whether some antennas' gains jump.
    jumps: bool
    #: (count, entries) the estimates that could be locked, with the response taken out.
    residue: Array


def antennas_of(estimates: Array, full_scale: float | None) -> Antennas:
    """From (count, antennas, pilots). With no `full_scale`, or values beyond it, the limit is the largest value."""
    antennas = estimates.shape[1]
    parts = np.abs(np.stack([estimates.real, estimates.imag])).swapaxes(0, 2).reshape(antennas, -1)
    power = np.mean(np.square(parts, dtype=float), axis=1)
    levels_db = 10 * np.log10(np.maximum(power / max(power.max(), 1e-300), 1e-12))

    limit = full_scale if full_scale and parts.max() <= full_scale + 1 else parts.max()
    at_limit = np.sum(parts >= limit, axis=1)
    clipped = at_limit > max(_CLIPPED_SHARE * parts.shape[1], _FEWEST_CLIPPED)

    originals: dict[bytes, int] = {}
    copies = []
    for antenna in np.flatnonzero(power).tolist():
        original = originals.setdefault(estimates[:, antenna].tobytes(), antenna)
        if original != antenna:
            copies.append((original, antenna))
    return Antennas(levels_db, levels_db < -_DEAD_DB, clipped, copies)


class _BlindSuppress:
    """Suppression with no geometry to go by. Its anchor is the static response of the first frame that locks."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._suppress: ReferenceSuppress | None = None
        #: That response (antennas, pilots), once a frame has locked.
        self.response: Array | None = None
        #: Whether some antenna's gain has jumped.
        self.jumps = False

    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        if not self._suppress:
            by_first_estimate = ReferenceSuppress(self._scene, Anchor(frames[0, 0], measured=False))
            locked, level = by_first_estimate.lock(frames[0], 0)
            self._suppress = ReferenceSuppress(self._scene, Anchor(locked.static * level, measured=False))
            self.response = locked.static / np.abs(locked.static).max()
            self.jumps = locked.jumped
        frames, room = self._suppress(frames)
        self.jumps |= bool(room.own_gains.any())
        return frames, room


def _suppressed(runs: Iterator[tuple[Array, Array]], scene: Scene, suppress: _BlindSuppress | None) -> Iterator[Steady]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeoframeWarning)  # what is left out is counted instead
        yield from RunSuppressor(scene, np.ones(scene.frame_shape[1:]), suppress)(runs)


def steadied(runs: Iterator[tuple[Array, Array]], scene: Scene, needs_locking: bool) -> Iterator[Steady]:
    """Runs of estimates and their times, less the static response. Each estimate is first locked, if it needs that."""
    return _suppressed(runs, scene, _BlindSuppress(scene) if needs_locking else None)


def _decibels(share: float) -> float:
    return 10 * math.log10(max(share, 1e-12))


def static_of(estimates: Array, times_s: Array, scene: Scene, is_steady: bool = False) -> Static:
    """From (count, antennas, pilots). `is_steady` says that they are known to be on one clock, as those from IQ are."""
    estimates = (estimates / max(np.abs(estimates).max(), 1e-37)).astype(np.complex64)
    suppress = _BlindSuppress(scene)
    try:
        runs = list(_suppressed(iter([(estimates, times_s)]), scene, None if is_steady else suppress))
    except FrameError:  # no frame locks, so they are described as they are
        runs = list(_suppressed(iter([(estimates, times_s)]), scene, None))
    residue = without(np.concatenate([run.estimates for run in runs]), runs[-1].nulls)
    mean = residue.mean(axis=0)
    residue = residue - mean
    varying = energy_of(residue) / len(residue)

    taken_off = runs[-1].static
    if taken_off is None:
        assert suppress.response is not None
        residue_db = _decibels(varying / energy_of(suppress.response))
        return Static(suppress.response, residue_db, True, suppress.jumps, residue)

    # A steady radio's carrier may still drift, so its response is taken from the first frame alone.
    frame = taken_off + mean + residue[: scene.symbols]
    power = energy_of(frame) / len(frame)
    response = aligned_mean(frame)[0].reshape(scene.frame_shape[1:])
    if energy_of(response) <= _STATIC_SHARE * power:
        return Static(None, 0.0, False, False, residue)
    varying = min(varying, power - energy_of(response))
    return Static(response, _decibels(varying / energy_of(response)), False, suppress.jumps, residue)
