"""Suppression in NumPy: from the frame that a radio measured to the tag and the noise alone.

The symbols are locked to one another, their mean is taken away, and the frame's timing and level are restored from a
response that is known: the direct path, or a calibration's static response. This is the reference for the C and CUDA
forms, and it takes the frames that they pass over.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.stages import Room
from runtime.frontend.checks import NOT_FINITE, FrameError
from runtime.frontend.lock import Lock, Locked
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.response import Waves

#: A frame's static response must match a calibration's by this share of its power.
SAME_ROOM = 0.8
#: The C and CUDA forms lock this many symbols to the first, and then the whole frame to their mean.
PRIMER = 8
#: If less than the first share of a frame is static they lock it once more, and below the second they pass it over.
SETTLED_SHARE, LEAST_SHARE = 0.99, 0.7
_NO_STATIC = (
    "has no static response to lock to: {}. Suppression needs the direct path or the room in the frame. If they have "
    "been taken out already, leave `suppress` off; if not, check the capture's axis order"
)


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
    def __call__(self, frames: Array) -> tuple[Array, Room]:
        """`frames` is complex64 (batch, symbols, antennas, pilots). Raises `FrameError` for one that cannot be used."""

    def close(self) -> None: ...


def _is_a_tag(gains: Array) -> bool:
    """Whether the symbols' fitted gains are nothing but reversals, on a carrier that may drift."""
    steps = gains[1:] * gains[:-1].conj()
    steps = steps / np.maximum(np.abs(steps), 1e-300)
    square = np.mean(steps**2)
    reversals = np.mean((steps * np.exp(-0.5j * np.angle(square))).real < 0)
    return bool(len(steps) >= 12 and abs(square) > 0.8 and 0.1 < reversals < 0.9 and np.std(np.abs(gains)) < 0.2)


class ReferenceSuppress:
    def __init__(self, scene: Scene, anchor: Anchor) -> None:
        self._scene, self._anchor, self._lock = scene, anchor, Lock(scene)

    def _least_share(self, locked: Locked) -> float:
        """Well above what locking noise to itself finds in common, which is more where each antenna is fitted."""
        symbols, antennas, pilots = self._scene.frame_shape
        entries = pilots if locked.turned or locked.own_gains.any() else antennas * pilots
        return min(2.5 * (1 / math.sqrt(entries) + 1 / math.sqrt(symbols)) ** 2, 0.7)

    def empty(self, frames: Array) -> tuple[Array, Room]:
        count, _, antennas, pilots = frames.shape
        static, own = np.empty((count, antennas, pilots), np.complex64), np.zeros((count, antennas), bool)
        return np.empty_like(frames), Room(static, own, np.zeros(count, np.float32))

    def __call__(self, frames: Array) -> tuple[Array, Room]:
        suppressed, room = self.empty(frames)
        for index in range(len(frames)):
            self.fill(frames, index, suppressed, room)
        return suppressed, room

    def lock(self, frame: Array, index: int) -> tuple[Locked, float]:
        """The frame locked at unit RMS, and the RMS that it had. `index` is for the error's message."""
        with np.errstate(invalid="ignore", over="ignore"):
            level = float(frame_level(frame))
        if not math.isfinite(level):
            raise FrameError(index, NOT_FINITE)
        locked = self._lock((frame.astype(complex) / max(level, 1e-300)).astype(np.complex64))
        if locked.share < self._least_share(locked):
            raise FrameError(index, _NO_STATIC.format("its symbols have almost nothing in common"))
        if not locked.own_gains.any() and not locked.turned and _is_a_tag(locked.gains):
            raise FrameError(index, _NO_STATIC.format("its strongest part reverses as a tag does"))
        return locked, level

    @one_blas_thread()
    def fill(self, frames: Array, index: int, suppressed: Array, room: Room) -> None:
        """Suppress one frame, into its row of the outputs."""
        locked = self.lock(frames[index], index)[0]
        factor, share = self._restore(locked)
        if self._anchor.measured and share < SAME_ROOM:
            raise FrameError(
                index,
                f"does not match the calibration, which explains only {share:.0%} of its static response. The "
                "calibration is of another room, or the source or the array has moved: calibrate again",
            )
        suppressed[index], room.static[index] = (locked.symbols - locked.static) * factor, locked.static * factor
        room.own_gains[index] = locked.own_gains
        room.mismatch[index] = 1 - share

    def _restore(self, locked: Locked) -> tuple[Array, float]:
        """The factor (antennas, pilots) that lays the static response on the anchor, and the share that matches."""
        known, static = self._anchor.response, locked.static
        products = static * known.conj()
        known_power = np.sum(np.abs(known) ** 2, axis=1)
        scale = np.maximum(np.sqrt(known_power), 1e-300)
        advance = self._lock.advance(self._lock.delays((products / scale[:, None])[None])[0])
        sums = products @ advance
        strongest = sums[np.abs(sums).argmax()]
        turn = np.angle(sums * strongest.conj())
        turn = np.where(locked.own_gains, turn, locked.turned * np.round(turn / (math.pi / 2)) * math.pi / 2)
        turn = np.exp(-1j * turn)
        level = known_power.sum() / max(np.abs(sums).sum(), 1e-300)
        # With no calibration the antennas' phases are unknown, so each antenna is matched on its own.
        matched = (
            abs(sums @ turn) ** 2 / known_power.sum() if self._anchor.measured else np.sum(np.abs(sums / scale) ** 2)
        )
        noise = (1 / locked.share - 1) / self._scene.symbols
        share = matched / np.sum(np.abs(static) ** 2) / max(1 - noise, 0.1)
        return level * np.exp(-1j * np.angle(sums @ turn)) * np.outer(turn, advance), min(float(share), 1.0)

    def close(self) -> None:
        """Nothing is held."""
