"""Where the native CPU path spends its time, and how near the machine's FP32 peak that is."""

from contextlib import closing

import numpy as np

from benchmarks.measuring.machine import peak_gflops
from benchmarks.reporting.tables import table
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.frontend.reference import INTERVALS
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.native.network import STAGES, NativeNetwork
from runtime.native.structs import Threads


def flops_a_frame(weights: Weights) -> float:
    """Twice the multiply-adds of the matrix products and convolutions that run. GELU, norms and tables add none."""
    lattice, architecture, (symbols, antennas, pilots) = (
        weights.lattice,
        weights.model.architecture,
        weights.model.scene.frame_shape,
    )

    def size(*prefixes: str) -> int:
        return sum(each.size for name, each in weights.tensors.items() if name.startswith(prefixes) and each.ndim > 1)

    rows, columns = lattice.shape
    last_mlp = size(f"blocks.{architecture.blocks - 1}.channel_mlp")
    per_transition = size("detector.transition", "detector.temporal", "detector.head.2", "detector.head.4")
    return 2.0 * (
        2 * symbols * antennas * columns * (2 * pilots + rows)
        + (INTERVALS + 1) * size("evidence_encoder")
        + lattice.size * (size("site_encoder", "blocks") - last_mlp)
        + len(lattice.valid) * (last_mlp + size("score", "refinement"))
        + weights.candidates * (symbols - 1) * (per_transition + weights.detector_head()[0].size)
    )


def stage_table(frames: Array, threads: int) -> str:
    if not (library := choose_kernels().library):
        return ""
    peak, rows = peak_gflops(library, threads), []
    for name in ("paper", "edge"):
        weights, samples = Weights(Model.open(name)), []
        conditioning, workers = Conditioning.neutral(weights.model), Threads(library, threads)
        with closing(NativeNetwork(weights, conditioning, workers)) as network:
            for frame in frames[:, None]:
                network.run(frame)
                samples.append(list(network.stage_seconds().values()))
        seconds, work = np.median(samples, axis=0), flops_a_frame(weights) / 1e9
        rows.append(
            [
                name,
                *(f"{1000 * each:.2f}" for each in seconds),
                f"{work:.3f}",
                f"{work / seconds.sum() / peak:.0%}",
            ]
        )
    title = f"Stages at batch 1, in ms. The measured FP32 peak is {peak:.0f} GFLOP/s"
    return table(title, ["Model", *STAGES, "Network GFLOP", "Share of peak"], rows)
