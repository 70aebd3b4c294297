"""What a run of estimates shows of the radio: its antennas, and how well its static response locks."""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import StaticChannel
from runtime.estimators.paths import energy_of, without
from runtime.frontend.checks import FrameError
from runtime.frontend.suppress import Anchor, ReferenceSuppress
from runtime.messages.run import RunSuppressor
from runtime.scene import Scene

#: An antenna is dead this far below the strongest, and clipped if this share of its values are at the limit.
_DEAD_DB, _CLIPPED_SHARE = 30.0, 0.01
#: Estimates that have this share of their power in common with no locking are on one clock already.
_STEADY_SHARE = 0.5


class Antennas(NamedTuple):
    #: Below the strongest's.
    levels_db: Array
    dead: Array
    clipped: Array


class Static(NamedTuple):
    #: (antennas, pilots), or None if there is none to lock to.
    response: Array | None
    #: What is left around it, below it.
    residue_db: float
    needs_locking: bool
    jumps: bool
    #: The estimates with it taken out: (count, entries).
    left: Array


def antennas_of(estimates: Array, full_scale: float | None) -> Antennas:
    """With no stated `full_scale`, the limit is the largest value, if that keeps coming back."""
    parts = np.abs(np.stack([estimates.real, estimates.imag])).swapaxes(0, 2).reshape(estimates.shape[1], -1)
    power = np.mean(np.square(parts, dtype=float), axis=1)
    levels_db = 10 * np.log10(np.maximum(power / max(power.max(), 1e-300), 1e-12))
    at_limit = np.mean(parts >= (full_scale or parts.max()), axis=1)
    return Antennas(levels_db, levels_db < -_DEAD_DB, (at_limit > _CLIPPED_SHARE) & (parts.shape[1] * at_limit > 4))


def _suppressed(estimates: Array, scene: Scene) -> tuple[Array, Array, bool]:
    """The static response, what is left, and whether antennas jumped. Raises `FrameError` if there is none."""
    first = estimates[np.arange(scene.symbols) % len(estimates)]
    locked, level = ReferenceSuppress(scene, Anchor(first[0], measured=False)).lock(first, 0)
    suppress, rooms = ReferenceSuppress(scene, Anchor(locked.static * level, measured=False)), []

    def kept(frames: Array) -> tuple[Array, StaticChannel]:
        frames, room = suppress(frames)
        rooms.append(room)
        return frames, room

    steady = list(
        RunSuppressor(scene, np.ones(scene.frame_shape[1:]), kept)(iter([(estimates, np.zeros(len(estimates)))]))
    )
    left = without(np.concatenate([each.estimates for each in steady]), steady[-1].nulls)
    static = rooms[0].static[0] / np.abs(rooms[0].static[0]).max()
    return static, left - left.mean(axis=0), locked.jumped or any(room.own_gains.any() for room in rooms)


def static_of(estimates: Array, scene: Scene) -> Static:
    estimates = (estimates / max(np.abs(estimates).max(), 1e-37)).astype(np.complex64)
    mean, jumps = estimates.mean(axis=0), False
    is_steady = len(estimates) * energy_of(mean) > _STEADY_SHARE * energy_of(estimates)
    static, left = mean if is_steady else None, (estimates - mean).reshape(len(estimates), -1)
    if mean.size > 1:
        try:
            locked, its_left, jumps = _suppressed(estimates, scene)
        except FrameError:
            pass
        else:
            static, left = locked, its_left
    share = energy_of(left) / len(left) / energy_of(static) if static is not None else 1.0
    return Static(static, 10 * math.log10(max(share, 1e-12)), static is not None and not is_steady, jumps, left)
