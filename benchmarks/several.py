"""Several small receivers in a ray-traced hall, each through an unlocked radio that is calibrated from eight places."""

import argparse
import json
import resource
import time
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np

from runtime import Calibration, GeoframeWarning, Receiver, Result, Scene, Sighting, combine
from runtime.cli.combine import as_record
from runtime.common.arrays import Array
from runtime.estimators.calibrate import calibrate
from runtime.scene.response import tag_channel
from runtime.sightings.joiner import Joiner, Tally
from runtime.sightings.record import heard_in, parsed
from runtime.simulate import generator
from runtime.simulate.messages import in_noise
from runtime.simulate.radio import through_radio, uncalibrated

_SNR_DB, _PLACES, _FRAMES_A_PLACE, _FAR_M = 5.0, 8, 4, 2.0
#: The hall's static response is this much stronger than the file has it, beside the tag.
_STATIC_GAIN = 59.0
_MESSAGES = 36_000
#: The direct path holds this share of the energy of a place that is fit to calibrate on.
_LEAST_SHARE = 0.3


class Radio:
    """One of the arrays of a file with `channel` (places, arrays, antennas, pilots)."""

    def __init__(self, hall: dict[str, Array], index: int, rng: np.random.Generator) -> None:
        heights = hall.get("height", np.array([1.5]))
        self.scene = Scene(
            antenna_positions=hall["antenna_positions"][index].tolist(),
            carrier_hz=5.8e9,
            source_height_m=1.5,
            tag_height_m=(float(heights.min()), float(heights.max())),
            tolerance_m=0.02,
        )
        self._hall, self._index, self._rng = hall, index, rng
        self.response = uncalibrated(self.scene, rng)

    def frame(self, place: int, swapped: bool = False) -> Array:
        """Swapped cables show in the static response. So here only the tag is swapped, which nothing gives away."""
        channels = self._hall["channel"][place]
        channel, signs = channels[self._index], self._rng.choice([-1, 1], self.scene.symbols)
        channel = channel[[0, 2, 1, *range(3, len(channel))]] if swapped else channel
        snr_db = _SNR_DB + 10 * np.log10(np.mean(np.abs(channel) ** 2) / np.mean(np.abs(channels) ** 2))
        static = _STATIC_GAIN * self._hall["environment"][self._index]
        frame = through_radio(self.scene, self._rng, in_noise(signs, channel, snr_db, self._rng)[None], static)[0]
        return (frame * self.response).astype(np.complex64)

    def calibration(self) -> Calibration:
        """From the first places that are in sight: their direct paths are about as strong as in free space."""
        positions, scene = self._hall["position"], self.scene
        direct, channels = tag_channel(scene, positions), self._hall["channel"][:, self._index]
        matched, energies = (
            np.abs(np.sum(channels * direct.conj(), axis=(1, 2))),
            np.sum(np.abs(direct) ** 2, axis=(1, 2)),
        )
        shares = matched**2 / energies / np.sum(np.abs(channels) ** 2, axis=(1, 2)).clip(1e-30)
        in_sight = (matched / energies > np.quantile(matched / energies, 0.9) / 2) & (shares > _LEAST_SHARE)
        places = np.flatnonzero(in_sight & scene.admits(positions))[:_PLACES]
        captures = [np.array([self.frame(place) for _ in range(_FRAMES_A_PLACE)]) for place in places]
        return calibrate(captures, positions[places], scene, suppress=True)


def _row(name: str, groups: list[list[Result]], truths: Array) -> str:
    fixes = [combine(group) for group in groups]
    errors = np.nan_to_num(np.hypot(*(np.array([fix.position for fix in fixes]) - truths).T), nan=np.inf)
    radii = np.array([fix.radius95 for fix in fixes])
    placed = np.isfinite(radii)
    shares = f"{np.mean(errors > _FAR_M):.1%} | {np.mean((errors <= radii)[placed]):.1%}"
    return f"| {name} | {np.median(errors):.2f} | {shares} | {np.nanmedian(radii):.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hall", type=Path, help="an .npz with position, channel, environment and antenna_positions")
    parser.add_argument("--split", choices=("validation", "test"), default="test", help="each has half of the places")
    parser.add_argument("--speed", action="store_true", help="time the joining of records too")
    options = parser.parse_args()
    warnings.simplefilter("ignore", GeoframeWarning)
    hall, rng = dict(np.load(options.hall)), generator(options.split, 0)
    radios = [Radio(hall, index, rng) for index in range(len(hall["antenna_positions"]))]
    places = np.arange(len(hall["position"]))[4 * _PLACES :][options.split == "test" :: 2]
    results, swapped = [], []
    for radio in radios:
        with Receiver("grid", scene=radio.scene, calibration=radio.calibration(), suppress=True, polish=True) as rx:
            results.append([rx(radio.frame(place)) for place in places])
            swapped.append([rx(radio.frame(place, swapped=True)) for place in places])
    truths = hall["position"][places]
    print("| Receivers | Median (m) | Over 2 m | Within radius95 | Median radius95 (m) |\n|---|---|---|---|---|")
    for count in range(1, len(radios) + 1):
        choices = list(combinations(results, count))
        groups = [[each[row] for each in choices[row % len(choices)]] for row in range(len(places))]
        print(_row(str(count), groups, truths))
    broken = [
        [(swapped if index == row % len(radios) else results)[index][row] for index in range(len(radios))]
        for row in range(len(places))
    ]
    print(_row("All, one with two cables swapped", broken, truths))
    if options.speed:
        _keep_up(groups)


def _keep_up(groups: list[list[Result]]) -> None:
    """The work of `geoframe combine`, from each record's text to that of the joined one."""
    records = [
        [
            json.dumps(
                {
                    "name": str(name),
                    "sighting": each.sighting.as_dict() if isinstance(each.sighting, Sighting) else None,
                }
            )[1:]
            for name, each in enumerate(group)
        ]
        for group in groups
    ]
    joiner, seconds, peaks = Joiner(1, 1, Tally(print)), time.perf_counter(), []
    for number in range(_MESSAGES):
        for text in records[number % len(records)]:
            heard = heard_in(parsed(f'{{"start_s": {number}, "bits": "{number:096b}", {text}'.encode()))
            assert heard
            joiner.add(heard, number)
        for joined in joiner.due(number):
            json.dumps(as_record(joined))
        if (number + 1) % (_MESSAGES // 2) == 0:
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    rate = _MESSAGES / (time.perf_counter() - seconds)
    print(f"{rate:.0f} messages a second. Peak memory grew {peaks[1] / peaks[0]:.3f} times in the second half.")


if __name__ == "__main__":
    main()
