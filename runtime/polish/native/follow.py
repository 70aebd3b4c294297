"""Following a tag from frame to frame in C (`track.c`). `runtime.estimators.separate.follow` is its reference."""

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

_Tracking = declared("Tracking", "track.c")
_Call = declared("Call", "track.c")
_State = declared("State", "track.c")
#: The columns of `Followed.measures`: the amplitude, the channel's variance, and its shift along each of two slopes.
_MEASURES = 4


class NativeFollow:
    """A `Follower` that runs in C. With an `anchor`, it suppresses each frame first. Calls must not overlap."""

    def __init__(self, scene: Scene, anchor: Anchor | None, threads: Threads) -> None:
        self._library = threads.library
        # C keeps pointers to the threads, the packed arrays and the settings, so this object keeps them alive.
        self._threads = threads
        self._pack = Packer()
        self._settings = _Tracking(
            tuning=tuning(),
            suppression=suppression(self._pack, scene, anchor) if anchor else CSuppression(),
            symbol_fit=symbol_fit(self._pack, scene.symbols, mean_removed=anchor is not None),
            entries=scene.antennas * scene.pilots,
        )
        self._handle = threads.prepare("track", self._settings, (_Tracking, _Call, _State))
        self._symbols = scene.symbols

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """Follow the tag until it is lost, and bring `track` up to date. Returns a row for each frame before the loss.

        Each of `frames` is a C-contiguous complex64 batch (count, symbols, antennas, pilots), aligned or not.
        """
        frame_addresses = _frame_addresses(frames)
        count = len(frame_addresses)
        # C takes each slope twice over: for the real and the imaginary part of its entry.
        slopes = track.slopes.astype(np.float32).repeat(2, axis=1)
        out = Followed(
            agreement=np.empty((count, self._symbols - 1), np.float32),
            points=np.empty((count, self._symbols), np.complex64),
            measures=np.empty((count, _MEASURES), np.float32),
            mismatch=np.zeros(count, np.float32),
        )
        followed_count = np.zeros(1, np.intc)
        # The fields go in C's order, which is faster than by name.
        call = _Call(
            self._handle.pointer,
            address(frame_addresses),
            count,
            address(followed_count),
            address(track.state),
            address(track.channel),
            address(track.filter),
            address(track.template),
            address(slopes),
            address(out.agreement),
            address(out.points),
            address(out.measures),
            address(out.mismatch),
        )
        self._library.track_run(ctypes.byref(call))
        end = followed_count[0]
        return Followed(out.agreement[:end], out.points[:end], out.measures[:end], out.mismatch[:end])

    def close(self) -> None:
        self._handle.close()


def _frame_addresses(batches: Sequence[Array]) -> Array:
    """The address of every frame in these batches, in order: (frames,). With these, C needs no joined copy of them."""
    addresses: list[int] = []
    for batch in batches:
        start = address(batch)
        assert start is not None
        frame_bytes = batch[0].nbytes
        addresses.extend(range(start, start + batch.nbytes, frame_bytes))
    return np.array(addresses, np.uintp)
