"""Records through a broker. Each is numbered within its receiver's run, so that the other end can count losses."""

import json
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from runtime.sightings.broker import QOS, Broker
from runtime.sightings.joiner import Tally
from runtime.sightings.record import MOST_BYTES, UnusableError, is_number

#: The most records that wait at either end, and how long a receiver that has finished waits for its last to be taken.
_MOST_QUEUED, _LAST_S = 4096, 15.0
#: So many runs are followed, and so many gaps of each may yet be filled.
_MOST_RUNS, _MOST_GAPS = 1024, 64


class Publisher:
    """With `waits`, a full queue holds the caller up while the broker is there, as a file can afford."""

    def __init__(self, address: str, name: str, say: Callable[[str], None], waits: bool) -> None:
        self._broker, self._say, self._waits = Broker(address, say), say, waits
        self._topic, self._run = f"{self._broker.site}/{quote(name, safe='')}", {"name": name, "run": time.time()}
        self._taken, self._changed = 0, threading.Condition()
        self._numbered = self._queued = 0
        self._broker.client.on_publish = self._was_taken
        self._broker.open()

    def _was_taken(self, *_: Any) -> None:
        with self._changed:
            self._taken += 1
            self._changed.notify()

    def _wait_for(self, most_queued: int, seconds: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._queued - self._taken <= most_queued, seconds)

    def _send(self, record: dict[str, Any], retain: bool = False) -> None:
        self._queued += 1
        text = json.dumps(record | self._run | {"sequence": self._numbered})
        self._broker.client.publish(self._topic, text, QOS, retain)

    def __call__(self, record: dict[str, Any]) -> None:
        may_wait = self._waits and self._broker.client.is_connected()
        if self._wait_for(_MOST_QUEUED - 1, _LAST_S if may_wait else 0):
            self._send(record)
        self._numbered += 1

    def close(self) -> None:
        """The broker keeps the last word, which says how many records there were."""
        sent = self._queued
        self._send({"end": True}, retain=True)
        self._wait_for(0, _LAST_S)
        self._broker.close()
        self._say(f"published {(taken := min(self._taken, sent))} records, and lost {self._numbered - taken}")


class Subscriber:
    def __init__(self, address: str, say: Callable[[str], None], tally: Tally) -> None:
        self._broker, self._tally, self._began = Broker(address, say, self._subscribe), tally, time.time()
        self._queue: queue.Queue[tuple[str, bytes, float]] = queue.Queue(_MOST_QUEUED)
        #: For each run: the number that is due next, and those that were passed over.
        self._runs: dict[tuple[str, float], tuple[int, deque[int]]] = {}
        self._broker.client.on_message = self._arrived
        self._broker.client.on_subscribe = self._subscribed
        self._say = say
        self._broker.open()

    def _subscribe(self) -> None:
        self._broker.client.subscribe(f"{self._broker.site}/+", QOS)

    def _subscribed(self, _client: Any, _data: Any, _number: int, reasons: list[Any], _properties: Any) -> None:
        self._say(f"the broker refuses {self._broker.site!r}" if reasons[0].is_failure else "listening")

    def _arrived(self, _client: Any, _data: Any, message: Any) -> None:
        if not self._queue.full():  # what is dropped leaves a gap in its run's numbers
            self._queue.put((message.topic, message.payload[: MOST_BYTES + 1], time.monotonic()))

    def next(self, timeout_s: float) -> tuple[str, bytes, float] | None:
        """A record's topic and text, and when it came."""
        try:
            return self._queue.get(timeout=timeout_s)
        except queue.Empty:
            return None

    def count(self, record: dict[str, Any]) -> bool:
        """Count the records that were lost before this one. Returns whether it is more than the end of a run."""
        name, run, number = record.get("name"), record.get("run", 0), record.get("sequence")
        if isinstance(name, str) and is_number(run) and type(number) is int and is_number(number):
            first = 0 if run > self._began else number
            due, gaps = self._runs.pop((name, run), (first, deque(maxlen=_MOST_GAPS)))
            if number > due:
                gaps.extend(range(max(due, number - _MOST_GAPS), number))
                cause = f"its records {due} to {number - 1} did not come"
                self._tally.add(f"part of the run of {name!r:.80}", UnusableError("lost", cause), number - due)
            elif number in gaps:
                gaps.remove(number)
                self._tally.counts["lost"] -= 1
            self._runs[name, run] = max(due, number + 1), gaps
            if len(self._runs) > _MOST_RUNS:
                del self._runs[next(iter(self._runs))]
        return "end" not in record

    def close(self) -> None:
        self._broker.close()
