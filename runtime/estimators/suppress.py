"""Suppression in NumPy: from the frame that a radio measured to the tag and the noise alone.

The symbols are locked to one another, their mean is taken away, and the frame's timing and level are restored from a
response that is known: the direct path, or a calibration's static response. This is the reference for `suppress.h` and
`suppress.cu`, which take the same steps.
"""

import math
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.blas import one_blas_thread
from runtime.estimators.lock import Locked, SymbolLock
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import NOT_FINITE, FrameError
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.response import Waves

#: A frame must have this many times the share in common that noise has when it is locked to itself, or else this share.
_OVER_NOISE, _ENOUGH_SHARE = 2.5, 0.7
_NO_STATIC = (
    "has no static response to lock to: {}. Suppression needs the direct path or the room in the frame. If they have "
    "been taken out already, leave `suppress` off; if not, check the capture's axis order"
)


class Refusal(IntEnum):
    """Why a frame cannot be suppressed. C numbers them alike, from 1."""

    NOT_FINITE = 1
    NOTHING_IN_COMMON = 2
    ONLY_REVERSES = 3
    ANOTHER_ROOM = 4

    def error(self, frame: int, mismatch: float = 1.0) -> FrameError:
        causes = {
            Refusal.NOT_FINITE: NOT_FINITE,
            Refusal.NOTHING_IN_COMMON: _NO_STATIC.format("its symbols have almost nothing in common"),
            Refusal.ONLY_REVERSES: _NO_STATIC.format("its strongest part reverses as a tag does"),
            Refusal.ANOTHER_ROOM: (
                f"does not match the calibration, which explains only {1 - mismatch:.0%} of its static response. The "
                "calibration is of another room, or the source or the array has moved: calibrate again"
            ),
        }
        return FrameError(frame, causes[self])


class StaticChannel(NamedTuple):
    """What suppression took out of each frame. The part of a tag that looked like it has gone with it."""

    static: Array  # (batch, antennas, pilots) complex64: the response that does not change
    own_gains: Array  # (batch, antennas) bool: the antennas that were given a gain of their own in each symbol
    mismatch: Array  # (batch,) float32: the share of `static` that is not the response which restored the timing

    def rows(self, index: slice | Array) -> "StaticChannel":
        return StaticChannel(*(each[index] for each in self))


class Anchor(NamedTuple):
    """The static response that fixes a frame's timing and level, as the radio would measure it."""

    response: Array  # (antennas, pilots)
    #: Whether it was measured, room and all. If not, it is the direct path alone.
    measured: bool

    @property
    def rms(self) -> float:
        return math.sqrt(np.mean(np.abs(self.response) ** 2))

    @classmethod
    def direct_path(cls, scene: Scene, correction: Array) -> "Anchor":
        return cls(Waves(scene).source_channel() / correction, measured=False)


class Suppressor(Protocol):
    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        """`frames` is complex64 (batch, symbols, antennas, pilots). Raises `FrameError` for one that cannot be used."""

    def close(self) -> None: ...


def least_shares(scene: Scene) -> tuple[float, float]:
    """The least share of a frame that must be static: with one gain for all the antennas, and if they jumped."""
    symbols, antennas, pilots = scene.frame_shape
    common, jumped = (_OVER_NOISE * (entries**-0.5 + symbols**-0.5) ** 2 for entries in (antennas * pilots, pilots))
    return min(common, _ENOUGH_SHARE), min(jumped, _ENOUGH_SHARE)


def empty_outputs(frames: Array) -> tuple[Array, StaticChannel]:
    count, _, antennas, pilots = frames.shape
    static, own = np.empty((count, antennas, pilots), np.complex64), np.zeros((count, antennas), bool)
    return np.empty_like(frames), StaticChannel(static, own, np.zeros(count, np.float32))


def _only_reverses(gains: Array) -> bool:
    """Whether the symbols' fitted gains are nothing but a tag's reversals, on a carrier that may drift."""
    steps = gains[1:] * gains[:-1].conj()
    steps = steps / np.maximum(np.abs(steps), 1e-30)
    reverses = abs(steps.mean()) < TUNING.reversal_agreement < abs(np.mean(steps**2))
    return bool(len(gains) >= TUNING.reversal_symbols and reverses)


class ReferenceSuppress:
    def __init__(self, scene: Scene, anchor: Anchor) -> None:
        self._scene, self._anchor, self._lock = scene, anchor, SymbolLock(scene)

    @one_blas_thread()
    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        suppressed, room = empty_outputs(frames)
        for index, frame in enumerate(frames):
            locked = self.lock(frame, index)[0]
            factor, share = self._restore(locked)
            if self._anchor.measured and share < TUNING.same_room:
                raise Refusal.ANOTHER_ROOM.error(index, 1 - share)
            suppressed[index], room.static[index] = (locked.symbols - locked.static) * factor, locked.static * factor
            room.own_gains[index], room.mismatch[index] = locked.own_gains, 1 - share
        return suppressed, room

    def lock(self, frame: Array, index: int) -> tuple[Locked, float]:
        """The frame locked at unit RMS, and the RMS that it had. `index` is for the error's message."""
        with np.errstate(invalid="ignore", over="ignore"):
            level = float(frame_level(frame))
        if not math.isfinite(level):
            raise Refusal.NOT_FINITE.error(index)
        locked = self._lock((frame.astype(complex) / max(level, 1e-300)).astype(np.complex64))
        if not locked.jumped and _only_reverses(locked.gains):
            raise Refusal.ONLY_REVERSES.error(index)
        if locked.share < least_shares(self._scene)[locked.jumped]:
            raise Refusal.NOTHING_IN_COMMON.error(index)
        return locked, level

    def _restore(self, locked: Locked) -> tuple[Array, float]:
        """The factor (antennas, pilots) that lays the static response on the anchor, and the share that matches."""
        known, static = self._anchor.response / self._anchor.rms, locked.static
        products, norms = static * known.conj(), np.maximum(np.sqrt(row_energies(known)), 1e-15)
        advance = self._lock.advance(self._lock.delays((products / norms[:, None])[None])[0])
        sums = products @ advance
        leads = np.angle(sums * sums[np.abs(sums).argmax()].conj())
        quarters = locked.jumped * np.round(leads / (math.pi / 2)) * math.pi / 2
        turns = np.exp(-1j * np.where(locked.own_gains, leads, quarters))
        level = self._anchor.rms * known.size / max(np.abs(sums).sum(), 1e-30)
        # With no calibration the antennas' phases are unknown, so each antenna is matched on its own.
        matched = abs(sums @ turns) ** 2 / known.size if self._anchor.measured else np.sum(np.abs(sums / norms) ** 2)
        noise = (1 / locked.share - 1) / self._scene.symbols
        share = matched * (1 + noise) / row_energies(static).sum()
        return level * np.exp(-1j * np.angle(sums @ turns)) * np.outer(turns, advance), min(float(share), 1.0)

    def close(self) -> None:
        """Nothing is held."""
