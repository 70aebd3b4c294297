"""Results from a source of frames that has a pace of its own."""

import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

from runtime.common.arguments import at_least_one
from runtime.errors import GeoframeWarning, InputError
from runtime.result import Result
from runtime.stream.backlog import Backlog
from runtime.stream.batching import Outcome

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
        next_outcomes: Callable[[Backlog], list[Outcome]],
        admit: Callable[[Any], tuple[Any, bool]],
        source: Iterable[Any],
        queue: int,
        drop: bool | None,
        on_error: Callable[[int, str], None] | None,
    ) -> None:
        self._next_outcomes, self._on_error = next_outcomes, on_error
        self._ready: deque[Outcome] = deque()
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
        while self._ready or self._fill():
            outcome = self._ready.popleft()
            if isinstance(outcome, Result):
                self.received += 1
                return outcome
            self.failed += 1
            if not self._on_error:
                raise outcome
            self._on_error(outcome.frame, outcome.cause)
        raise StopIteration

    def _fill(self) -> bool:
        self._ready.extend(self._next_outcomes(self._backlog))
        if self.dropped and not self._warned:
            self._warned = True
            message = "frames are being dropped: they come faster than they are received, or are lost on the way"
            warnings.warn(message, GeoframeWarning, stacklevel=3)
        return bool(self._ready)
