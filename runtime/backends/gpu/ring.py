"""The way onto the device and back: pinned memory, and a stream for uploads, so that they overlap compute."""

import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from runtime.common.arrays import Array, Frames
from runtime.errors import InputError

#: A batch is staged in this many pieces, so that one is on the bus while the next is copied.
_PIECES = 2


class Lane:
    """Where one batch lands on the device, and where its results land on the host."""

    def __init__(self, cupy: Any, pinned: Callable[..., Array], frames: Any) -> None:
        self.staged, self.landing = pinned(frames.shape, np.complex64), cupy.zeros(frames.shape, np.complex64)
        self.results: dict[str, Array] = {}
        self.landed, self.finished = (cupy.cuda.Event(disable_timing=True) for _ in range(2))
        #: The frames, which must live until they have been read, or None when the lane is free.
        self.source: Any = None
        self.views: dict[str, Array] = {}


def one_ahead(lanes: Iterator[Lane]) -> Iterator[Lane]:
    """Each lane, once the next has been submitted, or has failed to be."""
    waiting = None
    try:
        for lane in lanes:
            if waiting:
                yield waiting
            waiting = lane
    except InputError:
        yield from filter(None, [waiting])
        raise
    yield from filter(None, [waiting])


class Ring:
    """Two lanes: one batch is uploaded while the one before is computed. Work runs in `frames`, which never moves."""

    def __init__(self, cupy: Any, stream: Any, frames: Any) -> None:
        self._cupy, self._stream, self._frames = cupy, stream, frames
        self._pool = cupy.cuda.PinnedMemoryPool()  # CuPy's own would keep the memory after closing
        self._uploads, self._caller_ready = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Event(disable_timing=True)
        self.lanes = [Lane(cupy, self._pinned, frames) for _ in range(2)]
        self._lent: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
        self.copy: Callable[[Array, Array], Any] = np.copyto

    def _pinned(self, shape: tuple[int, ...], dtype: type) -> Array:
        return np.ndarray(shape, dtype, self._pool.malloc(math.prod(shape) * np.dtype(dtype).itemsize))

    def expect(self, outputs: dict[str, Any]) -> None:
        """Make room on the host for these device arrays."""
        for lane in self.lanes:
            lane.results |= {
                name: self._pinned(each.shape, each.dtype) for name, each in outputs.items() if name not in lane.results
            }

    def host_buffer(self, shape: tuple[int, ...], dtype: type) -> Array:
        """Pinned memory for a stream to read into. Frames that lie in it are uploaded with no further copy."""
        buffer = self._pinned(shape, dtype)
        self._lent[buffer.ctypes.data] = buffer
        return buffer

    def _is_pinned(self, frames: Array) -> bool:
        start = frames.ctypes.data
        return any(0 <= start - each.ctypes.data <= each.nbytes - frames.nbytes for each in list(self._lent.values()))

    def _from_host(self, frames: Array, lane: Lane) -> None:
        runtime, pinned = self._cupy.cuda.runtime, self._is_pinned(frames)
        step = len(frames) if pinned or len(frames) < 16 else -(-len(frames) // _PIECES)
        for first in range(0, len(frames), step):
            piece = frames[first : first + step]
            if not pinned:
                self.copy(staged := lane.staged[first : first + len(piece)], piece)
                piece = staged
            target = lane.landing.data.ptr + first * frames[0].nbytes
            runtime.memcpyAsync(target, piece.ctypes.data, piece.nbytes, runtime.memcpyHostToDevice, self._uploads.ptr)
        self._uploads.record(lane.landed)
        self._stream.wait_event(lane.landed)
        kind = runtime.memcpyDeviceToDevice
        runtime.memcpyAsync(self._frames.data.ptr, lane.landing.data.ptr, frames.nbytes, kind, self._stream.ptr)

    def upload(self, frames: Frames) -> Lane:
        """Queue the frames for the first rows of the working buffer."""
        self.lanes.reverse()
        if (lane := self.lanes[0]).source is not None:  # an error left it uncollected
            self._stream.synchronize()
        lane.source = frames
        if isinstance(frames, np.ndarray):
            self._from_host(frames, lane)
            return lane
        if frames.device.id != self._frames.device.id:
            raise InputError(
                f"these frames are on GPU {frames.device.id}, but this receiver is on GPU {self._frames.device.id}"
            )
        self._cupy.cuda.get_current_stream().record(self._caller_ready)  # the caller may still be computing them
        self._stream.wait_event(self._caller_ready)
        with self._stream:  # the copy also mends strides, which an engine would misread (NVIDIA-AI-IOT/torch2trt#190)
            self._cupy.copyto(self._frames[: len(frames)], frames)
        return lane

    def download(self, lane: Lane, outputs: dict[str, Any], rows: int) -> None:
        """Queue the first rows of each device array for the host."""
        runtime = self._cupy.cuda.runtime
        lane.views = {name: lane.results[name][:rows] for name in outputs}
        for name, view in lane.views.items():
            source = outputs[name].data.ptr
            runtime.memcpyAsync(view.ctypes.data, source, view.nbytes, runtime.memcpyDeviceToHost, self._stream.ptr)
        self._stream.record(lane.finished)

    def collect(self, lane: Lane) -> dict[str, Array]:
        """Wait for the batch. The arrays are copies, as the lane is reused (NVIDIA/TensorRT-Model-Connect#1126)."""
        lane.finished.synchronize()
        lane.source = None
        return {name: view.copy() for name, view in lane.views.items()}

    def close(self) -> None:
        self._uploads.synchronize()
        self._stream.synchronize()
        self.lanes.clear()
        self._pool.free_all_blocks()
