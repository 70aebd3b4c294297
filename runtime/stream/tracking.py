"""A tracked stream: watch the air for a tag, follow it while it lasts, and watch again when it is lost."""

from collections.abc import Callable
from typing import Any

from runtime.common.sources import Numbered
from runtime.estimators.reading import Reading
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import FrameError, on_host
from runtime.polish.polisher import TrackingStages
from runtime.result import rows
from runtime.stream.backlog import Waiting
from runtime.stream.batching import Outcome
from runtime.stream.intake import runs
from runtime.stream.tracked_tag import TrackedTag

#: The most frames in one call that follows a tag, and in one that watches empty air.
_MOST_FOLLOWED, _MOST_WATCHED = 128, 32
#: A call costs as much as following several frames. So the tracker waits for this many from a fast source, for up to
#: this share of the latency bound.
_WORTH_A_CALL, _WAITING_SHARE = 32, 0.1
#: One odd frame does not end a track. It is searched, and the next one decides.
_MOST_MISSES = 2


class Tracker:
    """Reads a stream by following one tag. `run` calls a function on the stages while it holds the receiver's lock."""

    def __init__(
        self, run: Callable[[Callable[[TrackingStages], list[Outcome]]], list[Outcome]], max_latency_s: float
    ) -> None:
        self._run, self._misses, self._watched = run, 0, 1
        self._patience_s, self._source_is_fast = _WAITING_SHARE * max_latency_s, False
        self._tag: TrackedTag | None = None
        self._taken: list[Numbered] = []

    def __call__(self, backlog: Waiting) -> list[Outcome]:
        """The next outcomes, or none at the end."""
        if not self._taken:
            if self._source_is_fast:
                backlog.linger(_WORTH_A_CALL, self._patience_s)
            self._taken = backlog.take(_MOST_FOLLOWED if self._tag else self._watched)
            self._source_is_fast = len(self._taken) > 1
        if not self._taken:
            return []
        bad = isinstance(self._taken[0].frame, str)
        outcomes: list[Outcome] = [FrameError(*self._taken[0])] if bad else self._run(self._advance)
        del self._taken[: len(outcomes)]
        return outcomes

    def _next_frames(self, most: int) -> tuple[list[int], list[Any]]:
        """The numbers of the frames that come before any bad one, and those frames as batches."""
        items = self._taken[:most]
        items = items[: next((at for at, item in enumerate(items) if isinstance(item.frame, str)), None)]
        return [item.number for item in items], runs([item.frame for item in items])

    def _advance(self, stages: TrackingStages) -> list[Outcome]:
        if not (tag := self._tag):
            return self._watch(stages)
        if tag.frames_left <= 0:  # following looks at nothing else in a frame, so this one is searched in full
            tag.solve()
            return self._watch(stages)
        numbers, batches = self._next_frames(tag.frames_left)
        followed = stages.follow(tag.track, [on_host(batch, aligned=False) for batch in batches])
        count = tag.in_the_same_room(followed)
        self._misses = 0 if count else self._misses + 1
        if self._misses == _MOST_MISSES or count < len(followed.mismatch):
            self._tag = None
        return [*tag.results(followed, numbers[:count])] if count else self._watch(stages)

    def _watch(self, stages: TrackingStages) -> list[Outcome]:
        """Results up to the first tag that can be followed. While there is none, each call takes twice the frames."""
        numbers, (batch, *_) = self._next_frames(self._watched)
        try:
            readings = stages.watch(batch)
        except FrameError as error:
            self._watched = max(error.frame, 1)
            return self._watch(stages) if error.frame else [FrameError(numbers[0], error.cause)]
        self._watched = 1 if self._tag else min(2 * self._watched, _MOST_WATCHED)
        for index, reading in enumerate(readings):
            if not self._tag and stages.beams.scene.locates and _can_be_followed(reading):
                self._tag = TrackedTag(
                    reading, stages.beams, stages.sites, stages.correction, stages.judge, stages.sighter
                )
                self._misses = 0
                self._watched = 1
                readings = readings[: index + 1]
        return [*rows(stages.report(readings), numbers[: len(readings)])]


def _can_be_followed(reading: Reading) -> bool:
    return reading.log_evidence > TUNING.sure_evidence and not reading.coloured
