"""Suppression in C. `runtime.frontend.suppress` is its reference, and takes the frames that it passes over."""

import ctypes
from ctypes import c_double, c_int, c_void_p
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Room
from runtime.frontend.lock import JUMP, trial_delays
from runtime.frontend.suppress import LEAST_SHARE, PRIMER, SAME_ROOM, SETTLED_SHARE, Anchor, ReferenceSuppress
from runtime.native.structs import CDense, Packer, Threads, address, real_matrix, struct
from runtime.scene import Scene

CSuppression = struct(
    "Suppression",
    **dict.fromkeys(("symbols", "antennas", "pilots", "trials", "measured", "primer"), c_int),
    offsets=c_void_p,
    tests=CDense,
    turns=c_void_p,
    anchor=c_void_p,
    **dict.fromkeys(("anchor_rms", "same_room", "jump", "settled_share", "least_share"), c_double),
)
_Call = struct(
    "Call",
    suppressor=c_void_p,
    frames=c_void_p,
    count=c_int,
    **dict.fromkeys(("suppressed", "statics", "mismatches", "done"), c_void_p),
)


def suppression(pack: Packer, scene: Scene, anchor: Anchor) -> Any:
    trials, rms = trial_delays(scene), anchor.rms
    return CSuppression(
        *scene.frame_shape,
        trials=len(trials),
        measured=anchor.measured,
        offsets=pack.array(scene.pilot_offsets, np.int32),
        tests=pack.dense(real_matrix(scene.pilot_response(trials).conj().T)),
        turns=pack.array(np.exp(2j * np.pi * trials), np.complex64),
        anchor=pack.array(anchor.response / rms, np.complex64),
        anchor_rms=rms,
        same_room=SAME_ROOM,
        jump=JUMP,
        primer=min(PRIMER, scene.symbols),
        settled_share=SETTLED_SHARE,
        least_share=LEAST_SHARE,
    )


class NativeSuppress(ReferenceSuppress):
    """Frames must be C-contiguous complex64, and calls must not overlap."""

    def __init__(self, scene: Scene, anchor: Anchor, threads: Threads) -> None:
        super().__init__(scene, anchor)
        self._library, self._threads, self._pack = threads.library, threads, Packer()
        self._settings = suppression(self._pack, scene, anchor)
        self._handle = threads.prepare("suppress", self._settings, (CSuppression, _Call))

    def __call__(self, frames: Array) -> tuple[Array, Room]:
        (suppressed, room), done = self.empty(frames), np.zeros(len(frames), np.int32)
        outputs = map(address, (suppressed, room.static, room.mismatch, done))
        self._library.suppress_run(ctypes.byref(_Call(self._handle.pointer, address(frames), len(frames), *outputs)))
        for index, finished in enumerate(done.tolist()):
            if not finished:
                self.fill(frames, index, suppressed, room)
        return suppressed, room

    def close(self) -> None:
        self._handle.close()
