"""Following a tag in C. `runtime.estimators.separate.follow` is its reference."""

import ctypes
from collections.abc import Sequence
from ctypes import c_char, c_double, c_int, c_void_p
from dataclasses import astuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.separate.follow import PATIENCE, STATE, Followed, Track
from runtime.estimators.tuning import TUNING
from runtime.frontend.suppress import Anchor
from runtime.native.beams import CSymbolFit, symbol_fit
from runtime.native.structs import CTuning, Packer, Threads, address, struct
from runtime.native.suppress import CSuppression, suppression
from runtime.scene import Scene

_Tracking = struct(
    "Tracking",
    tuning=CTuning,
    patience=c_double * len(PATIENCE),
    suppression=CSuppression,
    symbol_fit=CSymbolFit,
    entries=c_int,
)
_Call = struct(
    "Call",
    tracker=c_void_p,
    frames=c_void_p,
    count=c_int,
    **dict.fromkeys(
        ("followed", "state", "channel", "filter", "template", "slopes", "agreement", "measures"), c_void_p
    ),
)


class NativeFollow:
    """Calls must not overlap. With an `anchor`, frames are suppressed first."""

    def __init__(self, scene: Scene, anchor: Anchor | None, threads: Threads) -> None:
        self._library, self._threads, self._pack, self._bits = threads.library, threads, Packer(), scene.symbols - 1
        self._settings = _Tracking(
            tuning=CTuning(*astuple(TUNING)),
            patience=tuple(PATIENCE),
            suppression=suppression(self._pack, scene, anchor) if anchor else CSuppression(),
            symbol_fit=symbol_fit(self._pack, scene.symbols, mean_removed=anchor is not None),
            entries=scene.antennas * scene.pilots,
        )
        self._handle = threads.prepare("track", self._settings, (_Tracking, _Call, c_char * STATE.itemsize))

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """The kernel is given each frame's address, which need not be aligned."""
        starts = [address(batch) or 0 for batch in frames]
        spans = (range(at, at + batch.nbytes, batch[0].nbytes) for at, batch in zip(starts, frames, strict=True))
        addresses = np.array([each for span in spans for each in span], np.uintp)
        count, slopes = len(addresses), track.slopes.astype(np.float32).repeat(2, axis=1)
        out = Followed(np.empty((count, self._bits), np.float32), np.empty((count, 4), np.float32))
        followed = np.zeros(1, np.intc)
        arrays = followed, track.state, track.channel, track.filter, track.template, slopes, *out
        call = _Call(self._handle.pointer, address(addresses), count, *map(address, arrays))
        self._library.track_run(ctypes.byref(call))
        return Followed(*(each[: followed[0]] for each in out))

    def close(self) -> None:
        self._handle.close()
