"""What geoframe's own host code costs on the GPU path, with a CuPy and an engine that do nothing.

It needs no GPU, and says nothing of one: copies across the bus, kernels and the engine all take no time here.
"""

import argparse
import math
import sys
import weakref
from collections import defaultdict, deque
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.measuring.reading import beside_a_read
from benchmarks.reporting.tables import table
from runtime import Receiver
from runtime.backends.gpu.backend import GpuBackend
from runtime.cli.command import positive_int, run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.models.weights import Weights
from runtime.native.structs import Threads
from runtime.simulate import simulate


class _Nothing:
    """Any stream, event, graph, device, kernel or engine."""

    ptr = id = 0
    uses_graphs = True

    def __call__(self, *_: object, **__: object) -> "_Nothing":
        return self

    def __getattr__(self, name: str) -> "_Nothing":
        return self

    __enter__ = __call__

    def __exit__(self, *_: object) -> None:
        pass


class _DeviceArray(np.ndarray):
    data: Any = _Nothing()
    device: Any = _Nothing()
    set = _Nothing()


class _PinnedPool:
    """Host memory that is kept for the next request of its size, as CuPy's pinned pool keeps it."""

    def __init__(self) -> None:
        self._free: dict[int, list[bytearray]] = defaultdict(list)

    def __call__(self, shape: tuple[int, ...], dtype: type) -> Array:
        free = self._free[math.prod(shape) * np.dtype(dtype).itemsize]
        memory = free.pop() if free else bytearray(np.ones(shape, dtype))
        weakref.finalize(array := np.ndarray(shape, dtype, memory), free.append, memory)
        return array


def idle_receiver() -> Receiver:
    nothing: Any = _Nothing()
    cupy = SimpleNamespace(
        cuda=nothing,
        RawModule=nothing,
        zeros=lambda shape, dtype: np.zeros(shape, dtype).view(_DeviceArray),
        asarray=lambda values: values.view(_DeviceArray),
    )
    cupyx = SimpleNamespace(empty_pinned=_PinnedPool())

    def open_backend(_: object, weights: Weights, __: object, pool: Threads | None) -> GpuBackend:
        backend = GpuBackend(cupy, "tensorrt", "an engine that does nothing", weights, DEFAULT_MAX_BATCH, nothing)
        backend.copy_with(pool)
        return backend

    with mock.patch.dict(sys.modules, cupyx=cupyx), mock.patch("runtime.pipeline.open_backend", open_backend):
        return Receiver("edge")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.host_path", description=__doc__)
    parser.add_argument("--batches", type=positive_int, default=20, help="of 50 frames, all in memory (default: 20)")
    parser.add_argument("--rounds", type=positive_int, default=9, help="default: 9")
    options = parser.parse_args(arguments)
    frames = np.tile(simulate(DEFAULT_MAX_BATCH).frames, (options.batches, 1, 1, 1))
    with idle_receiver() as receiver:
        calls = {
            "a call": lambda: deque(map(receiver, np.split(frames, options.batches)), maxlen=0),
            "stream, from an array": lambda: deque(receiver.stream(frames), maxlen=0),
            "stream, from a generator": lambda: deque(receiver.stream(iter(frames)), maxlen=0),
        }
        seconds = beside_a_read(frames, dict(calls), options.rounds)
    read = seconds.pop("one read")
    rows = ([name, f"{1e6 * each:.0f}", f"{each / read:.1f}"] for name, each in seconds.items())
    title = f"Host code at batch {DEFAULT_MAX_BATCH}, with no GPU. One read of a frame takes {1e6 * read:.0f} us"
    print(table(title, ["Path", "us a frame", "Reads"], rows))


if __name__ == "__main__":
    run_command(main)
