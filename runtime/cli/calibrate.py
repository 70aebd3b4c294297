"""Fit antenna phases and gains, the timing offset and the overall gain to a tag at a known position."""

import argparse
from pathlib import Path

import numpy as np

from runtime.cli import flags
from runtime.cli.command import positive_int, say
from runtime.estimators.calibrate import MOST_FRAMES, calibrate
from runtime.scene.file import as_scene


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_source(parser)
    parser.add_argument(
        "--position", type=float, nargs=2, metavar=("X", "Y"), required=True, help="the tag's, in metres"
    )
    parser.add_argument("--output", "-o", type=Path, default=Path("calibration.json"), help="default: %(default)s")
    parser.add_argument(
        "--count", type=positive_int, default=MOST_FRAMES, help="frames to use (default and most: %(default)s)"
    )
    flags.add_scene(parser)
    flags.add_suppress(parser)


def run(options: argparse.Namespace) -> None:
    scene = as_scene(options.scene)
    with flags.capture_from(options, scene) as capture:
        flags.check_outputs([options.output], [*flags.source_files(options.source), options.scene])
        frames = capture.read(min(options.count, MOST_FRAMES))
    fitted = calibrate(frames, options.position, scene, suppress=options.suppress)
    fitted.save(options.output)
    say(
        f"from {len(frames)} frames: gain {fitted.gain_db:+.1f} dB, "
        f"timing offset {fitted.timing_offset_s * 1e9:+.1f} ns, "
        f"antenna gains within {np.abs(fitted.antenna_gain_db).max():.1f} dB, "
        f"phases within {np.abs(fitted.antenna_phase_rad).max():.2f} rad\n"
        f"wrote {options.output}: receive with --calibration {options.output}" + " --suppress" * options.suppress
    )
