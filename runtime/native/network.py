"""The front end and the whole network in C, on the model's own weights."""

import ctypes
from ctypes import c_double
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs, Proposal, Summary
from runtime.frontend.reference import INTERVALS, Evidence, rms_limits
from runtime.models.architecture import MAGNITUDE_FLOOR, STATISTICS, TEMPORAL_BLOCKS, VARIANCE_FLOOR
from runtime.models.weights import Weights
from runtime.native.declarations import constant, declared
from runtime.native.structs import (
    Packer,
    Threads,
    address,
    geometry,
)
from runtime.scene.lattice import SINE_LIMIT

STAGES = ("scaling and projection", "statistics and axial blocks", "scores and position", "bit detector")
_MLP_PARTS = constant("MLP_PARTS")
_FrontEnd, _Block, _Trunk, _Detector, _Heads = map(declared, ("FrontEnd", "Block", "Trunk", "Detector", "Heads"))
_Network, _Call = declared("Network", "network.c"), declared("Call", "network.c")


def _front_end(pack: Packer, weights: Weights, conditioning: Conditioning) -> Any:
    model, lattice = weights.model, weights.lattice
    return _FrontEnd(
        projector=pack.projector(lattice, conditioning.correction),
        encoder=pack.layers(weights.mlp("evidence_encoder", 3)),
        mean=model.scaler.mean,
        deviation=model.scaler.deviation,
        rms_limits=rms_limits(model),
        power_floor=model.architecture.power_floor,
        variance_floor=VARIANCE_FLOOR,
        self_normalising=model.architecture.self_normalising,
        gain_known=conditioning.gain_known,
        intervals=INTERVALS,
        valid_count=len(lattice.valid),
        valid=pack.array(lattice.valid, np.int32),
    )


def _block(pack: Packer, weights: Weights, index: int) -> Any:
    sine_taps, delay_taps, pointwise = weights.axial(index)
    expand, contract = weights.mlp(f"blocks.{index}.channel_mlp", 2)
    parts = np.split(np.arange(len(expand.bias)), _MLP_PARTS)
    return _Block(
        sine_taps=pack.array(sine_taps),
        delay_taps=pack.array(delay_taps),
        pointwise=pack.dense(*pointwise),
        norm=pack.norm(weights.norm(f"blocks.{index}.norm")),
        expand=tuple(pack.dense(expand.weight[:, part], expand.bias[part]) for part in parts),
        contract=tuple(pack.dense(contract.weight[part], None if part[0] else contract.bias) for part in parts),
    )


def _trunk(pack: Packer, weights: Weights) -> Any:
    architecture, halo = weights.model.architecture, weights.lattice.halo()
    blocks = (_Block * architecture.blocks)(*(_block(pack, weights, i) for i in range(architecture.blocks)))
    return _Trunk(
        channels=architecture.channels,
        block_count=architecture.blocks,
        wraps=weights.lattice.wraps,
        halo_count=len(halo),
        site_geometry=pack.array(weights.site_geometry()),
        halo=pack.array(halo, np.int32),
        encoder=pack.layers(weights.mlp("site_encoder", 2)),
        encoder_norm=pack.norm(weights.norm("site_encoder.3")),
        blocks=pack.keep(blocks),
    )


def _detector(pack: Packer, weights: Weights) -> Any:
    temporal = [f"detector.temporal.{index}" for index in range(TEMPORAL_BLOCKS)]
    by_transition, by_candidate, geometry_term = weights.detector_head()
    return _Detector(
        transition=pack.layers(weights.mlp("detector.transition", 2)),
        convolution=pack.layers([weights.dense(f"{name}.convolution") for name in temporal]),
        pointwise=pack.layers([weights.dense(f"{name}.pointwise") for name in temporal]),
        candidate=pack.layers(weights.mlp("detector.candidate", 2)),
        transition_norm=pack.norm(weights.norm("detector.transition.3")),
        temporal_norm=tuple(pack.norm(weights.norm(f"{name}.norm")) for name in temporal),
        candidate_norm=pack.norm(weights.norm("detector.candidate.3")),
        by_candidate=pack.dense(by_candidate),
        geometry_term=pack.array(geometry_term),
        head=(pack.dense(by_transition), *pack.layers(weights.mlp("detector.head", 3)[1:])),
        magnitude_floor=MAGNITUDE_FLOOR,
    )


