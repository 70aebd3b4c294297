"""GeoFrameNet and CFGC-Net on a GPU, behind the CuPy front end. The host waits once for each batch."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.gpu.ring import Lane, one_ahead
from runtime.backends.gpu.runner import Buffers, Runner
from runtime.backends.gpu.self_test import GraphCheck, HostRunner, open_or_warn
from runtime.backends.self_test import check_fusion, check_network
from runtime.common.arrays import Frames
from runtime.common.stages import Conditioning, Memory, Outputs, Proposal
from runtime.frontend.cuda import CudaFrontEnd
from runtime.models.folder import FUSION_WEIGHTS
from runtime.models.weights import Weights

__all__ = ["GpuBackend", "Runner"]


class GpuBackend:
    """A `Backend`. It starts with neutral conditioning, which `self_test` needs. Call `condition` after that."""

    def __init__(self, device: Device, weights: Weights) -> None:
        self.device = device
        self.name = device.engines.backend
        self.description = device.engines.description
        self.max_batch: int | None = device.max_batch
        self._model = weights.model
        self._conditioning = Conditioning.neutral(self._model)
        #: CFGC-Net, once it has been opened.
        self._fusion: Runner | None = None

        valid_sites = len(weights.lattice.valid)
        feature_shape = (len(weights.lattice.halo()), self._model.architecture.channels)
        with device.setting_up():
            self._front_end = CudaFrontEnd(device.cupy, weights, device.frames)
            evidence = {"statistics": self._front_end.statistics, "projections": self._front_end.projections}
            self._from_network = {
                "position": device.rows(2),
                "bit_logits": device.rows(self._model.scene.symbols - 1),
                "posterior": device.rows(valid_sites),
                "scores": device.rows(valid_sites),
                "features": device.rows(*feature_shape),
            }
            self._step = device.step(self._front_end, device.runner("network", evidence, self._from_network))
            #: What goes back to the host for each frame: the fields of `Outputs`.
            self.outputs = {name: self._from_network[name] for name in ("position", "bit_logits", "posterior")}
            self.outputs["level"] = self._front_end.level

            # CFGC-Net takes the mean features and scores of one group, so its buffers have one row.
            zeros = device.cupy.zeros
            summary_shapes = {"features": (1, *feature_shape), "scores": (1, valid_sites)}
            self._group_sums = {name: zeros(shape, np.float64) for name, shape in summary_shapes.items()}
            self._group_means = {name: zeros(shape, np.float32) for name, shape in summary_shapes.items()}
            self._from_fusion = {
                "position": zeros((1, 2), np.float32),
                "posterior": zeros((1, valid_sites), np.float32),
            }
            device.ring.expect(self._outputs_with_fusion())

    def self_test(self) -> None:
        """Raises `SelfTestError` if the network is wrong at any warmed batch size."""
        every_output = GraphCheck(self.device, self._model, "network")
        precision = self.device.engines.precision
        check_network(self, self._model, precision, self.device.max_batch, self.device.sizes, every_output)

    def condition(self, conditioning: Conditioning) -> None:
        self._conditioning = conditioning
        with self.device.setting_up():
            self._front_end.condition(conditioning)

    def launch(self, size: int) -> None:
        """Queue the front end and the network for the frames that are on the device."""
        self._step.launch(size)

    def run(self, frames: Frames, bits: bool = True) -> Outputs:
        return self._collect(self._submit(frames))

    def run_all(self, batches: Iterator[Frames]) -> Iterator[Outputs]:
        return map(self._collect, one_ahead(map(self._submit, batches)))

    def propose(self, frames: Frames) -> Proposal:
        outputs = self.run(frames)
        return Proposal(outputs.posterior, outputs.level)

    def _submit(self, frames: Frames) -> Lane:
        return self.device.submit(frames, self.launch, self.outputs)

    def _collect(self, lane: Lane) -> Outputs:
        return Outputs(**self.device.collect(lane))

    def intake_memory(self) -> Memory:
        return self.device.intake_memory()

    def close(self) -> None:
        self.device.close()
        del self._step, self._fusion  # first, since their CUDA graphs point into the rest
        del self._front_end, self._from_network, self.outputs
        del self._group_sums, self._group_means, self._from_fusion

    # Fusion.

    def fuse(self, batches: Iterator[Frames], count: int) -> Outputs:
        if not self._fusion:
            self.open_fusion()
        parts = []
        done = 0
        for frames in batches:
            is_last = done + len(frames) == count
            work = partial(self._add_to_group, batch=len(frames), earlier=done, is_last=is_last)
            wanted = self._outputs_with_fusion() if is_last else self.outputs
            results = self.device.collect(self.device.submit(frames, work, wanted))
            parts.append(Outputs(*(results[name] for name in Outputs._fields)))
            done += len(frames)
        return Outputs.join(parts)._replace(position=results["fused_position"], posterior=results["fused_posterior"])

    def _outputs_with_fusion(self) -> Buffers:
        return self.outputs | {f"fused_{name}": buffer for name, buffer in self._from_fusion.items()}

    def _add_to_group(self, size: int, batch: int, earlier: int, is_last: bool) -> None:
        """Queue the network for `batch` frames, add them to the `earlier` ones, and after the last run CFGC-Net."""
        self.launch(size)
        for name, sums in self._group_sums.items():
            self._front_end.accumulate(self._from_network[name], sums, self._group_means[name], batch, earlier)
        if is_last:
            assert self._fusion
            self._fusion.enqueue(1)

    def open_fusion(self) -> None:
        """Open CFGC-Net on the GPU, or on the CPU if it fails there."""
        if FUSION_WEIGHTS not in self._model.files:
            raise self._model.lacks(FUSION_WEIGHTS)
        on_gpu = open_or_warn(self.device, "fusion", self._tested_fusion, "the CPU runs that graph")
        self._fusion = on_gpu or HostRunner(self._model, "fusion", self._group_means, self._from_fusion)

    def _tested_fusion(self) -> Runner:
        """The engine serves only for the length of its test, during which the conditioning is neutral."""
        conditioning = self._conditioning
        with self.device.setting_up():
            runner = self.device.runner("fusion", self._group_means, self._from_fusion)
        try:
            self._fusion = runner
            self.condition(Conditioning.neutral(self._model))
            check_fusion(self, self._model, self.device.engines.precision)
            GraphCheck(self.device, self._model, "fusion")([0])
        finally:
            self._fusion = None
            self.condition(conditioning)
        return runner
