"""Number a log's packets among those that were sent, so that losses and repeats show.

A packet's step is its number less that of the packet logged before it. It is 1 normally, 0 for a repeat, more than 1
after a loss, and negative for a packet that was logged out of order. Steps are estimated in two ways: from sequence
numbers, and from timestamps, if the sender keeps an even pace. The numbers are the running sum of the steps.

Arrays have an entry for each packet, in the order of the log. An array of steps has one fewer.
"""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.timing import usual_interval

#: Stands for a timestamp or a sequence number that is not known.
UNKNOWN = -1
#: The modulus of 802.11's sequence numbers, which are of 12 bits.
_SEQUENCE_NUMBERS = 4096
#: A counter that wraps may step back by one part in this many of its range. Any other change is a step forward.
_BACKWARD_PARTS = 8
#: A step in time is clear if it is within this many intervals of a whole number of them.
_CLEAR_STEP = 0.3
#: Timing is even only if at least this share of its steps are clear.
_LEAST_CLEAR_SHARE = 0.95
#: Two packets are close if they are less than this many intervals apart, so that their step would round to 0.
_CLOSE_STEP = 0.5
#: Timing is even only if at most this share of its steps are between close packets.
_MOST_CLOSE_SHARE = 0.25
#: A step in time is clipped to this many intervals.
_LONGEST_STEP = 2**30
#: Sequence numbers count packets only if more than this share of them are known, and of their steps are 1.
_COUNTING_SHARE = 0.5
#: The share of a packet's lateness that the next packet is expected to make up.
_CATCH_UP = 0.5
#: A packet that is logged out of order steps back by at most this many places. A longer step back is a break.
_FAR_BACK = 8
#: Sequence numbers count packets only if at most this share of their steps are such breaks.
_MOST_BREAKS_SHARE = 0.05


class Timeline(NamedTuple):
    #: For each packet, its number among those sent, from 0. A repeat has that of an earlier packet.
    numbers: Array
    #: Whether losses would show. If not, the numbers only count the packets that were logged.
    shows_losses: bool


def _unwrapped(steps: Array, modulus: int) -> Array:
    """The true steps of a counter that wraps at `modulus`, from the differences of its readings."""
    furthest_back = modulus // _BACKWARD_PARTS
    return (steps + furthest_back) % modulus - furthest_back


def _mended(steps: Array) -> Array:
    """The steps between timestamps, with those that go far back replaced.

    One bad timestamp makes a step back and a step forward beside it, whose sum is not negative. The two are made equal,
    which puts that timestamp midway between its neighbours. A step back with no such partner is a restart of the clock,
    and becomes the usual interval.
    """
    usual = usual_interval(steps)
    steps = steps.astype(float)
    for at in np.flatnonzero(steps < -_FAR_BACK * usual).tolist():
        with_previous = steps[max(at - 1, 0) : at + 1]
        with_next = steps[at : at + 2]
        pairs = [pair for pair in (with_previous, with_next) if len(pair) == 2 and pair.sum() >= 0]
        if pairs:
            shortest = min(pairs, key=np.sum)
            shortest[:] = shortest.mean()  # it is a view of `steps`
        else:
            steps[at] = usual
    return steps


def in_seconds(times_us: Array, wraps_us: int | None) -> Array | None:
    """Each packet's time since the first, unwrapped and mended. None if the timestamps never advance.

    A time that is `UNKNOWN` is interpolated between those of its neighbours.
    """
    known = np.flatnonzero(times_us >= 0)
    steps_us = np.diff(times_us[known])
    if wraps_us:
        steps_us = _unwrapped(steps_us, wraps_us)
    if not np.any(steps_us > 0):
        return None
    elapsed_us = np.concatenate([[0], np.cumsum(_mended(steps_us))])
    return np.interp(np.arange(len(times_us)), known, elapsed_us / 1e6)


def _rounded_steps(intervals: Array, both_own: Array) -> Array:
    """Round steps in time, in units of the usual interval, to whole packets.

    A late packet lengthens one step and shortens the next, so a share of each rounding error is carried into the next
    step. `both_own` marks the steps between two packets of the link, which are never rounded to 0.
    """
    steps = np.empty(len(intervals), np.int64)
    lateness = 0.0
    for index, interval in enumerate(intervals.clip(-_LONGEST_STEP, _LONGEST_STEP).tolist()):
        steps[index] = round(interval + _CATCH_UP * lateness)
        lateness += interval - steps[index] - (1 - _CATCH_UP) * lateness
        if steps[index] == 0 and both_own[index]:
            # Repeats were taken out, so this is a new packet. If the one before seemed to follow a loss, it was late.
            steps[index] = 1
            if index > 0 and steps[index - 1] > 1:
                steps[index - 1] -= 1
    return steps


