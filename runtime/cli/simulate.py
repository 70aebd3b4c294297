"""Write a simulated capture, and its true positions and bits."""

import argparse
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from tqdm import trange

from runtime.captures.formats import FORMATS, format_of_name
from runtime.captures.writer import SIGMF_DATATYPES, write_capture, write_stream
from runtime.cli import flags
from runtime.cli.command import positive_int, say, whole_number
from runtime.cli.records import Records, bit_string
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.messages.format import TagFormat
from runtime.models.survey import Survey
from runtime.scene import Scene
from runtime.scene.file import as_scene
from runtime.simulate import Capture, generator, simulate_frame
from runtime.simulate.messages import MessageSimulation
from runtime.simulate.radio import uncalibrated
from runtime.simulate.room import frame_in_room
from runtime.simulate.signal import check_levels, random_positions

_SNR_DB, _IQ_SNR_DB = -20.0, 20.0
#: A tag is put at the first of so many random places that every receiver admits.
_PLACES_TRIED = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUTPUT", type=Path, help="a file, or - for raw samples on standard output")
    parser.add_argument("--frames", type=positive_int, default=100, metavar="N", help="default: 100")
    parser.add_argument(
        "--snr-db",
        type=float,
        metavar="DB",
        help="an entry's (default: -20), or with --iq the source's (default: 20); inf for none",
    )
    parser.add_argument("--position", type=float, nargs=2, metavar=("X", "Y"), help="default: a new one each frame")
    parser.add_argument(
        "--gain-db", type=float, default=0.0, metavar="DB", help="above the path-loss model (default: 0)"
    )
    parser.add_argument("--radio", action="store_true", help="as a radio gives it: direct path in, clocks not locked")
    parser.add_argument(
        "--tags", type=positive_int, default=1, metavar="N", help="in each frame; --snr-db is the weakest's"
    )
    parser.add_argument("--room", type=Path, metavar="SURVEY", help="take the scene and the tag's channel from this")
    parser.add_argument(
        "--uncalibrated",
        type=whole_number,
        metavar="N",
        help="through radio number N, whose antennas and cables have gains, phases and a delay of their own",
    )
    parser.add_argument("--seed", type=int, default=0)
    flags.add_scene(parser)
    parser.add_argument(
        "--receivers",
        type=Path,
        nargs="+",
        metavar="SCENE",
        help="with --tag-format: OUTPUT is a folder, with a capture of the same messages named after each scene",
    )
    flags.add_tag_format(parser, "one still tag that sends messages in this format, in TOML")
    parser.add_argument("--format", choices=FORMATS, help="default: by the name's ending")
    parser.add_argument("--datatype", choices=SIGMF_DATATYPES, help="of SigMF or raw samples (default: cf32_le)")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="JSON Lines (default: OUTPUT.truth.jsonl)")
    iq = flags.add_iq(parser)
    iq.add_argument("--seconds", type=float, default=1.0, help="default: %(default)g")
    iq.add_argument("--tag-db", type=float, default=-15.0, metavar="DB", help="over the source (default: %(default)g)")
    iq.add_argument("--clock-ppm", type=float, default=10.0, metavar="PPM", help="the radio's (default: %(default)g)")


def _capture(options: argparse.Namespace, scene: Scene, room: Survey | None, index: int) -> Capture:
    snr_db, seed, position, radio = options.snr_db, options.seed, options.position, options.radio
    if room:
        return frame_in_room(room, index, snr_db, seed, position, radio)
    return simulate_frame(index, snr_db, seed, scene, position, 0.0, radio, options.tags)


def _frames(options: argparse.Namespace, scene: Scene, room: Survey | None, truth: Records | None) -> Iterator[Array]:
    for index in trange(options.frames, unit="frame", delay=1, disable=None):
        capture = _capture(options, scene, room, index)
        tags = zip(capture.position.reshape(-1, 2).tolist(), capture.bits.reshape(options.tags, -1), strict=True)
        for tag, ((x, y), bits) in enumerate(tags):
            if truth:
                truth.write(
                    {"frame": index}
                    | ({"tag": tag} if options.tags > 1 else {})
                    | {"x": x, "y": y, "bits": bit_string(bits)}
                )
        yield capture.frames[0]


