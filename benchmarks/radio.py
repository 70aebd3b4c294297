"""Accuracy on a simulated real radio, with the direct path in and the clocks not locked, and in the near field."""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring.scores import HEADER, score
from benchmarks.reporting.tables import table
from runtime import InputError, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.estimators.calibrate import calibrate
from runtime.models.survey import Survey
from runtime.scene.response import Waves
from runtime.simulate import generator, simulate
from runtime.simulate.radio import through_radio

#: A tag whose path is less than this much longer than the direct one is partly suppressed with it.
NEAR_DIRECT_M = 2.0
_KNOWN_PLACE = (8.0, 11.0)


def _radio_rows(name: str, receiver: Receiver, frames: int, static: Array | None) -> Iterator[list[str]]:
    scene, radio = receiver.scene, partial(through_radio, receiver.scene, static=static)
    found = score(receiver, frames, -20, radio)
    far = np.add(*scene.link_lengths(found.position)) > scene.baseline_m + NEAR_DIRECT_M
    yield [f"{name}: tags clear of the direct path", *found.where(far).cells()]
    if not far.all():
        yield [f"{name}: the other tags", *found.where(~far).cells()]
    if not np.isnan(found.detected).all():
        yield [f"{name}: no tag", *score(receiver, frames, -20, radio, tag=False).cells(tag=False)]


def rows(frames: int, environment: Array | None) -> Iterator[list[str]]:
    scene, edge = Scene(), partial(Receiver, "edge", backend="cpu", polish=True)
    yield from _radio_rows("free space", edge(suppress=True), frames, None)
    if environment is not None:
        static = environment * np.linalg.norm(Waves(scene).source_channel()) / np.linalg.norm(environment)
        known = through_radio(scene, generator("validation", 0), simulate(100, position=_KNOWN_PLACE).frames, static)
        yield from _radio_rows(
            "a hall, calibrated",
            edge(suppress=True, calibration=calibrate(known, _KNOWN_PLACE, suppress=True)),
            frames,
            static,
        )
    yield from _radio_rows("paper, no polish", Receiver(backend="cpu", suppress=True), -(-frames // 4), None)
    yield [
        "no suppress, no tag",
        *score(edge(), -(-frames // 10), -20, partial(through_radio, scene), tag=False).cells(tag=False),
    ]
    for snr_db in (-20, -5):
        yield [f"915 MHz, {snr_db} dB", *score(edge(scene=Scene(carrier_hz=915e6)), -(-frames // 2), snr_db).cells()]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.radio", description=__doc__)
    parser.add_argument("--frames", type=positive_int, default=2000, help="default: %(default)s")
    parser.add_argument("--room", type=Path, metavar="SURVEY", help="also use this survey's static response")
    options = parser.parse_args(arguments)
    environment = Survey.load(options.room).environment if options.room else None
    if options.room and environment is None:
        raise InputError(f"survey {options.room} has no static response")
    print(table("edge with polish at -20 dB, unless stated", ["Case", *HEADER], rows(options.frames, environment)))


if __name__ == "__main__":
    run_command(main)
