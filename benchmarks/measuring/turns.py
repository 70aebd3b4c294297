"""Time a call for one turn of a race."""

import os
import time
from collections.abc import Callable

from runtime.common.arrays import Array

#: Receives one complex frame.
Call = Callable[[Array], object]
#: How long each contender runs before the next has its turn.
TURN_S = 0.4
#: The pause before a turn, which lets the last contender's spinning threads go to sleep.
_REST_S = 0.25
#: This many calls go untimed at the start of a turn, to bring the weights back into cache.
_WARMING_CALLS = 2


def timed(call: Call, frames: Array, seconds: float, first: int = 0) -> list[float]:
    """Each call's time, over about this many seconds. The calls go round the frames, starting from `first`."""
    cores = os.sched_getaffinity(0)
    time.sleep(_REST_S)
    for frame in frames[:_WARMING_CALLS]:
        call(frame)
    times: list[float] = []
    start = time.perf_counter()
    end = start + seconds
    while start < end:
        call(frames[(first + len(times)) % len(frames)])
        times.append(time.perf_counter() - start)
        start = time.perf_counter()
    os.sched_setaffinity(0, cores)  # a peer that pins its threads may have pinned ours
    return times
