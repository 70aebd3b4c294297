"""The frames that wait their turn: a bounded queue that a thread fills, or frames that are all there already."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from runtime.common.sources import Numbered
from runtime.errors import GeoframeError

#: Frames that come closer together than this are a burst. A call for each would cost more than waiting for the next.
_BURST_GAP_S = 2e-4


class Backlog:
    """`keep` turns each of the source's frames into what is queued."""

    def __init__(self, source: Iterable[Any], keep: Callable[[Any], Any], capacity: int, drop: bool) -> None:
        self._waiting: deque[Numbered] = deque()
        self._changed = threading.Condition()
        self._capacity, self._drop = capacity, drop
        self._ended = self._in_burst = False
        #: How many frames must be waiting for the consumer to be woken.
        self._wanted = 1
        self._error: BaseException | None = None
        self._process, self.dropped = os.getpid(), 0
        threading.Thread(target=self._read, args=(iter(source), keep), name="geoframe-reader", daemon=True).start()

    def _read(self, source: Iterable[Any], keep: Callable[[Any], Any]) -> None:
        expected = None  # what a source sent before its first frame was not ours to lose
        asked = time.perf_counter()
        try:
            for item in source:
                self._in_burst = expected is not None and time.perf_counter() - asked < _BURST_GAP_S
                number, frame = item if isinstance(item, Numbered) else (expected or 0, item)
                kept = Numbered(number, keep(frame))
                with self._changed:
                    while len(self._waiting) == self._capacity and not (self._ended or self._drop):
                        self._changed.wait()
                    if self._ended:
                        return
                    self.dropped += 0 if expected is None else number - expected
                    if len(self._waiting) == self._capacity:
                        self._waiting.popleft()
                        self.dropped += 1
                    self._waiting.append(kept)
                    if len(self._waiting) >= self._wanted:
                        self._changed.notify_all()
                expected, asked = number + 1, time.perf_counter()
        except BaseException as error:  # raised in the consumer's thread, after the frames before it
            self._error = None if self._ended else error
        finally:
            self.finish()

    def _gather(self, wanted: int, patience_s: float) -> None:
        """Let a burst go on until `wanted` frames are waiting. The caller holds the lock."""
        self._wanted, deadline, before = wanted, time.perf_counter() + patience_s, 0
        while self._in_burst and not self._ended and before < len(self._waiting) < wanted:
            if (left := deadline - time.perf_counter()) <= 0:
                break
            before = len(self._waiting)
            self._changed.wait(min(left, 2 * _BURST_GAP_S))
        self._wanted = 1

    def linger(self, wanted: int, patience_s: float) -> None:
        """Wait up to `patience_s` for `wanted` frames, or for half of the queue if that is fewer."""
        if os.getpid() == self._process:
            with self._changed:
                self._wanted = min(wanted, (self._capacity + 1) // 2)
                self._changed.wait_for(lambda: len(self._waiting) >= self._wanted or self._ended, patience_s)
                self._wanted = 1

    def take(self, most: int, patience_s: float = 0) -> list[Numbered]:
        """Wait for one frame, and return up to `most`. A burst has `patience_s` to go on. An empty list is the end."""
        if os.getpid() != self._process:
            raise GeoframeError("a stream's reader does not survive a fork: start the stream in the child")
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._ended)
            self._gather(min(most, (self._capacity + 1) // 2), patience_s)
            taken = [self._waiting.popleft() for _ in range(min(most, len(self._waiting)))]
            self._changed.notify_all()
        if not taken and self._error:
            error, self._error = self._error, None
            raise error
        return taken

    def finish(self) -> None:
        """Take no more from the source. What is waiting can still be taken."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()


class Ready:
    """Frames that are in memory already, and so need neither a thread nor a queue."""

    dropped = 0

    def __init__(self, items: Iterator[Numbered]) -> None:
        self._items = items

    def linger(self, wanted: int, patience_s: float) -> None:
        """No more frames will come."""

    def take(self, most: int, patience_s: float = 0) -> list[Numbered]:
        return list(islice(self._items, most))

    def finish(self) -> None:
        self._items = iter(())


Waiting = Backlog | Ready
