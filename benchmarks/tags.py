"""Several tags in one frame: how many `Receiver.tags` finds, how many it invents, and how long it takes."""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.simulate import Draw, Split, draw_frames, generator, random_positions, tag_channel
from runtime.simulate.signal import together

#: A tag is found if a result has at most this many of its bits wrong.
MOST_BIT_ERRORS = 2


class Found(NamedTuple):
    share: float
    false_a_frame: float
    median_m: float
    covered: float
    seconds: float


def frame_of_tags(scene: Scene, tags: int, index: int, equal: bool = True, split: Split = "test") -> Draw:
    rng = generator(split, 0, 1 << 22, tags, index)
    channel = tag_channel(scene, position := random_positions(scene, rng, tags))
    if equal:
        channel *= 5e-6 / scene.amplitude(position)[:, None, None]
    return together(draw_frames(scene, rng, position, channel))


def measure(
    receiver: Receiver, tags: int, equal: bool, frames: int, snr_db: float = -15.0, split: Split = "test"
) -> Found:
    """`snr_db` is the weakest tag's. Their levels are `equal`, or else set by path loss."""
    scene, errors, covered, false, seconds = receiver.scene, [], [], 0, []
    for index in range(frames):
        frame = (truth := frame_of_tags(scene, tags, index, equal, split)).at(snr_db)[0]
        start = time.perf_counter()
        results = receiver.tags(frame, most=max(2 * tags, 8))
        seconds.append(time.perf_counter() - start)
        unclaimed = set(range(tags))
        for result in results:
            wrong = np.count_nonzero(truth.bits[0] != result.bits, axis=1)
            if wrong.min() > MOST_BIT_ERRORS or wrong.argmin() not in unclaimed:
                false += 1
                continue
            unclaimed.remove(int(wrong.argmin()))
            errors.append(np.linalg.norm(result.position - truth.position[0, wrong.argmin()]))
            covered.append(errors[-1] <= result.radius95)
    return Found(
        len(errors) / (tags * frames),
        false / frames,
        float(np.median(errors or np.nan)),
        float(np.mean(covered or np.nan)),
        float(np.median(seconds)),
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tags", description=__doc__)
    parser.add_argument(
        "--tags", type=positive_int, nargs="+", default=[1, 2, 4, 8, 16, 32], help="default: %(default)s"
    )
    parser.add_argument("--total", type=positive_int, default=800, help="tags in all for each row (default: 800)")
    options, rows = parser.parse_args(arguments), []
    warnings.simplefilter("ignore", GeoframeWarning)
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        for tags, equal in ((n, alike) for n in options.tags for alike in (True, False)[: min(n, 2)]):
            found = measure(receiver, tags, equal, frames := max(options.total // tags, 1))
            cells = [
                f"{found.share:.3f}",
                f"{found.false_a_frame:.3f}",
                f"{found.median_m:.3f}",
                f"{found.covered:.2f}",
            ]
            rows.append([tags, "equal" if equal else "path loss", frames, *cells, f"{1000 * found.seconds:.1f}"])
    header = ["Tags", "Levels", "Frames", "Found", "False a frame", "Median (m)", "Within radius95", "ms a frame"]
    print(table(f"The weakest tag at -15 dB. Found means at most {MOST_BIT_ERRORS} bit errors", header, rows))


if __name__ == "__main__":
    run_command(main)
