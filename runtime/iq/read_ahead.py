"""Read a source's blocks on a thread of their own, so that reading and demodulating overlap."""

import queue
import threading
import weakref
from collections.abc import Iterator

from runtime.captures.iq_samples import Block

#: How often a thread that waits looks at whether it should stop.
_POLL_S = 0.05
#: How long closing waits for a read that is under way. One that waits on a silent pipe is left behind.
_CLOSING_S = 0.2

#: A block, the error that ended the reading, or None at the source's end.
_Item = Block | Exception | None


def _fill(waiting: "queue.Queue[_Item]", blocks: Iterator[Block], stopped: threading.Event) -> None:
    item: _Item
    while not stopped.is_set():
        try:
            item = next(blocks, None)
        except Exception as error:  # it is raised on the reader's thread, after the blocks that came before it
            item = error
        while not stopped.is_set():
            try:
                waiting.put(item, timeout=_POLL_S)
                break
            except queue.Full:
                continue
        if not isinstance(item, Block):
            return


class ReadAhead:
    """Up to `depth` blocks wait to be taken."""

    def __init__(self, blocks: Iterator[Block], depth: int) -> None:
        self._waiting: queue.Queue[_Item] = queue.Queue(depth)
        self._stopped = threading.Event()
        self._thread = threading.Thread(
            target=_fill, args=(self._waiting, blocks, self._stopped), name="geoframe IQ reader", daemon=True
        )
        self._thread.start()
        weakref.finalize(self, self._stopped.set)  # a program need not close what it has opened

    def take(self) -> Block | None:
        """The next block. None at the source's end, or once it is stopped and no block is waiting."""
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
