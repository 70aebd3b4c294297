"""Whether a run of estimates holds the paper's tag, which switches in step with them."""

import warnings
from contextlib import suppress as ignoring

from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning
from runtime.frontend.checks import FrameError
from runtime.receiver import Receiver
from runtime.scene import Scene

_MOST_FRAMES = 16


def tags_in_step(estimates: Array, scene: Scene, suppress: bool) -> tuple[int, int]:
    """In how many of the first frames a tag is detected, and how many were tried."""
    count, detected = min(len(estimates) // scene.symbols, _MOST_FRAMES), 0
    with warnings.catch_warnings(), Receiver("grid", polish=True, suppress=suppress, scene=scene) as receiver:
        warnings.simplefilter("ignore", GeoframeWarning)
        for frame in estimates[: count * scene.symbols].reshape(-1, *scene.frame_shape):
            with ignoring(FrameError):
                detected += receiver(frame).detected
    return detected, count
