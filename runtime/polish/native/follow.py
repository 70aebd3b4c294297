"""Following a tag in C. `runtime.estimators.separate.follow` is its reference."""

import ctypes
from collections.abc import Sequence

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.separate.follow import Followed, Track
from runtime.estimators.suppress import Anchor
from runtime.native.declarations import declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.beams import symbol_fit
from runtime.polish.native.suppress import CSuppression, suppression
from runtime.polish.native.tuning import tuning
from runtime.scene import Scene

_Tracking, _Call, _State = (declared(name, "track.c") for name in ("Tracking", "Call", "State"))


class NativeFollow:
    """Calls must not overlap. With an `anchor`, frames are suppressed first."""

    def __init__(self, scene: Scene, anchor: Anchor | None, threads: Threads) -> None:
        self._library, self._threads, self._pack, self._symbols = threads.library, threads, Packer(), scene.symbols
        self._settings = _Tracking(
            tuning=tuning(),
            suppression=suppression(self._pack, scene, anchor) if anchor else CSuppression(),
            symbol_fit=symbol_fit(self._pack, scene.symbols, mean_removed=anchor is not None),
            entries=scene.antennas * scene.pilots,
        )
        self._handle = threads.prepare("track", self._settings, (_Tracking, _Call, _State))

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """The kernel is given each frame's address, which need not be aligned."""
        starts = [address(batch) or 0 for batch in frames]
        spans = (range(at, at + batch.nbytes, batch[0].nbytes) for at, batch in zip(starts, frames, strict=True))
        addresses = np.array([each for span in spans for each in span], np.uintp)
        count, slopes = len(addresses), track.slopes.astype(np.float32).repeat(2, axis=1)
        out = Followed(
            agreement=np.empty((count, self._symbols - 1), np.float32),
            points=np.empty((count, self._symbols), np.complex64),
            measures=np.empty((count, 4), np.float32),
            mismatch=np.zeros(count, np.float32),
        )
        followed = np.zeros(1, np.intc)
        arrays = followed, track.state, track.channel, track.filter, track.template, slopes, *out
        call = _Call(self._handle.pointer, address(addresses), count, *map(address, arrays))
        self._library.track_run(ctypes.byref(call))
        return Followed(*(each[: followed[0]] for each in out))

    def close(self) -> None:
        self._handle.close()
