"""Suppression on a GPU: the kernels of suppress.cu, and their buffers. Work goes to CuPy's current stream."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from runtime.frontend.cuda import THREADS, CudaKernels, cuda_source
from runtime.frontend.lock import JUMP, trial_delays
from runtime.frontend.suppress import LEAST_SHARE, PRIMER, SAME_ROOM, SETTLED_SHARE, Anchor
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

KERNELS = ("start_lock", "lock_symbol", "average", "measure_share", "restore", "subtract")
_ROUNDS = 3


def suppress_source(scene: Scene, anchor: Anchor) -> str:
    whole = {"TRIALS": len(trial_delays(scene)), "MEASURED": anchor.measured, "PRIMER": min(PRIMER, scene.symbols)}
    real = {
        "JUMP": JUMP,
        "SAME_ROOM": SAME_ROOM,
        "SETTLED_SHARE": SETTLED_SHARE,
        "LEAST_SHARE": LEAST_SHARE,
        "ANCHOR_RMS": anchor.rms,
    }
    return cuda_source(Path(__file__).with_name("suppress.cu"), scene, whole, real)


class CudaSuppress(CudaKernels):
    """Suppresses the first rows of `frames` in place. Fills `static` and `mismatch`, which is -1 if it passes."""

    def __init__(self, cupy: Any, scene: Scene, anchor: Anchor, frames: Any) -> None:
        super().__init__(cupy, suppress_source(scene, anchor), KERNELS, len(frames))
        (symbols, antennas, pilots), rows, constant = scene.frame_shape, self._rows, self._constant
        self._symbols, self._entries = symbols, antennas * pilots
        means, products, self.static = (rows(antennas, pilots, dtype=np.complex64) for _ in range(3))
        gains, restores = rows(symbols, dtype=np.complex64), rows(pilots, dtype=np.complex64)
        factors, variances = rows(symbols, pilots, dtype=np.complex64), rows(antennas, pilots)
        scales, shares, self.mismatch, steady, varying = rows(), rows(), rows(), rows(antennas), rows(antennas)
        unit, pilot_turns = anchor.response / anchor.rms, 2 * math.pi * centred_pilots(scene)
        known = constant(unit, np.complex64), constant(np.maximum(np.linalg.norm(unit, axis=1), 1e-15), np.float32)
        tests = constant(phasor(np.outer(trial_delays(scene), pilot_turns)), np.complex64)
        delays = constant(pilot_turns, np.float32), tests
        locked = frames, factors, gains, means, steady, varying, shares
        self._arrays = {
            "start_lock": (frames, means, scales),
            "lock_symbol": (frames, means, scales, shares, *delays, gains, factors),
            "average": (frames, factors, shares, means, variances),
            "measure_share": (means, variances, steady, varying, shares),
            "restore": (*locked, *known, *delays, products, restores, self.mismatch),
            "subtract": (frames, factors, means, restores, self.mismatch, self.static),
        }

    def enqueue(self, batch: int) -> None:
        def launch(name: str, threads: int, *numbers: int) -> None:
            self._launch(name, batch * threads, *self._arrays[name], *map(np.int32, numbers))

        launch("start_lock", THREADS)
        for round in range(_ROUNDS):
            launch("lock_symbol", self._symbols * THREADS, round)
            launch("average", self._entries, round, batch)
            if round:
                launch("measure_share", THREADS)
        launch("restore", THREADS)
        launch("subtract", self._symbols * self._entries, batch)
