"""Joins the records of several receivers into one for each message, in bounded memory."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from runtime.common.sighting import Site
from runtime.sightings.position import Combined, combine
from runtime.sightings.record import Heard, UnusableError

#: So many messages may wait, so many that were given out are remembered, and so many receivers are known.
_MOST_WAITING, _REMEMBERED, _MOST_RECEIVERS = 4096, 16384, 1024
#: So many records of each kind are named. The rest are only counted.
_NAMED = 20


class Tally:
    """Of the records that could not be used."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self.counts = say, Counter[str]()

    def add(self, where: str, error: UnusableError, count: int = 1) -> None:
        if self.counts[error.kind] < _NAMED:
            self._say(f"{where} is {error.kind}: {error}")
        self.counts[error.kind] += count

    def __str__(self) -> str:
        return ", ".join(f"{count} {kind}" for kind, count in self.counts.items() if count) or "none"


class Joined(NamedTuple):
    records: list[Heard]
    fix: Combined


@dataclass(eq=False, slots=True)
class _Message:
    key: int
    time: float
    #: When its first record came, on the clock that `Joiner` is given.
    opened: float
    #: When it began for each receiver that has given it, on that receiver's own clock.
    starts: dict[str, float] = field(default_factory=dict)
    #: Emptied once it has been given out.
    records: list[Heard] = field(default_factory=list)


class Joiner:
    """A message waits for `wait` after its first record, or until every receiver has given it."""

    def __init__(self, window_s: float, wait: float, tally: Tally) -> None:
        self._window_s, self._wait, self._tally = window_s, wait, tally
        self._by_key: dict[int, list[_Message]] = {}
        self._waiting: deque[_Message] = deque()
        self._given: deque[_Message] = deque()
        self._sites: dict[str, Site | None] = {}
        self._last_joined = self._forgotten = -float("inf")

    def add(self, heard: Heard, now: float) -> None:
        """Raises `UnusableError` for a record that is late or repeated."""
        key, start = hash(heard.key), heard.when.get("start_s", heard.time)
        near = [each for each in self._by_key.get(key, ()) if abs(each.time - heard.time) <= self._window_s]
        if any(each.starts.get(heard.name) == start for each in near):
            raise UnusableError("repeated", f"{heard.name!r} has given its message at {start:g} already")
        self._meet(heard, now)
        others = (each for each in near if heard.name not in each.starts)
        message = min(others, key=lambda each: abs(each.time - heard.time), default=None)
        if message:
            message.starts[heard.name] = start
        if (message and not message.records) or (not message and self._is_forgotten(heard)):
            raise UnusableError("late", f"{heard.name!r} gave its message at {start:g} after it had been combined")
        if not message:
            self._waiting.append(message := _Message(key, heard.time, now, {heard.name: start}))
            self._by_key.setdefault(key, []).append(message)
        message.records.append(heard)

    def _is_forgotten(self, heard: Heard) -> bool:
        """Whether it is older than all that is remembered, so that it may have been given out."""
        return heard.time <= min(self._forgotten, self._given[-1].time if self._given else self._forgotten)

    def _meet(self, heard: Heard, now: float) -> None:
        if heard.name not in self._sites:
            if len(self._sites) == _MOST_RECEIVERS:
                del self._sites[next(iter(self._sites))]
            self._last_joined = now
        self._sites[heard.name] = heard.sighting.view.site if heard.sighting else self._sites.get(heard.name)

    def _of_this_site(self, records: list[Heard]) -> Iterator[Heard]:
        """The site is the one that most receivers are of."""
        sites = Counter(filter(None, self._sites.values())).most_common(1)
        for heard in records:
            if not heard.sighting or not sites or heard.sighting.view.site == sites[0][0]:
                yield heard
            else:
                cause = f"it has {heard.sighting.view.site}, and the others {sites[0][0]}"
                self._tally.add(f"a record of {heard.name!r}", UnusableError("of another site", cause))

    def _is_due(self, message: _Message, now: float) -> bool:
        is_whole = len(message.records) == len(self._sites) and now > self._last_joined + self._wait
        return is_whole or now > message.opened + self._wait or len(self._waiting) > _MOST_WAITING

    def _remember(self, message: _Message) -> None:
        self._given.append(message)
        if len(self._given) > _REMEMBERED:
            oldest = self._given.popleft()
            self._forgotten = oldest.time
            self._by_key[oldest.key].remove(oldest)
            if not self._by_key[oldest.key]:
                del self._by_key[oldest.key]

    def due(self, now: float) -> Iterator[Joined]:
        """The messages that need wait no longer, in the order of their first records."""
        while self._waiting and self._is_due(self._waiting[0], now):
            message = self._waiting.popleft()
            records, message.records = sorted(self._of_this_site(message.records), key=lambda heard: heard.name), []
            self._remember(message)
            if records:
                yield Joined(records, combine(heard.sighting for heard in records))
