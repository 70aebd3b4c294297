"""Suppression on a GPU: the kernel of suppress.cu, and its buffers. Work goes to CuPy's current stream.

The kernel locks a frame's symbols to one another and subtracts their mean, which leaves the tag and the noise.
`runtime.estimators.lock` and `runtime.estimators.suppress` state the model, and are its reference.
"""

import math
from pathlib import Path

import numpy as np

from runtime.estimators.lock import trial_delays
from runtime.estimators.suppress import LEAST_ANTENNA_NORM, Anchor, least_shares
from runtime.estimators.tuning import TUNING
from runtime.frontend.cuda import THREADS, CudaKernels, Cupy, DeviceArray, cuda_source
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

#: The one kernel that suppress.cu defines.
KERNELS = ("suppress",)


def suppress_source(scene: Scene, anchor: Anchor) -> str:
    """The source of suppress.cu, specialised for one scene and one anchor, with the reference's own thresholds."""
    integers = {
        "PRIMER": TUNING.primer,
        "NEWTON_STEPS": TUNING.newton_steps,
        "LOCK_ROUNDS": TUNING.lock_rounds,
        "OWN_GAIN_PILOTS": TUNING.own_gain_pilots,
        "REVERSAL_SYMBOLS": TUNING.reversal_symbols,
        "TRIALS": len(trial_delays(scene)),
        "MEASURED": anchor.measured,
    }
    least_share, least_jumped_share = least_shares(scene)
    reals = {
        "SETTLED_SHARE": TUNING.settled_share,
        "LEAST_GAIN": TUNING.least_gain,
        "JUMP": TUNING.jump,
        "JUMP_DEVIATIONS": TUNING.jump_deviations,
        "REVERSAL_AGREEMENT": TUNING.reversal_agreement,
        "ANCHOR_RMS": anchor.rms,
        "LEAST_SHARE": least_share,
        "LEAST_JUMPED_SHARE": least_jumped_share,
    }
    return cuda_source(Path(__file__).with_name("suppress.cu"), scene, integers, reals)


class CudaSuppress(CudaKernels):
    """Suppresses the static response in a buffer of frames on the GPU, in place.

    `frames` is complex64 (max_batch, symbols, antennas, pilots). The kernel cannot raise an error, so a frame that it
    refuses becomes zeros, and is marked in `outcomes`. So does one whose energy is out of float32's safe range.
    """

    def __init__(self, cupy: Cupy, scene: Scene, anchor: Anchor, frames: DeviceArray) -> None:
        super().__init__(cupy, suppress_source(scene, anchor), KERNELS, len(frames))
        symbols, antennas, pilots = scene.frame_shape
        self._frames = frames
        #: The static response that was taken out of each frame.
        self.static = self._rows(antennas, pilots, dtype=np.complex64)
        #: Two numbers for each frame. The first is the share of its static response that does not match the anchor, or
        #: -1 if the frame was refused. The second is how many antennas were given a gain of their own.
        self.outcomes = self._rows(2)

        unit_anchor = anchor.response / anchor.rms
        antenna_norms = np.maximum(np.linalg.norm(unit_anchor, axis=1), LEAST_ANTENNA_NORM)
        radians_per_delay = 2 * math.pi * centred_pilots(scene)
        trial_advances = phasor(np.outer(trial_delays(scene), radians_per_delay))
        #: (antennas, pilots): the known static response, at unit RMS.
        self._unit_anchor = self._constant(unit_anchor, np.complex64)
        #: (antennas,): its norm on each antenna.
        self._antenna_norms = self._constant(antenna_norms, np.float32)
        #: (pilots,): the phase that undoes a normalised delay of 1.
        self._radians_per_delay = self._constant(radians_per_delay, np.float32)
        #: (trials, pilots): the phasors that undo each delay of the coarse search.
        self._trial_advances = self._constant(trial_advances, np.complex64)

        # The rest is the kernel's scratch space.
        #: Each symbol's products with the static response, and then the factors that undo its gain and delay.
        self._factors = self._rows(symbols, pilots, dtype=np.complex64)
        #: Each antenna's gain in each symbol, relative to the gain that all antennas share.
        self._antenna_gains = self._rows(symbols, antennas, dtype=np.complex64)
        #: The energy that such a gain leaves unexplained, from which the antenna's noise is estimated.
        self._noises = self._rows(symbols, antennas)
        #: A copy of the first symbol that is not zeros, and later the static response's products with the anchor.
        self._products = self._rows(antennas, pilots, dtype=np.complex64)

    def enqueue(self, batch: int) -> None:
        """Queue the kernel that suppresses the first `batch` frames, and fills `static` and `outcomes` for them."""
        self._launch(
            "suppress",
            batch * THREADS,  # a block for each frame
            self._frames,  # changed in place
            self._unit_anchor,
            self._antenna_norms,
            self._radians_per_delay,  # the kernel's `turns`
            self._trial_advances,  # the kernel's `tests`
            self._factors,
            self._antenna_gains,
            self._noises,
            self._products,
            self.static,  # output
            self.outcomes,  # output
        )
