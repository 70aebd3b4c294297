"""Suppression in C. `runtime.estimators.suppress` is its reference."""

import ctypes
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.lock import trial_delays
from runtime.estimators.suppress import Anchor, Refusal, StaticChannel, empty_outputs, least_shares
from runtime.native.declarations import declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.tuning import tuning
from runtime.scene import Scene
from runtime.scene.response import centred_pilots

CSuppression, _Call = declared("Suppression"), declared("Call", "suppress.c")


def suppression(pack: Packer, scene: Scene, anchor: Anchor) -> Any:
    trials, turns = trial_delays(scene), 2 * np.pi * centred_pilots(scene)
    return CSuppression(
        tuning(),
        *scene.frame_shape,
        trials=len(trials),
        measured=anchor.measured,
        turns=pack.array(turns),
        trial_delays=pack.array(trials),
        tests=pack.array(np.exp(1j * np.outer(trials, turns)), np.complex64),
        anchor=pack.array(anchor.response / anchor.rms, np.complex64),
        anchor_rms=anchor.rms,
        least_shares=least_shares(scene),
    )


class NativeSuppress:
    """Frames must be C-contiguous complex64, and calls must not overlap."""

    def __init__(self, scene: Scene, anchor: Anchor, threads: Threads) -> None:
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        self._settings = suppression(self._pack, scene, anchor)
        self._handle = threads.prepare("suppress", self._settings, (CSuppression, _Call))

    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        (suppressed, room), refusals = empty_outputs(frames), np.zeros(len(frames), np.intc)
        outputs = map(address, (suppressed, *room, refusals))
        self._library.suppress_run(ctypes.byref(_Call(self._handle.pointer, address(frames), len(frames), *outputs)))
        for index, refusal in enumerate(refusals.tolist()):
            if refusal:
                raise Refusal(refusal).error(index, room.mismatch[index])
        return suppressed, room

    def close(self) -> None:
        self._handle.close()
