"""The receiver: what users call, safe among threads, signals and forks."""

import os
import threading
import weakref
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from typing_extensions import Self

from runtime.calibration import Calibration
from runtime.common.arguments import DEFAULT_LATENCY_S, DEFAULT_QUEUE, at_least_one
from runtime.common.arrays import Frames
from runtime.errors import GeoframeError, InputError, warn
from runtime.files import PathLike
from runtime.frontend.checks import as_batch
from runtime.options import Options
from runtime.pipeline import Pipeline
from runtime.result import Location, Result, row
from runtime.scene import Scene

if TYPE_CHECKING:  # the layers above the core are imported by the methods that use them
    from runtime.messages.format import TagFormat
    from runtime.messages.listener import Messages
    from runtime.polish.polisher import MessageStages, TrackingStages
    from runtime.stream import Stream
    from runtime.stream.batching import NextOutcomes

_Outcome = TypeVar("_Outcome")
#: Every receiver in this process, so that each can be told of a fork.
_ALIVE: "weakref.WeakSet[Receiver]" = weakref.WeakSet()


class Receiver:
    """A tag's position and bits from frames of channel responses.

    It is safe to call from several threads, to close from a signal handler, and to use in a forked child. Copying or
    pickling it opens another with the same arguments.

    Args:
        model: "paper", "edge", "grid" (Grid-LS, which needs no training), or a model folder.
        backend: "auto", "cpu", "cuda" (ONNX Runtime) or "tensorrt". A named backend runs or raises.
        precision: "fp32", "fp16" on a GPU, or "int8" on the CPU. By default the engine's, or else "fp32".
        engine: A plan written by `python -m export.build_engine`. By default one is built and cached.
        polish: Refine with the exact likelihood, and add `snr_db`, `detected`, `radius95` and `fit`.
        gain_db: The capture's level above the scene's path-loss model, after any calibration. None means 0
            for "paper" or with a calibration, and otherwise that the level is unknown.
        scene: A `Scene` or its TOML file. A trained model accepts only its own, with any `carrier_hz`
            and heights.
        calibration: A `Calibration` or its file.
        threads: CPU threads. By default the cores that may be used, up to 4.
        max_batch: A larger batch is split. By default the engine's, or else 50.
        suppress: The frames are as a radio measured them, with the direct path and the room, and with any phase, gain
            and timing in each symbol. The level then comes from the direct path or the calibration.
    """

    def __init__(
        self,
        model: PathLike = "paper",
        *,
        backend: str = "auto",
        precision: str | None = None,
        engine: PathLike | None = None,
        polish: bool = False,
        gain_db: float | None = None,
        scene: Scene | PathLike | None = None,
        calibration: Calibration | PathLike | None = None,
        threads: int | None = None,
        max_batch: int | None = None,
        suppress: bool = False,
    ) -> None:
        options = Options(
            model, backend, precision, engine, polish, gain_db, scene, calibration, threads, max_batch, suppress
        )
        self._start(options)

    def _start(self, options: Options) -> None:
        self._options, setup = options.resolve()
        self._pipeline = Pipeline(setup)
        self._lock = threading.RLock()
        #: Whether a call is under way.
        self._busy = False
        self._closed = False
        #: Whether this is a forked child that has not yet opened a pipeline of its own.
        self._forked = False
        #: The pipelines of parent processes. Their threads do not exist here, and to free one would wait for them.
        self._inherited: list[Pipeline] = []
        _ALIVE.add(self)

    @property
    def backend(self) -> str:
        """What is really running: "cpu", "cuda" or "tensorrt"."""
        return self._pipeline.backend

    @property
    def description(self) -> str:
        """The kernels or the engine in use, in words."""
        return self._pipeline.core.description

    @property
    def scene(self) -> Scene:
        return self._pipeline.scene

    def __call__(self, frames: Any) -> Result:
        """Receive one complex frame (symbols, antennas, pilots), or a batch of them."""
        batch, is_single = self._admit(frames)
        result = self._run(lambda pipeline: pipeline.receive(batch))
        return row(result, 0) if is_single else result

    def fuse(self, frames: Any) -> Result:
        """One position from a group (F, symbols, antennas, pilots) of one tag's frames, and each frame's bits."""
        group, _ = self._admit(frames)
        result = self._run(lambda pipeline: pipeline.fuse(group))
        return replace(row(result, 0), bits=result.bits, bit_logits=result.bit_logits)

    def tags(self, frame: Any, most: int = 8) -> list[Result]:
        """Up to `most` tags in one frame (symbols, antennas, pilots), strongest first, each as if polished."""
        batch, _ = self._admit(frame)
        most = at_least_one("most", most)
        if len(batch) != 1:
            raise InputError(f"tags takes one frame, not a batch of {len(batch)}")
        found = self._run(lambda pipeline: pipeline.polisher().tags(batch, most))
        if found is None:
            return []
        return [replace(row(found, rank), tag=rank) for rank in range(len(found.position))]

    def locate(self, channel: Any) -> Location:
        """Locate one tag from its channel (antennas, pilots), which something else measured at any level and phase."""
        return self._run(lambda pipeline: pipeline.polisher().locate(channel))

    def stream(
        self,
        frames: Iterable[Any],
        *,
        fuse: int = 1,
        max_latency_s: float = DEFAULT_LATENCY_S,
        queue: int = DEFAULT_QUEUE,
        drop: bool | None = None,
        on_error: Callable[[int, str], None] | None = None,
        track: bool = False,
        tags: int | None = None,
    ) -> "Stream":
        """Iterate over a result for each frame, in order, batching the frames that are already waiting.

        Args:
            frames: An array of frames, or any iterable of single frames, which is read on a thread of its own.
            fuse: Frames whose numbers give the same `number // fuse` are fused, and share their position.
            max_latency_s: A batch is kept small enough to take no longer than this. It waits only for a fast source.
            queue: The most frames that may wait.
            drop: When the queue is full, drop its oldest frame and count it, instead of holding up `frames`.
                By default only a live source has its frames dropped.
            on_error: Called with a bad frame's number and the cause, and the stream goes on. By default it raises.
            track: Follow one tag from frame to frame, and search only when it is lost. Results are polished ones.
            tags: Give a result for each of up to this many tags in a frame, and none for a frame with no tag.
        """
        from runtime.stream import Stream
        from runtime.stream.intake import Intake

        memory = self._run(Pipeline.intake_memory)
        next_outcomes = self._way_to_read(fuse, track, tags, max_latency_s, memory.frames)
        intake = Intake(self._admit, self.scene.frame_shape, memory)
        return Stream(next_outcomes, intake, frames, queue, drop, on_error)

    def _way_to_read(
        self, fuse: int, track: bool, tags: int | None, max_latency_s: float, max_batch: int
    ) -> "NextOutcomes":
        """How a stream turns its waiting frames into calls: in groups, by a track, tag by tag, or in batches."""
        from runtime.stream.batching import Batches, EveryTag, Groups

        batches = Batches(self, max_latency_s, max_batch)  # this checks `max_latency_s`, whichever way is chosen
        chosen = [at_least_one("fuse", fuse) > 1, bool(track), tags is not None]
        if chosen.count(True) > 1:
            raise InputError("fuse, track and tags are three ways to read a stream: choose one")
        if fuse > 1:
            return Groups(self.fuse, fuse)
        if not track and tags is None:
            return batches

        self._run(lambda pipeline: pipeline.polisher())  # opened now, before a live source's frames can pile up
        if tags is not None:
            return EveryTag(partial(self.tags, most=at_least_one("tags", tags)))
        from runtime.stream.tracking import Tracker

        return Tracker(self._with_tracking_stages, max_latency_s)

    def messages(
        self, estimates: Any, form: "TagFormat | PathLike", *, rate_hz: float | None = None, times_s: Any = None
    ) -> "Messages":
        """Iterate over the messages of tags that run on their own clocks.

        Args:
            estimates: Complex (estimates, antennas, pilots), frames that follow one another, or an open capture.
            form: What the tags send: a `TagFormat`, or its TOML file.
            rate_hz: Estimates a second, if they are evenly spaced.
            times_s: The time of each estimate, if they are not. With neither, a log's own timestamps are used.
        """
        from runtime.messages.format import as_tag_format
        from runtime.messages.listener import Messages

        return Messages(self._with_message_stages, estimates, as_tag_format(form), rate_hz, times_s)

    def close(self) -> None:
        """Release threads and device memory. From a signal handler, that happens as the interrupted call ends."""
        with self._lock:
            was_open = not self._closed
            self._closed = True
            if was_open and not self._busy and not self._forked:
                self._pipeline.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> Options:
        if self._closed:
            raise GeoframeError("this Receiver is closed, so it cannot be copied")
        return self._options

    def __setstate__(self, options: Options) -> None:
        self._start(options)

    def _admit(self, frames: Any) -> tuple[Frames, bool]:
        """Check a caller's frames. Gives them as a batch, and whether they were a single frame."""
        return as_batch(frames, self.scene.frame_shape, takes_gpu_arrays=self.backend != "cpu")

    def _with_tracking_stages(self, work: Callable[["TrackingStages"], _Outcome]) -> _Outcome:
        return self._run(lambda pipeline: work(pipeline.polisher().tracking_stages()))

    def _with_message_stages(self, work: Callable[["MessageStages"], _Outcome]) -> _Outcome:
        return self._run(lambda pipeline: work(pipeline.polisher().message_stages()))

    def _run(self, work: Callable[[Pipeline], _Outcome]) -> _Outcome:
        """Call `work` while holding the receiver's lock, and then give any warnings that it raised.

        The lock lets its own thread in again. Only a signal handler comes in that way, and it may only close.
        """
        with self._lock:
            if self._busy:
                raise GeoframeError("this Receiver was called from a signal handler, in the middle of another call")
            was_open = False
            try:
                self._busy = True
                was_open = not self._closed
                if not was_open:
                    raise GeoframeError("this Receiver is closed")
                if self._forked:
                    self._reopen()
                outcome = work(self._pipeline)
            finally:
                self._busy = False
                if was_open and self._closed and not self._forked:  # a signal handler closed it during the call
                    self._pipeline.close()
            notices = self._pipeline.core.notices.take()
        for notice in notices:
            warn(notice)
        return outcome

    def _reopen(self) -> None:
        """Give a forked child a pipeline of its own, since threads do not survive a fork."""
        if self.backend != "cpu":
            raise GeoframeError('CUDA does not survive a fork: start processes with the "spawn" method')
        self._inherited.append(self._pipeline)
        _, setup = self._options.resolve()
        self._pipeline = Pipeline(setup)
        self._forked = False

    def _after_fork(self) -> None:
        """Another of the parent's threads may have held the lock, and would never let go of it here."""
        self._lock = threading.RLock()
        self._busy = False
        self._forked = True


def _after_fork() -> None:
    for receiver in _ALIVE:
        receiver._after_fork()


os.register_at_fork(after_in_child=_after_fork)
