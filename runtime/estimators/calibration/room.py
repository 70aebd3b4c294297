"""Bring the captures of one calibration to one timing and level.

Each capture has a phase, a gain and a timing of its own, but they all hold the same static response: that of the direct
path and the room. So the first frame's static response is the anchor, and suppression matches every frame to it.
"""

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.suppress import Anchor, ReferenceSuppress, StaticChannel
from runtime.frontend.checks import FrameError
from runtime.scene import Scene

#: A frame is of another room if the anchor leaves more than this share of its static response unexplained.
_MOST_MISMATCH = 0.2
#: The cause that is given for such a frame.
_ANOTHER_ROOM = "is not of the same room as the first frame: keep the source and array still"


class Room:
    """Suppression whose anchor is the first frame that it is given."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._suppress: ReferenceSuppress | None = None

    def _anchor_of(self, frame: Array) -> Anchor:
        """A frame's static response, at the timing and level that the radio measured."""
        unused = Anchor(np.ones(self._scene.frame_shape[1:]), measured=False)  # locking needs no anchor
        locked, level = ReferenceSuppress(self._scene, unused).lock(frame, 0)
        return Anchor(locked.static.astype(complex) * level, measured=True)

    def suppressed_alike(self, frames: Array) -> tuple[Array, StaticChannel]:
        """Suppress frames (batch, symbols, antennas, pilots). Returns what is left of them, and what was taken out.

        Raises `FrameError` for a frame that cannot be suppressed, or that is of another room.
        """
        if self._suppress is None:
            self._suppress = ReferenceSuppress(self._scene, self._anchor_of(frames[0]))
        suppressed, room = self._suppress(frames)
        is_elsewhere = room.mismatch > _MOST_MISMATCH
        if is_elsewhere.any():
            raise FrameError(int(is_elsewhere.argmax()), _ANOTHER_ROOM)
        return suppressed, room
