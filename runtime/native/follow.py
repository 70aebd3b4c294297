"""Following a tag in C. `runtime.estimators.follow` is its reference."""

import ctypes
from collections.abc import Sequence
from ctypes import c_double, c_int, c_void_p
from dataclasses import astuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.follow import STATE, Followed, Track, entry_indices
from runtime.estimators.tuning import TUNING
from runtime.frontend.suppress import Anchor
from runtime.native.structs import CTuning, Packer, Threads, address, struct
from runtime.native.suppress import CSuppression, suppression
from runtime.scene import Scene

# fmt: off
_Tracking = struct(
    "Tracking", tuning=CTuning, suppression=CSuppression, indices=c_void_p, symbols=c_int, entries=c_int,
    suppressed=c_int,
)
_Call = struct(
    "Call", tracker=c_void_p, frames=c_void_p, count=c_int,
    **dict.fromkeys(("followed", "state", "channel", "filter", "template", "bit_logits", "measures"), c_void_p),
)
# fmt: on


class NativeFollow:
    """Calls must not overlap. With an `anchor`, frames are suppressed first."""

    def __init__(self, scene: Scene, anchor: Anchor | None, threads: Threads) -> None:
        self._library, self._threads, self._pack, self._bits = threads.library, threads, Packer(), scene.symbols - 1
        self._settings = _Tracking(
            tuning=CTuning(*astuple(TUNING)),
            suppression=suppression(self._pack, scene, anchor) if anchor else CSuppression(),
            indices=self._pack.array(entry_indices(scene).repeat(2, axis=1)),
            symbols=scene.symbols,
            entries=scene.antennas * scene.pilots,
            suppressed=anchor is not None,
        )
        self._handle = threads.prepare("track", self._settings, (_Tracking, _Call, c_double * len(STATE)))

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """The kernel is given each frame's address, so none is copied."""
        starts = [address(batch) or 0 for batch in frames]
        spans = (range(at, at + batch.nbytes, batch[0].nbytes) for at, batch in zip(starts, frames, strict=True))
        addresses = np.array([each for span in spans for each in span], np.uintp)
        count, followed = len(addresses), np.zeros(1, np.int32)
        out = Followed(np.empty((count, self._bits), np.float32), np.empty((count, 4), np.float32))
        arrays = followed, track.state, track.channel, track.filter, track.template, *out
        self._library.track_run(
            ctypes.byref(_Call(self._handle.pointer, address(addresses), count, *map(address, arrays)))
        )
        return Followed(*(each[: followed[0]] for each in out))

    def close(self) -> None:
        self._handle.close()
