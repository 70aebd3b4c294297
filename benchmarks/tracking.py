"""A tracked stream's speed and accuracy, on a tag that moves at 1 m/s and jumps half way. Use an idle machine."""

import argparse
import warnings
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring.reading import AIR_FRAME_S, beside_a_read
from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.models.survey import Survey
from runtime.simulate import Capture, draw_frames, generator
from runtime.simulate.radio import through_radio

#: Frames after the start, and after the jump, that are left out of the scores.
SETTLING = 100
_SOURCES, _EMPTY = ("array", "generator"), "the room with no tag, with suppress"
_STARTS, _HEADINGS = np.array([(7.0, 12.0), (14.0, 6.0)]), np.array([(0.6, 0.8), (-1.0, 0.0)])


def moving_tag(count: int, snr_db: float, radio: bool, seed: int = 0) -> Capture:
    scene, half = Scene(), np.arange(count) * 2 // count
    position = _STARTS[half] + _HEADINGS[half] * (np.arange(count) * AIR_FRAME_S)[:, None]
    frames, bits = np.empty((count, *scene.frame_shape), np.complex64), np.empty((count, scene.symbols - 1), np.uint8)
    for first in range(0, count, 50):
        rng, rows = generator("test", seed, 1 << 23, first), slice(first, first + 50)
        draw = draw_frames(scene, rng, position[rows])
        frames[rows], bits[rows] = through_radio(scene, rng, draw.at(snr_db)) if radio else draw.at(snr_db), draw.bits
    return Capture(frames, position, bits)


def still_tag(count: int, room: Survey, present: bool) -> Capture:
    """A tag at the survey's most central position, at -20 dB, through a radio that sees the room."""
    scene, row = room.scene, np.linalg.norm(room.position - room.scene.centre, axis=1).argmin()
    position, frames, bits = np.tile(room.position[row], (count, 1)), [], []
    for first in range(0, count, 50):
        rng, rows = generator("test", 0, 1 << 23, first), position[first : first + 50]
        draw = draw_frames(scene, rng, rows, np.tile(room.channel[row], (len(rows), 1, 1)))
        frames.append(through_radio(scene, rng, draw.at(-20) - (not present) * draw.signal, room.environment))
        bits.append(draw.bits)
    return Capture(np.concatenate(frames), position, np.concatenate(bits))


def scores(receiver: Receiver, capture: Capture) -> tuple[float, float, float]:
    """The median error, the BER, and the share within radius95, once the track has settled."""
    results, count = list(receiver.stream(capture.frames, track=True)), len(capture.frames)
    settled = np.arange(count) % (count // 2) >= SETTLING
    position, bits, radius = (
        np.array([getattr(each, name) for each in results])[settled] for name in ("position", "bits", "radius95")
    )
    error = np.linalg.norm(position - capture.position[settled], axis=1)
    return float(np.median(error)), float(np.mean(bits != capture.bits[settled])), float(np.mean(error <= radius))


def _drain(receiver: Receiver, frames: Array, one_by_one: bool = False) -> None:
    deque(receiver.stream(iter(frames) if one_by_one else frames, track=True), maxlen=0)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tracking", description=__doc__)
    parser.add_argument("--frames", type=positive_int, default=2000, help="262 kB each, all in memory (default: 2000)")
    parser.add_argument("--rounds", type=positive_int, default=5, help="default: 5")
    parser.add_argument("--room", type=Path, metavar="SURVEY", help="also a still tag, and none, in this room")
    options, rows = parser.parse_args(arguments), []
    if options.frames <= 2 * SETTLING:
        parser.error(f"--frames must be over {2 * SETTLING}")
    warnings.simplefilter("ignore", GeoframeWarning)
    cases = [
        ("free space", False, partial(moving_tag, options.frames, -20, False)),
        ("free space, with suppress", True, partial(moving_tag, options.frames, -20, True)),
    ]
    if room := options.room and Survey.load(options.room):
        cases.append(("the room, with suppress", True, partial(still_tag, options.frames, room, True)))
        cases.append((_EMPTY, True, partial(still_tag, options.frames, room, False)))
    for name, suppress, make in cases:
        capture = make()
        with Receiver("edge", backend="cpu", polish=True, suppress=suppress) as receiver:
            median, ber, covered = scores(receiver, capture)
            calls = {source: partial(_drain, receiver, capture.frames, source != "array") for source in _SOURCES}
            seconds = beside_a_read(capture.frames, dict(calls), options.rounds)
        accuracy = [""] * 3 if name == _EMPTY else [f"{median:.3f}", f"{ber:.4f}", f"{covered:.2f}"]
        reads = [f"{seconds[source] / seconds['one read']:.1f}" for source in _SOURCES]
        rows.append([name, *accuracy, f"{1e6 * seconds['array']:.0f}", f"{1e6 * seconds['one read']:.0f}", *reads])
    header = ["Case", "Median (m)", "BER", "Within radius95", "us a frame", "One read (us)"]
    title = f"{options.frames} frames at -20 dB. On the air a frame lasts {1e6 * AIR_FRAME_S:.0f} us"
    print(table(title, [*header, "Reads, from an array", "From a generator"], rows))


if __name__ == "__main__":
    run_command(main)
