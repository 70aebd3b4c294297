"""Turn captures of a tag at known positions into a survey file, from which a site's network is trained."""

import argparse
import shlex
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from runtime.captures.survey_list import Entry, read_survey_list
from runtime.cli import flags, places
from runtime.cli.command import positive_int, say
from runtime.cli.places import MessageReader
from runtime.common import notices
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.estimators.calibration.left_out import LeftOut, UnusablePlaceError
from runtime.estimators.separate.tags import combined
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.frontend.checks import contiguous
from runtime.models.survey import FEWEST_POSITIONS, Survey, check_positions, place_numbers
from runtime.options import Setup
from runtime.pipeline import Pipeline
from runtime.polish.polisher import Polisher


class _Measured(NamedTuple):
    """A place whose capture showed a tag."""

    entry: Entry
    #: (antennas, pilots) the tag's channel, corrected by the calibration.
    channel: Array
    #: (antennas, pilots) the room's static response as the radio measures it, or None without suppression.
    static: Array | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("list", type=Path, metavar="LIST", help="CSV with the columns file, x and y, in metres")
    parser.add_argument("--output", "-o", type=Path, default=Path("survey.npz"), help="default: %(default)s")
    parser.add_argument(
        "--count", type=positive_int, default=16, help="frames, or messages, to use of each (default: %(default)s)"
    )
    flags.add_scene(parser)
    flags.add_suppress(parser)
    parser.add_argument("--calibration", type=Path, metavar="FILE", help="the one that you will receive with")
    flags.add_capture(parser)
    places.add_tag_format(parser)


def _from_frames(entry: Entry, frames: Array, polisher: Polisher) -> _Measured:
    """Measure a place from all of its frames together. Most of them must show the tag."""
    frames, room = polisher.condition(contiguous(frames))
    separated = polisher.separator(frames, room)
    found = [tags[0].parts[0] for tags in separated if tags[0].log_evidence > DETECTED]
    if 2 * len(found) <= len(separated) or sum(tag.log_evidence for tag in found) < TUNING.sure_evidence:
        cure = ": it holds the direct path, so pass --suppress" if notices.ROOM in separated[0][0].beside else ""
        raise UnusablePlaceError(f"there is no tag in {entry.capture.name}{cure}")
    if all(len(tags) > 1 for tags in separated):
        raise InputError(f"{entry.capture.name} holds more than one tag")
    channel = combined([tag.channel for tag in found])
    return _Measured(entry, channel.reshape(frames.shape[2:]), room.static[0] if room else None)


def _measure(entries: list[Entry], setup: Setup, options: argparse.Namespace) -> tuple[list[_Measured], LeftOut]:
    """Measure each place from its frames or, with --tag-format, from its messages."""
    form = places.tag_format_from(options)
    reader = MessageReader(options, form, options.count) if form else None
    measured = []
    left_out = LeftOut()
    with closing(Pipeline(setup)) as pipeline:
        polisher = pipeline.polisher()
        for entry in tqdm(entries, unit="capture", delay=1, disable=None):
            with left_out.trying(entry.row), places.open_entry(entry, options, setup.scene) as capture:
                if reader:
                    known = reader(capture, polisher.message_stages())
                    measured.append(_Measured(entry, known.channel, known.static))
                else:
                    measured.append(_from_frames(entry, capture.read(options.count), polisher))
    return measured, left_out


def _positions(entries: list[Entry]) -> Array:
    return np.array([entry.position for entry in entries]).reshape(-1, 2)


def run(options: argparse.Namespace) -> None:
    entries = read_survey_list(options.list)
    scene = places.scene_of_list(options, entries) if entries else options.scene
    setup = places.grid_setup(options, scene, options.calibration)
    check_positions(_positions(entries), setup.scene, [entry.row for entry in entries], any_number=True)
    inputs = [options.list, options.calibration, *places.settings_files(options), *(each.capture for each in entries)]
    flags.check_outputs([options.output], inputs)

    measured, left_out = _measure(entries, setup, options)
    kept = [each.entry for each in measured]
    positions = _positions(kept)
    distinct = len(set(place_numbers(positions)))
    if left_out and distinct < FEWEST_POSITIONS:
        raise left_out.error(f"{distinct} positions can be used, and a survey needs {FEWEST_POSITIONS}")
    check_positions(positions, setup.scene, [entry.row for entry in kept])
    left_out.warn()

    static = measured[0].static
    environment = None if static is None else static * setup.conditioning.correction
    Survey(setup.scene, positions, np.array([each.channel for each in measured]), environment).save(options.output)
    name = shlex.quote(str(options.output))
    say(f"wrote {len(kept)} positions to {name}; next: python -m train --survey {name} --output runs/site")