def _heads(pack: Packer, weights: Weights) -> Any:
    lattice = weights.lattice
    return _Heads(
        context=pack.layers(weights.mlp("global_context", 3)),
        capacity=pack.layers(weights.mlp("global_capacity", 3)),
        score=pack.layers(weights.mlp("score", 2)),
        refinement=pack.layers(weights.mlp("refinement", 2)),
        context_norm=pack.norm(weights.norm("global_context.5")),
        detector=_detector(pack, weights),
        geometry=geometry(lattice.scene),
        sines=pack.array(lattice.spatial_sine[lattice.valid], np.float64),
        delays=pack.array(lattice.delay[lattice.valid], np.float64),
        sine_reach=lattice.sine_step / 2,
        delay_reach=lattice.delay_step / 2,
        sine_limit=SINE_LIMIT,
        delay_limits=lattice.delay_limits,
        candidates=weights.candidates,
    )


class NativeNetwork:
    """Frames must be C-contiguous complex64, and calls must not overlap. Rows of a bad frame are zero."""

    def __init__(self, weights: Weights, conditioning: Conditioning, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        pack, lattice = self._pack, weights.lattice
        self._settings = _Network(_front_end(pack, weights, conditioning), _trunk(pack, weights), _heads(pack, weights))
        self._handle = threads.prepare("network", self._settings, (_Network, _Block, _Call))
        self._sites, self._valid, self._symbols = lattice.size, len(lattice.valid), lattice.scene.symbols
        # A scaler that changes a frame's shape, and not only its level, spoils the projections for anything else.
        mean, deviation = weights.model.scaler.mean, weights.model.scaler.deviation
        self._scans_serve = max(deviation) < 1.002 * min(deviation) and max(map(abs, mean)) < 1e-3 * min(deviation)
        self._proposal: tuple[Any, Proposal] | None = None
        self._feature_shape = (len(lattice.halo()), weights.model.architecture.channels)

    def _call(self, frames: Array, **outputs: Array | None) -> None:
        addresses = {name: address(array) for name, array in outputs.items()}
        self._library.network_run(ctypes.byref(_Call(self._handle.pointer, address(frames), len(frames), **addresses)))

    def _empty_outputs(self, count: int) -> Outputs:
        position, logits, posterior = (np.zeros((count, n), np.float32) for n in (2, self._symbols - 1, self._valid))
        return Outputs(position, logits, posterior, np.empty(count))

    def evidence(self, frames: Array) -> Evidence:
        count = len(frames)
        statistics = np.zeros((count, self._sites, STATISTICS), np.float32)
        evidence = Evidence(statistics, np.zeros((count, self._valid, self._symbols, 2), np.float32), np.empty(count))
        self._call(frames, **evidence._asdict())
        return evidence

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        out = self._empty_outputs(len(frames))
        self._call(frames, **out._asdict() | ({} if bits else {"bit_logits": None}))
        return out

    def propose(self, frames: Array) -> Proposal:
        """The next call may overwrite its arrays."""
        if not self._proposal or self._proposal[0].count != len(frames):
            scans = np.empty((len(frames), self._sites, 2), np.float32) if self._scans_serve else None
            out = Proposal(np.zeros((len(frames), self._valid), np.float32), np.empty(len(frames)), scans)
            places = {name: address(array) for name, array in out._asdict().items()}
            self._proposal = _Call(self._handle.pointer, None, len(frames), **places), out
        call, out = self._proposal
        call.frames = address(frames)
        self._library.network_run(ctypes.byref(call))
        return out

    def summarise(self, frames: Array, bits: bool = True) -> tuple[Outputs, Summary]:
        out = self._empty_outputs(len(frames))
        summary = Summary(np.zeros((len(frames), *self._feature_shape), np.float32), np.zeros_like(out.posterior))
        self._call(frames, **out._asdict() | summary._asdict() | ({} if bits else {"bit_logits": None}))
        return out, summary

    def stage_seconds(self) -> dict[str, float]:
        """How long each stage of the last single-frame call took."""
        seconds = (c_double * len(STAGES))()
        self._library.network_stage_seconds(self._handle.pointer, seconds)
        return dict(zip(STAGES, seconds, strict=True))

    def close(self) -> None:
        self._handle.close()
