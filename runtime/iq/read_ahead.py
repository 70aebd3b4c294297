"""Run an iterator on a thread of its own, so that reading, demodulating and searching for messages overlap."""

import queue
import threading
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

#: How often a thread that waits looks at whether it should stop.
_POLL_S = 0.05
#: How long closing waits for a read that is under way. One that waits on a silent pipe is left behind.
_CLOSING_S = 0.2

T = TypeVar("T")


def _fill(waiting: "queue.Queue[T | Exception | None]", items: Iterator[T], stopped: threading.Event) -> None:
    """The last thing that it puts is the error that ended the items, or else None."""
    item: T | Exception | None
    while not stopped.is_set():
        try:
            item = next(items, None)
        except Exception as error:  # it is raised on the taker's thread, after the items that came before it
            item = error
        while not stopped.is_set():
            try:
                waiting.put(item, timeout=_POLL_S)
                break
            except queue.Full:
                continue
        if item is None or isinstance(item, Exception):
            return


class ReadAhead(Generic[T]):
    """Up to `depth` items wait to be taken."""

    def __init__(self, items: Iterator[T], depth: int, name: str) -> None:
        self._waiting: queue.Queue[T | Exception | None] = queue.Queue(depth)
        self._stopped = threading.Event()
        self._thread = threading.Thread(
            target=_fill, args=(self._waiting, items, self._stopped), name=name, daemon=True
        )
        self._thread.start()
        weakref.finalize(self, self._stopped.set)  # a program need not close what it has opened

    def take(self) -> T | None:
        """The next item. None at their end, or once it is stopped and none is waiting."""
        while True:
            try:
                item = self._waiting.get(timeout=_POLL_S)
            except queue.Empty:
                if self._stopped.is_set() or not (self._thread.is_alive() or self._waiting.qsize()):
                    return None
                continue
            if isinstance(item, Exception):
                raise item
            return item

    def stop(self) -> None:
        """Read no more. Any thread, or a signal's handler, may call it."""
        self._stopped.set()

    def close(self) -> None:
        self.stop()
        self._thread.join(_CLOSING_S)
