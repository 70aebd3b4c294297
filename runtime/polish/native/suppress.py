"""Suppressing the direct path and the room in C (`suppress.c`). `runtime.estimators.suppress` is its reference."""

import ctypes
from functools import lru_cache

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.lock import trial_delays
from runtime.estimators.suppress import Anchor, Refusal, StaticChannel, empty_outputs, least_shares
from runtime.native.declarations import CStruct, declared
from runtime.native.structs import Packer, Threads, address
from runtime.polish.native.tuning import tuning
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

CSuppression = declared("Suppression")
_Call = declared("Call", "suppress.c")


@lru_cache(maxsize=1)
def _undoing(delays: tuple[float, ...], pilots: tuple[float, ...]) -> tuple[Packer, int]:
    """The factors (delays, pilots) that undo each delay: what holds them, and their address.

    With many pilots they take megabytes, so a receiver's suppressors share them.
    """
    cycles = np.outer(delays, pilots)
    cycles -= np.round(cycles)  # whole cycles would cost `phasor` its precision
    holder = Packer()
    return holder, holder.array(phasor(2 * np.pi * cycles), np.complex64)


def suppression(pack: Packer, scene: Scene, anchor: Anchor) -> CStruct:
    """The settings of suppression, as a C structure. `pack` holds its arrays, and must live as long as it is used."""
    # (trials,) the normalised delays that the coarse search for a timing offset tries.
    delays = trial_delays(scene)
    # (pilots,) the phase that undoes a normalised delay of 1, in radians.
    turns = 2 * np.pi * centred_pilots(scene)
    holder, tests = _undoing(tuple(delays), tuple(centred_pilots(scene)))
    pack.include(holder)
    return CSuppression(
        tuning=tuning(),
        symbols=scene.symbols,
        antennas=scene.antennas,
        pilots=scene.pilots,
        trials=len(delays),
        measured=anchor.measured,
        turns=pack.array(turns),
        trial_delays=pack.array(delays),
        tests=tests,
        anchor=pack.array(anchor.response / anchor.rms, np.complex64),
        anchor_rms=anchor.rms,
        least_shares=least_shares(scene),
    )


class NativeSuppress:
    """A `Suppressor` that runs in C. Calls must not overlap."""

    def __init__(self, scene: Scene, anchor: Anchor, threads: Threads) -> None:
        self._library = threads.library
        # C keeps pointers to the threads, the packed arrays and the settings, so this object keeps them alive.
        self._threads = threads
        self._pack = Packer()
        self._settings = suppression(self._pack, scene, anchor)
        self._handle = threads.prepare("suppress", self._settings, (CSuppression, _Call))

    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        """Suppress C-contiguous complex64 frames (batch, symbols, antennas, pilots).

        Returns the suppressed frames, and what was taken out of them. Raises `FrameError` for the first frame that
        cannot be suppressed.
        """
        suppressed, room = empty_outputs(frames)
        # For each frame, C writes the number of a `Refusal`, or 0 if it succeeded.
        refusals = np.zeros(len(frames), np.intc)
        # The fields go in C's order, which is faster than by name.
        call = _Call(
            self._handle.pointer,
            address(frames),
            len(frames),
            address(suppressed),
            address(room.static),
            address(room.own_gains),
            address(room.mismatch),
            address(refusals),
        )
        self._library.suppress_run(ctypes.byref(call))
        for index, refusal in enumerate(refusals.tolist()):
            if refusal:
                raise Refusal(refusal).error(index)
        return suppressed, room

    def close(self) -> None:
        self._handle.close()
