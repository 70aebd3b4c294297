"""What a run of estimates shows of the radio: its antennas, and how well its static response locks."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning
from runtime.estimators.lock import aligned_mean
from runtime.estimators.paths import energy_of, without
from runtime.estimators.plausible import PathTest
from runtime.estimators.suppress import Anchor, ReferenceSuppress, StaticChannel
from runtime.frontend.checks import FrameError
from runtime.inspection.switching import Switching, strongest_switching
from runtime.messages.carrier import Carrier
from runtime.messages.run import RunSuppressor, Steady
from runtime.messages.window import Window
from runtime.scene import Scene

#: An antenna is dead this far below the strongest, and clipped if this share of its values are at the limit.
_DEAD_DB, _CLIPPED_SHARE = 30.0, 0.01
#: A steady radio has a static response if that holds this share of its power.
_STATIC_SHARE = 0.2
#: Gaps may make the grid of time at most this many times as long as the estimates.
_MOST_STRETCH = 8
#: With the tag's rate not known, the carrier is followed over so many estimates, and a pause settles within so many.
_CARRIER_WIDTH, _SETTLING = 256, 128


class Antennas(NamedTuple):
    #: Below the strongest's.
    levels_db: Array
    dead: Array
    clipped: Array
    #: Pairs whose estimates are the same.
    copies: list[tuple[int, int]]


class Static(NamedTuple):
    #: (antennas, pilots), or None if there is none to lock to.
    response: Array | None
    #: What is left around it, below it.
    residue_db: float
    needs_locking: bool
    jumps: bool
    #: The estimates that could be locked, with it taken out, and their times.
    left: Steady


def antennas_of(estimates: Array, full_scale: float | None) -> Antennas:
    """With no `full_scale`, or with values beyond it, the limit is the largest value, if that keeps coming back."""
    parts = np.abs(np.stack([estimates.real, estimates.imag])).swapaxes(0, 2).reshape(estimates.shape[1], -1)
    power = np.mean(np.square(parts, dtype=float), axis=1)
    levels_db = 10 * np.log10(np.maximum(power / max(power.max(), 1e-300), 1e-12))
    at_limit = np.mean(parts >= (full_scale if full_scale and parts.max() <= full_scale + 1 else parts.max()), axis=1)
    firsts: dict[bytes, int] = {}
    originals = [firsts.setdefault(estimates[:, index].tobytes(), index) for index in range(estimates.shape[1])]
    copies = [(first, index) for index, first in enumerate(originals) if first != index and power[index]]
    clipped = (at_limit > _CLIPPED_SHARE) & (parts.shape[1] * at_limit > 4)
    return Antennas(levels_db, levels_db < -_DEAD_DB, clipped, copies)


class _OwnAnchor:
    """Suppression with no scene to go by: its anchor is the static response of the first frame that locks."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._suppress: ReferenceSuppress | None = None
        self.response: Array | None = None
        self.jumps = False

    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        if not self._suppress:
            locked, level = ReferenceSuppress(self._scene, Anchor(frames[0, 0], measured=False)).lock(frames[0], 0)
            self._suppress = ReferenceSuppress(self._scene, Anchor(locked.static * level, measured=False))
            self.response, self.jumps = locked.static / np.abs(locked.static).max(), locked.jumped
        frames, room = self._suppress(frames)
        self.jumps |= bool(room.own_gains.any())
        return frames, room


def _as_one(estimates: Array, times: Array, scene: Scene, suppress: _OwnAnchor | None) -> Steady:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeoframeWarning)  # what is left out is counted instead
        runs = list(RunSuppressor(scene, np.ones(scene.frame_shape[1:]), suppress)(iter([(estimates, times)])))
    left = without(np.concatenate([run.estimates for run in runs]), runs[-1].nulls)
    left, mean = left - left.mean(axis=0), left.mean(axis=0)
    static = None if runs[-1].static is None else runs[-1].static + mean
    return Steady(left, np.concatenate([run.times_s for run in runs]), runs[-1].nulls, None, static)


def static_of(estimates: Array, times: Array, scene: Scene, is_steady: bool = False) -> Static:
    estimates = (estimates / max(np.abs(estimates).max(), 1e-37)).astype(np.complex64)
    anchor = _OwnAnchor(scene)
    try:
        left = _as_one(estimates, times, scene, None if is_steady else anchor)
    except FrameError:
        left, anchor = _as_one(estimates, times, scene, None), _OwnAnchor(scene)
    varying, response = energy_of(left.estimates) / len(left.estimates), anchor.response
    if left.static is not None:
        anchor.response, opening = None, left.static + left.estimates[: scene.symbols]
        mean = aligned_mean(opening)[0]
        varying = min(varying, energy_of(opening) / len(opening) - energy_of(mean))
        response = (
            mean.reshape(scene.frame_shape[1:])
            if energy_of(mean) > _STATIC_SHARE * energy_of(opening) / len(opening)
            else None
        )
    share = 1.0 if response is None else varying / energy_of(response)
    return Static(response, 10 * math.log10(max(share, 1e-12)), anchor.response is not None, anchor.jumps, left)


def _on_a_grid(left: Steady, interval: float) -> Window:
    slots = np.round((left.times_s - left.times_s.min()) / interval).astype(int)
    kept = slots < _MOST_STRETCH * len(slots)
    grid, counts = np.zeros((slots[kept].max() + 1, left.estimates.shape[1]), np.complex64), np.bincount(slots[kept])
    np.add.at(grid, slots[kept], left.estimates[kept])
    return Window(grid / np.maximum(counts, 1, dtype=np.float32)[:, None], counts, 0, len(grid), left)


def switching_in(static: Static, scene: Scene, interval: float) -> Switching | None:
    """It is looked for between the source's pauses first, then on a carrier that is followed, and then as it is."""
    window, could_be_paths = _on_a_grid(static.left, interval), PathTest(scene)
    carrier = Carrier(scene, _CARRIER_WIDTH, _SETTLING, is_balanced=False)

    def is_a_tag(channel: Array) -> bool:
        return not static.needs_locking or static.response is None or could_be_paths(channel, static.response)

    paused = carrier.without_pauses(window)
    for view in ([carrier.followed(paused)] if paused else []) + [carrier.followed(window), window]:
        if found := strongest_switching(view.samples, view.counts > 0, is_a_tag):
            return found
    return None
