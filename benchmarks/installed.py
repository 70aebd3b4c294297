"""Everything at once: a room, heights, and a radio that is neither locked nor calibrated, calibrated in that room."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring.scores import HEADER, Scores, score
from benchmarks.reporting.tables import table
from runtime import Calibration, GeoframeWarning, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.estimators.calibrate import calibrate
from runtime.models.survey import Survey
from runtime.scene.file import as_scene
from runtime.simulate import Split, draw_frames, generator, tag_channel
from runtime.simulate.radio import through_radio, uncalibrated

SNR_DB = -20.0
_STREAM = 1 << 19
#: A place sees both ends if its free-space path holds this share of its channel.
_IN_SIGHT = 0.25
#: Calibration tags stand where their path is this much longer than the direct one.
_CLEAR_M = 3.0


def in_sight(room: Survey, scene: Scene) -> Array:
    """The rows of a survey whose tags see both the source and the array, as an installer would choose them."""
    ideal, channels = (each.reshape(len(each), -1) for each in (tag_channel(scene, room.position), room.channel))
    likeness = np.abs(np.sum(ideal.conj() * channels, axis=1)) ** 2
    likeness /= np.sum(np.abs(ideal) ** 2, axis=1) * np.sum(np.abs(channels) ** 2, axis=1)
    clear = np.add(*scene.link_lengths(room.position)) > scene.baseline_m + _CLEAR_M
    return np.flatnonzero((likeness > _IN_SIGHT) & clear)


class Installation:
    """One radio in one room. `seed` chooses the radio's faults, and the places that it is calibrated from."""

    def __init__(self, room: Survey, scene: Scene, seed: int, split: Split = "test") -> None:
        self._room, self._scene, self._split, self._rng = room, scene, split, generator(split, seed, _STREAM)
        self._faults = uncalibrated(scene, self._rng).astype(np.complex64)

    def measured(self, rng: np.random.Generator, frames: Array) -> Array:
        return through_radio(self._scene, rng, frames, self._room.environment) * self._faults

    def captures(self, places: int, frames: int) -> tuple[list[Array], Array]:
        room, rng = self._room, self._rng
        rows = rng.choice(in_sight(room, self._scene), places, replace=False)
        draws = (
            draw_frames(self._scene, rng, room.position[[row] * frames], room.channel[[row] * frames]) for row in rows
        )
        return [self.measured(rng, draw.at(SNR_DB)) for draw in draws], room.position[rows]

    def scores(self, model: str, radio: Calibration, count: int) -> Scores:
        opened = partial(Receiver, model, backend="cpu", polish=True, suppress=True)
        known = self._room.position, self._room.channel
        with opened(scene=self._scene, calibration=radio) as receiver:
            return score(receiver, count, SNR_DB, self.measured, known, split=self._split)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.installed", description=__doc__)
    parser.add_argument("room", type=Path, metavar="SURVEY", help="positions that no model was trained on")
    parser.add_argument("--scene", type=Path, metavar="FILE", help="if the survey holds none (default: the paper's)")
    parser.add_argument("--model", default="edge", help="run with polish (default: edge)")
    parser.add_argument("--places", type=positive_int, default=8, help="to calibrate from (default: %(default)s)")
    parser.add_argument("--capture-frames", type=positive_int, default=32, help="at each (default: %(default)s)")
    parser.add_argument("--radios", type=positive_int, default=5, help="each has its own places (default: 5)")
    parser.add_argument("--frames", type=positive_int, default=400, help="for each radio (default: %(default)s)")
    parser.add_argument("--split", choices=("validation", "test"), default="test", help="of the seeds")
    options, rows, found = parser.parse_args(arguments), [], []
    room = Survey.load(options.room, options.scene and as_scene(options.scene))
    for seed in range(options.radios):
        installation = Installation(room, room.scene, seed, options.split)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GeoframeWarning)
            radio = calibrate(*installation.captures(options.places, options.capture_frames), room.scene, suppress=True)
        found.append(installation.scores(options.model, radio, options.frames))
        rows.append([seed, len(caught), *found[-1].cells()])
    rows.append(["all", "", *Scores(*map(np.concatenate, zip(*found, strict=True))).cells()])
    title = f"{options.room.name} with {options.model} at {SNR_DB:g} dB, calibrated from {options.places} places"
    print(table(title, ["Radio", "Warnings", *HEADER], rows))


if __name__ == "__main__":
    run_command(main)
