"""`geoframe receive` on long files, and overloaded on loopback: memory must stay flat, and no frame go uncounted."""

import argparse
import itertools
import re
import signal
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks.measuring.machine import memory_mb
from benchmarks.reporting.tables import table, verdict
from runtime.captures.writer import write_capture
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.errors import GeoframeError
from runtime.simulate import simulate

#: The command, followed by its own peak memory. A parent's would leak into getrusage's figure.
_RECEIVE = """
import sys
from runtime.cli.main import main
status = main(["receive", *sys.argv[1:], "--backend", "cpu"])
print(open("/proc/self/status").read(), file=sys.stderr)
sys.exit(status)
"""


def _start(source: object, flags: list[str]) -> Any:
    command = [sys.executable, "-c", _RECEIVE, str(source), *flags]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def _finish(process: Any) -> dict[str, float]:
    log = process.communicate()[1]
    summary = re.search(
        r"received (?P<received>\d+), failed 0, dropped (?P<dropped>\d+), in (?P<seconds>[\d.]+) s", log
    )
    if process.returncode or not summary:
        raise GeoframeError(f"geoframe receive failed:\n{log}")
    return {name: float(value) for name, value in summary.groupdict().items()} | {"peak_mb": memory_mb(log)}


def _receive_file(frames: Array, format: str, count: int, flags: list[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "capture")
        write_capture(path, format, itertools.islice(itertools.cycle(frames), count), (count, *frames.shape[1:]))
        return _finish(_start(path, [*flags, "--input-format", format]))


def long_files(frames: Array, count: int, flags: list[str]) -> str:
    rows = []
    for format in ("npy", "hdf5", "raw"):
        short, long = (_receive_file(frames, format, size, flags) for size in (count // 10, count))
        memory, seconds = long["peak_mb"] / short["peak_mb"], long["seconds"] / short["seconds"]
        good = memory <= 1.2 and seconds <= 12 and long["received"] == count
        rows.append([format, f"{long['peak_mb']:.0f}", f"{memory:.2f}", f"{seconds:.1f}", verdict(good)])
    header = ["Format", "Peak MB", "Memory ratio (<= 1.2)", "Time ratio (about 10)", ""]
    return table(f"{count} frames against {count // 10}", header, rows)


def soak(frames: Array, seconds: int, flags: list[str]) -> str:
    alone = _receive_file(frames, "raw", 500, flags)
    rate, payloads, sent = 2 * alone["received"] / alone["seconds"], [each.tobytes() for each in frames], 0
    memory: list[float] = []
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender:  # a PUB that shows when a subscriber has joined
        sender.linger, sender.rcvtimeo = 0, 60_000
        process = _start(f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}", flags)
        try:
            sender.recv()
            start = time.monotonic()
            while (elapsed := time.monotonic() - start) < seconds:
                while sent < rate * elapsed:
                    sender.send(
                        struct.pack("<HBQQ", 0x5FF0, 1, sent * frames[0].size, 0) + payloads[sent % len(payloads)]
                    )
                    sent += 1
                if elapsed >= len(memory):
                    memory.append(memory_mb(Path(f"/proc/{process.pid}/status").read_text(), "VmRSS"))
                time.sleep(0.005)
            time.sleep(2)  # for the last messages to arrive
        finally:
            process.send_signal(signal.SIGINT)
        counted = _finish(process)
    early, late = (np.median(part) for part in np.array_split(memory, 5)[1::3])
    good = counted["received"] + counted["dropped"] == sent and late <= 1.05 * early
    header = ["Sent", "Received", "Dropped", "MB, second fifth", "MB, last fifth", ""]
    row = [sent, int(counted["received"]), int(counted["dropped"]), f"{early:.0f}", f"{late:.0f}", verdict(good)]
    return table(
        f"{seconds} s on loopback at {rate:.0f} frames a second, twice what it takes from a file", header, [row]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.streaming", description=__doc__)
    parser.add_argument("part", choices=("files", "soak"))
    parser.add_argument("--model", default="edge", help="default: edge")
    parser.add_argument(
        "--threads", type=positive_int, default=1, help="default: 1, which leaves a core for the sender"
    )
    parser.add_argument(
        "--frames", type=positive_int, default=10_000, help="in the long file, 262 kB each (default: 10000)"
    )
    parser.add_argument("--seconds", type=positive_int, default=600, help="of the soak (default: 600)")
    options = parser.parse_args(arguments)
    if options.frames < 1000 or options.seconds < 5:
        parser.error("under 1000 frames or 5 seconds is too short to measure")
    frames, flags = simulate(20).frames, ["--model", options.model, "--threads", str(options.threads)]
    print(
        long_files(frames, options.frames, flags) if options.part == "files" else soak(frames, options.seconds, flags)
    )


if __name__ == "__main__":
    run_command(main)
