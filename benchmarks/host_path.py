"""What geoframe's own host code costs on the GPU path, with a CuPy and an engine that do nothing.

It needs no GPU, and says nothing of one: copies across the bus, kernels and the engine all take no time here.
"""

import argparse
import warnings
import weakref
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast
from unittest import mock

import numpy as np

from benchmarks.measuring.reading import beside_a_read
from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver
from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.device import Device
from runtime.backends.gpu.engines import Engines
from runtime.backends.interface import Request
from runtime.backends.onnx_session import open_session, outputs_of
from runtime.cli.command import positive_int, run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.files import PathLike
from runtime.frontend.reference import frame_level
from runtime.models.folder import Model, graph_name
from runtime.models.survey import Survey
from runtime.native.structs import Threads
from runtime.options import Setup
from runtime.polish.gpu.separation import GpuSeparator
from runtime.polish.gpu.site_engine import SiteEngine
from runtime.simulate import draw_frames, generator, simulate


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

    def malloc(self, size: int) -> Array:
        memory = self._free[size].pop() if self._free[size] else bytearray(np.ones(size, np.uint8))
        weakref.finalize(array := np.frombuffer(memory, np.uint8), self._free[size].append, memory)
        return array

    def free_all_blocks(self) -> None:
        self._free.clear()


class _Cuda(_Nothing):
    PinnedMemoryPool: Any = _PinnedPool


def _results(model: Model, frames: Array) -> dict[str, Array]:
    """What a GPU would send back for frames that are not suppressed, from the model's graphs on the CPU."""
    level = frame_level(frames)
    values = {"frames": (frames / level[:, None, None, None]).astype(np.complex64)[..., None].view(np.float32)}
    values["static"] = np.zeros_like(values["frames"][:, 0])
    for name in ("separation", "network", "confidence") if model.site else ("separation",):
        session = open_session(model.read(graph_name(name, "fp32")), threads=1)
        values |= outputs_of(session, {each.name: values[each.name] for each in session.get_inputs()})
    return values | {"frame_level": level, "level": level, "tag_logits": values["bit_logits"]}


def idle_receiver(model: PathLike, frames: Array, polish: bool = False) -> Receiver:
    """Whatever it is given, it answers as if that were `frames`, which are one batch."""
    nothing: Any = _Nothing()
    cupy = SimpleNamespace(
        cuda=_Cuda(), RawModule=nothing, zeros=lambda shape, dtype: np.zeros(shape, dtype).view(_DeviceArray)
    )

    engines = SimpleNamespace(
        backend="tensorrt",
        description="an engine that does nothing",
        open=nothing,
        accept=nothing,
        is_ready=lambda graph: False,
    )

    def open_on_gpu(name: str, model: Model, request: Request, make_network: Any, pool: Threads | None) -> Any:
        device = Device(cupy, model.scene.frame_shape, len(frames), cast(Engines, engines))
        device.copy_with(pool)
        network = make_network(device)
        _answer_with(device, _results(model, frames))
        return network

    def untested_separator(network: GpuBackend | SiteEngine, model: Model, setup: Setup, anchor: None) -> GpuSeparator:
        separator = GpuSeparator(network, model.scene, setup.conditioning.correction, anchor)
        _answer_with(network.device, _results(model, frames))
        return separator

    with (
        mock.patch("runtime.backends.gpu.opening.open_on_gpu", open_on_gpu),
        mock.patch("runtime.polish.gpu.site_engine.open_on_gpu", open_on_gpu),
        mock.patch("runtime.polish.gpu.route.tested_separator", untested_separator),
    ):
        return Receiver(model, backend="tensorrt", polish=polish)


def _answer_with(device: Device, results: dict[str, Array]) -> None:
    """Leave these results where downloads land, since no download ever overwrites them."""
    for lane in device.ring.lanes:
        for key, buffer in lane.results.items():
            buffer[:] = results.get(key, 1 / buffer[0].size)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.host_path", description=__doc__)
    parser.add_argument("--room", type=Path, metavar="SURVEY", help="also time polish on this room's channels")
    parser.add_argument("--site", type=Path, metavar="MODEL", help="and this network for that room")
    parser.add_argument("--batches", type=positive_int, default=20, help="of 50 frames, all in memory (default: 20)")
    parser.add_argument("--rounds", type=positive_int, default=9, help="default: 9")
    options = parser.parse_args(arguments)
    if options.site and not options.room:
        parser.error("--site needs a --room")
    warnings.simplefilter("ignore", GeoframeWarning)
    batch = in_room = simulate(DEFAULT_MAX_BATCH, -15).frames
    receivers = {"edge": idle_receiver("edge", batch), "edge with polish": idle_receiver("edge", batch, polish=True)}
    if options.room:
        room, rows = Survey.load(options.room), np.arange(DEFAULT_MAX_BATCH)
        position, channel = (np.take(each, rows, axis=0, mode="wrap") for each in (room.position, room.channel))
        in_room = draw_frames(room.scene, generator("test", 0, 1 << 22), position, channel).at(-15)
        receivers[f"edge with polish, in {options.room.name}"] = idle_receiver("edge", in_room, polish=True)
    if options.site:
        receivers["a site's model"] = idle_receiver(options.site, in_room, polish=True)

    frames = np.tile(batch, (options.batches, 1, 1, 1))
    calls: dict[str, Callable[[], Any]] = {
        f"{name}: a call": partial(lambda each: deque(map(each, np.split(frames, options.batches)), 0), receiver)
        for name, receiver in receivers.items()
    }
    calls["edge: a stream, from an array"] = lambda: deque(receivers["edge"].stream(frames), 0)
    calls["edge: a stream, from a generator"] = lambda: deque(receivers["edge"].stream(iter(frames)), 0)
    seconds = beside_a_read(frames, calls, options.rounds)
    read = seconds.pop("one read")
    cells = ([name, f"{1e6 * each:.0f}", f"{each / read:.1f}"] for name, each in seconds.items())
    title = f"Host code at batch {DEFAULT_MAX_BATCH}, with no GPU. One read of a frame takes {1e6 * read:.0f} us"
    print(table(title, ["Path", "us a frame", "Reads"], cells))


if __name__ == "__main__":
    run_command(main)
