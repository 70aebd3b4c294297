"""The GPU hot path: one stream, buffers made once, and one synchronisation a call."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from runtime.common.arrays import Array, Frames
from runtime.common.stages import Conditioning, Outputs, Summary
from runtime.errors import GeoframeWarning, InputError
from runtime.frontend.cuda import CudaFrontEnd
from runtime.models.folder import FUSION_WEIGHTS
from runtime.models.weights import Weights


class Runner(Protocol):
    """One network, bound to device buffers that never move."""

    #: The batch sizes at which its work may be recorded in a CUDA graph.
    graph_sizes: tuple[int, ...]

    def enqueue(self, batch: int) -> None: ...

    def capturable(self, batch: int) -> bool: ...


#: From "network" or "fusion", its inputs and its outputs by name, and the stream.
OpenRunner = Callable[[str, dict[str, Any], dict[str, Any], Any], Runner]


class GpuBackend:
    """It starts with neutral conditioning, which the self-test needs: call `condition` after that."""

    def __init__(
        self, cupy: Any, name: str, description: str, weights: Weights, max_batch: int, open_runner: OpenRunner
    ) -> None:
        import cupyx

        self.name, self.description = name, description
        self.max_batch: int | None = max_batch
        self._cupy, self._device = cupy, cupy.cuda.Device()
        self._stream, self._caller_ready = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Event(disable_timing=True)
        lattice, model = weights.lattice, weights.model
        valid = len(lattice.valid)
        shapes: dict[str, tuple[int, ...]] = {
            "position": (2,),
            "bit_logits": (model.scene.symbols - 1,),
            "posterior": (valid,),
            "scores": (valid,),
        }
        shapes["features"] = (len(lattice.halo()), model.architecture.channels)

        def buffers(names: tuple[str, ...], rows: int, dtype: type = np.float32) -> dict[str, Any]:
            return {name: cupy.zeros((rows, *shapes[name]), dtype) for name in names}

        # A non-blocking stream does not wait for the default one, so everything is also set up on it.
        with self._stream:
            self._front = front = CudaFrontEnd(cupy, weights, max_batch)
            outputs = buffers(tuple(shapes), max_batch)
            inputs = {"statistics": front.statistics, "projections": front.projections}
            self._network = open_runner("network", inputs, outputs, self._stream)
            self._outputs = outputs | {"level": front.level}
            self._sums, self._means = buffers(Summary._fields, 1, np.float64), buffers(Summary._fields, 1)
            self._fused = buffers(("position", "posterior"), 1)
            self._fusion = None
            if FUSION_WEIGHTS in model.files:
                self._fusion = open_runner("fusion", self._means, self._fused, self._stream)
            self._model = model
            self._staged = cupyx.empty_pinned(front.frames.shape, np.complex64)
            results = (self._outputs[name] for name in Outputs._fields)
            self._pinned = Outputs(*(cupyx.empty_pinned(each.shape, each.dtype) for each in results))
            self._graphs = {size: graph for size in self._network.graph_sizes if (graph := self._capture(size))}
            self._stream.synchronize()

    def _compute(self, batch: int) -> None:
        self._front.enqueue(batch)
        self._network.enqueue(batch)

    def _capture(self, batch: int) -> Any:
        self._compute(batch)  # the first run at a shape does work that cannot be captured
        self._stream.synchronize()
        if not self._network.capturable(batch):
            message = f"TensorRT cannot record a CUDA graph at batch {batch} here, so calls will be slower"
            warnings.warn(message, GeoframeWarning, stacklevel=2)
            return None
        self._stream.begin_capture()
        try:
            self._compute(batch)
        finally:
            graph = self._stream.end_capture()
        return graph

    def condition(self, conditioning: Conditioning) -> None:
        with self._device, self._stream:
            self._front.condition(conditioning)
            self._stream.synchronize()

    def _upload(self, frames: Frames) -> None:
        cupy, target = self._cupy, self._front.frames
        if isinstance(frames, np.ndarray):
            self._staged[: len(frames)] = frames
            kind = cupy.cuda.runtime.memcpyHostToDevice
            cupy.cuda.runtime.memcpyAsync(
                target.data.ptr, self._staged.ctypes.data, frames.nbytes, kind, self._stream.ptr
            )
            return
        if frames.device.id != self._device.id:
            raise InputError(
                f"these frames are on GPU {frames.device.id}, but this receiver is on GPU {self._device.id}"
            )
        cupy.cuda.get_current_stream().record(self._caller_ready)  # the caller may still be computing them
        self._stream.wait_event(self._caller_ready)
        with self._stream:
            cupy.copyto(target[: len(frames)], frames)

    def _enqueue(self, frames: Frames) -> None:
        self._upload(frames)
        if graph := self._graphs.get(len(frames)):
            graph.launch(self._stream)
        else:
            with self._stream:
                self._compute(len(frames))

    def _download(self, count: int, fused: dict[str, Any]) -> Outputs:
        """The first `count` rows of each output, or the one row of those in `fused`."""
        runtime = self._cupy.cuda.runtime
        views: list[Array] = []
        for name, pinned in zip(Outputs._fields, self._pinned, strict=True):
            source, view = (fused[name], pinned[:1]) if name in fused else (self._outputs[name], pinned[:count])
            runtime.memcpyAsync(
                view.ctypes.data, source.data.ptr, view.nbytes, runtime.memcpyDeviceToHost, self._stream.ptr
            )
            views.append(view)
        self._stream.synchronize()
        return Outputs(*(view.copy() for view in views))  # the next call overwrites the pinned buffers

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        with self._device:
            self._enqueue(frames)
            return self._download(len(frames), {})

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        if not self._fusion:
            raise self._model.lacks(FUSION_WEIGHTS)
        parts, done = [], 0
        with self._device:
            for frames in batches:
                self._enqueue(frames)
                with self._stream:
                    for name in Summary._fields:
                        self._front.accumulate(
                            self._outputs[name], self._sums[name], self._means[name], len(frames), done
                        )
                    done += len(frames)
                    if done == count:
                        self._fusion.enqueue(1)
                parts.append(self._download(len(frames), self._fused if done == count else {}))
        return Outputs.join(parts)._replace(position=parts[-1].position, posterior=parts[-1].posterior)

    def close(self) -> None:
        with self._device:
            self._stream.synchronize()
            # Graphs first: they point into the rest.
            del self._graphs, self._network, self._fusion, self._front, self._outputs, self._staged, self._pinned
            del self._sums, self._means, self._fused
