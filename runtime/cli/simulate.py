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
from runtime.cli.command import positive_int, say
from runtime.cli.records import Records, bit_string
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.messages.format import TagFormat
from runtime.scene import Scene
from runtime.scene.file import as_scene
from runtime.simulate import simulate_frame
from runtime.simulate.messages import MessageSimulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUTPUT", type=Path, help="a file, or - for raw samples on standard output")
    parser.add_argument("--frames", type=positive_int, default=100, metavar="N", help="default: 100")
    parser.add_argument(
        "--snr-db", type=float, default=-20.0, metavar="DB", help="an entry's; inf for none (default: -20)"
    )
    parser.add_argument("--position", type=float, nargs=2, metavar=("X", "Y"), help="default: a new one each frame")
    parser.add_argument(
        "--gain-db", type=float, default=0.0, metavar="DB", help="above the path-loss model (default: 0)"
    )
    parser.add_argument("--radio", action="store_true", help="as a radio gives it: direct path in, clocks not locked")
    parser.add_argument(
        "--tags", type=positive_int, default=1, metavar="N", help="in each frame; --snr-db is the weakest's"
    )
    parser.add_argument("--seed", type=int, default=0)
    flags.add_scene(parser)
    flags.add_tag_format(parser, "one still tag that sends messages in this format, in TOML")
    parser.add_argument("--format", choices=FORMATS, help="default: by the name's ending")
    parser.add_argument("--datatype", choices=SIGMF_DATATYPES, help="of SigMF or raw samples (default: cf32_le)")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="JSON Lines (default: OUTPUT.truth.jsonl)")


def _frames(options: argparse.Namespace, scene: Scene, truth: Records | None) -> Iterator[Array]:
    for index in trange(options.frames, unit="frame", delay=1, disable=None):
        capture = simulate_frame(
            index, options.snr_db, options.seed, scene, options.position, options.gain_db, options.radio, options.tags
        )
        tags = zip(capture.position.reshape(-1, 2).tolist(), capture.bits.reshape(options.tags, -1), strict=True)
        for tag, ((x, y), bits) in enumerate(tags):
            if truth:
                truth.write(
                    {"frame": index}
                    | ({"tag": tag} if options.tags > 1 else {})
                    | {"x": x, "y": y, "bits": bit_string(bits)}
                )
        yield capture.frames[0]


def _message_frames(options: argparse.Namespace, scene: Scene, truth: Records | None) -> Iterator[Array]:
    if options.tags > 1:
        raise InputError("--tag-format simulates one tag: leave --tags out")
    form, rate_hz = TagFormat.load(options.tag_format), options.rate_hz or scene.subcarrier_spacing_hz
    simulation = MessageSimulation(form, scene, rate_hz, options.seed, options.position)
    for frame in simulation.frames(options.frames, options.snr_db, options.radio):
        yield frame * np.float32(10 ** (options.gain_db / 20))
    if not simulation.sent:
        raise InputError(
            f"no message fits: one lasts {form.message_bits / form.bit_rate_hz * rate_hz / scene.symbols:.0f} frames, "
            "so raise --frames"
        )
    x, y = simulation.position.tolist()
    for sent in simulation.sent:
        if truth:
            truth.write(sent._asdict() | {"x": x, "y": y, "bits": bit_string(sent.bits)})


def run(options: argparse.Namespace) -> None:
    scene, path = as_scene(options.scene), None if options.output == Path("-") else options.output
    format = options.format or (format_of_name(path) if path else "raw")
    if not format:
        raise InputError(f"cannot tell the format from the name {path}: end it with .npy, say, or pass --format")
    if not path and (format not in ("raw", "npy") or sys.stdout.isatty()):
        raise InputError("standard output must be a pipe or a file, and takes only --format raw or npy")
    if options.datatype and not (path and format.startswith(("sigmf", "raw"))):
        raise InputError("--datatype applies only to SigMF and to a raw file")
    truth_path = options.truth or (path and path.with_name(f"{path.name}.truth.jsonl"))
    flags.check_outputs([path, truth_path], [options.scene, options.tag_format])
    with ExitStack() as resources:
        truth = None
        if truth_path:
            truth = Records(
                resources.enter_context(resources.enter_context(atomic_path(truth_path)).open("w")), "jsonl"
            )
        frames = (_message_frames if options.tag_format else _frames)(options, scene, truth)
        shape = (options.frames, *scene.frame_shape)
        if path:
            write_capture(path, format, frames, shape, options.datatype or "cf32_le", scene)
        else:
            write_stream(sys.stdout.buffer, format, frames, shape)
    if path:
        say(f"wrote {options.frames} frames to {path}, and their truth to {truth_path}")
