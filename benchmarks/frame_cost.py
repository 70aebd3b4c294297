"""What each kind of frame costs at batch 1, beside a free-space frame in the same run. Use an idle machine."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measured import load, with_tag
from benchmarks.measuring.machine import processor
from benchmarks.measuring.reading import seconds_of
from benchmarks.reporting.tables import table
from benchmarks.tags import frame_of_tags
from runtime import GeoframeWarning, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.models.survey import Survey
from runtime.simulate import draw_frames, generator, simulate

#: A name, a call, and the frames that it is given one at a time.
Case = tuple[str, Callable[[Array], Any], Array]
edge = partial(Receiver, "edge", backend="cpu", polish=True)


def _cases(options: argparse.Namespace) -> Iterator[Case]:
    count, rng = options.frames, generator("test", 0, 1 << 20)
    yield "free space", edge(), simulate(count).frames
    yield (
        "free space, with carrier_hz",
        edge(scene=(near := Scene(carrier_hz=5.8e9))),
        simulate(count, scene=near).frames,
    )
    yield "free space, with suppress", edge(suppress=True), simulate(count, radio=True).frames
    for tags in (4, 8):
        yield (
            f"{tags} tags at -15 dB",
            edge().tags,
            np.array([frame_of_tags(Scene(), tags, i).at(-15)[0] for i in range(count)]),
        )
    for path in options.room:
        survey = Survey.load(path)
        frames = draw_frames(survey.scene, rng, survey.position[:count], survey.channel[:count]).at(-20)
        yield path.name, edge(scene=survey.scene), frames
    if options.site:
        yield f"{path.name}, with its network", Receiver(options.site, backend="cpu", polish=True), frames
    for path in options.measured:
        frames, scene = load(path, None)
        receiver = Receiver("grid", polish=True, suppress=True, scene=scene)
        yield f"{path.name}, as recorded", receiver, frames
        yield (
            f"{path.name}, with a tag",
            receiver,
            np.array([with_tag(each, scene, rng, -30)[0] for each in frames], "c8"),
        )


def _seconds(call: Callable[[Array], Any], frames: Array) -> Array:
    return np.array([seconds_of(partial(call, frame)) for frame in frames])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.frame_cost", description=__doc__)
    parser.add_argument("--room", type=Path, nargs="*", default=[], metavar="SURVEY", help="rooms' channels")
    parser.add_argument("--site", type=Path, metavar="MODEL", help="a network for the last of those rooms")
    parser.add_argument(
        "--measured", type=Path, nargs="*", default=[], metavar="CAPTURE", help="as benchmarks.measured"
    )
    parser.add_argument("--frames", type=positive_int, default=60, help="of each kind (default: %(default)s)")
    parser.add_argument("--rounds", type=positive_int, default=9, help="default: %(default)s")
    options = parser.parse_args(arguments)
    if options.site and not options.room:
        parser.error("--site needs a --room")
    warnings.simplefilter("ignore", GeoframeWarning)
    cases, rows = list(_cases(options)), []
    for name, call, frames in cases:
        # A shared host's speed drifts, so each round of a case is beside a round of the unit.
        rounds = [(np.median(_seconds(*cases[0][1:])), _seconds(call, frames)) for _ in range(options.rounds)]
        seconds = np.median([each for _, each in rounds])
        units = np.median([each / unit for unit, each in rounds], axis=0)
        rows.append([name, f"{1000 * seconds:.2f}", f"{np.median(units):.2f}", f"{units.mean():.2f}"])
    header = ["Frame", "Median ms", "Median, in free-space frames", "Mean, in those"]
    print(table(f"edge with polish at -20 dB, unless stated. {processor()}", header, rows))


if __name__ == "__main__":
    run_command(main)
