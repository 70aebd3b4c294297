"""Run the front end and GeoFrameNet in C. network.c has the entry points."""

import ctypes

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs, Proposal, Summary
from runtime.frontend.reference import Evidence
from runtime.models.architecture import STATISTICS, Scaler
from runtime.models.weights import Weights
from runtime.native.declarations import CStruct, declared
from runtime.native.network_settings import NetworkSettings
from runtime.native.structs import Packer, Threads, address

#: The stages that the C times, in order.
STAGES = ("scaling and projection", "statistics and axial blocks", "scores and position", "bit detector")
_Call = declared("Call", "network.c")
#: A scaler only changes a frame's level if its two deviations are within this ratio...
_ALIKE_DEVIATIONS = 1.002
#: ...and its means are within this share of them.
_NEGLIGIBLE_MEAN = 1e-3


def _only_changes_level(scaler: Scaler) -> bool:
    least_deviation = min(scaler.deviation)
    are_alike = max(scaler.deviation) < _ALIKE_DEVIATIONS * least_deviation
    return are_alike and max(map(abs, scaler.mean)) < _NEGLIGIBLE_MEAN * least_deviation


class NativeNetwork:
    """Frames must be C-ordered complex64, and calls must not overlap. A frame that is not finite gets rows of zeros.

    With `int8`, the trunk's dense layers are in 8-bit integers. `may_use_dot` is as in `Kernels`.
    """

    def __init__(
        self,
        weights: Weights,
        conditioning: Conditioning,
        threads: Threads,
        int8: bool = False,
        may_use_dot: bool = True,
    ) -> None:
        self._library = threads.library
        self._threads = threads  # C points at these three, so they must live as long as this does
        self._pack = Packer()
        self._settings = NetworkSettings(self._pack, weights, int8, may_use_dot).network(conditioning)
        self._handle = threads.prepare("network", self._settings, (type(self._settings), declared("Block"), _Call))

        lattice = weights.lattice
        self._sites = lattice.size
        self._valid_sites = len(lattice.valid)
        self._symbols = lattice.scene.symbols
        self._feature_shape = (len(lattice.halo()), weights.model.architecture.channels)
        # The polisher can use the network's projections as its own scan, unless the scaler has distorted the frame.
        self._gives_scans = _only_changes_level(weights.model.scaler)
        #: The last call of `propose` and its arrays, which the next call uses again if its batch is of the same size.
        self._last_proposal: tuple[CStruct, Proposal] | None = None

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        """With `bits` false, the bit detector is skipped and the logits are zero."""
        return self._run(frames, bits)

    def summarise(self, frames: Array, bits: bool = True) -> tuple[Outputs, Summary]:
        """As `run`, and also what CFGC-Net takes from each frame."""
        features = np.zeros((len(frames), *self._feature_shape), np.float32)
        scores = np.zeros((len(frames), self._valid_sites), np.float32)
        return self._run(frames, bits, features=features, scores=scores), Summary(features, scores)

    def evidence(self, frames: Array) -> Evidence:
        """The front end alone."""
        count = len(frames)
        evidence = Evidence(
            statistics=np.zeros((count, self._sites, STATISTICS), np.float32),
            projections=np.zeros((count, self._valid_sites, self._symbols, 2), np.float32),
            level=np.empty(count),
        )
        self._call(frames, **evidence._asdict())
        return evidence

    def propose(self, frames: Array) -> Proposal:
        """The posterior and the scans, with no position and no bits. The next call may overwrite the arrays."""
        count = len(frames)
        if not self._last_proposal or self._last_proposal[0].count != count:
            proposal = Proposal(
                posterior=np.zeros((count, self._valid_sites), np.float32),
                level=np.empty(count),
                scans=np.empty((count, self._sites, 2), np.float32) if self._gives_scans else None,
            )
            addresses = {name: address(array) for name, array in proposal._asdict().items()}
            self._last_proposal = (_Call(self._handle.pointer, None, count, **addresses), proposal)
        call, proposal = self._last_proposal
        call.frames = address(frames)
        self._library.network_run(ctypes.byref(call))
        return proposal

    def stage_seconds(self) -> dict[str, float]:
        """How long each stage of the last single-frame call took."""
        seconds = (ctypes.c_double * len(STAGES))()
        self._library.network_stage_seconds(self._handle.pointer, seconds)
        return dict(zip(STAGES, seconds, strict=True))

    def close(self) -> None:
        self._handle.close()

    def _run(self, frames: Array, bits: bool, **summary: Array) -> Outputs:
        count = len(frames)
        position = np.zeros((count, 2), np.float32)
        logits = np.zeros((count, self._symbols - 1), np.float32)
        posterior = np.zeros((count, self._valid_sites), np.float32)
        level = np.empty(count)
        wanted_logits = logits if bits else None
        self._call(frames, position=position, bit_logits=wanted_logits, posterior=posterior, level=level, **summary)
        return Outputs(position, logits, posterior, level)

    def _call(self, frames: Array, **outputs: Array | None) -> None:
        """C fills the outputs that are given, and skips the work for the others."""
        addresses = {name: address(array) for name, array in outputs.items()}
        call = _Call(self._handle.pointer, address(frames), len(frames), **addresses)
        self._library.network_run(ctypes.byref(call))
