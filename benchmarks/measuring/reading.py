"""The yardstick for work that must keep up with memory: the time that one thread takes to read frames once."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from runtime import Scene
from runtime.common.arrays import Array

#: The paper's symbols last a microsecond each.
AIR_FRAME_S = Scene().symbols / Scene().subcarrier_spacing_hz


def seconds_of(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def read_once(frames: Array) -> None:
    """A vectorised pass that does almost nothing with what it loads."""
    frames.reshape(-1).view(np.uint32).max()


def beside_a_read(frames: Array, calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds a frame, for "one read" and for each call on the same frames, in interleaved rounds."""
    calls = {"one read": lambda: read_once(frames)} | calls
    seconds = np.median([[seconds_of(call) for call in calls.values()] for _ in range(rounds)], axis=0)
    return dict(zip(calls, (seconds / len(frames)).tolist(), strict=True))
