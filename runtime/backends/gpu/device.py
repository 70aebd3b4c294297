"""One receiver's share of a GPU: a stream, buffers that are made once, and the engines that work on them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from runtime.backends.gpu.engines import Engines
from runtime.backends.gpu.ring import Lane, Ring
from runtime.backends.gpu.runner import Buffers, Runner, Step, warmed_sizes
from runtime.common.arrays import Array, Frames
from runtime.common.stages import Memory
from runtime.frontend.cuda import Cupy, DeviceArray
from runtime.native.structs import Threads

#: A stream gives a GPU this many batches at a time, so that the upload of one overlaps the compute of another.
_BATCHES_IN_FLIGHT = 4


class Binding(NamedTuple):
    """The buffers that one of a model's graphs reads and writes."""

    inputs: Buffers
    outputs: Buffers


class Device:
    """Frames are uploaded into `frames`, where all work on them starts."""

    def __init__(self, cupy: Cupy, frame_shape: tuple[int, int, int], max_batch: int, engines: Engines) -> None:
        self.cupy = cupy
        self.engines = engines
        self.max_batch = max_batch
        self.sizes = warmed_sizes(max_batch)
        #: By the name of each graph that has been opened.
        self.bound: dict[str, Binding] = {}
        self._gpu = cupy.cuda.Device()
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._on_close = ExitStack()
        self._host_copy: Callable[[Array, Array], Any] = np.copyto
        with self.setting_up():
            self.frames = self.rows(*frame_shape, dtype=np.complex64)
            self.ring = Ring(cupy, self._stream, self.frames)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Make our GPU and stream current. That stream does not wait for the default one (cupy/cupy#6104)."""
        with self._gpu, self._stream:
            yield

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """As `working`, for making buffers. They come from the driver and not CuPy's pool, so closing frees them."""
        with self.working(), self.cupy.cuda.using_allocator(None):
            yield
            self._stream.synchronize()

    def rows(self, *shape: int, dtype: type = np.float32) -> DeviceArray:
        """A buffer with a row of this shape for each frame of the largest batch."""
        return self.cupy.zeros((self.max_batch, *shape), dtype)

    def runner(self, graph: str, inputs: Buffers, outputs: Buffers) -> Runner:
        """Open one of the model's graphs on these buffers."""
        self.bound[graph] = Binding(inputs, outputs)
        return self.engines.open(graph, inputs, outputs, self._stream)

    def step(self, *runners: Runner) -> Step:
        return Step(self._stream, self.sizes, runners)

    def size_for(self, batch: int) -> int:
        """The warmed size that a batch is padded to."""
        return next(size for size in self.sizes if size >= batch)

    def submit(self, frames: Frames, work: Callable[[int], None], outputs: Buffers) -> Lane:
        """Queue a batch's upload, `work` at its padded size, and the download of `outputs`, and return at once.

        At most two batches may wait to be collected.
        """
        with self._gpu:
            lane = self.ring.upload(frames)
            with self._stream:
                work(self.size_for(len(frames)))
            self.ring.download(lane, outputs, len(frames))
            return lane

    def collect(self, lane: Lane) -> dict[str, Array]:
        """Wait for a batch that was submitted, and give its outputs."""
        with self._gpu:
            return self.ring.collect(lane)

    def copy_with(self, pool: Threads | None) -> None:
        """Let these workers copy frames into pinned memory, which they do faster than NumPy."""
        if pool:
            self.ring.copy = pool.copy
            self._host_copy = partial(pool.copy, alone=True)

    def intake_memory(self) -> Memory:
        """Pinned memory for a stream's frames, and device memory for those that are on the GPU already."""
        return Memory(
            frames=_BATCHES_IN_FLIGHT * self.max_batch,
            host=self._host_buffer,
            copy=self._host_copy,
            device=self._device_buffer,
            device_copy=self._device_copier(),
        )

    def _host_buffer(self, shape: tuple[int, ...], dtype: type) -> Array:
        with self._gpu:
            return self.ring.host_buffer(shape, dtype)

    def _device_buffer(self, shape: tuple[int, ...], dtype: type) -> DeviceArray:
        with self._gpu, self.cupy.cuda.using_allocator(None):
            return self.cupy.zeros(shape, dtype)

    def _device_copier(self) -> Callable[[DeviceArray, DeviceArray], None]:
        """A copy for the thread that reads a stream's source.

        That thread has a CUDA stream of its own, so it first waits for the work that the caller has queued, which may
        still be making the frames.
        """
        cupy = self.cupy
        gpu = self._gpu
        callers_stream = cupy.cuda.get_current_stream()

        def copy(target: DeviceArray, frames: DeviceArray) -> None:
            with gpu:
                ready = cupy.cuda.Event(disable_timing=True)
                callers_stream.record(ready)
                readers_stream = cupy.cuda.get_current_stream()
                readers_stream.wait_event(ready)
                cupy.copyto(target, frames)
                readers_stream.synchronize()

        return copy

    def on_close(self, release: Callable[[], None]) -> None:
        """Have `release` called on closing, once the GPU has finished all its work."""
        self._on_close.callback(release)

    def close(self) -> None:
        """Wait for all work, and let go of the memory. Whoever holds steps and buffers drops them after this."""
        with self._gpu:
            self.ring.close()
            self._on_close.close()
            del self.ring, self.frames, self.bound, self.engines
