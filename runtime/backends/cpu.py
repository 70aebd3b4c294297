"""The CPU backend: the compiled kernels from end to end, or else a front end followed by ONNX Runtime."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from runtime.backends.onnx_session import Session, open_session
from runtime.common.arrays import Array, join_rows
from runtime.common.stages import Conditioning, Memory, Outputs, Proposal, Summary
from runtime.errors import BackendError
from runtime.frontend.reference import Evidence, ReferenceFrontEnd
from runtime.models.folder import graph_name
from runtime.models.weights import Weights
from runtime.native.library import Kernels
from runtime.native.network import NativeNetwork
from runtime.native.structs import Threads


class OnnxNetwork:
    """GeoFrameNet's ONNX graph behind a front end. It runs a frame at a time, which keeps the activations in cache."""

    def __init__(self, graph: bytes, front_end: Callable[[Array], Evidence], threads: int) -> None:
        self._session = open_session(graph, threads)
        self._front_end = front_end

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        level, position, logits, posterior = self._run(frames, "position", "bit_logits", "posterior")
        return Outputs(position, logits, posterior, level)

    def propose(self, frames: Array) -> Proposal:
        level, posterior = self._run(frames, "posterior")
        return Proposal(posterior, level)

    def summarise(self, frames: Array, bits: bool = True) -> tuple[Outputs, Summary]:
        names = ("position", "bit_logits", "posterior", "features", "scores")
        level, position, logits, posterior, features, scores = self._run(frames, *names)
        return Outputs(position, logits, posterior, level), Summary(features, scores)

    def _run(self, frames: Array, *names: str) -> list[Array]:
        """The frames' levels, followed by the graph's outputs of these names."""
        rows = []
        for frame in frames:
            evidence = self._front_end(frame[None])
            inputs = {"statistics": evidence.statistics, "projections": evidence.projections}
            rows.append([evidence.level, *self._session.run(names, inputs)])
        return list(join_rows(rows))


class CpuBackend:
    """A `Backend` in "fp32" or "int8". With no `pool` of workers to share, it starts `threads` of its own."""

    name = "cpu"
    max_batch: int | None = None

    def __init__(
        self,
        weights: Weights,
        conditioning: Conditioning,
        kernels: Kernels,
        threads: int,
        pool: Threads | None = None,
        precision: str = "fp32",
    ) -> None:
        int8 = precision == "int8"
        if int8 and not kernels.whole_network:
            raise BackendError(
                'precision "int8" needs the whole network in the compiled kernels: unset GEOFRAME_KERNELS, or if they '
                "were not compiled, install a C compiler and then reinstall geoframe"
            )
        self._model = weights.model
        self._own_pool = None
        if kernels.library and not pool:
            pool = self._own_pool = Threads(kernels.library, threads)
        #: The compiled front end and network, if there are compiled kernels.
        self.native = NativeNetwork(weights, conditioning, pool, int8, kernels.may_use_dot) if pool else None

        self._network: NativeNetwork | OnnxNetwork
        if self.native and kernels.whole_network:
            self._network = self.native
            self.description = f"native {kernels.name} kernels"
            if int8:
                self.description += f", int8 with {kernels.dot_instruction or 'no dot-product instruction'}"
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

    def summarise(self, frames: Array, bits: bool = True) -> tuple[Outputs, Summary]:
        """As `run`, and also what CFGC-Net takes from each frame."""
        return self._network.summarise(frames, bits)

    def fuse(self, batches: Iterator[Array], count: int) -> Outputs:
        # The sums are in double precision, so that the order of the frames leaves no trace.
        feature_sum: Array = np.zeros(1)
        score_sum: Array = np.zeros(1)
        parts = []
        for frames in batches:
            outputs, summary = self.summarise(frames)
            parts.append(outputs)
            feature_sum = feature_sum + summary.features.sum(axis=0, keepdims=True, dtype=float)
            score_sum = score_sum + summary.scores.sum(axis=0, keepdims=True, dtype=float)
        mean = Summary((feature_sum / count).astype(np.float32), (score_sum / count).astype(np.float32))
        position, posterior = self.consensus(mean)
        return Outputs.join(parts)._replace(position=position, posterior=posterior)

    def consensus(self, mean: Summary) -> list[Array]:
        """CFGC-Net's position and posterior for each group, from the mean summary of its frames."""
        return self._fusion.run(["position", "posterior"], mean._asdict())

    @cached_property
    def _fusion(self) -> Session:
        return open_session(self._model.read(graph_name("fusion", "fp32")), threads=1)

    def intake_memory(self) -> Memory | None:
        return None

    def close(self) -> None:
        if self.native:
            self.native.close()
        if self._own_pool:
            self._own_pool.close()
