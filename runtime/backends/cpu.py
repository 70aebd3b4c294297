"""The CPU backend: native kernels from end to end, or a front end followed by ONNX Runtime."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from runtime.backends.interface import DeviceSeparator
from runtime.backends.onnx_session import open_session
from runtime.common.arrays import Array, join_rows
from runtime.common.stages import Conditioning, Memory, Outputs, Proposal, Summary
from runtime.frontend.reference import Evidence, ReferenceFrontEnd
from runtime.models.folder import graph_name
from runtime.models.weights import Weights
from runtime.native.library import Kernels
from runtime.native.network import NativeNetwork
from runtime.native.structs import Threads


class OnnxNetwork:
    """The portable path. It takes a frame at a time, which keeps the activations in cache."""

    def __init__(self, graph: bytes, front_end: Callable[[Array], Evidence], threads: int) -> None:
        self._session, self._front_end = open_session(graph, threads), front_end

    def _run(self, frames: Array, names: tuple[str, ...]) -> list[Array]:
        rows = []
        for frame in frames:
            statistics, projections, level = self._front_end(frame[None])
            rows.append([level, *self._session.run(names, {"statistics": statistics, "projections": projections})])
        return list(join_rows(rows))

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        level, position, logits, posterior = self._run(frames, Outputs._fields[:3])
        return Outputs(position, logits, posterior, level)

    def propose(self, frames: Array) -> Proposal:
        level, posterior = self._run(frames, ("posterior",))
        return Proposal(posterior, level)

    def summarise(self, frames: Array, bits: bool = True) -> tuple[Outputs, Summary]:
        level, position, logits, posterior, *summary = self._run(frames, Outputs._fields[:3] + Summary._fields)
        return Outputs(position, logits, posterior, level), Summary(*summary)


class CpuBackend:
    name = "cpu"
    max_batch: int | None = None
    separator: DeviceSeparator | None = None

    def __init__(
        self, weights: Weights, conditioning: Conditioning, kernels: Kernels, threads: int, pool: Threads | None = None
    ) -> None:
        """With no `pool` to share, it starts workers of its own."""
        self._model = weights.model
        self._own_pool = Threads(kernels.library, threads) if kernels.library and not pool else None
        self.native = NativeNetwork(weights, conditioning, pool) if (pool := pool or self._own_pool) else None
        self._network: NativeNetwork | OnnxNetwork
        if self.native and kernels.whole_network:
            self._network, self.description = self.native, f"native {kernels.name} kernels"
        else:
            front_end = self.native.evidence if self.native else ReferenceFrontEnd(weights, conditioning)
            self._network = OnnxNetwork(self._model.read(graph_name("network", "fp32")), front_end, threads)
            self.description = f"ONNX Runtime behind the {kernels.name} front end"

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        return self._network.run(frames, bits)

    def run_all(self, batches: Iterator[Array]) -> Iterator[Outputs]:
        return map(self.run, batches)

    def propose(self, frames: Array) -> Proposal:
        return self._network.propose(frames)

    def intake_memory(self) -> Memory | None:
        return None

    def summarise(self, frames: Array, bits: bool = True) -> tuple[Outputs, Summary]:
        return self._network.summarise(frames, bits)

    @cached_property
    def _fusion(self) -> Any:
        return open_session(self._model.read(graph_name("fusion", "fp32")), threads=1)

    def consensus(self, mean: Summary) -> list[Array]:
        """CFGC-Net's position and posterior, from means over each group's frames."""
        return self._fusion.run(["position", "posterior"], mean._asdict())

    def fuse(self, batches: Iterator[Array], count: int) -> Outputs:
        parts: list[Outputs] = []
        sums: list[Any] = [0.0, 0.0]
        for frames in batches:
            outputs, summary = self.summarise(frames)
            parts.append(outputs)
            # Summed in double precision, so that the order of the frames leaves no trace.
            sums = [
                so_far + new.sum(axis=0, keepdims=True, dtype=float) for so_far, new in zip(sums, summary, strict=True)
            ]
        position, posterior = self.consensus(Summary(*((each / count).astype(np.float32) for each in sums)))
        return Outputs.join(parts)._replace(position=position, posterior=posterior)

    def close(self) -> None:
        if self.native:
            self.native.close()
        if self._own_pool:
            self._own_pool.close()
