"""Timing calls against a yardstick: the time that one thread takes to read the same frames once from memory."""

import time
from collections.abc import Callable

import numpy as np

from runtime import Scene
from runtime.common.arrays import Array

#: How long one of the paper's frames lasts on the air, in seconds. Each of its symbols lasts a microsecond.
AIR_FRAME_S = Scene().symbols / Scene().subcarrier_spacing_hz


def seconds_of(call: Callable[[], object]) -> float:
    """The wall-clock time that one call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def read_once(frames: Array) -> None:
    """Load every byte of the frames, in a vectorised pass that does almost nothing else."""
    frames.reshape(-1).view(np.uint32).max()


def beside_a_read(frames: Array, calls: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Time some calls that each work through `frames`, and "one read" of those frames beside them.

    Each round runs them all in turn, so that a change in the machine's load falls on them alike. Returns the median
    seconds a frame of each, by name.
    """
    calls = {"one read": lambda: read_once(frames)} | calls
    seconds = np.empty((rounds, len(calls)))
    for this_round in seconds:
        this_round[:] = [seconds_of(call) for call in calls.values()]
    seconds_a_frame = np.median(seconds, axis=0) / len(frames)
    return dict(zip(calls, seconds_a_frame.tolist(), strict=True))
