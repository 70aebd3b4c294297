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

#: The script of a fresh process. It prints an empty line on its first result, and its status after one batch more.
_FIRST_RESULT = """
import numpy, runtime
with runtime.Receiver(**{settings!r}) as receiver:
    frame = numpy.full(receiver.scene.frame_shape, 1e-4 + 1e-4j, numpy.complex64)
    receiver(frame)
    print(flush=True)
    receiver(numpy.broadcast_to(frame, ({batch}, *frame.shape)))
    print(open("/proc/self/status").read())
"""
#: The rounds of multiply-adds that each thread does in one burst.
_BURST_ROUNDS = 20_000_000
#: The peak is the best of this many bursts.
_BURSTS = 8


def processor() -> str:
    """The processor's model name, or its architecture where /proc/cpuinfo gives no name."""
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        match = re.search(r"model name\s*: (.*)", cpuinfo.read_text())
        if match:
            return match[1]
    return platform.machine()


def memory_mb(status: str, field: str = "VmHWM") -> float:
    """A process's memory in MB, from the text of its /proc/PID/status.

    The field VmHWM is the peak of its resident memory, and VmRSS is the present size of that.
    """
    after_label = status.split(f"{field}:")[1]
    kibibytes = int(after_label.split()[0])
    return kibibytes * 1024 / 1e6


def fresh_process(settings: dict[str, Any], batch: int = 1) -> tuple[float, float]:
    """Measure a cold start of `Receiver(**settings)`, in a new process.

    Returns the seconds from starting Python to the first result, and the peak memory in MB after `batch` more frames.
    """
    start = time.perf_counter()
    script = _FIRST_RESULT.format(settings=settings, batch=batch)
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        process.stdout.readline()  # waits for the first result
        seconds = time.perf_counter() - start
        status = process.stdout.read()
    if process.returncode:
        raise GeoframeError(f"a fresh process could not run Receiver(**{settings})")
    return seconds, memory_mb(status)


def peak_gflops(library: ctypes.CDLL, threads: int) -> float:
    """The machine's FP32 peak in GFLOP/s, with one build of the kernels.

    It is the best of several bursts of nothing but multiply-adds, on all the threads at once.
    """
    library.cpu_burn.restype = ctypes.c_double

    def burn(_thread: int) -> float:
        """Do one thread's part of a burst, and return the number of floating-point operations in it."""
        factor = ctypes.c_float(0.5)  # below 1, so that the kernel's sums stay finite
        return library.cpu_burn(_BURST_ROUNDS, ctypes.byref(factor))

    def burst_gflops(pool: ThreadPoolExecutor) -> float:
        start = time.perf_counter()
        operations = sum(pool.map(burn, range(threads)))
        seconds = time.perf_counter() - start
        return operations / seconds / 1e9

    with ThreadPoolExecutor(threads) as pool:
        return max(burst_gflops(pool) for _ in range(_BURSTS))
