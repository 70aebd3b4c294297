"""How a stream's waiting frames become calls: in batches that fit a latency bound, in groups to fuse, or one by one.

A waiting frame is a `Slot` or a batch of one, or else a string that says what is wrong with it.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.common.sources import Numbered
from runtime.errors import InputError
from runtime.frontend.checks import FrameError
from runtime.result import Result, rows
from runtime.stream.backlog import Waiting
from runtime.stream.intake import Block, Slot, runs

#: The share of the latency bound that a batch may wait for a burst of frames to go on.
_PATIENCE = 0.05
#: A list holds the tags of one frame.
Outcome = Result | FrameError | list[Result]
#: Takes some of the waiting frames and receives them. It gives no outcome once the source has ended.
NextOutcomes = Callable[[Waiting], list[Outcome]]


def _slot(waiting: Any) -> Slot:
    return waiting if isinstance(waiting, Slot) else Slot(Block(waiting), 0)


def _outcomes(items: list[Numbered], receive: Callable[[list[Any], list[int]], list[Any]]) -> list[Outcome]:
    """One call for all the good frames, and an error in the place of each bad one."""
    outcomes: dict[int, Outcome] = {item.number: FrameError(*item) for item in items if isinstance(item.frame, str)}
    while good := [item for item in items if item.number not in outcomes]:
        numbers = [item.number for item in good]
        try:
            received = receive(runs([_slot(item.frame) for item in good]), numbers)
            if not outcomes:
                return received
            outcomes |= zip(numbers, received, strict=True)
        except FrameError as error:
            outcomes[numbers[error.frame]] = FrameError(numbers[error.frame], error.cause)
    return [outcomes[item.number] for item in items]


def _as_one(batches: list[Any]) -> Any:
    return batches[0] if len(batches) == 1 else np.concatenate(batches)


class Batches:
    def __init__(self, receive: Callable[[Any], Result], max_latency_s: float, max_batch: int) -> None:
        if not is_finite_number(max_latency_s) or max_latency_s < 0:
            raise InputError(f"max_latency_s must be a number of seconds, not {max_latency_s!r}")
        self._receive, self._max_latency_s, self._max_batch, self._size = receive, max_latency_s, max_batch, 1

    def _rows(self, batches: list[Any], numbers: list[int]) -> list[Result]:
        if len(batches) != 2 or len(numbers) < 8:
            return rows(self._receive(_as_one(batches)), numbers)
        # Frames that straddle two blocks are worth two calls, to spare the copy.
        cut = len(batches[0])
        results = rows(self._receive(batches[0]), numbers[:cut])
        try:
            return results + rows(self._receive(batches[1]), numbers[cut:])
        except FrameError as error:
            raise FrameError(cut + error.frame, error.cause) from None

    def __call__(self, backlog: Waiting) -> list[Outcome]:
        """The next outcomes, or none at the end."""
        waiting = backlog.take(self._size, _PATIENCE * self._max_latency_s)
        start = time.perf_counter()
        outcomes = _outcomes(waiting, self._rows)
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

    def _take(self, backlog: Waiting) -> list[Numbered]:
        try:
            return backlog.take(1)
        except Exception as error:  # the short group before a source's failure is still received
            self._error = error
            return []

    def __call__(self, backlog: Waiting) -> list[Outcome]:
        group, self._ahead = self._ahead or self._take(backlog), []
        while group and (group[-1].number + 1) % self._size and (following := self._take(backlog)):
            if following[0].number // self._size != group[0].number // self._size:
                self._ahead = following
                break
            group += following
        if not group and self._error:
            error, self._error = self._error, None
            raise error
        return _outcomes(group, self._members)

    def _members(self, batches: list[Any], numbers: list[int]) -> list[Result]:
        fused = self._fuse(_as_one(batches))
        return [_member(fused, index, number) for index, number in enumerate(numbers)]


class EveryTag:
    def __init__(self, tags: Callable[[Any], list[Result]]) -> None:
        self._tags = tags

    def __call__(self, backlog: Waiting) -> list[Outcome]:
        return _outcomes(
            backlog.take(1),
            lambda frames, numbers: [[replace(each, frame=numbers[0]) for each in self._tags(frames[0])]],
        )
