"""What `calibrate` and `survey` share: opening a list's captures, and reading a place's channel from its messages."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from runtime.captures import CaptureReader
from runtime.captures.survey_list import Entry
from runtime.cli import flags
from runtime.cli.command import on_interrupt, say
from runtime.cli.message_summary import likeliest_reason
from runtime.common.arrays import Array
from runtime.common.sources import Run
from runtime.errors import InputError, warn
from runtime.estimators.calibration.channel import KnownChannel
from runtime.estimators.calibration.left_out import UnusablePlaceError
from runtime.estimators.lock import SymbolLock, aligned_mean
from runtime.messages.format import TagFormat
from runtime.messages.listener import Messages
from runtime.messages.message import Measurement, Message
from runtime.messages.place import TimingCheck, channel_of
from runtime.options import Options, Setup
from runtime.polish.polisher import MessageStages
from runtime.scene import Scene

if TYPE_CHECKING:
    from runtime.iq import Estimates

#: An open source of channel estimates.
Capture: TypeAlias = "CaptureReader | Estimates"

#: A frame holds the direct path if locking its symbols finds this share of its energy to be static.
_DIRECT_PATH_SHARE = 0.7
#: Its radio is not locked if a steady carrier explains less than this share.
_UNLOCKED_SHARE = 0.5
#: Why such a capture gives no message.
_NOT_SUPPRESSED = (
    "its estimates hold the direct path, with a phase of its own in each, so the radio is not locked: pass --suppress"
)


def add_tag_format(parser: argparse.ArgumentParser) -> None:
    flags.add_tag_format(parser, "measure each place from the messages of a tag that sends in this format, in TOML")


def tag_format_from(options: argparse.Namespace) -> TagFormat | None:
    """The format that --tag-format names, if it was given."""
    if options.tag_format:
        return TagFormat.load(options.tag_format)
    if options.rate_hz is not None and not options.iq:
        warn("--rate-hz goes with --tag-format or --iq, and is not used without them")
    return None


def settings_files(options: argparse.Namespace) -> list[Path | None]:
    """The files, other than captures, that both commands read, and so must not write."""
    return [options.scene, options.tag_format, options.sounding]


def grid_setup(options: argparse.Namespace, scene: Scene | Path | None, calibration: Path | None = None) -> Setup:
    """The setup of a receiver on the CPU that has no network."""
    grid = Options(
        model="grid",
        backend="cpu",
        precision=None,
        engine=None,
        polish=False,
        gain_db=None,
        scene=scene,
        calibration=calibration,
        threads=None,
        max_batch=None,
        suppress=options.suppress,
    )
    _, setup = grid.resolve()
    return setup


def _lacks_source(error: BaseException | None) -> bool:
    """Whether an error, or one that it was raised in place of, is that raw IQ holds no source."""
    from runtime.iq.source import SourceNotFoundError  # only here, since raw IQ is slow to import

    return error is not None and (isinstance(error, SourceNotFoundError) or _lacks_source(error.__context__))


def scene_of_list(options: argparse.Namespace, entries: Sequence[Entry]) -> Scene:
    """The scene. With --iq, its pilots are those of the first recording in which the source is found."""
    failures = []
    for entry in entries:
        try:
            return flags.scene_from(options, entry.capture)
        except InputError as error:
            if not _lacks_source(error):
                raise
            failures.append(error)
    raise failures[0]


def open_entry(entry: Entry, options: argparse.Namespace, scene: Scene) -> Capture:
    """Open a place's capture. Raw IQ in which the source is not found shows no tag either, so it is unusable."""
    try:
        return flags.capture_from(options, scene, entry.capture)
    except InputError as error:
        if options.iq and _lacks_source(error):
            raise UnusablePlaceError(str(error)) from error
        raise


class _WatchedFile:
    """A file's estimates, of which the first frame's worth is kept, to explain why they give no message."""

    def __init__(self, capture: CaptureReader, scene: Scene) -> None:
        self._capture = capture
        self._scene = scene
        self._opening: list[Array] = []

    def runs(self) -> Iterator[Run]:
        for run in self._capture.runs():
            wanted = self._scene.symbols - len(self._opening)
            self._opening.extend(run.estimates[:wanted].copy())
            yield run

    def needs_suppression(self) -> bool:
        """Whether they share a static response, but not a carrier."""
        frame = np.array(self._opening, complex)
        if len(frame) < self._scene.symbols or not np.isfinite(frame).all() or not frame.any():
            return False
        frame = (frame / np.abs(frame).max()).astype(np.complex64)
        _, steady_share = aligned_mean(frame.reshape(len(frame), -1))
        return steady_share < _UNLOCKED_SHARE and SymbolLock(self._scene)(frame).share > _DIRECT_PATH_SHARE


class MessageReader:
    """Measures a tag's channel in one capture after another, from up to `most` of each one's messages."""

    def __init__(self, options: argparse.Namespace, form: TagFormat, most: int) -> None:
        self._form = form
        self._most = most
        self._stated_hz: float | None = options.rate_hz
        self._has_said_rate = False
        self._check_timing = TimingCheck()
        #: The messages that the latest capture gave.
        self.count = 0

    def _rate_of(self, capture: Capture, scene: Scene) -> float | None:
        """The estimates in a second, or None if the capture has times of its own."""
        if self._stated_hz is not None and isinstance(capture, CaptureReader):
            return self._stated_hz
        if capture.has_times:
            return None
        rate_hz = scene.subcarrier_spacing_hz
        if not self._has_said_rate:
            self._has_said_rate = True
            say(f"taking one estimate in each OFDM symbol, which is {rate_hz:g} a second: pass --rate-hz if not")
        return rate_hz

    def _silence(self, messages: Messages, source: "_WatchedFile | Estimates", is_suppressed: bool) -> str:
        """Why a capture gave no message."""
        reason = likeliest_reason(messages, self._form)
        if isinstance(source, _WatchedFile):
            return _NOT_SUPPRESSED if not is_suppressed and source.needs_suppression() else reason
        return ". Note: ".join([reason, *source.hints, *source.recording.samples.doubts])

    def __call__(self, capture: Capture, stages: MessageStages) -> KnownChannel:
        """Raises `UnusablePlaceError`, with the likeliest reason, if the capture gives no message whose CRC holds."""
        measurements: list[Measurement] = []

        def collect(message: Message, measurement: Measurement) -> None:
            if message.crc_ok is not False and len(measurements) < self._most:
                measurements.append(measurement)

        scene = stages.beams.scene
        source = _WatchedFile(capture, scene) if isinstance(capture, CaptureReader) else capture
        rate_hz = self._rate_of(capture, scene)
        messages = Messages(lambda work: work(stages), source, self._form, rate_hz, None, collect)
        # A live source never ends, so Ctrl-C ends it, and the messages so far are used.
        with on_interrupt(messages.finish) if capture.live else nullcontext():
            for _ in messages:
                if len(measurements) == self._most:
                    break
        self.count = len(measurements)
        if not measurements:
            reason = self._silence(messages, source, stages.conditioning.suppressed)
            raise UnusablePlaceError(f"no message was read: {reason}")
        if not stages.conditioning.suppressed:
            self._check_timing(measurements[0], scene)
        return channel_of(measurements, stages)
