"""Locate real EPC Gen2 tags from a reader's phases, beside a plain matched filter.

The folder holds `exp_data_all_scenario1.csv` and `exp_data_all_scenario2.csv`, which were measured and published by the
project G-Papadopoulos/RFID-Localization-with-Multistatic-Interrogation-and-Neural-Networks. A row is a tag's place in
centimetres, two bearings that are not used here, and the phase differences between three antennas in degrees.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from benchmarks.reporting.tables import table
from runtime import InputError, Receiver, Scene
from runtime.cli.command import run_command
from runtime.common.arrays import Array
from runtime.scene import SPEED_OF_LIGHT

_FILES = ("exp_data_all_scenario1.csv", "exp_data_all_scenario2.csv")
_CARRIER_HZ = 865e6
_HALF_WAVELENGTH_M = SPEED_OF_LIGHT / _CARRIER_HZ / 2
SCENE = Scene(
    antenna_positions=[(halves * _HALF_WAVELENGTH_M, 0, 0) for halves in (0.5, -0.5, -1.5)],
    carrier_hz=_CARRIER_HZ,
    pilots=1,
    source=(0.465, 0),
    region_x=(-1, 1),
    region_y=(0.2, 2),
    keep_out_m=0.1,
)
#: The matched filter is tried at this many points along each side of the region.
_FILTER_POINTS = 200


def readings_in(folder: Path) -> tuple[Array, Array]:
    """The tags' positions (count, 2) in metres, and their channels (count, 3)."""
    try:
        rows = np.vstack(
            [np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=(0, 1, 4, 5)) for name in _FILES]
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{folder} must hold {' and '.join(_FILES)}: {error}") from error
    phases_deg = np.column_stack([-rows[:, 2], np.zeros(len(rows)), rows[:, 3]])
    return rows[:, :2] / 100, np.exp(1j * np.radians(phases_deg))


def matched_filter(channels: Array) -> Array:
    """For each channel, the position whose phases correlate best with it."""
    points = SCENE.probe_points(_FILTER_POINTS)
    lengths = np.linalg.norm(SCENE.in_space(points)[:, None] - np.array(SCENE.antenna_positions), axis=2)
    filters = np.exp(2j * np.pi * lengths / SCENE.wavelength_m)
    return points[np.abs(filters @ channels.T).argmax(axis=0)]


def _error_cells(errors_m: Array) -> list[str]:
    return [f"{np.median(errors_m):.3f}", f"{np.quantile(errors_m, 0.9):.2f}"]


def _milliseconds_under_a_ceiling() -> float:
    """The median time of a position, for 42 antennas over 35 square metres."""
    antennas = [(0.65 + 1.2 * across, 1.2 + 0.9 * along, 2.6) for across in range(7) for along in range(6)]
    scene = Scene(
        antenna_positions=antennas, carrier_hz=920e6, pilots=1, region_x=(0.5, 7.5), region_y=(1, 6), tag_height_m=1
    )
    times_s = []
    with Receiver("grid", scene=scene) as receiver:
        for point in scene.in_space(scene.probe_points(7)):
            channel = np.exp(-2j * np.pi * np.linalg.norm(point - np.array(antennas), axis=1) / scene.wavelength_m)
            start = time.perf_counter()
            receiver.locate(channel)
            times_s.append(time.perf_counter() - start)
    return 1000 * float(np.median(times_s))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gen2_positions", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    positions, channels = readings_in(parser.parse_args(arguments).folder)
    with Receiver("grid", scene=SCENE) as receiver:
        located = [receiver.locate(channel) for channel in channels]
    errors_m = np.linalg.norm([each.position for each in located] - positions, axis=1)
    radii_m = np.array([each.radius95 for each in located])
    ours = ["geoframe", *_error_cells(errors_m), f"{np.mean(errors_m <= radii_m):.0%}", f"{np.median(radii_m):.2f}"]
    plain = ["Matched filter", *_error_cells(np.linalg.norm(matched_filter(channels) - positions, axis=1)), "", ""]
    header = ["Method", "Median (m)", "90th percentile (m)", "Within radius95", "Median radius95 (m)"]
    print(table(f"{len(positions)} readings of real tags", header, [ours, plain]))
    print(f"A position from 42 simulated antennas over 35 square metres takes {_milliseconds_under_a_ceiling():.1f} ms")


if __name__ == "__main__":
    run_command(main)
