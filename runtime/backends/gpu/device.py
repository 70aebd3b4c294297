"""One receiver's share of a GPU: a stream, buffers that are made once, and steps recorded at each batch size."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np

from runtime.backends.gpu.ring import Lane, Ring
from runtime.common.arrays import Array, Frames
from runtime.common.stages import Memory
from runtime.errors import GeoframeWarning
from runtime.native.structs import Threads

#: A stream gives a GPU this many batches at a time, so that the upload of one overlaps the compute of another.
_BATCHES_IN_FLIGHT = 4


def warmed_sizes(max_batch: int) -> tuple[int, ...]:
    """A batch is padded to the next of these, since each new shape makes the libraries plan or compile again."""
    return (*(size for size in (1, 4, 16, 64) if size < 0.7 * max_batch), max_batch)


class Runner(Protocol):
    """A graph or some kernels, bound to device buffers that never move."""

    #: Whether its work may be recorded in a CUDA graph at all.
    uses_graphs: bool

    def enqueue(self, batch: int) -> None: ...

    def capturable(self, batch: int) -> bool: ...


#: From the name of a model's graph, its inputs and its outputs by name, and the stream.
OpenRunner = Callable[[str, dict[str, Any], dict[str, Any], Any], Runner]


class Step:
    """Runners that always go one after another. Make and launch it with its stream current."""

    def __init__(self, stream: Any, sizes: tuple[int, ...], runners: tuple[Runner, ...]) -> None:
        self._stream, self._runners = stream, runners
        self._graphs = {size: graph for size in sizes if (graph := self._warm(size))}

    def _enqueue(self, batch: int) -> None:
        for runner in self._runners:
            runner.enqueue(batch)

    def _warm(self, batch: int) -> Any:
        """Run once at this size, since a first run cannot be captured. Returns its CUDA graph, if it has one."""
        self._enqueue(batch)
        self._stream.synchronize()
        if not all(runner.uses_graphs for runner in self._runners):
            return None
        cause = "the engine does not allow it"
        if all(runner.capturable(batch) for runner in self._runners):
            try:
                self._stream.begin_capture()
                try:
                    self._enqueue(batch)
                finally:
                    graph = self._stream.end_capture()
                return graph
            except Exception as error:  # CuPy and TensorRT each have classes of their own
                cause = str(error)
        message = f"TensorRT cannot record a CUDA graph at batch {batch} here ({cause}), so calls will be slower"
        warnings.warn(message, GeoframeWarning, stacklevel=2)
        return None

    def launch(self, size: int) -> None:
        if graph := self._graphs.get(size):
            graph.launch(self._stream)
        else:
            self._enqueue(size)


class Device:
    """Frames are uploaded into `frames`, where all work on them starts."""

    def __init__(self, cupy: Any, frame_shape: tuple[int, int, int], max_batch: int, open_runner: OpenRunner) -> None:
        self.cupy, self.max_batch, self.sizes = cupy, max_batch, warmed_sizes(max_batch)
        self._gpu, self._stream = cupy.cuda.Device(), cupy.cuda.Stream(non_blocking=True)
        self._open_runner = open_runner
        #: The buffers of each graph's inputs and outputs, by their names.
        self.bound: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {}
        self._host_copy: Callable[[Array, Array], Any] = np.copyto
        with self.setting_up():
            self.frames = self.rows(*frame_shape, dtype=np.complex64)
            self.ring = Ring(cupy, self._stream, self.frames)

    @contextmanager
    def working(self) -> Iterator[None]:
        """A non-blocking stream does not wait for the default one (cupy/cupy#6104), so all work goes on it."""
        with self._gpu, self._stream:
            yield

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """Memory comes straight from the driver, and not from CuPy's pool, so that it goes back on closing."""
        with self.working(), self.cupy.cuda.using_allocator(None):
            yield
            self._stream.synchronize()

    def rows(self, *shape: int, dtype: type = np.float32) -> Any:
        """A buffer with a row for each frame of the largest batch."""
        return self.cupy.zeros((self.max_batch, *shape), dtype)

    def runner(self, graph: str, inputs: dict[str, Any], outputs: dict[str, Any]) -> Runner:
        self.bound[graph] = inputs, outputs
        return self._open_runner(graph, inputs, outputs, self._stream)

    def step(self, *runners: Runner) -> Step:
        return Step(self._stream, self.sizes, runners)

    def size_for(self, batch: int) -> int:
        return next(size for size in self.sizes if size >= batch)

    def submit(self, frames: Frames, work: Callable[[int], None], outputs: dict[str, Any]) -> Lane:
        """Queue a batch, the work on it and the way back, and return at once. At most two may wait to be collected."""
        with self._gpu:
            lane = self.ring.upload(frames)
            with self._stream:
                work(self.size_for(len(frames)))
            self.ring.download(lane, outputs, len(frames))
            return lane

    def collect(self, lane: Lane) -> dict[str, Array]:
        with self._gpu:
            return self.ring.collect(lane)

    def copy_with(self, pool: Threads | None) -> None:
        """Stage frames in pinned memory with these workers."""
        if pool:
            self.ring.copy, self._host_copy = pool.copy, partial(pool.copy, alone=True)

    def intake_memory(self) -> Memory:
        frames = _BATCHES_IN_FLIGHT * self.max_batch
        return Memory(frames, self._host_buffer, self._host_copy, self._device_buffer, self._device_copier())

    def _host_buffer(self, shape: tuple[int, ...], dtype: type) -> Array:
        with self._gpu:
            return self.ring.host_buffer(shape, dtype)

    def _device_buffer(self, shape: tuple[int, ...], dtype: type) -> Any:
        with self._gpu, self.cupy.cuda.using_allocator(None):
            return self.cupy.zeros(shape, dtype)

    def _device_copier(self) -> Callable[[Any, Any], None]:
        """For a stream's reader thread, whose current device and stream are not those of the thread that calls this."""
        cupy, gpu, callers = self.cupy, self._gpu, self.cupy.cuda.get_current_stream()

        def copy(target: Any, frames: Any) -> None:
            with gpu:
                ready, own = cupy.cuda.Event(disable_timing=True), cupy.cuda.get_current_stream()
                callers.record(ready)
                own.wait_event(ready)
                cupy.copyto(target, frames)
                own.synchronize()

        return copy

    def close(self) -> None:
        """Whoever holds steps and buffers drops them after this."""
        with self._gpu:
            self.ring.close()
            del self.ring, self.frames, self.bound, self._open_runner
