"""`demodulate`, and the channel estimates that it gives."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import Self

from runtime.captures.logs.reading import in_frames
from runtime.captures.reader import explained
from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array
from runtime.common.sources import Numbered, Run, Unusable
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.iq.clocks import follow
from runtime.iq.lte import CELLS, OTHER_SOURCES, Lte
from runtime.iq.recording import Recording, is_live, open_recording
from runtime.iq.sounding import PIECE_SAMPLES, Sounding
from runtime.iq.tone import Tone
from runtime.iq.unknown import Unknown
from runtime.scene import Scene

KINDS = ("tone", "sounding", "lte", "any")
#: With no tag in view, a source that has no symbols of its own gives at most this many estimates a second.
_USUAL_RATE_HZ = 2e5


class Estimates:
    """Channel estimates, to be read once: by `Receiver.messages`, or as frames. Made by `demodulate`."""

    has_times, count = True, None

    def __init__(
        self,
        name: str,
        recording: Recording,
        source: Tone | Sounding | Lte | Unknown,
        rate_hz: float | None,
        resources: ExitStack,
    ) -> None:
        self.recording, self.source, self._name, self._resources = recording, source, name, resources
        self.live, self._stated_hz, self._symbols = is_live(name), rate_hz, Scene.symbols
        #: Whether the estimates' phases are those of paths, which a position needs.
        self.has_timing = not isinstance(source, Unknown)
        #: No more frames than this are read, if it is set.
        self.limit: int | None = None
        self.at_least(_USUAL_RATE_HZ if isinstance(source, Tone | Unknown) else math.inf)

    def at_least(self, rate_hz: float) -> None:
        """Averages the estimates down to no fewer than so many a second, unless `demodulate` was given a rate."""
        step = max(int(1 / (self.source.period_s * (self._stated_hz or rate_hz)) + 1e-6), 1)
        # A long sum is made in equal parts, so it must have a divisor that is not tiny.
        parts = math.ceil(step * self.source.period_s * self.recording.rate_hz / PIECE_SAMPLES)
        self._step = max(step // parts, 1) * min(parts, step)

    @property
    def rate_hz(self) -> float:
        """Estimates a second."""
        return 1 / (self._step * self.source.period_s)

    def scene(self, geometry: Scene | PathLike | None = None) -> Scene:
        """The recording's pilots, with the geometry of a scene or its file. With none there is no position."""
        source = self.source
        scene = (
            source.tones.scene(source.antennas)
            if isinstance(source, Unknown)
            else source.tones.scene(self.recording.antennas, geometry)
        )
        self._symbols = scene.symbols
        return scene

    def runs(self) -> Iterator[Run]:
        source, end = self.source, math.inf if self.limit is None else self.limit * self._symbols
        with explained(self._name):
            for run in (
                source(self._step) if isinstance(source, Unknown) else follow(source, self.recording, self._step)
            ):
                assert run.numbers is not None and run.times_s is not None
                if run.first >= end:
                    return
                if count := int(np.searchsorted(run.numbers, end)):
                    yield Run(run.estimates[:count], run.first, run.times_s[:count], run.numbers[:count])

    def numbered(self) -> Iterator[Numbered]:
        """(number, frame) pairs. In the place of a frame that lacks estimates is an `Unusable`, which says so."""
        short = None
        for number, estimates in in_frames(self.runs(), self._symbols, 0):
            yield from [short] if short else []
            lacks = f"lacks {self._symbols - len(estimates)} of its {self._symbols} estimates, which were not heard"
            if not (short := Numbered(number, Unusable(lacks)) if len(estimates) < self._symbols else None):
                yield Numbered(number, estimates)

    def __iter__(self) -> Iterator[Array]:
        """The whole frames."""
        return (frame for _, frame in self.numbered() if not isinstance(frame, Unusable))

    def read(self, count: int | None = None) -> Array:
        """The first `count` whole frames, or all of them, as one array."""
        if self.live and count is None:
            raise InputError("a live source never ends: say how many frames to read")
        if not (frames := list(islice(self, count))):
            raise InputError(f"{self._name} holds no whole frame of {self._symbols} estimates")
        return np.stack(frames)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _check(kind: str, sounding: Any, cell: Any, rate_hz: Any) -> None:
    if kind not in KINDS:
        raise InputError(f"the kind of source must be one of {', '.join(KINDS)}, not {kind!r}. {OTHER_SOURCES}")
    if (kind == "sounding") != (sounding is not None):
        raise InputError("--sounding FILE, one period of the waveform, goes with --iq sounding, and only with that")
    if cell is not None and (kind != "lte" or not isinstance(cell, Integral) or not 0 <= int(cell) < CELLS):
        raise InputError(f"--cell goes with --iq lte, and is a whole number below {CELLS}")
    if rate_hz is not None and not (is_finite_number(rate_hz) and rate_hz > 0):
        raise InputError(f"rate_hz must be a positive number of estimates a second, not {rate_hz!r}")


class Settings(NamedTuple):
    """As `demodulate` takes them."""

    sample_rate_hz: float | None
    sounding: Any
    cell: int | None
    datatype: str | None
    antennas: int | None
    rate_hz: float | None


def open_estimates(
    source: Any, kind: str, settings: Settings, on_opening: Callable[[Recording], None] | None = None
) -> Estimates:
    """`on_opening` is shown the recording before the source is looked for."""
    sample_rate_hz, sounding, cell, datatype, antennas, rate_hz = settings
    _check(kind, sounding, cell, rate_hz)
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the IQ"
    name = "standard input" if name == "-" else name
    with explained(name), ExitStack() as resources:
        recording = open_recording(source, sample_rate_hz, datatype, antennas, resources)
        if (first := recording.next_heard(0)) is None:
            raise InputError("it holds no samples, or only zeros")
        if on_opening:
            on_opening(recording)
        found: Tone | Sounding | Lte | Unknown
        if kind in ("tone", "sounding"):
            found = Tone(recording) if kind == "tone" else Sounding(recording, sounding)
            found.find(first)
        else:
            found = Lte(recording, cell) if kind == "lte" else Unknown(recording)
        return Estimates(name, recording, found, rate_hz, resources.pop_all())


def demodulate(
    source: Any,
    kind: str,
    *,
    sample_rate_hz: float | None = None,
    sounding: Any = None,
    cell: int | None = None,
    datatype: str | None = None,
    antennas: int | None = None,
    rate_hz: float | None = None,
) -> Estimates:
    """Find a source in raw IQ, and give the channel from it.

    Args:
        source: SigMF, a headerless file, "-" for standard input, a ZeroMQ address, or an array (antennas, samples).
        kind: "tone", "sounding", "lte", or "any" for a source that is not known.
        sample_rate_hz: Needed unless SigMF states it.
        sounding: One period of the waveform that is sent: an array, a .npy file, or a file of complex64.
        cell: The LTE cell to follow. By default the strongest.
        datatype: The type of headerless samples, by its SigMF name, as in "cu8". By default "cf32_le".
        antennas: How many are interleaved in headerless samples. By default one.
        rate_hz: Average down to about this many estimates a second. By default `Receiver.messages` chooses.
    """
    return open_estimates(source, kind, Settings(sample_rate_hz, sounding, cell, datatype, antennas, rate_hz))
