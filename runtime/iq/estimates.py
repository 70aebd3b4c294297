"""The channel estimates that `demodulate` gives: as runs for a search for messages, or as frames."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice

import numpy as np
from typing_extensions import Self

from runtime.captures.logs.reading import in_frames
from runtime.captures.sources import explained
from runtime.common.arrays import Array
from runtime.common.sources import Numbered, Run, TagPace, Unusable
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.iq.following import Follower
from runtime.iq.lte import Lte
from runtime.iq.read_ahead import ReadAhead
from runtime.iq.sounding import Sounding
from runtime.iq.source import PIECE_SAMPLES, Source
from runtime.iq.unknown import AntennaRatios, Envelope
from runtime.scene import Scene

#: With no tag in view, a source that has no symbols of its own gives at most this many estimates a second.
_USUAL_RATE_HZ = 2e5
#: The runs that may wait to be taken. They are a live radio's headroom, while a window is searched for messages.
_RUNS_AHEAD = 6


class Estimates:
    """Channel estimates, to be read once: by `Receiver.messages`, or as frames. Made by `demodulate`."""

    #: Whether `runs` gives each estimate's time.
    has_times = True
    #: The number of whole frames is not known in advance.
    count = None

    def __init__(self, source: Source, first_sample: int, rate_hz: float | None, resources: ExitStack) -> None:
        """The source has been found, and may be there from `first_sample` on. `rate_hz` is the user's, if any."""
        self.source = source
        self.recording = source.recording
        #: Whether the source has a pace of its own, and never ends.
        self.live = self.recording.samples.is_live
        #: Whether the estimates' phases are those of paths, which a position needs.
        self.has_timing = not isinstance(source, Envelope | AntennaRatios)
        #: No more frames than this are read, if it is set.
        self.limit: int | None = None
        self._name = self.recording.samples.name
        self._first_sample = first_sample
        self._stated_hz = rate_hz
        self._resources = resources
        self._symbols = Scene.symbols
        self._pace: TagPace | None = None
        self._runs: ReadAhead[Run] | None = None
        #: The source's periods in each estimate.
        self._step = 1
        self.at_least(math.inf if isinstance(source, Sounding | Lte) else _USUAL_RATE_HZ)

    def at_least(self, rate_hz: float) -> None:
        """Averages the estimates down to no fewer than so many a second, unless `demodulate` was given a rate."""
        periods = 1 / (self.source.period_s * (self._stated_hz or rate_hz))
        step = max(math.floor(periods + 1e-6), 1)
        # A long estimate is made in equal pieces, so its periods are rounded down to a multiple of their number.
        pieces = min(math.ceil(step * self.source.period_s * self.recording.rate_hz / PIECE_SAMPLES), step)
        self._step = step - step % pieces

    def expect_tag(self, pace: TagPace) -> None:
        """Say how fast the tag switches, so that even small jumps of the source can be told from its edges."""
        self._pace = pace

    @property
    def rate_hz(self) -> float:
        """Estimates a second."""
        return 1 / (self._step * self.source.period_s)

    @property
    def hints(self) -> list[str]:
        """What may be why no tag is read from them, as clauses that name their cures."""
        return [*self.source.hints.values(), *self.recording.samples.hints]

    def scene(self, geometry: Scene | PathLike | None = None) -> Scene:
        """The recording's pilots, with the geometry of a scene or its file. With none there is no position."""
        scene = self.source.tones.scene(self.source.antennas, geometry if self.has_timing else None)
        self._symbols = scene.symbols
        return scene

    def runs(self) -> Iterator[Run]:
        """The estimates in which the source is present. Their numbers skip the others."""
        end = math.inf if self.limit is None else self.limit * self._symbols
        if not self._runs:
            follower = Follower(self.source, self._first_sample, self._step, self._pace)
            self._runs = ReadAhead(iter(follower), _RUNS_AHEAD, "geoframe demodulator")
        with explained(self._name):
            for run in iter(self._runs.take, None):
                assert run.numbers is not None and run.times_s is not None
                count = int(np.searchsorted(run.numbers, end))
                if count:
                    yield Run(run.estimates[:count], run.first, run.times_s[:count], run.numbers[:count])
                if run.numbers[-1] + 1 >= end:
                    return

    def numbered(self) -> Iterator[Numbered]:
        """(number, frame) pairs. In the place of a frame that lacks estimates is an `Unusable`, which says so."""
        short = None  # it is held back, since a last frame that is short is only the recording's end
        for number, estimates in in_frames(self.runs(), self._symbols, 0):
            if short:
                yield short
                short = None
            lacking = self._symbols - len(estimates)
            if lacking:
                cause = f"lacks {lacking} of its {self._symbols} estimates, which were not heard"
                short = Numbered(number, Unusable(cause))
            else:
                yield Numbered(number, estimates)

    def __iter__(self) -> Iterator[Array]:
        """The whole frames."""
        return (frame for _, frame in self.numbered() if not isinstance(frame, Unusable))

    def read(self, count: int | None = None) -> Array:
        """The first `count` whole frames, or all of them, as one array."""
        if self.live and count is None:
            raise InputError("a live source never ends: say how many frames to read")
        frames = list(islice(self, count))
        if not frames:
            raise InputError(f"{self._name} holds no whole frame of {self._symbols} estimates")
        return np.stack(frames)

    def stop(self) -> None:
        """Read no more samples, and end after those that have come. Any thread, or a signal's handler, may call it."""
        self.recording.stop()

    def close(self) -> None:
        self.recording.stop()
        if self._runs:
            self._runs.close()
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