def _steps_by_time(times_s: Array, own: Array) -> Array | None:
    """The steps that the times show, for packets with no repeats among them. None if the timing is too uneven."""
    steps_s = np.diff(times_s)
    if not np.any(steps_s > 0):
        return None
    intervals = steps_s / usual_interval(steps_s)
    is_near_whole = np.abs(intervals - np.round(intervals)) < _CLEAR_STEP
    is_close = np.abs(intervals) < _CLOSE_STEP
    both_own = own[1:] & own[:-1]
    is_clear = is_near_whole & ~(is_close & both_own)
    if is_clear.mean() < _LEAST_CLEAR_SHARE or is_close.mean() > _MOST_CLOSE_SHARE:
        return None
    return _rounded_steps(intervals, both_own)


def _filled(sequences: Array) -> Array:
    """The sequence numbers, with each that is `UNKNOWN` taken as one more than the one before."""
    places = np.arange(len(sequences))
    is_known = sequences >= 0
    last_known = np.maximum.accumulate(np.where(is_known, places, 0))
    counted_on = sequences[last_known] + places - last_known
    return np.where(is_known, sequences, counted_on)


def _steps_by_sequence(sequences: Array) -> Array | None:
    """The steps that the sequence numbers show, or None unless they are mostly those of one counter of packets."""
    steps = _unwrapped(np.diff(_filled(sequences)), _SEQUENCE_NUMBERS)
    breaks = np.flatnonzero(steps < -_FAR_BACK)
    mostly_known = np.mean(sequences >= 0) > _COUNTING_SHARE
    mostly_by_one = np.mean(steps == 1) > _COUNTING_SHARE
    few_breaks = len(breaks) <= _MOST_BREAKS_SHARE * len(steps)
    if not (mostly_known and mostly_by_one and few_breaks):
        return None

    # A break is a restart, or a packet of another counter, which also makes a long step forward beside it. Neither
    # says anything of losses.
    for at in breaks.tolist():
        steps[at] = 1
        for beside in (at - 1, at + 1):
            if 0 <= beside < len(steps) and steps[beside] > _FAR_BACK:
                steps[beside] = 1
    return steps


def _combined(by_sequence: Array, by_time: Array) -> Array:
    """The steps, where both estimates exist.

    Other traffic takes sequence numbers too, and a sender may pause, so a loss must show in both. But over a gap of
    more than half of their range, the sequence numbers may have wrapped, and the time alone is used.
    """
    may_have_wrapped = by_time > _SEQUENCE_NUMBERS // 2
    has_other_traffic = (by_time >= 1) & (by_sequence > by_time)
    return np.where(may_have_wrapped | has_other_traffic, by_time, by_sequence)


def timeline(times_s: Array | None, sequences: Array, digests: Array, own: Array) -> Timeline:
    """Number one transmitter's packets.

    `digests` are checksums of their values, and 0 for a packet that is cut short. `own` marks the packets of the link
    that is read.
    """
    if len(sequences) < 2:
        return Timeline(np.arange(len(sequences)), shows_losses=True)
    by_sequence = _steps_by_sequence(sequences)

    # A repeat has the sequence number of the packet before it or, if those are of no use, the same values.
    is_new = np.ones(len(sequences), bool)
    if by_sequence is not None:
        is_new[1:] = by_sequence != 0
    else:
        is_new[1:] = (np.diff(digests) != 0) | (digests[1:] == 0)

    by_time = None
    if times_s is not None:
        between_new = _steps_by_time(times_s[is_new], own[is_new])
        if between_new is not None:
            by_time = np.zeros(len(sequences) - 1, np.int64)
            by_time[is_new[1:]] = between_new

    if by_sequence is not None and by_time is not None:
        steps = _combined(by_sequence, by_time)
    elif by_sequence is not None:
        steps = by_sequence
    elif by_time is not None:
        steps = by_time
    else:
        steps = is_new[1:].astype(np.int64)
    numbers = np.concatenate([[0], np.cumsum(steps)])
    shows_losses = by_sequence is not None or by_time is not None
    return Timeline(numbers - numbers.min(), shows_losses)
