"""Channel estimates from whatever holds them, checked, and each with its time."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array, row_energies
from runtime.common.sources import Numbered, Run, RunSource
from runtime.errors import InputError
from runtime.frontend.checks import contiguous
from runtime.scene import Scene

#: No radio gives more estimates a second than this.
HIGHEST_RATE_HZ = 1e10
#: An array is taken this many values at a time.
_CHUNK_VALUES = 1 << 19


class Timed(NamedTuple):
    #: (count, antennas, pilots)
    estimates: Array
    #: (count,)
    times_s: Array


def _checked(estimates: object, scene: Scene) -> Array:
    """(count, antennas, pilots). With one antenna and one pilot, a plain row of real or complex values will do."""
    array = np.asarray(estimates)
    shape = scene.frame_shape[1:]
    is_one_entry = shape == (1, 1)
    if array.dtype.kind != "c" and not (is_one_entry and array.dtype.kind in "fiu"):
        raise InputError(f"estimates must be complex, but these are {array.dtype}")
    if is_one_entry and array.ndim == 1:
        array = array[:, None, None]
    if array.ndim not in (2, 3, 4) or array.shape[-2:] != shape:
        raise InputError(
            f"estimates must have shape (estimates, antennas, pilots) = (n, {shape[0]}, {shape[1]}), or be frames of "
            f"those, but have shape {array.shape}"
        )
    return array.reshape(-1, *shape)


def _runs(estimates: object, scene: Scene) -> Iterator[Run]:
    if isinstance(estimates, RunSource):
        yield from estimates.runs()
        return
    if not isinstance(estimates, Iterable) or isinstance(estimates, str | bytes):
        raise InputError(f"estimates must be an array, frames or an open capture, not {type(estimates).__name__}")
    if isinstance(estimates, np.ndarray):
        array = _checked(estimates, scene)
        step = max(_CHUNK_VALUES // (scene.antennas * scene.pilots), 1)
        estimates = (array[first : first + step] for first in range(0, len(array), step))
    first = 0
    for item in estimates:
        if isinstance(item, Numbered):
            first = item.number * scene.symbols
        part = _checked(item.frame if isinstance(item, Numbered) else item, scene)
        yield Run(part, first)
        first += len(part)


def _times_of(run: Run, rate_hz: float | None, times_s: Array | None) -> Array:
    end = run.first + len(run.estimates)
    if times_s is not None:
        if len(times_s) < end:
            raise InputError(f"times_s has {len(times_s)} times, and there are more estimates than that")
        return times_s[run.first : end]
    if rate_hz is not None:
        numbers = np.arange(run.first, end) if run.numbers is None else run.numbers
        return numbers / rate_hz
    if run.times_s is None:
        raise InputError("these estimates have no timestamps: give rate_hz, or times_s")
    return run.times_s


def _are_usable(estimates: Array) -> Array:
    """Whether each is finite and not all zero. Its energy shows that in one pass, unless float32 cannot hold it."""
    rows = estimates.reshape(len(estimates), math.prod(estimates.shape[1:]))
    with np.errstate(all="ignore"):
        energies = row_energies(rows)
    usable = np.isfinite(energies) & (energies > 0)
    doubtful = rows[~usable]
    usable[~usable] = np.isfinite(doubtful).all(axis=1) & doubtful.any(axis=1)
    return usable


def timed(estimates: object, scene: Scene, rate_hz: float | None, times_s: ArrayLike | None) -> Iterator[Timed]:
    """Estimates that are all zero or not finite were lost, and are left out."""
    if rate_hz is not None and times_s is not None:
        raise InputError("give rate_hz or times_s, and not both")
    if rate_hz is not None and not (is_finite_number(rate_hz) and 0 < rate_hz <= HIGHEST_RATE_HZ):
        raise InputError(
            f"rate_hz must be a positive number of estimates a second, up to {HIGHEST_RATE_HZ:g}, not {rate_hz!r}"
        )
    stated_s = None if times_s is None else np.asarray(times_s, float).ravel()
    if stated_s is not None and isinstance(estimates, np.ndarray):
        count = len(_checked(estimates, scene))
        if len(stated_s) != count:
            raise InputError(f"times_s has {len(stated_s)} times, but there are {count} estimates")

    latest_s = -math.inf
    for run in _runs(estimates, scene):
        part = contiguous(run.estimates)
        times = _times_of(run, rate_hz, stated_s)
        is_bad = ~np.isfinite(times) | (np.diff(times, prepend=latest_s) < 0)
        if is_bad.any():
            raise InputError(f"times run backwards, or are not finite, at estimate {run.first + is_bad.argmax()}")
        if len(times):
            latest_s = times[-1]
        usable = _are_usable(part)
        if usable.any():
            yield Timed(part, times) if usable.all() else Timed(part[usable], times[usable])
