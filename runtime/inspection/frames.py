"""Whether a run of estimates holds the paper's tag, which switches once in each of them.

Such a tag shows no clock of its own, so the receiver itself is asked whether it detects one in each frame.
"""

import contextlib
import warnings

from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning
from runtime.frontend.checks import FrameError
from runtime.receiver import Receiver
from runtime.scene import Scene

#: Only this many frames are tried.
_MOST_FRAMES = 16


def tags_in_step(estimates: Array, scene: Scene, suppress: bool) -> tuple[int, int]:
    """In how many of the first frames of (count, antennas, pilots) a tag is detected, and how many were tried."""
    count = min(len(estimates) // scene.symbols, _MOST_FRAMES)
    frames = estimates[: count * scene.symbols].reshape(-1, *scene.frame_shape)
    detected = 0
    with warnings.catch_warnings(), Receiver("grid", polish=True, suppress=suppress, scene=scene) as receiver:
        warnings.simplefilter("ignore", GeoframeWarning)
        for frame in frames:
            with contextlib.suppress(FrameError):
                detected += receiver(frame).detected
    return detected, count
