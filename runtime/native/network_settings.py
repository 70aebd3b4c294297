"""A GeoFrameNet's weights and constants as the C structure `Network`, whose fields the headers in `src` explain."""

import numpy as np

from runtime.common.stages import Conditioning
from runtime.frontend.reference import INTERVALS, rms_limits
from runtime.models.architecture import MAGNITUDE_FLOOR, TEMPORAL_BLOCKS, VARIANCE_FLOOR
from runtime.models.int8 import quantised
from runtime.models.weights import Dense, Weights
from runtime.native.declarations import CStruct, constant, declared
from runtime.native.structs import Packer, geometry
from runtime.scene.lattice import SINE_LIMIT


class NetworkSettings:
    """With `int8`, the trunk's dense layers are in 8-bit integers. `may_use_dot` is as in `Kernels`."""

    def __init__(self, pack: Packer, weights: Weights, int8: bool, may_use_dot: bool) -> None:
        self._pack = pack
        self._weights = weights
        self._int8 = int8
        self._may_use_dot = may_use_dot

    def network(self, conditioning: Conditioning) -> CStruct:
        return declared("Network", "network.c")(self._front_end(conditioning), self._trunk(), self._heads())

    def _mlp(self, name: str, layers: int) -> tuple[CStruct, ...]:
        return self._pack.layers(self._weights.mlp(name, layers))

    def _norm(self, name: str) -> CStruct:
        return self._pack.norm(self._weights.norm(name))

    def _in_int8(self, layer: Dense, follows_gelu: bool) -> CStruct:
        return self._pack.int8_dense(quantised(layer, follows_gelu), self._may_use_dot)

    def _front_end(self, conditioning: Conditioning) -> CStruct:
        model = self._weights.model
        lattice = self._weights.lattice
        return declared("FrontEnd")(
            projector=self._pack.projector(lattice, conditioning.correction),
            encoder=self._mlp("evidence_encoder", 3),
            mean=model.scaler.mean,
            deviation=model.scaler.deviation,
            rms_limits=rms_limits(model),
            power_floor=model.architecture.power_floor,
            variance_floor=VARIANCE_FLOOR,
            self_normalising=model.architecture.self_normalising,
            gain_known=conditioning.gain_known,
            intervals=INTERVALS,
            valid_count=len(lattice.valid),
            valid=self._pack.array(lattice.valid, np.int32),
        )

    def _trunk(self) -> CStruct:
        architecture = self._weights.model.architecture
        halo = self._weights.lattice.halo()
        blocks = [self._block(index) for index in range(architecture.blocks)]
        trunk = declared("Trunk")(
            channels=architecture.channels,
            block_count=architecture.blocks,
            wraps=self._weights.lattice.wraps,
            halo_count=len(halo),
            is_int8=self._int8,
            site_geometry=self._pack.array(self._weights.site_geometry()),
            halo=self._pack.array(halo, np.int32),
            encoder_norm=self._norm("site_encoder.3"),
            blocks=self._pack.keep((declared("Block") * len(blocks))(*blocks)),
        )
        # The first layer is FP32 in both precisions. Its inputs, the statistics, differ too much in size for one step.
        first, second = self._weights.mlp("site_encoder", 2)
        trunk.encoder[0] = self._pack.dense(*first)
        if self._int8:
            trunk.encoder_int8 = self._in_int8(second, follows_gelu=True)
        else:
            trunk.encoder[1] = self._pack.dense(*second)
        return trunk

    def _block(self, index: int) -> CStruct:
        pack = self._pack
        sine_taps, delay_taps, pointwise = self._weights.axial(index)
        expand, contract = self._weights.mlp(f"blocks.{index}.channel_mlp", 2)
        block = declared("Block")(
            sine_taps=pack.array(sine_taps),
            delay_taps=pack.array(delay_taps),
            norm=self._norm(f"blocks.{index}.norm"),
        )
        if self._int8:
            block.pointwise_int8 = self._in_int8(pointwise, follows_gelu=False)
            block.expand_int8 = self._in_int8(expand, follows_gelu=False)
            block.contract_int8 = self._in_int8(contract, follows_gelu=True)
            return block

        block.pointwise = pack.dense(*pointwise)
        # The MLP's hidden units go in parts, so that one part's weights and activations fit in the L1 cache.
        for part, units in enumerate(np.split(np.arange(len(expand.bias)), constant("MLP_PARTS"))):
            block.expand[part] = pack.dense(expand.weight[:, units], expand.bias[units])
            block.contract[part] = pack.dense(contract.weight[units], contract.bias if part == 0 else None)
        return block

    def _heads(self) -> CStruct:
        lattice = self._weights.lattice
        return declared("Heads")(
            context=self._mlp("global_context", 3),
            context_norm=self._norm("global_context.5"),
            capacity=self._mlp("global_capacity", 3),
            score=self._mlp("score", 2),
            refinement=self._mlp("refinement", 2),
            detector=self._detector(),
            geometry=geometry(lattice.scene),
            sines=self._pack.array(lattice.spatial_sine[lattice.valid], np.float64),
            delays=self._pack.array(lattice.delay[lattice.valid], np.float64),
            sine_reach=lattice.sine_step / 2,
            delay_reach=lattice.delay_step / 2,
            sine_limit=SINE_LIMIT,
            delay_limits=lattice.delay_limits,
            candidates=self._weights.candidates,
        )

    def _detector(self) -> CStruct:
        pack = self._pack
        weights = self._weights
        temporal = [f"detector.temporal.{index}" for index in range(TEMPORAL_BLOCKS)]
        by_transition, by_candidate, geometry_term = weights.detector_head()
        _, *later_layers = weights.mlp("detector.head", 3)
        return declared("Detector")(
            transition=self._mlp("detector.transition", 2),
            transition_norm=self._norm("detector.transition.3"),
            convolution=pack.layers([weights.dense(f"{name}.convolution") for name in temporal]),
            pointwise=pack.layers([weights.dense(f"{name}.pointwise") for name in temporal]),
            temporal_norm=tuple(self._norm(f"{name}.norm") for name in temporal),
            candidate=self._mlp("detector.candidate", 2),
            candidate_norm=self._norm("detector.candidate.3"),
            by_candidate=pack.dense(by_candidate),
            geometry_term=pack.array(geometry_term),
            head=(pack.dense(by_transition), *pack.layers(later_layers)),
            magnitude_floor=MAGNITUDE_FLOOR,
        )
