"""Which of the packets that were sent each packet of a log is, from timestamps and sequence numbers."""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.timing import usual_interval

_SEQUENCE_NUMBERS = 4096
#: A step in time is clear if it is within this share of an interval of a whole number of them. Timing is even if this
#: share of its steps are clear, and sequence numbers count packets if this share of their steps are 1.
_CLEAR_STEP, _EVEN_SHARE, _COUNTING_SHARE = 0.3, 0.95, 0.5
#: A packet that is late by some share of an interval is usually followed by one that is early by this much of it.
_CATCH_UP = 0.5
#: Packets are logged out of order by at most so many intervals, and at most this share of them are.
_FAR_BACK, _DISORDER = 8, 0.05


class Timeline(NamedTuple):
    #: For each packet, its number among those sent. A repeat has that of an earlier packet.
    numbers: Array
    #: Whether losses would show. If not, the numbers only count the packets that were logged.
    shows_losses: bool


def _mended(steps: Array) -> Array:
    """A stamp that is far out of order is put between its neighbours, and a clock that restarts goes on as it was."""
    steps, usual = steps.astype(float), usual_interval(steps)
    for at in np.flatnonzero(steps < -_FAR_BACK * usual).tolist():
        pairs = [pair for pair in (steps[max(at - 1, 0) : at + 1], steps[at : at + 2]) if len(pair) == 2]
        if len(around := min((pair for pair in pairs if pair.sum() >= 0), key=np.sum, default=steps[:0])):
            around[:] = around.mean()
        else:
            steps[at] = usual
    return steps


def in_seconds(times_us: Array, wraps_us: int | None) -> Array | None:
    """From the first packet. -1 stands for a time that is not known. None if the log has no times."""
    known = np.flatnonzero(times_us >= 0)
    steps = np.diff(times_us[known])
    if wraps_us:
        steps = (steps + wraps_us // 8) % wraps_us - wraps_us // 8
    if not np.any(steps > 0):
        return None
    return np.interp(np.arange(len(times_us)), known, np.concatenate([[0], np.cumsum(_mended(steps))]) / 1e6)


def _steps_by_time(times_s: Array, own: Array) -> Array | None:
    """None if the timing is too uneven."""
    steps = np.diff(times_s)
    if not np.any(steps > 0):
        return None
    intervals = steps / usual_interval(steps)
    is_close, both_own = np.abs(intervals) < 0.5, own[1:] & own[:-1]
    is_clear = (np.abs(intervals - np.round(intervals)) < _CLEAR_STEP) & ~(is_close & both_own)
    if is_clear.mean() < _EVEN_SHARE or is_close.mean() > 0.25:
        return None
    whole, late = np.empty(len(steps), np.int64), 0.0
    for index, interval in enumerate(intervals.clip(-(2**30), 2**30).tolist()):
        whole[index] = round(interval + _CATCH_UP * late)
        late += interval - whole[index] - (1 - _CATCH_UP) * late
        if not whole[index] and both_own[index]:  # no repeat: the one before was late, or this is one more
            whole[index - 1] -= index > 0 and whole[index - 1] > 1
            whole[index] = 1
    return whole


def _steps_by_sequence(sequences: Array) -> Array | None:
    """None unless they count the packets. -1 stands for one that is not known, which is taken as the next."""
    filled, last = sequences.copy(), np.maximum.accumulate(np.where(sequences >= 0, np.arange(len(sequences)), 0))
    filled[sequences < 0] = (sequences[last] + np.arange(len(sequences)) - last)[sequences < 0]
    steps = (np.diff(filled) + _SEQUENCE_NUMBERS // 8) % _SEQUENCE_NUMBERS - _SEQUENCE_NUMBERS // 8
    is_one_counter = np.mean(steps == 1) > _COUNTING_SHARE and np.sum(steps < -_FAR_BACK) <= _DISORDER * len(steps)
    if not (is_one_counter and np.mean(sequences >= 0) > _COUNTING_SHARE):
        return None
    back = np.flatnonzero(steps < -_FAR_BACK)
    for at in back.tolist():  # a packet of another counter, or a restart, says nothing of losses
        steps[at] = 1
        for beside in (at - 1, at + 1):
            if 0 <= beside < len(steps) and steps[beside] > _FAR_BACK:
                steps[beside] = 1
    return steps


def timeline(times_s: Array | None, sequences: Array, digests: Array, own: Array) -> Timeline:
    """For one transmitter's packets, in the order that they were logged. `own` are those of the link."""
    if len(sequences) < 2:
        return Timeline(np.arange(len(sequences)), shows_losses=True)
    by_sequence = _steps_by_sequence(sequences)
    fresh = np.concatenate(
        [[True], (np.diff(digests) != 0) | (digests[1:] == 0) if by_sequence is None else by_sequence != 0]
    )
    by_time = None
    if times_s is not None and (clear := _steps_by_time(times_s[fresh], own[fresh])) is not None:
        by_time = np.zeros(len(sequences) - 1, np.int64)
        by_time[fresh[1:]] = clear
    if by_time is not None and by_sequence is not None:
        # Other traffic takes sequence numbers too, and a sender may pause, so a loss must show in both.
        beyond = by_time > _SEQUENCE_NUMBERS // 2
        no_other_traffic = (by_time < 1) | (by_sequence <= by_time)
        steps = np.where(beyond, by_time, np.where(no_other_traffic, by_sequence, by_time))
    else:
        steps = next(each for each in (by_sequence, by_time, fresh[1:].astype(np.int64)) if each is not None)
    numbers = np.concatenate([[0], np.cumsum(steps)])
    return Timeline(numbers - numbers.min(), by_sequence is not None or by_time is not None)
