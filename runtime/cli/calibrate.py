"""Fit antenna phases and gains, the timing offset and the overall gain to a tag at known positions."""

import argparse
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from runtime.calibration import Calibration
from runtime.captures.survey_list import Entry, read_survey_list
from runtime.cli import flags, places
from runtime.cli.command import positive_int, say
from runtime.cli.places import Capture, MessageReader
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.estimators.calibrate import MOST_FRAMES, calibrate_with
from runtime.estimators.calibration.channel import ChannelObservation
from runtime.estimators.calibration.frames import FrameObservation
from runtime.estimators.calibration.place import Observation
from runtime.estimators.calibration.room import Room
from runtime.messages.place import for_calibrating, with_unknown_level
from runtime.pipeline import Pipeline
from runtime.scene import SPEED_OF_LIGHT, Scene
from runtime.scene.file import as_scene

#: A source with one of these endings may be a list of places.
_LIST_SUFFIXES = (".csv", ".tsv", ".txt")
#: The messages that are used of each capture, unless --count says otherwise.
_USUAL_MESSAGES = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a CSV list with the columns file, x and y; or, with --position, one capture, - or tcp://HOST:PORT",
    )
    flags.add_capture(parser)
    parser.add_argument("--position", type=float, nargs=2, metavar=("X", "Y"), help="of one capture's tag, in metres")
    parser.add_argument("--output", "-o", type=Path, default=Path("calibration.json"), help="default: %(default)s")
    parser.add_argument(
        "--count",
        type=positive_int,
        help=f"frames to use of each (default and most: {MOST_FRAMES}), or messages (default: {_USUAL_MESSAGES})",
    )
    flags.add_scene(parser)
    flags.add_suppress(parser)
    places.add_tag_format(parser)


class _Calibrator:
    """Calibrates on captures' frames or, with --tag-format, on their messages."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        form = places.tag_format_from(options)
        self._reader = MessageReader(options, form, options.count or _USUAL_MESSAGES) if form else None
        #: How much of the latest capture was used, in words.
        self.used = ""

    def _observe(self, source: "Entry | Capture", position: Array, scene: Scene, room: Room | None) -> Observation:
        if isinstance(source, Entry):
            with places.open_entry(source, self._options, scene) as capture:
                return self._observe(capture, position, scene, room)
        if not self._reader:
            frames = source.read(min(self._options.count or MOST_FRAMES, MOST_FRAMES))
            self.used = f"{len(frames)} frames"
            return FrameObservation(frames, position, scene, room)
        with closing(Pipeline(places.grid_setup(self._options, scene))) as pipeline:
            known = self._reader(source, for_calibrating(pipeline.polisher().message_stages(), room))
        self.used = f"{self._reader.count} messages"
        return ChannelObservation(known, position, scene)

    def __call__(
        self, sources: "Sequence[Entry | Capture]", position: ArrayLike, scene: Scene, names: list[str] | None = None
    ) -> Calibration:
        """Each source is a row of a list, or a capture that is open."""
        fitted = calibrate_with(self._observe, sources, position, scene, self._options.suppress, names)
        return with_unknown_level(fitted, scene) if self._reader else fitted


def _from_one(options: argparse.Namespace) -> tuple[Calibration, str]:
    """The calibration, and what it was made from, in words."""
    calibrator = _Calibrator(options)
    estimates = flags.estimates_from(options) if options.iq else None
    scene = flags.iq_scene(options, estimates) if estimates else as_scene(options.scene)
    with estimates or flags.capture_from(options, scene) as capture:
        flags.check_outputs([options.output], [*flags.source_files(options.source), *places.settings_files(options)])
        fitted = calibrator([capture], options.position, scene)
    return fitted, calibrator.used


def _from_list(options: argparse.Namespace) -> tuple[Calibration, str]:
    """The same, from a list of places. It says how each of them fared."""
    path = Path(options.source)
    if path.suffix.lower() not in _LIST_SUFFIXES:
        raise InputError("one capture needs --position X Y. A list of several places is a .csv file")
    entries = read_survey_list(path)
    if not entries:
        raise InputError(f"{options.source} lists no capture")
    flags.check_outputs([options.output], [path, *places.settings_files(options), *(each.capture for each in entries)])
    calibrator = _Calibrator(options)
    scene = places.scene_of_list(options, entries)
    fitted = calibrator(entries, [each.position for each in entries], scene, [each.row for each in entries])
    for entry, share in zip(entries, fitted.place_agreement, strict=False):
        verdict = f"agrees, with {share:.0%} of its energy in the direct path" if share else "left out"
        say(f"{entry.row}, at ({entry.position[0]:g}, {entry.position[1]:g}): {verdict}")
    used = np.count_nonzero(fitted.place_agreement) or 1  # a list of one place has no agreement
    return fitted, f"{used} of {len(entries)} places"


def run(options: argparse.Namespace) -> None:
    fitted, source = _from_one(options) if options.position else _from_list(options)
    fitted.save(options.output)
    gain = "gain unknown" if options.tag_format else f"gain {fitted.gain_db:+.1f} dB"
    suppress = " --suppress" if options.suppress else ""
    say(
        f"from {source}: {gain}, "
        f"timing offset {fitted.timing_offset_s * 1e9:+.1f} ns "
        f"(good to {fitted.timing_error_s * SPEED_OF_LIGHT:.2f} m of path), "
        f"antenna gains within {np.abs(fitted.antenna_gain_db).max():.1f} dB, "
        f"phases within {np.abs(fitted.antenna_phase_rad).max():.2f} rad\n"
        f"wrote {options.output}: receive with --calibration {options.output}{suppress}"
    )
