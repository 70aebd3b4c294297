"""The GPU hot path: buffers made once, a few warmed batch sizes, and one wait a batch."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from runtime.backends.gpu.ring import Lane, Ring, one_ahead
from runtime.common.arrays import Array, Frames
from runtime.common.stages import Conditioning, Memory, Outputs, Proposal, Summary
from runtime.errors import GeoframeWarning
from runtime.frontend.cuda import CudaFrontEnd
from runtime.models.folder import FUSION_WEIGHTS
from runtime.models.weights import Weights
from runtime.native.structs import Threads

#: A stream gives a GPU this many batches at a time, so that the upload of one overlaps the compute of another.
_BATCHES_IN_FLIGHT = 4


def warmed_sizes(max_batch: int) -> tuple[int, ...]:
    """A batch is padded to the next of these, since each new shape makes the libraries plan or compile again."""
    return (*(size for size in (1, 4, 16, 64) if size < 0.7 * max_batch), max_batch)


class Runner(Protocol):
    """One network, bound to device buffers that never move."""

    #: Whether its work may be recorded in a CUDA graph at all.
    uses_graphs: bool

    def enqueue(self, batch: int) -> None: ...

    def capturable(self, batch: int) -> bool: ...


#: From "network" or "fusion", its inputs and its outputs by name, and the stream.
OpenRunner = Callable[[str, dict[str, Any], dict[str, Any], Any], Runner]


class GpuBackend:
    """It starts with neutral conditioning, which the self-test needs: call `condition` after that."""

    def __init__(
        self, cupy: Any, name: str, description: str, weights: Weights, max_batch: int, open_runner: OpenRunner
    ) -> None:
        self.name, self.description, self._sizes = name, description, warmed_sizes(max_batch)
        self.max_batch: int | None = max_batch
        self._cupy, self._device, self._stream = cupy, cupy.cuda.Device(), cupy.cuda.Stream(non_blocking=True)
        self._host_copy: Callable[[Array, Array], Any] = np.copyto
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
            self.ring = Ring(cupy, self._stream, front.frames)
            self._plain = {name: self._outputs[name] for name in Outputs._fields}
            self.ring.expect(self._plain)
            self._graphs = {size: graph for size in self._sizes if (graph := self._warm(size))}
            self._stream.synchronize()

    def _compute(self, batch: int) -> None:
        self._front.enqueue(batch)
        self._network.enqueue(batch)

    def _warm(self, batch: int) -> Any:
        """Run once at this size, since a first run cannot be captured. Returns its CUDA graph, if it has one."""
        self._compute(batch)
        self._stream.synchronize()
        if not self._network.uses_graphs:
            return None
        cause = "the engine does not allow it"
        if self._network.capturable(batch):
            try:
                self._stream.begin_capture()
                try:
                    self._compute(batch)
                finally:
                    graph = self._stream.end_capture()
                return graph
            except Exception as error:  # CuPy and TensorRT each have classes of their own
                cause = str(error)
        message = f"TensorRT cannot record a CUDA graph at batch {batch} here ({cause}), so calls will be slower"
        warnings.warn(message, GeoframeWarning, stacklevel=2)
        return None

    def condition(self, conditioning: Conditioning) -> None:
        with self._device, self._stream:
            self._front.condition(conditioning)
            self._stream.synchronize()

    def copy_with(self, pool: Threads | None) -> None:
        """Stage frames in pinned memory with these workers."""
        if pool:
            self.ring.copy, self._host_copy = pool.copy, partial(pool.copy, alone=True)

    def _enqueue(self, frames: Frames) -> Lane:
        lane, size = self.ring.upload(frames), next(size for size in self._sizes if size >= len(frames))
        with self._stream:
            if graph := self._graphs.get(size):
                graph.launch(self._stream)
            else:
                self._compute(size)
        return lane

    def submit(self, frames: Frames) -> Lane:
        """Queue a batch, and return at once. At most two may wait to be collected."""
        with self._device:
            lane = self._enqueue(frames)
            self.ring.download(lane, {name: (each, len(frames)) for name, each in self._plain.items()})
            return lane

    def collect(self, lane: Lane) -> Outputs:
        with self._device:
            return Outputs(*map(self.ring.collect(lane).pop, Outputs._fields))

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        return self.collect(self.submit(frames))

    def run_all(self, batches: Iterator[Frames]) -> Iterator[Outputs]:
        return map(self.collect, one_ahead(map(self.submit, batches)))

    def propose(self, frames: Frames) -> Proposal:
        out = self.run(frames)
        return Proposal(out.posterior, out.level)

    def intake_memory(self) -> Memory:
        frames = _BATCHES_IN_FLIGHT * self._sizes[-1]
        return Memory(frames, self.host_buffer, self._host_copy, self.device_buffer, self.device_copier())

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        if not self._fusion:
            raise self._model.lacks(FUSION_WEIGHTS)
        parts, done = [], 0
        with self._device:
            for frames in batches:
                lane, outputs = (
                    self._enqueue(frames),
                    {name: (each, len(frames)) for name, each in self._plain.items()},
                )
                with self._stream:
                    for name in Summary._fields:
                        self._front.accumulate(
                            self._outputs[name], self._sums[name], self._means[name], len(frames), done
                        )
                    done += len(frames)
                    if done == count:
                        self._fusion.enqueue(1)
                        outputs |= {name: (each, 1) for name, each in self._fused.items()}
                self.ring.download(lane, outputs)
                parts.append(self.collect(lane))
        return Outputs.join(parts)._replace(position=parts[-1].position, posterior=parts[-1].posterior)

    def host_buffer(self, shape: tuple[int, ...], dtype: type) -> Array:
        with self._device:
            return self.ring.host_buffer(shape, dtype)

    def device_buffer(self, shape: tuple[int, ...], dtype: type) -> Any:
        with self._device:
            return self._cupy.zeros(shape, dtype)

    def device_copier(self) -> Callable[[Any, Any], None]:
        """For a stream's reader thread, whose current device and stream are not those of the thread that calls this."""
        cupy, device, callers = self._cupy, self._device, self._cupy.cuda.get_current_stream()

        def copy(target: Any, frames: Any) -> None:
            with device:
                ready, own = cupy.cuda.Event(disable_timing=True), cupy.cuda.get_current_stream()
                callers.record(ready)
                own.wait_event(ready)
                cupy.copyto(target, frames)
                own.synchronize()

        return copy

    def close(self) -> None:
        with self._device:
            self.ring.drain()
            # Graphs first: they point into the rest.
            del self._graphs, self._network, self._fusion, self._front, self._outputs, self._plain, self.ring
            del self._sums, self._means, self._fused
