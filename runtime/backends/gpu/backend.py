"""GeoFrameNet and CFGC-Net on a GPU, behind the CuPy front end, with one wait a batch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from runtime.backends.gpu.device import Device, Runner
from runtime.backends.gpu.ring import Lane, one_ahead
from runtime.backends.interface import DeviceSeparator
from runtime.common.arrays import Frames
from runtime.common.stages import Conditioning, Memory, Outputs, Proposal, Summary
from runtime.frontend.cuda import CudaFrontEnd
from runtime.models.folder import FUSION_WEIGHTS
from runtime.models.weights import Weights

__all__ = ["GpuBackend", "Runner"]


class GpuBackend:
    """It starts with neutral conditioning, which the self-test needs: call `condition` after that."""

    def __init__(self, device: Device, name: str, description: str, weights: Weights) -> None:
        self.device, self.name, self.description, self._model = device, name, description, weights.model
        self.max_batch: int | None = device.max_batch
        self.separator: DeviceSeparator | None = None
        #: CFGC-Net, and what opens it if a group comes while it is not open.
        self.fusion: Runner | None = None
        self.before_fusion: Callable[[GpuBackend], None] = GpuBackend.open_fusion
        lattice, model, cupy = weights.lattice, weights.model, device.cupy
        shapes = {
            "position": (2,),
            "bit_logits": (model.scene.symbols - 1,),
            "posterior": (len(lattice.valid),),
            "scores": (len(lattice.valid),),
            "features": (len(lattice.halo()), model.architecture.channels),
        }

        def one_row(names: tuple[str, ...], dtype: type = np.float32) -> dict[str, Any]:
            return {name: cupy.zeros((1, *shapes[name]), dtype) for name in names}

        with device.setting_up():
            self._front = front = CudaFrontEnd(cupy, weights, device.frames)
            self._buffers = {name: device.rows(*shape) for name, shape in shapes.items()}
            inputs = {"statistics": front.statistics, "projections": front.projections}
            self._network = device.step(front, device.runner("network", inputs, self._buffers))
            #: What it takes from separation, and what it gives the host.
            self.inputs: dict[str, Any] = {}
            self.outputs = {name: (self._buffers | {"level": front.level})[name] for name in Outputs._fields}
            self._sums, self._means = one_row(Summary._fields, np.float64), one_row(Summary._fields)
            self._of_group = one_row(("position", "posterior"))
            self._fused = {f"fused_{name}": buffer for name, buffer in self._of_group.items()}
            device.ring.expect(self.outputs | self._fused)

    def open_fusion(self) -> None:
        with self.device.setting_up():
            self.fusion = self.device.runner("fusion", self._means, self._of_group)

    def condition(self, conditioning: Conditioning) -> None:
        with self.device.setting_up():
            self._front.condition(conditioning)

    def launch(self, size: int) -> None:
        self._network.launch(size)

    def _submit(self, frames: Frames) -> Lane:
        return self.device.submit(frames, self.launch, self.outputs)

    def _collect(self, lane: Lane) -> Outputs:
        return Outputs(**self.device.collect(lane))

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        return self._collect(self._submit(frames))

    def run_all(self, batches: Iterator[Frames]) -> Iterator[Outputs]:
        return map(self._collect, one_ahead(map(self._submit, batches)))

    def propose(self, frames: Frames) -> Proposal:
        out = self.run(frames)
        return Proposal(out.posterior, out.level)

    def intake_memory(self) -> Memory:
        return self.device.intake_memory()

    def _add_to_group(self, size: int, batch: int, earlier: int, fusion: Runner | None) -> None:
        self.launch(size)
        for name in Summary._fields:
            self._front.accumulate(self._buffers[name], self._sums[name], self._means[name], batch, earlier)
        if fusion:
            fusion.enqueue(1)

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        if FUSION_WEIGHTS not in self._model.files:
            raise self._model.lacks(FUSION_WEIGHTS)
        if not self.fusion:
            self.before_fusion(self)
        parts, done = [], 0
        for frames in batches:
            fusion = self.fusion if done + len(frames) == count else None
            work = partial(self._add_to_group, batch=len(frames), earlier=done, fusion=fusion)
            out = self.device.collect(self.device.submit(frames, work, self.outputs | (self._fused if fusion else {})))
            parts.append(Outputs(*(out[name] for name in Outputs._fields)))
            done += len(frames)
        return Outputs.join(parts)._replace(position=out["fused_position"], posterior=out["fused_posterior"])

    def close(self) -> None:
        self.device.close()
        # Steps first: their CUDA graphs point into the rest.
        del self.separator, self._network, self.fusion, self._front, self._buffers, self.outputs
        del self._sums, self._means, self._of_group, self._fused, self.before_fusion
