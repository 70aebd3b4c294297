"""Fit antenna phases and gains, the timing offset and the overall gain to a tag at known positions."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from runtime.calibration import Calibration
from runtime.captures.survey_list import Entry, read_survey_list
from runtime.cli import flags
from runtime.cli.command import positive_int, say
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.estimators.calibrate import MOST_FRAMES, calibrate
from runtime.scene import SPEED_OF_LIGHT, Scene
from runtime.scene.file import as_scene

_LIST_SUFFIXES = (".csv", ".tsv", ".txt")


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
        "--count", type=positive_int, default=MOST_FRAMES, help="frames to use of each (default and most: %(default)s)"
    )
    flags.add_scene(parser)
    flags.add_suppress(parser)
    flags.add_iq_rate(parser)


def _from_one(options: argparse.Namespace) -> tuple[Calibration, str]:
    estimates = flags.estimates_from(options) if options.iq else None
    scene = flags.iq_scene(options, estimates) if estimates else as_scene(options.scene)
    with estimates or flags.capture_from(options, scene) as capture:
        flags.check_outputs([options.output], [*flags.source_files(options.source), options.scene])
        frames = capture.read(min(options.count, MOST_FRAMES))
    return calibrate(frames, options.position, scene, suppress=options.suppress), f"{len(frames)} frames"


def _captures(entries: list[Entry], options: argparse.Namespace, scene: Scene) -> Iterator[Array]:
    for entry in entries:
        try:
            with flags.capture_from(options, scene, entry.capture) as capture:
                frames = capture.read(min(options.count, MOST_FRAMES))
        except InputError as error:
            raise InputError(f"{entry.row}: {error}") from error
        yield frames


def _from_list(options: argparse.Namespace) -> tuple[Calibration, str]:
    if Path(options.source).suffix.lower() not in _LIST_SUFFIXES:
        raise InputError("one capture needs --position X Y. A list of several places is a .csv file")
    if not (entries := read_survey_list(Path(options.source))):
        raise InputError(f"{options.source} lists no capture")
    flags.check_outputs([options.output], [Path(options.source), options.scene, *(each.capture for each in entries)])
    scene = flags.scene_from(options, entries[0].capture)
    positions, names = [each.position for each in entries], [each.row for each in entries]
    fitted = calibrate(_captures(entries, options, scene), positions, scene, suppress=options.suppress, names=names)
    for entry, share in zip(entries, fitted.place_agreement, strict=False):
        verdict = f"agrees, with {share:.0%} of its energy in the direct path" if share else "left out"
        say(f"{entry.row}, at ({entry.position[0]:g}, {entry.position[1]:g}): {verdict}")
    return fitted, f"{np.count_nonzero(fitted.place_agreement) or 1} of {len(entries)} places"


def run(options: argparse.Namespace) -> None:
    fitted, source = (_from_one if options.position else _from_list)(options)
    fitted.save(options.output)
    say(
        f"from {source}: gain {fitted.gain_db:+.1f} dB, "
        f"timing offset {fitted.timing_offset_s * 1e9:+.1f} ns "
        f"(good to {fitted.timing_error_s * SPEED_OF_LIGHT:.2f} m of path), "
        f"antenna gains within {np.abs(fitted.antenna_gain_db).max():.1f} dB, "
        f"phases within {np.abs(fitted.antenna_phase_rad).max():.2f} rad\n"
        f"wrote {options.output}: receive with --calibration {options.output}" + " --suppress" * options.suppress
    )
