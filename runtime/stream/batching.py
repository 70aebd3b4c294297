"""How a stream's waiting frames become calls: in batches that fit a latency bound, or in groups to fuse.

A waiting frame is a batch of one, or else a string that says what is wrong with it.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.common.stages import Numbered
from runtime.errors import InputError
from runtime.frontend.checks import FrameError
from runtime.result import Result, row
from runtime.stream.backlog import Backlog

DEFAULT_LATENCY_S = 0.05
Outcome = Result | FrameError


def _outcomes(items: list[Numbered], receive: Callable[[Any], Result], split: Callable[..., Result]) -> list[Outcome]:
    """One call for all the good frames, and an error in the place of each bad one."""
    outcomes: dict[int, Outcome] = {item.number: FrameError(*item) for item in items if isinstance(item.frame, str)}
    while good := [item for item in items if item.number not in outcomes]:
        try:
            result = receive(good[0].frame if len(good) == 1 else np.concatenate([item.frame for item in good]))
        except FrameError as error:
            number = good[error.frame].number
            outcomes[number] = FrameError(number, error.cause)
        else:
            outcomes |= {item.number: split(result, index, item.number) for index, item in enumerate(good)}
    return [outcomes[item.number] for item in items]


class Batches:
    def __init__(self, receive: Callable[[Any], Result], max_latency_s: float, max_batch: int) -> None:
        if not is_finite_number(max_latency_s) or max_latency_s < 0:
            raise InputError(f"max_latency_s must be a number of seconds, not {max_latency_s!r}")
        self._receive, self._max_latency_s, self._max_batch, self._size = receive, max_latency_s, max_batch, 1

    def __call__(self, backlog: Backlog) -> list[Outcome]:
        """The next outcomes, or none at the end."""
        waiting = backlog.take(self._size)
        start = time.perf_counter()
        outcomes = _outcomes(waiting, self._receive, row)
        fits = self._max_latency_s * len(waiting) / max(time.perf_counter() - start, 1e-9)
        self._size = max(1, int(min(fits, self._max_batch)))
        return outcomes


def _member(group: Result, index: int, number: int) -> Result:
    position, posterior = group.position.copy(), group.posterior.copy()
    bits, logits = group.bits[index], group.bit_logits[index]
    return replace(group, position=position, posterior=posterior, bits=bits, bit_logits=logits, frame=number)


class Groups:
    """A group ends at its last frame, at the first frame of a later group, or with the source."""

    def __init__(self, fuse: Callable[[Any], Result], size: int) -> None:
        self._fuse, self._size = fuse, size
        self._ahead: list[Numbered] = []
        self._error: Exception | None = None

    def _take(self, backlog: Backlog) -> list[Numbered]:
        try:
            return backlog.take(1)
        except Exception as error:  # the short group before a source's failure is still received
            self._error = error
            return []

    def __call__(self, backlog: Backlog) -> list[Outcome]:
        group, self._ahead = self._ahead or self._take(backlog), []
        while group and (group[-1].number + 1) % self._size and (following := self._take(backlog)):
            if following[0].number // self._size != group[0].number // self._size:
                self._ahead = following
                break
            group += following
        if not group and self._error:
            error, self._error = self._error, None
            raise error
        return _outcomes(group, self._fuse, _member)
