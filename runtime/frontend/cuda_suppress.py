"""Suppression on a GPU: the kernels of suppress.cu, and their buffers. Work goes to CuPy's current stream."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from runtime.frontend.cuda import THREADS, CudaKernels, cuda_source
from runtime.frontend.lock import JUMP, trial_delays
from runtime.frontend.suppress import SAME_ROOM, Anchor
from runtime.scene import Scene
from runtime.scene.response import centred_pilots

KERNELS = ("start_lock", "lock_symbol", "average", "restore", "subtract")


def suppress_source(scene: Scene, anchor: Anchor) -> str:
    real = {"JUMP": JUMP, "SAME_ROOM": SAME_ROOM, "ANCHOR_RMS": anchor.rms}
    whole = {"TRIALS": len(trial_delays(scene)), "MEASURED": anchor.measured}
    return cuda_source(Path(__file__).with_name("suppress.cu"), scene, whole, real)


class CudaSuppress(CudaKernels):
    """Suppresses the first rows of `frames` in place. Fills `static` and `mismatch`, which is -1 if it passes."""

    def __init__(self, cupy: Any, scene: Scene, anchor: Anchor, frames: Any) -> None:
        super().__init__(cupy, suppress_source(scene, anchor), KERNELS, len(frames))
        (symbols, antennas, pilots), rows, unit = scene.frame_shape, self._rows, anchor.response / anchor.rms
        means, products, self.static = (rows(antennas, pilots, dtype=np.complex64) for _ in range(3))
        gains, factors, restores = (
            rows(*shape, dtype=np.complex64) for shape in ((symbols,), (symbols, pilots), (pilots,))
        )
        scales, variances, self.mismatch = rows(), rows(antennas, pilots), rows()
        turns = self._constant(2 * math.pi * centred_pilots(scene), np.float32)
        known = self._constant(np.maximum(np.linalg.norm(unit, axis=1), 1e-15), np.float32)
        one_round = [
            ("lock_symbol", symbols * THREADS, (frames, means, scales, turns, gains, factors), False),
            ("average", antennas * pilots, (frames, factors, means, variances), True),
        ]
        restoring = (frames, factors, gains, means, variances, self._constant(unit, np.complex64), known, turns)
        #: Each launch's kernel, its threads a frame, its arrays, and whether it is told the batch.
        self._stages = [
            ("start_lock", THREADS, (frames, means, scales), False),
            *one_round * 2,
            ("restore", THREADS, (*restoring, products, restores, self.mismatch), False),
            (
                "subtract",
                symbols * antennas * pilots,
                (frames, factors, means, restores, self.mismatch, self.static),
                True,
            ),
        ]

    def enqueue(self, batch: int) -> None:
        self._launch_all(self._stages, batch)
