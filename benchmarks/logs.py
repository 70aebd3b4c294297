"""The time and memory that reading a Wi-Fi log takes, for an Intel 5300 log and for one ten times as long."""

import argparse
import struct
import tempfile
import tracemalloc
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring.reading import seconds_of
from benchmarks.reporting.tables import table
from runtime import Scene
from runtime.captures import open_capture
from runtime.cli.command import positive_int, run_command

_SCENE = Scene(
    source=(-3, 1),
    receiver=(0, 0),
    region_x=(-18, 18),
    region_y=(3, 24),
    antennas=3,
    pilot_subcarriers=(*range(-28, 0, 2), *range(-1, 28, 2), 28),
    subcarrier_spacing_hz=312.5e3,
)
#: The values of three antennas and one stream.
_VALUES_BYTES = 192


def _write(path: Path, packets: int) -> None:
    """Random values, a thousand packets a second."""
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for number in range(packets):
            head = struct.pack("<BI4xBB5xBHH", 0xBB, 1000 * number % 2**32, 3, 1, 0b100100, _VALUES_BYTES, 0x101)
            file.write(struct.pack(">H", len(head) + _VALUES_BYTES) + head + rng.bytes(_VALUES_BYTES))


def _read(path: Path) -> None:
    with open_capture(path, scene=_SCENE) as capture:
        deque(capture, maxlen=0)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.logs", description=__doc__)
    parser.add_argument("--packets", type=positive_int, default=32_000, help="in the shorter (default: %(default)s)")
    shorter, rows, times = parser.parse_args(arguments).packets, [], []
    with tempfile.TemporaryDirectory() as folder:
        for packets in (shorter, 10 * shorter):
            _write(path := Path(folder, "log.dat"), packets)
            times.append(min(seconds_of(partial(_read, path)) for _ in range(3)))
            tracemalloc.start()
            _read(path)
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            size_mb = path.stat().st_size / 1e6
            rows.append(
                [packets, f"{size_mb:.0f}", f"{times[-1]:.2f}", f"{times[-1] / times[0]:.1f}", f"{peak_mb:.0f}"]
            )
    print(table("Reading a log", ["Packets", "File MB", "Seconds", "Over the shorter's", "Peak MB"], rows))


if __name__ == "__main__":
    run_command(main)
