"""The way onto the device and back: double buffering in pinned memory, so that uploads overlap compute."""

import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from runtime.backends.gpu.runner import Buffers, CudaStream
from runtime.common.arrays import Array, Frames
from runtime.errors import InputError
from runtime.frontend.cuda import Cupy, DeviceArray

#: A large batch is staged in this many pieces, so that one is on the bus while the next is being copied.
_PIECES = 2
#: A smaller batch than this goes in one piece.
_LEAST_SPLIT_BATCH = 16


class Lane:
    """One of the two buffers: where a batch lands on the device, and where its results land on the host."""

    def __init__(self, cupy: Cupy, staged: Array) -> None:
        #: Pinned memory, from which the frames cross the bus.
        self.staged = staged
        #: Where they arrive on the device.
        self.landing = cupy.zeros(staged.shape, np.complex64)
        #: Pinned memory for each output, and the rows of it that the present batch fills.
        self.results: dict[str, Array] = {}
        self.filled: dict[str, Array] = {}
        #: Happens when the frames have arrived.
        self.landed = cupy.cuda.Event(disable_timing=True)
        #: Happens when the results are on the host.
        self.finished = cupy.cuda.Event(disable_timing=True)
        #: The caller's frames, which must live until they have been read. None when the lane is free.
        self.source: Frames | None = None


def one_ahead(lanes: Iterator[Lane]) -> Iterator[Lane]:
    """Yield each lane only once the next has been submitted, so that the GPU has work while the host collects.

    If the next batch is refused, the one before it is still yielded first.
    """
    waiting = None
    try:
        for lane in lanes:
            if waiting:
                yield waiting
            waiting = lane
    except InputError:
        if waiting:
            yield waiting
        raise
    if waiting:
        yield waiting


class Ring:
    """Two lanes that take turns: one batch is uploaded, on a stream for that, while the one before is computed.

    Each batch is then moved into `frames`, on `stream`. CUDA graphs record addresses, so work always reads it there.
    """

    def __init__(self, cupy: Cupy, stream: CudaStream, frames: DeviceArray) -> None:
        self._cupy = cupy
        self._stream = stream
        self._frames = frames
        self._upload_stream = cupy.cuda.Stream(non_blocking=True)
        self._caller_ready = cupy.cuda.Event(disable_timing=True)
        self._pool = cupy.cuda.PinnedMemoryPool()  # CuPy's own pool would keep the memory after closing
        #: The buffers that `host_buffer` has given out, by address.
        self._lent: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()
        self.lanes = [Lane(cupy, self._pinned(frames.shape, np.complex64)) for _ in range(2)]
        #: Copies frames into pinned memory: (target, source).
        self.copy: Callable[[Array, Array], Any] = np.copyto

    def _pinned(self, shape: tuple[int, ...], dtype: type) -> Array:
        memory = self._pool.malloc(math.prod(shape) * np.dtype(dtype).itemsize)
        return np.ndarray(shape, dtype, memory)

    def expect(self, outputs: Buffers) -> None:
        """Make room on the host for these buffers, so that they can be downloaded."""
        for lane in self.lanes:
            for name, buffer in outputs.items():
                if name not in lane.results:
                    lane.results[name] = self._pinned(buffer.shape, buffer.dtype)

    def host_buffer(self, shape: tuple[int, ...], dtype: type) -> Array:
        """Pinned memory for a stream to read into. Frames that lie in it are uploaded with no further copy."""
        buffer = self._pinned(shape, dtype)
        self._lent[buffer.ctypes.data] = buffer
        return buffer

    def upload(self, frames: Frames) -> Lane:
        """Queue the frames for the first rows of the working buffer, through the lane whose turn it is."""
        self.lanes.reverse()
        lane = self.lanes[0]
        if lane.source is not None:  # an error left it uncollected, so the GPU may still be using it
            self._stream.synchronize()
        lane.source = frames
        if isinstance(frames, np.ndarray):
            self._from_host(frames, lane)
        else:
            self._from_device(frames)
        return lane

    def _is_pinned(self, frames: Array) -> bool:
        for buffer in list(self._lent.values()):
            offset = frames.ctypes.data - buffer.ctypes.data
            if 0 <= offset <= buffer.nbytes - frames.nbytes:
                return True
        return False

    def _from_host(self, frames: Array, lane: Lane) -> None:
        cuda = self._cupy.cuda.runtime
        is_pinned = self._is_pinned(frames)
        pieces = 1 if is_pinned or len(frames) < _LEAST_SPLIT_BATCH else _PIECES
        frames_a_piece = math.ceil(len(frames) / pieces)
        for first in range(0, len(frames), frames_a_piece):
            piece = frames[first : first + frames_a_piece]
            if not is_pinned:
                staged = lane.staged[first : first + len(piece)]
                self.copy(staged, piece)
                piece = staged
            target = lane.landing.data.ptr + first * frames[0].nbytes
            cuda.memcpyAsync(target, piece.ctypes.data, piece.nbytes, cuda.memcpyHostToDevice, self._upload_stream.ptr)
        self._upload_stream.record(lane.landed)

        self._stream.wait_event(lane.landed)
        working = self._frames.data.ptr
        cuda.memcpyAsync(working, lane.landing.data.ptr, frames.nbytes, cuda.memcpyDeviceToDevice, self._stream.ptr)

    def _from_device(self, frames: DeviceArray) -> None:
        if frames.device.id != self._frames.device.id:
            raise InputError(
                f"these frames are on GPU {frames.device.id}, but this receiver is on GPU {self._frames.device.id}"
            )
        self._cupy.cuda.get_current_stream().record(self._caller_ready)  # the caller may still be computing them
        self._stream.wait_event(self._caller_ready)
        with self._stream:  # the copy also mends strides, which an engine would misread (NVIDIA-AI-IOT/torch2trt#190)
            self._cupy.copyto(self._frames[: len(frames)], frames)

    def download(self, lane: Lane, outputs: Buffers, rows: int) -> None:
        """Queue the first rows of each buffer for the host."""
        cuda = self._cupy.cuda.runtime
        lane.filled = {name: lane.results[name][:rows] for name in outputs}
        for name, target in lane.filled.items():
            source = outputs[name].data.ptr
            cuda.memcpyAsync(target.ctypes.data, source, target.nbytes, cuda.memcpyDeviceToHost, self._stream.ptr)
        self._stream.record(lane.finished)

    def collect(self, lane: Lane) -> dict[str, Array]:
        """Wait for a batch. The arrays are copies, as the lane is used again (NVIDIA/TensorRT-Model-Connect#1126)."""
        lane.finished.synchronize()
        lane.source = None
        return {name: values.copy() for name, values in lane.filled.items()}

    def close(self) -> None:
        self._upload_stream.synchronize()
        self._stream.synchronize()
        self.lanes.clear()
        self._pool.free_all_blocks()
