"""Turn captures of a tag at known positions into a survey file, from which a site's network is trained."""

import argparse
import shlex
from pathlib import Path

import numpy as np
from tqdm import tqdm

from runtime.captures.survey_list import Entry, read_survey_list
from runtime.cli import flags
from runtime.cli.command import positive_int, say
from runtime.common import notices
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.estimators.separate.tags import combined
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.frontend.checks import contiguous
from runtime.models.survey import Survey, check_positions
from runtime.options import Options, Setup
from runtime.pipeline import Pipeline
from runtime.polish.polisher import Polisher


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("list", type=Path, metavar="LIST", help="CSV with the columns file, x and y, in metres")
    parser.add_argument("--output", "-o", type=Path, default=Path("survey.npz"), help="default: %(default)s")
    parser.add_argument("--count", type=positive_int, default=16, help="frames to use of each (default: %(default)s)")
    flags.add_scene(parser)
    flags.add_suppress(parser)
    parser.add_argument("--calibration", type=Path, metavar="FILE", help="the one that you will receive with")
    flags.add_capture(parser)
    flags.add_iq_rate(parser)


def _measure(entry: Entry, setup: Setup, polisher: Polisher, options: argparse.Namespace) -> tuple[Array, Array | None]:
    """The tag's channel, from all of a capture's frames together, and the room's static response."""
    with flags.capture_from(options, setup.scene, entry.capture) as capture:
        frames, room = polisher.condition(contiguous(capture.read(options.count)))
    separated = polisher.separator(frames, room)
    found = [tags[0].parts[0] for tags in separated if tags[0].log_evidence > DETECTED]
    if 2 * len(found) <= len(separated) or sum(tag.log_evidence for tag in found) < TUNING.sure_evidence:
        cure = ": it holds the direct path, so pass --suppress" if notices.ROOM in separated[0][0].beside else ""
        raise InputError(f"there is no tag in {entry.capture.name}{cure}")
    if all(len(tags) > 1 for tags in separated):
        raise InputError(f"{entry.capture.name} holds more than one tag")
    channel = combined([tag.channel for tag in found])
    return channel.reshape(frames.shape[2:]), room.static[0] * setup.conditioning.correction if room else None


def run(options: argparse.Namespace) -> None:
    entries = read_survey_list(options.list)
    scene = flags.scene_from(options, entries[0].capture) if entries else options.scene
    grid = Options("grid", "cpu", None, None, False, None, scene, options.calibration, None, None, options.suppress)
    _, setup = grid.resolve()
    polisher = Pipeline(setup).polisher()
    position = np.array([entry.position for entry in entries]).reshape(-1, 2)
    check_positions(position, setup.scene, [entry.row for entry in entries], any_number=True)
    flags.check_outputs(
        [options.output], [options.list, options.scene, options.calibration, *(each.capture for each in entries)]
    )
    measured = []
    for entry in tqdm(entries, unit="capture", delay=1, disable=None):
        try:
            measured.append(_measure(entry, setup, polisher, options))
        except InputError as error:
            raise InputError(f"{entry.row}: {error}") from error
    check_positions(position, setup.scene, [entry.row for entry in entries])
    Survey(setup.scene, position, np.array([channel for channel, _ in measured]), measured[0][1]).save(options.output)
    name = shlex.quote(str(options.output))
    say(f"wrote {len(entries)} positions to {name}; next: python -m train --survey {name} --output runs/site")
