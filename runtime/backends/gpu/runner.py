"""Work that is queued on a GPU: a runner is one piece of it, and a step is several that always go together.

A step is recorded as a CUDA graph where it can be, so that all of its kernels cost one launch.
"""

from typing import Any, Protocol

from runtime.errors import warn
from runtime.frontend.cuda import DeviceArray

#: A graph's inputs or outputs, by name. Each buffer has a row for every frame of the largest batch.
Buffers = dict[str, DeviceArray]
#: A `cupy.cuda.Stream`.
CudaStream = Any
#: A `cupy.cuda.Graph`: a recording of launches, and not a model's ONNX graph.
_CudaGraph = Any

_SMALL_SIZES = (1, 4, 16, 64)
#: A size that is at least this share of the largest batch would save too little to be worth warming.
_NEARLY_LARGEST = 0.7


def warmed_sizes(max_batch: int) -> tuple[int, ...]:
    """The batch sizes that ever run. A batch is padded to the next, as a new shape makes the libraries plan again."""
    smaller = [size for size in _SMALL_SIZES if size < _NEARLY_LARGEST * max_batch]
    return (*smaller, max_batch)


def rows_in(buffers: Buffers) -> int:
    """The largest batch that these buffers hold."""
    return len(next(iter(buffers.values())))


class Runner(Protocol):
    """One of a model's graphs, or some kernels of ours, bound to device buffers that never move."""

    #: Whether its work can ever be recorded in a CUDA graph.
    uses_graphs: bool

    def enqueue(self, batch: int) -> None:
        """Queue the work for the first `batch` rows, and return without waiting for it."""

    def capturable(self, batch: int) -> bool:
        """Whether its work at this size can be recorded, now that it has run once."""


class Step:
    """Runners that always go one after another, warmed at each of `sizes`. Make and launch it with `stream` current."""

    def __init__(self, stream: CudaStream, sizes: tuple[int, ...], runners: tuple[Runner, ...]) -> None:
        self._stream = stream
        self._runners = runners
        self._recordings = {size: self._warm(size) for size in sizes}

    def launch(self, size: int) -> None:
        recording = self._recordings[size]
        if recording:
            recording.launch(self._stream)
        else:
            self._enqueue(size)

    def _enqueue(self, batch: int) -> None:
        for runner in self._runners:
            runner.enqueue(batch)

    def _warm(self, batch: int) -> _CudaGraph | None:
        """Run once at this size, since a first run cannot be recorded. Then record it, if that can be done."""
        self._enqueue(batch)
        self._stream.synchronize()
        if not all(runner.uses_graphs for runner in self._runners):
            return None
        cause = "the engine does not allow it"
        if all(runner.capturable(batch) for runner in self._runners):
            try:
                return self._record(batch)
            except Exception as error:  # CuPy and TensorRT each have classes of their own
                cause = str(error)
        warn(f"TensorRT cannot record a CUDA graph at batch {batch} here ({cause}), so calls will be slower")
        return None

    def _record(self, batch: int) -> _CudaGraph:
        self._stream.begin_capture()
        try:
            self._enqueue(batch)
        finally:
            recording = self._stream.end_capture()
        return recording
