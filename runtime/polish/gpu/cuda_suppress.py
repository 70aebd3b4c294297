"""Suppression on a GPU: the kernel of suppress.cu, and its buffers. Work goes to CuPy's current stream."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from runtime.estimators.lock import trial_delays
from runtime.estimators.suppress import Anchor, least_shares
from runtime.estimators.tuning import TUNING
from runtime.frontend.cuda import THREADS, CudaKernels, cuda_source
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

KERNELS = ("suppress",)
_WHOLE = ("primer", "newton_steps", "lock_rounds", "own_gain_pilots", "reversal_symbols")
_REAL = ("settled_share", "least_gain", "jump", "jump_deviations", "reversal_agreement", "same_room")


def suppress_source(scene: Scene, anchor: Anchor) -> str:
    whole, real = ({name.upper(): getattr(TUNING, name) for name in names} for names in (_WHOLE, _REAL))
    whole |= {"TRIALS": len(trial_delays(scene)), "MEASURED": anchor.measured}
    real |= {"ANCHOR_RMS": anchor.rms, "LEAST_SHARE LEAST_JUMPED_SHARE": least_shares(scene)}
    return cuda_source(Path(__file__).with_name("suppress.cu"), scene, whole, real)


class CudaSuppress(CudaKernels):
    """Suppresses the first rows of `frames` in place, and fills `static` and `outcomes`, as suppress.cu says."""

    def __init__(self, cupy: Any, scene: Scene, anchor: Anchor, frames: Any) -> None:
        super().__init__(cupy, suppress_source(scene, anchor), KERNELS, len(frames))
        (symbols, antennas, pilots), rows, constant = scene.frame_shape, self._rows, self._constant
        self.static, self.outcomes = rows(antennas, pilots, dtype=np.complex64), rows(2)
        unit, turns = anchor.response / anchor.rms, 2 * math.pi * centred_pilots(scene)
        self._arrays = (
            frames,
            constant(unit, np.complex64),
            constant(np.maximum(np.linalg.norm(unit, axis=1), 1e-15), np.float32),
            constant(turns, np.float32),
            constant(phasor(np.outer(trial_delays(scene), turns)), np.complex64),
            rows(symbols, pilots, dtype=np.complex64),
            rows(symbols, antennas, dtype=np.complex64),
            rows(symbols, antennas),
            rows(antennas, pilots, dtype=np.complex64),
            self.static,
            self.outcomes,
        )

    def enqueue(self, batch: int) -> None:
        self._launch("suppress", batch * THREADS, *self._arrays)
