"""Put a run of channel estimates on one phase, gain and timing, and take their static response off.

A radio whose estimates each have a phase of their own is suppressed a frame at a time, as the paper's frames are. That
takes off the frame's mean, which for a slow tag is its signal. So the mean is put back, each frame is aligned with the
first one's static response, and only that one response is subtracted from them all.

A steady radio's estimates already follow one another, and are not suppressed: a gain that was fitted to each would take
with it a tag beside the antennas. Their slow drift is left to `carrier.py`.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies, unbuffered
from runtime.errors import GeoframeWarning
from runtime.estimators.antenna_noise import noise_powers, weights_for
from runtime.estimators.drift import delays_and_gains
from runtime.estimators.lock import SymbolLock, aligned_mean
from runtime.estimators.separate.nulls import fitted_away, orthonormal
from runtime.estimators.suppress import StaticChannel
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import FrameError
from runtime.messages.intake import Timed
from runtime.scene import Scene
from runtime.scene.response import phasor

#: A radio is steady if its successive estimates have this share of the coherence that locking each one would give.
_STEADY_SHARE = 0.9
#: That coherence is taken as at least this, so that noise alone is not called steady.
_LEAST_COHERENCE = 0.2
#: An estimate that is to be locked is a pause of the source if it has less than this share of the usual energy.
_PAUSE = 0.05
#: The run is refused if this many frames at its start cannot be suppressed.
_MOST_OPENING_FAILURES = 8
#: An antenna is given a gain of its own only with this many pilots, or that gain would take the tag too.
_ENOUGH_PILOTS = 8
#: An array with fewer antennas than this is a Wi-Fi card's, whose antennas' gains wander apart from frame to frame.
_FEW_ANTENNAS = 8

#: Takes frames, and gives them suppressed, with the static response that it found in each.
Suppress = Callable[[Array], tuple[Array, StaticChannel | None]]


class Steady(NamedTuple):
    """Estimates that are corrected, on one clock, of about unit level, and less their first static response."""

    #: (count, entries)
    estimates: Array
    times_s: Array
    #: (count, entries) directions in which they say nothing, since suppression fitted those away.
    nulls: Array
    #: What suppression found, if they were suppressed.
    room: StaticChannel | None
    #: (entries,) what has been taken off them, if they were not. Their carrier may then still drift.
    static: Array | None = None


def room_under(suppress: Suppress, symbols: int, static: Array) -> StaticChannel:
    """What suppression takes out of a frame whose symbols hold only this static response (antennas, pilots)."""
    _, room = suppress(np.tile(static, (1, symbols, 1, 1)))
    assert room
    return room


def restoring(room_of: Callable[[Array], StaticChannel], static: Array) -> tuple[Array, StaticChannel]:
    """The turn of each entry by which suppression restores the timing of a static response (antennas, pilots).

    `room_of` gives what suppression takes out of a frame that holds only that response. That is returned too.
    """
    at_unit_level = (static / np.abs(static).max()).astype(np.complex64)
    room = room_of(at_unit_level)
    return phasor(np.angle(room.static[0] * static.conj())), room


def _noise_weights(frame: Array) -> Array:
    """(antennas, 1) what keeps a noisy antenna from ruling a frame, and gives the frame a peak of at most 1."""
    unit = 1 / np.abs(frame).max()
    powers = noise_powers(frame * unit, np.ones(len(frame), bool))
    return unit * (np.ones(frame.shape[1], np.float32) if powers is None else weights_for(powers))[:, None]


def _static_of(frame: Array) -> Array:
    """(antennas, pilots) of a steady radio's frame."""
    weights = _noise_weights(frame)
    static, _ = aligned_mean((frame * weights).reshape(len(frame), -1))
    return static.reshape(frame.shape[1:]) / weights


def _joined(parts: list[Timed]) -> Timed:
    return parts[0] if len(parts) == 1 else Timed(*map(np.concatenate, zip(*parts, strict=True)))


