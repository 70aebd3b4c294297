"""The machine that a benchmark ran on, its arithmetic peak, and what a fresh process costs on it."""

import ctypes
import platform
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from runtime.errors import GeoframeError

_FIRST_RESULT = """
import numpy, runtime
with runtime.Receiver(**{settings!r}) as receiver:
    frame = numpy.full(receiver.scene.frame_shape, 1e-4 + 1e-4j, numpy.complex64)
    receiver(frame)
    print(flush=True)
    receiver(numpy.broadcast_to(frame, ({batch}, *frame.shape)))
    print(open("/proc/self/status").read())
"""


def processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.machine()


def memory_mb(status: str, field: str = "VmHWM") -> float:
    """From the text of /proc/PID/status. VmHWM is the peak of resident memory, and VmRSS its present size."""
    return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def fresh_process(settings: dict[str, Any], batch: int = 1) -> tuple[float, float]:
    """Seconds from starting Python to a first result, and the peak memory in MB after `batch` more frames."""
    start = time.perf_counter()
    script = _FIRST_RESULT.format(settings=settings, batch=batch)
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        process.stdout.readline()
        seconds, status = time.perf_counter() - start, process.stdout.read()
    if process.returncode:
        raise GeoframeError(f"a fresh process could not run Receiver(**{settings})")
    return seconds, memory_mb(status)


def peak_gflops(library: ctypes.CDLL, threads: int) -> float:
    """The best of several bursts of nothing but FP32 multiply-adds, on all the threads at once."""
    library.cpu_burn.restype = ctypes.c_double

    def burst(pool: ThreadPoolExecutor) -> float:
        start = time.perf_counter()
        done = sum(pool.map(lambda _: library.cpu_burn(20_000_000, ctypes.byref(ctypes.c_float(0.5))), range(threads)))
        return done / (time.perf_counter() - start) / 1e9

    with ThreadPoolExecutor(threads) as pool:
        return max(burst(pool) for _ in range(8))
