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
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zmq

from benchmarks.measuring.machine import memory_mb
from benchmarks.measuring.reading import AIR_FRAME_S
from benchmarks.reporting.tables import table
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
_DISCARD = """
import sys, zmq
(socket := zmq.Context().socket(zmq.PULL)).rcvhwm, socket.rcvtimeo = 16, 60_000
socket.connect(sys.argv[1])
while True:
    socket.recv(copy=False)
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
        rows.append([format, f"{long['peak_mb']:.0f}", f"{memory:.2f}", f"{seconds:.1f}", int(long["received"])])
    header = ["Format", "Peak MB", "Memory ratio", "Time ratio", "Received"]
    return table(f"{count} frames against {count // 10}", header, rows)


def _sent_for(sender: Any, frames: Array, seconds: float, rate: float, each_second: Callable[[], None]) -> int:
    """Send at this rate, or as fast as the socket takes them, as GNU Radio's tagged messages. Returns how many."""
    messages, sent, start, marks = [bytearray(19) + each.tobytes() for each in frames], 0, time.monotonic(), 0
    while (elapsed := time.monotonic() - start) < seconds:
        for _ in range(int(min(rate * elapsed - sent, 64))):
            struct.pack_into("<HBQQ", message := messages[sent % len(messages)], 0, 0x5FF0, 1, sent * frames[0].size, 0)
            sender.send(message)
            sent += 1
        if elapsed >= marks:
            marks += 1
            each_second()
        if sent >= rate * elapsed - 1:
            time.sleep(0.001)
    return sent


def transport_rate(frames: Array, seconds: float = 3.0) -> float:
    """Frames a second that ZeroMQ alone carries on loopback, to another process that throws them away."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        sender.linger, sender.sndhwm, sender.sndtimeo = 0, 16, 60_000
        address = f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}"
        with subprocess.Popen([sys.executable, "-c", _DISCARD, address]) as sink:
            try:
                _sent_for(sender, frames, 0.5, 1e9, lambda: None)
                return _sent_for(sender, frames, seconds, 1e9, lambda: None) / seconds
            finally:
                sink.kill()


def soak(frames: Array, seconds: int, flags: list[str]) -> str:
    """With --track it must drop nothing at half the transport's rate. Without, it is overloaded, and must count."""
    if "--track" in flags:
        rate = (carried := transport_rate(frames)) / 2
        pace = f"half of the {carried:.0f} that ZeroMQ alone carries. The air has {1 / AIR_FRAME_S:.0f}"
    else:
        alone = _receive_file(frames, "raw", 500, flags)
        rate, pace = 2 * alone["received"] / alone["seconds"], "twice what it takes from a file"
    memory: list[float] = []
    with zmq.Context() as context, context.socket(zmq.XPUB) as sender:  # a PUB that shows when a subscriber has joined
        sender.linger, sender.rcvtimeo = 0, 60_000
        process = _start(f"tcp://127.0.0.1:{sender.bind_to_random_port('tcp://127.0.0.1')}", flags)
        try:
            sender.recv()
            status = Path(f"/proc/{process.pid}/status")
            sent = _sent_for(
                sender, frames, seconds, rate, lambda: memory.append(memory_mb(status.read_text(), "VmRSS"))
            )
            time.sleep(2)  # for the last messages to arrive
        finally:
            process.send_signal(signal.SIGINT)
        counted = _finish(process)
    early, late = (np.median(part) for part in np.array_split(memory, 5)[1::3])
    header = ["Sent", "Received", "Dropped", "MB, second fifth", "MB, last fifth"]
    row = [sent, int(counted["received"]), int(counted["dropped"]), f"{early:.0f}", f"{late:.0f}"]
    return table(f"{seconds} s on loopback at {sent / seconds:.0f} frames a second, {pace}", header, [row])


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
    parser.add_argument("--track", action="store_true", help="a tag that stands still, followed with --track")
    options = parser.parse_args(arguments)
    if options.frames < 1000 or options.seconds < 5:
        parser.error("under 1000 frames or 5 seconds is too short to measure")
    frames = simulate(200, position=(7.0, 12.0)).frames if options.track else simulate(20).frames
    flags = ["--model", options.model, "--threads", str(options.threads), *["--track"] * options.track]
    print(
        long_files(frames, options.frames, flags) if options.part == "files" else soak(frames, options.seconds, flags)
    )


if __name__ == "__main__":
    run_command(main)
