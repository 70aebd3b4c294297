"""Find where a run of channel estimates jumps: in phase or timing when samples are lost, in gain, or at a pause.

This is change-point detection by a moving sum (MOSUM). The step at each estimate is the mean of the few after it, less
the mean of the few before. A tag's edges are steps too, but they come close together and are all of one size. So a jump
is a step whose energy is an outlier even in the busiest stretch near it, by Tukey's fence.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from runtime.common.arrays import Array, row_energies

#: A stretch is this many of the tag's shortest states long.
_STRETCH_STATES = 12
#: The fence is this many interquartile ranges above the upper quartile. A step must be about 1.5 tag edges to pass it.
_FENCE = 3.0
#: It is also at least this many times the upper quartile, since a steady drift makes all the steps alike.
_LEAST_RATIO = 1.3


class JumpTest(NamedTuple):
    #: The estimates that are averaged on each side of a step. It is the length of the tag's shortest state.
    side: int
    #: The farthest that any of a tag's edges can be from a stretch that is busy with them, in estimates.
    reach: int
    #: A jump is at least this share of the estimates' size.
    least_share: float


def runs_of(flags: Array) -> list[list[int]]:
    """The start and the end of each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def _steps(estimates: Array, side: int) -> Array:
    """The energy of each step. The first is between estimates `side - 1` and `side`."""
    changes = estimates[side:] - estimates[:-side]
    count = len(changes) - side + 1
    sums = changes[:count].copy()
    for shift in range(1, side):
        sums += changes[shift : shift + count]
    return row_energies(sums) / side**2


def _thresholds(steps: Array, test: JumpTest) -> Array:
    length = min(_STRETCH_STATES * test.side, len(steps))
    hop = max(length // 2, 1)
    stretches = sliding_window_view(steps, length)[::hop]
    lower, upper = np.sort(stretches, axis=1)[:, [length // 4, 3 * length // 4]].T
    own = np.maximum(upper + _FENCE * (upper - lower), _LEAST_RATIO * upper)

    neighbours = -(-test.reach // hop)
    busiest = sliding_window_view(np.pad(own, neighbours), 2 * neighbours + 1).max(axis=1)
    return busiest[np.minimum(np.arange(len(steps)) // hop, len(busiest) - 1)]


def touched_by_jumps(estimates: Array, test: JumpTest) -> Array:
    """Which of some successive estimates (count, entries) a jump falls in, or beside."""
    touched = np.zeros(len(estimates), bool)
    side = test.side
    if len(estimates) < 2 * side:
        return touched
    steps = _steps(estimates, side)
    energies = row_energies(estimates)
    larger_side = np.maximum(energies[: len(steps)], energies[-len(steps) :])
    is_jump = steps > np.maximum(_thresholds(steps, test), test.least_share**2 * larger_side)

    for start, end in runs_of(is_jump):
        # One sharp jump shows in `side - 1` steps on either side of its peak. A wider run is a ramp, or several jumps.
        peak = start + int(steps[start:end].argmax())
        first = min(peak, start + side)
        last = max(peak, end - 1 - side)
        touched[first + side - 1 : last + side + 1] = True
    return touched
