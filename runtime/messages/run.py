"""A run of channel estimates, from whatever holds them, as evenly spaced samples with the radio's clocks undone."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array, row_energies, unbuffered
from runtime.common.sources import Numbered, Run, RunSource
from runtime.errors import GeoframeWarning, InputError
from runtime.estimators.drift import delays_and_gains
from runtime.estimators.lock import SymbolLock, aligned_mean
from runtime.estimators.separate.nulls import fitted_away, orthonormal
from runtime.estimators.suppress import StaticChannel
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import FrameError, contiguous
from runtime.scene import Scene
from runtime.scene.response import phasor

#: No radio gives more estimates a second than this.
HIGHEST_RATE_HZ = 1e10
#: An array is taken this many entries at a time.
_CHUNK_ENTRIES = 1 << 19
#: A radio is steady if each estimate shares with the next this much of what locking finds, or of this share.
_STEADY_SHARE, _LEAST_COHERENCE = 0.9, 0.2
#: An estimate that is to be locked is a pause of the source if it has less than this share of the usual energy.
_PAUSE = 0.05
_MOST_OPENING_FAILURES = 8
#: An antenna is given a gain of its own only with this many pilots, or that would take the tag too.
_ENOUGH_PILOTS = 8
#: An array with fewer antennas than this is a card's, whose antennas' gains wander apart from frame to frame.
_FEW_ANTENNAS = 8


Suppress = Callable[[Array], tuple[Array, StaticChannel | None]]


def _checked(estimates: Any, scene: Scene) -> Array:
    array, shape = np.asarray(estimates), scene.frame_shape[1:]
    if array.dtype.kind != "c" and not (shape == (1, 1) and array.dtype.kind in "fiu"):
        raise InputError(f"estimates must be complex, but these are {array.dtype}")
    array = array.reshape(*array.shape, 1, 1) if array.ndim == 1 and shape == (1, 1) else array
    if array.ndim not in (2, 3, 4) or array.shape[-2:] != shape:
        raise InputError(
            f"estimates must have shape (estimates, antennas, pilots) = (n, {shape[0]}, {shape[1]}), or be frames of "
            f"those, but have shape {array.shape}"
        )
    return array.reshape(-1, *shape)


def _runs(estimates: Any, scene: Scene) -> Iterator[Run]:
    if isinstance(estimates, RunSource):
        yield from estimates.runs()
        return
    if not isinstance(estimates, Iterable) or isinstance(estimates, str | bytes):
        raise InputError(f"estimates must be an array, frames or an open capture, not {type(estimates).__name__}")
    if isinstance(estimates, np.ndarray):
        array, step = _checked(estimates, scene), max(_CHUNK_ENTRIES // (scene.antennas * scene.pilots), 1)
        estimates = (array[first : first + step] for first in range(0, len(array), step))
    first = 0
    for item in estimates:
        first, item = (item.number * scene.symbols, item.frame) if isinstance(item, Numbered) else (first, item)
        yield Run(part := _checked(item, scene), first)
        first += len(part)


def _times_of(run: Run, rate_hz: float | None, times_s: Array | None) -> Array:
    if times_s is not None:
        if len(times_s) < run.first + len(run.estimates):
            raise InputError(f"times_s has {len(times_s)} times, and there are more estimates than that")
        return times_s[run.first : run.first + len(run.estimates)]
    if rate_hz is not None:
        return (run.first + np.arange(len(run.estimates)) if run.numbers is None else run.numbers) / rate_hz
    if run.times_s is None:
        raise InputError("these estimates have no timestamps: give rate_hz, or times_s")
    return run.times_s


def _heard(estimates: Array) -> Array:
    """Whether each is finite and not blank. Its energy shows that in one pass, unless float32 cannot hold it."""
    rows = estimates.reshape(len(estimates), math.prod(estimates.shape[1:]))
    with np.errstate(all="ignore"):
        energies = row_energies(rows)
    heard = np.isfinite(energies) & (energies > 0)
    if len(doubtful := rows[~heard]):
        heard[~heard] = np.isfinite(doubtful).all(axis=1) & doubtful.any(axis=1)
    return heard


def timed(estimates: Any, scene: Scene, rate_hz: float | None, times_s: Any) -> Iterator[tuple[Array, Array]]:
    """Estimates, and the time of each. Those that are blank or not finite were lost, and are left out."""
    if rate_hz is not None and times_s is not None:
        raise InputError("give rate_hz or times_s, and not both")
    if rate_hz is not None and not (is_finite_number(rate_hz) and 0 < rate_hz <= HIGHEST_RATE_HZ):
        raise InputError(
            f"rate_hz must be a positive number of estimates a second, up to {HIGHEST_RATE_HZ:g}, not {rate_hz!r}"
        )
    if times_s is not None:
        times_s = np.asarray(times_s, float).ravel()
        if isinstance(estimates, np.ndarray) and len(times_s) != (count := len(_checked(estimates, scene))):
            raise InputError(f"times_s has {len(times_s)} times, but there are {count} estimates")
    latest = -math.inf
    for run in _runs(estimates, scene):
        part, times = contiguous(run.estimates), _times_of(run, rate_hz, times_s)
        if (bad := np.flatnonzero(~np.isfinite(times) | (np.diff(times, prepend=latest) < 0))).size:
            raise InputError(f"times run backwards, or are not finite, at estimate {run.first + bad[0]}")
        heard, latest = _heard(part), times[-1] if len(times) else latest
        if heard.any():
            yield (part, times) if heard.all() else (part[heard], times[heard])


class Steady(NamedTuple):
    """Estimates that are corrected, on one clock, of about unit level, and less their first static response."""

    estimates: Array  # (count, entries)
    times_s: Array
    #: (count, entries): directions in which they say nothing.
    nulls: Array
    room: StaticChannel | None
    #: (entries,): what has been taken off them, unless each was locked by itself. Their carrier may then still drift.
    static: Array | None = None


def restoring(scene: Scene, suppress: Suppress, static: Array) -> tuple[Array, StaticChannel | None]:
    """The turn of each entry by which suppression restores the timing of a static response (antennas, pilots)."""
    room = suppress(np.tile((static / np.abs(static).max()).astype(np.complex64), (1, scene.symbols, 1, 1)))[1]
    assert room
    return phasor(np.angle(room.static[0] * static.conj())), room


class RunSuppressor:
    """Undoes only what the radio does. `suppress` is the receiver's, or None if it has none.

    A radio whose estimates each have a phase of their own is suppressed a frame at a time. That takes the frame's mean,
    which for a slow tag is its signal. So the mean is put back, and each frame is laid on the first one's static
    response. A steady radio's estimates are left as they are, since a gain for each would take a near tag with it.
    """

    def __init__(self, scene: Scene, correction: Array, suppress: Suppress | None, is_steady: bool = False) -> None:
        self._known_steady = is_steady
        self._scene, self._correction, self._suppress, self._lock = scene, correction, suppress, SymbolLock(scene)
        self._static: Array | None = None
        self._warned, self._failures = False, 0
        self._first_failure: tuple[FrameError, float] | None = None
        self._nulls: dict[bool, Array] = {}
        self._each_antenna = scene.antennas < _FEW_ANTENNAS and scene.pilots >= _ENOUGH_PILOTS

    def _is_steady(self, frame: Array) -> bool:
        """Whether a radio's first estimates follow one another nearly as well as they lock."""
        frame = frame / np.abs(frame).max()
        coherence = aligned_mean(frame.reshape(len(frame), -1))[1]
        return frame[0].size == 1 or coherence > _STEADY_SHARE * max(self._lock(frame).share, _LEAST_COHERENCE)

    def _alignment(self, static: Array, first: Array) -> Array:
        """What lays each frame's static response on the first: (frames, antennas or 1, pilots)."""
        delays, sums = delays_and_gains(self._lock, static * first.conj())
        advance = self._lock.advance(delays)[:, None]
        sums = sums[..., None]
        power = np.sum(np.abs(first) ** 2, axis=1)[:, None]
        each, common = sums / np.maximum(power, 1e-30), sums.sum(axis=1, keepdims=True) / power.sum()
        self._each_antenna |= bool(
            np.average(np.abs(each / common - 1).max(axis=0) > TUNING.jump, weights=power) > TUNING.jump
        )
        return advance / np.where(each == 0, 1, each) if self._each_antenna else advance / common

    def _fitted_away(self, first: Array) -> Array:
        if self._each_antenna not in self._nulls:
            own = np.eye(len(first))[: len(first) * self._each_antenna, :, None] * first
            directions = np.vstack([fitted_away(self._scene, first), own.reshape(len(own), first.size)])
            self._nulls[self._each_antenna] = orthonormal(directions)
        return self._nulls[self._each_antenna]

    def _steady(self, estimates: Array, times_s: Array) -> Steady:
        """`estimates` fill whole frames. Only the last of them may be wanted, which are those that `times_s` has."""
        frames, room = estimates.reshape(-1, *self._scene.frame_shape), None
        if self._static is None and self._suppress and (self._known_steady or self._is_steady(frames[0])):
            if self._scene.pilots > 1:  # the search looks where the region's tags are, so it needs the timing at once
                static = aligned_mean(frames[0].reshape(len(frames[0]), -1))[0].reshape(frames.shape[2:])
                self._correction = self._correction * restoring(self._scene, self._suppress, static)[0]
            self._suppress = None
        if self._suppress:
            frames, room = self._suppress(frames)
        if self._static is None:
            opening = (room.static[:1] if room else frames[0]) * self._correction
            self._unit = 1 / np.abs(opening).max()
            first = opening[0] if room else aligned_mean(opening.reshape(len(opening), -1))[0].reshape(opening[0].shape)
            self._static = (first * self._unit).astype(np.complex64)
        factor, nulls = (self._correction * self._unit).astype(np.complex64), np.zeros((0, self._static.size), "c8")
        if room:
            aligned = self._alignment(room.static * factor, self._static)
            gains = (factor * aligned).astype(np.complex64)
            with unbuffered():
                frames *= gains[:, None]
                frames += (room.static * gains - self._static)[:, None]
            nulls = self._fitted_away(self._static)
        else:
            frames = frames * factor
            frames -= self._static
        kept = frames.reshape(-1, self._static.size)[-len(times_s) :]
        if not room:
            return Steady(kept, times_s, nulls, None, self._static.ravel())
        antenna = estimates[-len(times_s) :, row_energies(self._static).argmax()]
        energies = row_energies(antenna.astype(complex))
        lit = energies >= _PAUSE * np.sort(energies)[3 * len(energies) // 4]
        return Steady(kept, times_s, nulls, room) if lit.all() else Steady(kept[lit], times_s[lit], nulls, room)

    def _usable(self, estimates: Array, times_s: Array) -> Iterator[Steady]:
        """A frame that cannot be suppressed is erased. If none of the first few can be, the whole run is refused."""
        symbols = self._scene.symbols
        while len(times_s):
            try:
                steady, end = self._steady(estimates, times_s), len(estimates)
            except FrameError as error:
                start, end = error.frame * symbols, (error.frame + 1) * symbols
                self._failures += 1
                self._first_failure = self._first_failure or (error, times_s[start])
                if not start and self._static is None and self._failures == _MOST_OPENING_FAILURES:
                    raise self._first_failure[0] from None
                if not start:
                    estimates, times_s = estimates[end:], times_s[end:]
                    continue
                steady = self._steady(estimates[:start], times_s[:start])
            self._report()
            yield steady
            estimates, times_s = estimates[end:], times_s[end:]

    def _report(self) -> None:
        if not self._first_failure:
            return
        error, time_s = self._first_failure
        if self._static is None:
            raise error
        if not self._warned:
            self._warned = True
            message = f"some estimates are left out, first at {time_s:g} s. A frame of them {error.cause}"
            warnings.warn(message, GeoframeWarning, stacklevel=2)

    def __call__(self, runs: Iterator[tuple[Array, Array]]) -> Iterator[Steady]:
        """A last frame that is short is filled up with the estimates before it, or else with repeats."""
        held: list[tuple[Array, Array]] = []
        symbols, before = self._scene.symbols, np.zeros((0, *self._scene.frame_shape[1:]), np.complex64)
        for run in runs:
            held.append(run)
            if whole := sum(len(times) for _, times in held) // symbols * symbols:
                estimates, times_s = held[0] if len(held) == 1 else map(np.concatenate, zip(*held, strict=True))
                held = [(estimates[whole:].copy(), times_s[whole:])] * (whole < len(times_s))
                before = estimates[whole - symbols : whole].copy()
                yield from self._usable(estimates[:whole], times_s[:whole])
            else:
                held[-1] = run[0].copy(), run[1]  # its source may use the buffer again
        if held:
            estimates, times_s = map(np.concatenate, zip(*held, strict=True))
            filled = np.take(np.concatenate([before, estimates]), np.arange(-symbols, 0), axis=0, mode="wrap")
            yield from self._usable(filled, times_s)
        self._report()
