"""Results from a source of frames that has a pace of its own."""

import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import numpy as np

from runtime.backlog import Backlog, Numbered
from runtime.errors import GeoframeWarning, InputError
from runtime.intake import FrameError
from runtime.options import at_least_one
from runtime.result import Result, row
from runtime.scene import is_finite_number

DEFAULT_LATENCY_S = 0.05
DEFAULT_QUEUE = 256


def _own_copy(admit: Callable[[Any], tuple[Any, bool]], frame: Any) -> Any:
    """A batch of one, or the reason that there is none."""
    try:
        batch, single = admit(frame)
    except InputError as error:
        return f"is not usable: {error}"
    return batch.copy() if single else f"is a batch of shape {batch.shape}, but a stream takes one frame at a time"


class Stream:
    """An iterator of `Result`s, from `Receiver.stream`. Every frame read is received, failed or dropped."""

    def __init__(
        self,
        receive: Callable[[Any], Result],
        admit: Callable[[Any], tuple[Any, bool]],
        source: Iterable[Any],
        max_latency_s: float,
        queue: int,
        max_batch: int,
        drop: bool | None,
        on_error: Callable[[int, str], None] | None,
    ) -> None:
        if not is_finite_number(max_latency_s) or max_latency_s < 0:
            raise InputError(f"max_latency_s must be a number of seconds, not {max_latency_s!r}")
        self._receive, self._on_error = receive, on_error
        self._max_latency_s, self._max_batch, self._batch = max_latency_s, max_batch, 1
        self._ready: deque[Result | FrameError] = deque()
        self._warned = False
        drop = getattr(source, "live", False) if drop is None else drop
        self._backlog = Backlog(source, partial(_own_copy, admit), at_least_one("queue", queue), drop)
        weakref.finalize(self, self._backlog.finish)
        #: Frames that gave a result, and frames that gave an error.
        self.received = self.failed = 0

    @property
    def dropped(self) -> int:
        """Frames lost to a full queue, or missing from a source that numbers its frames."""
        return self._backlog.dropped

    def finish(self) -> None:
        """Stop reading. The iteration ends once the frames that are waiting have been received."""
        self._backlog.finish()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Result:
        while True:
            if not self._ready:
                self._fill()
            outcome = self._ready.popleft()
            if isinstance(outcome, Result):
                self.received += 1
                return outcome
            self.failed += 1
            if not self._on_error:
                raise outcome
            self._on_error(outcome.frame, outcome.cause)

    def _fill(self) -> None:
        waiting = self._backlog.take(self._batch)
        if self.dropped and not self._warned:
            self._warned = True
            message = "frames are being dropped: they come faster than they are received, or are lost on the way"
            warnings.warn(message, GeoframeWarning, stacklevel=3)
        if not waiting:
            raise StopIteration
        start = time.perf_counter()
        self._ready.extend(receive_each(self._receive, waiting))
        fits = self._max_latency_s * len(waiting) / max(time.perf_counter() - start, 1e-9)
        self._batch = max(1, min(int(fits), self._max_batch))


def receive_each(receive: Callable[[Any], Result], items: list[Numbered]) -> list[Result | FrameError]:
    """An outcome for each batch of one: in a single call if they are all good, or else frame by frame."""
    if isinstance(items[0].frame, str) and len(items) == 1:
        return [FrameError(*items[0])]
    if all(type(item.frame) is type(items[0].frame) and not isinstance(item.frame, str) for item in items):
        try:
            batch = receive(np.concatenate([item.frame for item in items]))
            return [row(batch, index, item.number) for index, item in enumerate(items)]
        except FrameError as error:
            if len(items) == 1:
                return [FrameError(items[0].number, error.cause)]
    return [outcome for item in items for outcome in receive_each(receive, [item])]