def _message_frames(
    options: argparse.Namespace, scene: Scene, truth: Records | None, receiver: int | None
) -> Iterator[Array]:
    if options.tags > 1:
        raise InputError("--tag-format simulates one tag: leave --tags out")
    form, rate_hz = TagFormat.load(options.tag_format), options.rate_hz or scene.subcarrier_spacing_hz
    simulation = MessageSimulation(form, scene, rate_hz, options.seed, options.position, receiver)
    yield from simulation.frames(options.frames, options.snr_db, options.radio)
    if not simulation.sent:
        raise InputError(
            f"no message fits: one lasts {form.message_bits / form.bit_rate_hz * rate_hz / scene.symbols:.0f} frames, "
            "so raise --frames"
        )
    x, y = simulation.position.tolist()
    for sent in simulation.sent:
        if truth:
            truth.write(sent._asdict() | {"x": x, "y": y, "bits": bit_string(sent.bits)})


def _radios_response(options: argparse.Namespace, scene: Scene) -> Array | np.float32:
    gain = np.float32(10 ** (options.gain_db / 20))
    if options.uncalibrated is None:
        return gain
    return gain * uncalibrated(scene, generator("test", options.uncalibrated, 1 << 18)).astype(np.complex64)


def run(options: argparse.Namespace) -> None:
    if options.snr_db is None:
        options.snr_db = _IQ_SNR_DB if options.iq else _SNR_DB
    check_levels(options.snr_db, options.gain_db)
    if options.receivers:
        _write_site(options)
    elif options.iq:
        from runtime.cli.simulate_iq import write_recording  # only here, since it needs SciPy

        write_recording(options)
    else:
        _write_capture(options)


def _write_site(options: argparse.Namespace) -> None:
    if not options.tag_format or options.scene or options.iq or options.format or options.truth:
        raise InputError("--receivers needs --tag-format, and does not go with --scene, --iq, --format or --truth")
    if len({path.stem for path in options.receivers}) < len(options.receivers):
        raise InputError("the captures are named after the scenes, so give those different names")
    scenes = [as_scene(path) for path in options.receivers]
    places = random_positions(scenes[0], generator("test", options.seed), _PLACES_TRIED)
    admitted = np.all([scene.admits(places) for scene in scenes], axis=0)
    position = options.position or places[admitted.argmax()].tolist()
    options.output.mkdir(parents=True, exist_ok=True)
    for receiver, path in enumerate(options.receivers):
        own = {"scene": path, "output": options.output / f"{path.stem}.npy", "position": position}
        _write_capture(argparse.Namespace(**vars(options) | own), receiver)


def _write_capture(options: argparse.Namespace, receiver: int | None = None) -> None:
    if options.room and (options.tag_format or options.tags > 1):
        raise InputError("--room simulates one tag that is in step with the symbols: leave --tags and --tag-format out")
    room = options.room and Survey.load(options.room, options.scene and as_scene(options.scene))
    scene = room.scene if room else as_scene(options.scene)
    path = None if options.output == Path("-") else options.output
    format = options.format or (format_of_name(path) if path else "raw")
    if not format:
        raise InputError(f"cannot tell the format from the name {path}: end it with .npy, say, or pass --format")
    if not path and (format not in ("raw", "npy") or sys.stdout.isatty()):
        raise InputError("standard output must be a pipe or a file, and takes only --format raw or npy")
    if options.datatype and not (path and format.startswith(("sigmf", "raw"))):
        raise InputError("--datatype applies only to SigMF and to a raw file")
    truth_path = options.truth or (path and path.with_name(f"{path.name}.truth.jsonl"))
    flags.check_outputs([path, truth_path], [options.scene, options.tag_format, options.room])
    with ExitStack() as resources:
        truth = None
        if truth_path:
            truth = Records(
                resources.enter_context(resources.enter_context(atomic_path(truth_path)).open("w")), "jsonl"
            )
        clean = (
            _message_frames(options, scene, truth, receiver)
            if options.tag_format
            else _frames(options, scene, room, truth)
        )
        response = _radios_response(options, scene)
        frames = (frame * response for frame in clean)
        shape = (options.frames, *scene.frame_shape)
        if path:
            write_capture(path, format, frames, shape, options.datatype or "cf32_le", scene)
        else:
            write_stream(sys.stdout.buffer, format, frames, shape)
    if path:
        say(f"wrote {options.frames} frames to {path}, and their truth to {truth_path}")
