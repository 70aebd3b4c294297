"""Results from a source of frames that has a pace of its own."""

import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np
from typing_extensions import Self

from runtime.common.arguments import at_least_one
from runtime.common.sources import Numbered
from runtime.errors import GeoframeWarning
from runtime.result import Result
from runtime.stream.backlog import Backlog, Ready, Waiting
from runtime.stream.batching import NextOutcomes, Outcome
from runtime.stream.intake import Admit, Intake, Slot, own_copy


def _waiting(source: Any, intake: Intake | Admit, queue: int, drop: bool) -> Waiting:
    if not isinstance(intake, Intake):
        return Backlog(source, partial(own_copy, intake), queue, drop)
    if not drop and (block := intake.whole(source)):
        return Ready(map(Numbered, count(), map(Slot, repeat(block), range(len(source)))))
    listed = isinstance(source, list | tuple) and all(isinstance(each, np.ndarray) for each in source)
    if not drop and listed and not intake.is_pinned:
        return Ready(Numbered(index, intake.borrow(frame)) for index, frame in enumerate(source))
    if hasattr(source, "numbered"):  # a capture, whose frames are ours to keep
        return Backlog(source.numbered(), intake.copy if intake.is_pinned else intake.borrow, queue, drop)
    return Backlog(source, intake.copy, queue, drop)


class Stream:
    """An iterator of `Result`s, from `Receiver.stream`. Every frame read is received, failed or dropped."""

    def __init__(
        self,
        next_outcomes: NextOutcomes,
        admit: Intake | Admit,
        source: Iterable[Any],
        queue: int,
        drop: bool | None,
        on_error: Callable[[int, str], None] | None,
    ) -> None:
        self._next_outcomes, self._on_error = next_outcomes, on_error
        self._ready: deque[Outcome] = deque()
        self._tags: deque[Result] = deque()
        self._warned = False
        drop = getattr(source, "live", False) if drop is None else drop
        self._backlog = _waiting(source, admit, at_least_one("queue", queue), bool(drop))
        weakref.finalize(self, self._backlog.finish)
        #: Frames that gave a result, and frames that gave an error.
        self.received = self.failed = 0

    @property
    def dropped(self) -> int:
        """Frames lost to a full queue, or missing from a source that numbers its frames."""
        return self._backlog.dropped

    @property
    def caught_up(self) -> bool:
        """Whether every result that is ready has been taken, so that the next may have to be waited for."""
        return not self._ready and not self._tags

    def finish(self) -> None:
        """Stop reading. The iteration ends once the frames that are waiting have been received."""
        self._backlog.finish()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Result:
        while self._tags or self._ready or self._fill():
            if self._tags:
                return self._tags.popleft()
            outcome = self._ready.popleft()
            if isinstance(outcome, Result):
                self.received += 1
                return outcome
            if isinstance(outcome, list):
                self.received += 1
                self._tags.extend(outcome)
                continue
            self.failed += 1
            if not self._on_error:
                raise outcome
            self._on_error(outcome.frame, outcome.cause)
        raise StopIteration

    def _fill(self) -> bool:
        self._ready.extend(self._next_outcomes(self._backlog))
        if self.dropped and not self._warned:
            self._warned = True
            message = "frames are being dropped: they come faster than they are received, or were lost on the way"
            warnings.warn(message, GeoframeWarning, stacklevel=3)
        return bool(self._ready)
