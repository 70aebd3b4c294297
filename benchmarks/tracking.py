"""A tracked stream's speed and accuracy, on a tag that moves at 1 m/s and jumps half way. Use an idle machine."""

import argparse
import warnings
from collections import deque
from functools import partial

import numpy as np

from benchmarks.measuring.reading import AIR_FRAME_S, beside_a_read
from benchmarks.reporting.tables import table, verdict
from runtime import GeoframeWarning, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.simulate import Capture, draw_frames, generator
from runtime.simulate.radio import through_radio

#: Frames after the start, and after the jump, that are left out of the scores.
SETTLING = 100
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


def scores(receiver: Receiver, capture: Capture) -> tuple[float, float, float]:
    """The median error, the BER, and the share within radius95, once the track has settled."""
    results, count = list(receiver.stream(capture.frames, track=True)), len(capture.frames)
    settled = np.arange(count) % (count // 2) >= SETTLING
    position, bits, radius = (
        np.array([getattr(each, name) for each in results])[settled] for name in ("position", "bits", "radius95")
    )
    error = np.linalg.norm(position - capture.position[settled], axis=1)
    return float(np.median(error)), float(np.mean(bits != capture.bits[settled])), float(np.mean(error <= radius))


def _drain(receiver: Receiver, frames: Array, one_by_one: bool = False, track: bool = True) -> None:
    deque(receiver.stream(iter(frames) if one_by_one else frames, track=track), maxlen=0)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tracking", description=__doc__)
    parser.add_argument("--frames", type=positive_int, default=2000, help="262 kB each, all in memory (default: 2000)")
    parser.add_argument("--rounds", type=positive_int, default=5, help="default: 5")
    options, rows = parser.parse_args(arguments), []
    if options.frames <= 2 * SETTLING:
        parser.error(f"--frames must be over {2 * SETTLING}")
    warnings.simplefilter("ignore", GeoframeWarning)
    for suppress, most_reads in ((False, 4), (True, 12)):
        capture = moving_tag(options.frames, -20, suppress)
        with Receiver("edge", backend="cpu", polish=True, suppress=suppress) as receiver:
            median, ber, covered = scores(receiver, capture)
            calls = {
                "an array": partial(_drain, receiver, capture.frames),
                "a generator": partial(_drain, receiver, capture.frames, True),
            }
            seconds = beside_a_read(capture.frames, dict(calls), options.rounds)
        for source in calls:
            reads = seconds[source] / seconds["one read"]
            target = (
                [f"<= {most_reads}", verdict(reads <= most_reads and median <= 0.025 and ber <= 0.0018)]
                if source == "an array"
                else ["", ""]
            )
            times = [f"{1e6 * seconds[source]:.0f}", f"{1e6 * seconds['one read']:.0f}", f"{reads:.1f}"]
            rows.append(
                [
                    source + ", with suppress" * suppress,
                    f"{median:.3f}",
                    f"{ber:.4f}",
                    f"{covered:.2f}",
                    *times,
                    *target,
                ]
            )
    header = [
        "Frames from",
        "Median (m)",
        "BER",
        "Within radius95",
        "us a frame",
        "One read (us)",
        "Reads",
        "Target",
        "",
    ]
    print(
        table(f"{options.frames} frames at -20 dB. On the air a frame lasts {1e6 * AIR_FRAME_S:.0f} us", header, rows)
    )


if __name__ == "__main__":
    run_command(main)