class RunSuppressor:
    """Turns runs of estimates into `Steady` ones.

    Args:
        correction: (antennas, pilots) what a calibration multiplies each entry by.
        suppress: The receiver's suppression, or None if it has none.
        is_steady: Whether the radio is known to be steady. If not, its first frame decides.
    """

    def __init__(self, scene: Scene, correction: Array, suppress: Suppress | None, is_steady: bool = False) -> None:
        self._scene = scene
        self._correction = correction
        self._suppress = suppress
        self._is_known_steady = is_steady
        self._lock = SymbolLock(scene)
        #: (antennas, pilots) the first frame's static response, once there has been a frame that could be used.
        self._static: Array | None = None
        #: What brings that to unit level.
        self._unit = 1.0
        #: Whether each antenna is aligned by a gain of its own.
        self._has_own_gains = scene.antennas < _FEW_ANTENNAS and scene.pilots >= _ENOUGH_PILOTS
        #: The directions that suppression fits away, with own gains and without.
        self._nulls: dict[bool, Array] = {}
        #: The frames that could not be suppressed: how many, and the first one's error and time.
        self._failures = 0
        self._first_failure: tuple[FrameError, float] | None = None
        self._has_warned = False

    def _is_steady(self, frame: Array) -> bool:
        """Whether a radio's first estimates follow one another nearly as well as they lock."""
        if frame[0].size == 1:
            return True
        frame = frame * _noise_weights(frame)
        _, coherence = aligned_mean(frame.reshape(len(frame), -1))
        return coherence > _STEADY_SHARE * max(self._lock(frame).share, _LEAST_COHERENCE)

    def _decide_on_suppression(self, frame: Array) -> None:
        """From the first frame. A steady radio's timing is restored once, since the search looks where tags can be."""
        if not self._suppress or not (self._is_known_steady or self._is_steady(frame)):
            return
        if self._scene.pilots > 1:
            turns, _ = restoring(partial(room_under, self._suppress, self._scene.symbols), _static_of(frame))
            self._correction = self._correction * turns
        self._suppress = None

    def _first_static(self, frames: Array, room: StaticChannel | None) -> Array:
        opening = (room.static[:1] if room else frames[0]) * self._correction
        self._unit = 1 / np.abs(opening).max()
        static = opening[0] if room else _static_of(opening)
        return (static * self._unit).astype(np.complex64)

    def _alignment(self, statics: Array, first: Array) -> Array:
        """(frames, antennas or 1, pilots) what brings each frame's static response to the first one's."""
        delays, products = delays_and_gains(self._lock, statics * first.conj())
        advance = self._lock.advance(delays)[:, None]
        products = products[..., None]
        powers = row_energies(first)[:, None]
        own_gains = products / np.maximum(powers, 1e-30)
        common_gains = products.sum(axis=1, keepdims=True) / powers.sum()
        has_jumped = np.abs(own_gains / common_gains - 1).max(axis=0) > TUNING.jump
        if np.average(has_jumped, weights=powers) > TUNING.jump:
            self._has_own_gains = True
        if self._has_own_gains:
            return advance / np.where(own_gains == 0, 1, own_gains)
        return advance / common_gains

    def _fitted_away(self, static: Array) -> Array:
        if self._has_own_gains not in self._nulls:
            directions = fitted_away(self._scene, static)
            if self._has_own_gains:
                each_antenna = np.eye(len(static))[:, :, None] * static
                directions = np.vstack([directions, each_antenna.reshape(len(static), -1)])
            self._nulls[self._has_own_gains] = orthonormal(directions)
        return self._nulls[self._has_own_gains]

    def _steady(self, estimates: Array, times_s: Array) -> Steady:
        """`estimates` fill whole frames. Only the last of them may be wanted, which are those that `times_s` has."""
        frames = estimates.reshape(-1, *self._scene.frame_shape)
        if self._static is None:
            self._decide_on_suppression(frames[0])
        room = None
        if self._suppress:
            frames, room = self._suppress(frames)
        if self._static is None:
            self._static = self._first_static(frames, room)
        static = self._static
        factor = (self._correction * self._unit).astype(np.complex64)
        wanted = slice(-len(times_s), None)

        if not room:
            frames = frames * factor
            frames -= static
            no_nulls = np.zeros((0, static.size), np.complex64)
            return Steady(frames.reshape(-1, static.size)[wanted], times_s, no_nulls, None, static.ravel())

        gains = (factor * self._alignment(room.static * factor, static)).astype(np.complex64)
        with unbuffered():
            frames *= gains[:, None]
            frames += (room.static * gains - static)[:, None]
        aligned = frames.reshape(-1, static.size)[wanted]
        strongest_antenna = estimates[wanted, row_energies(static).argmax()]
        energies = row_energies(strongest_antenna.astype(complex))
        is_paused = energies < _PAUSE * np.sort(energies)[3 * len(energies) // 4]
        if is_paused.any():
            aligned = aligned[~is_paused]
            times_s = times_s[~is_paused]
        return Steady(aligned, times_s, self._fitted_away(static), room)

    def _count_failure(self, error: FrameError, time_s: float) -> None:
        self._failures += 1
        self._first_failure = self._first_failure or (error, time_s)
        if not error.frame and self._static is None and self._failures == _MOST_OPENING_FAILURES:
            raise self._first_failure[0] from None

    def _report_failures(self) -> None:
        """Warn of them once. If no frame at all could be used, the first one's error is the run's."""
        if not self._first_failure:
            return
        error, time_s = self._first_failure
        if self._static is None:
            raise error
        if not self._has_warned:
            self._has_warned = True
            message = f"some estimates are left out, first at {time_s:g} s. A frame of them {error.cause}"
            warnings.warn(message, GeoframeWarning, stacklevel=2)

    def _usable(self, estimates: Array, times_s: Array) -> Iterator[Steady]:
        """Whole frames, less those that cannot be suppressed."""
        symbols = self._scene.symbols
        steady: Steady | None
        while len(times_s):
            try:
                steady = self._steady(estimates, times_s)
                end = len(estimates)
            except FrameError as error:
                start = error.frame * symbols
                end = start + symbols
                self._count_failure(error, times_s[start])
                steady = self._steady(estimates[:start], times_s[:start]) if start else None
            if steady:
                self._report_failures()
                yield steady
            estimates = estimates[end:]
            times_s = times_s[end:]

    def __call__(self, runs: Iterator[tuple[Array, Array]]) -> Iterator[Steady]:
        """A last frame that is short is filled up with the estimates before it, or else with repeats."""
        symbols = self._scene.symbols
        held: list[Timed] = []
        last_frame = np.zeros((0, *self._scene.frame_shape[1:]), np.complex64)
        for run in runs:
            held.append(Timed(*run))
            count = sum(len(each.times_s) for each in held)
            whole = count - count % symbols
            # What is held is copied, since its source may use the buffer again.
            if not whole:
                held[-1] = held[-1]._replace(estimates=held[-1].estimates.copy())
                continue
            estimates, times_s = _joined(held)
            held = [Timed(estimates[whole:].copy(), times_s[whole:])] if whole < count else []
            last_frame = estimates[whole - symbols : whole].copy()
            yield from self._usable(estimates[:whole], times_s[:whole])
        if held:
            estimates, times_s = _joined(held)
            filled = np.take(np.concatenate([last_frame, estimates]), np.arange(-symbols, 0), axis=0, mode="wrap")
            yield from self._usable(filled, times_s)
        self._report_failures()
