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
from runtime.native.library import Kernels, choose_kernels
from runtime.native.network import STAGES, NativeNetwork
from runtime.native.structs import Threads


def flops_a_frame(weights: Weights) -> float:
    """Twice the multiply-adds of the matrix products and convolutions that run. GELU, norms and tables add none."""
    lattice = weights.lattice
    symbols, antennas, pilots = weights.model.scene.frame_shape
    sines, delays = lattice.shape

    def weights_in(*layers: str) -> int:
        """A layer costs one multiply-add for each of its weights, wherever it is applied."""
        return sum(each.size for name, each in weights.tensors.items() if name.startswith(layers) and each.ndim > 1)

    # A complex product is four real ones along the delays. Along the sines, mirrored antennas halve that.
    projection = symbols * antennas * delays * (4 * pilots + 2 * sines)
    evidence_table = (INTERVALS + 1) * weights_in("evidence_encoder")
    last_mlp = weights_in(f"blocks.{weights.model.architecture.blocks - 1}.channel_mlp")
    on_every_site = lattice.size * (weights_in("site_encoder", "blocks") - last_mlp)
    on_valid_sites = len(lattice.valid) * (last_mlp + weights_in("score", "refinement"))
    by_transition, _, _ = weights.detector_head()
    for_one_bit = weights_in("detector.transition", "detector.temporal", "detector.head.2", "detector.head.4")
    detector = weights.candidates * (symbols - 1) * (for_one_bit + by_transition.size)
    return 2.0 * (projection + evidence_table + on_every_site + on_valid_sites + detector)


def _stage_seconds(weights: Weights, frames: Array, kernels: Kernels, threads: int, int8: bool) -> Array:
    """The median time of each of `STAGES`, a frame at a time."""
    assert kernels.library
    conditioning = Conditioning.neutral(weights.model)
    samples = []
    with (
        closing(Threads(kernels.library, threads)) as workers,
        closing(NativeNetwork(weights, conditioning, workers, int8, kernels.may_use_dot)) as network,
    ):
        for frame in frames:
            network.run(frame[None])
            samples.append(list(network.stage_seconds().values()))
    return np.median(samples, axis=0)


def stage_table(frames: Array, threads: int) -> str:
    """A Markdown table, or nothing if the kernels were not compiled. INT8 can pass the FP32 peak."""
    kernels = choose_kernels()
    if not kernels.library:
        return ""
    peak = peak_gflops(kernels.library, threads)
    rows = []
    for name in ("paper", "edge"):
        weights = Weights(Model.open(name))
        gflop = flops_a_frame(weights) / 1e9
        for precision in ("fp32", "int8"):
            seconds = _stage_seconds(weights, frames, kernels, threads, int8=precision == "int8")
            milliseconds = [f"{1000 * each:.2f}" for each in seconds]
            rows.append([f"{name}, {precision}", *milliseconds, f"{gflop:.3f}", f"{gflop / seconds.sum() / peak:.0%}"])
    title = f"Stages at batch 1, in ms. The measured FP32 peak is {peak:.0f} GFLOP/s"
    return table(title, ["Model", *STAGES, "Network GFLOP", "Share of peak"], rows)
