"""Fit a `Calibration` to captures of a tag at one known place, or better at several.

Each capture is measured by itself, and the radio is then fitted to what the places show. `calibration/` has the parts.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from runtime.calibration import Calibration
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.errors import InputError
from runtime.estimators.calibration.frames import FrameObservation
from runtime.estimators.calibration.left_out import LeftOut
from runtime.estimators.calibration.one_place import fit_one_place
from runtime.estimators.calibration.place import MOST_FRAMES, WORST_PHASE_ERROR_RAD, Observation, Place, too_weak
from runtime.estimators.calibration.places import FEWEST_PLACES, fit_places
from runtime.estimators.calibration.room import Room
from runtime.files import PathLike
from runtime.scene import Scene
from runtime.scene.file import as_scene

__all__ = ["MOST_FRAMES", "calibrate", "calibrate_with"]

_Capture = TypeVar("_Capture")
#: Measures one capture, given its tag's position (2,), the scene, and the room if it is to be suppressed.
Observe = Callable[[_Capture, Array, Scene, Room | None], Observation]


class _Row(NamedTuple):
    """A place of the list whose capture showed a tag."""

    #: Where it is in the list.
    number: int
    name: str
    place: Place
    #: As in `Observation`.
    static: Array | None


def _check_antennas(scene: Scene) -> None:
    """Raise `InputError` for a scene that has no array to calibrate."""
    if scene.antennas == 1:
        raise InputError("a scene with one antenna gives no position, so it needs no calibration")


def _as_positions(position: ArrayLike) -> Array:
    """One position or several, as (places, 2)."""
    refusal = f"position must be (x, y) in metres, or a list of those, not {position!r}"
    try:
        positions = np.array(position, float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(refusal) from None
    if positions.ndim != 2 or positions.shape[1] != 2 or not len(positions):
        raise InputError(refusal)
    return positions


def _check_position(position: Array, scene: Scene) -> None:
    if not scene.admits(position):
        raise InputError(
            f"position {tuple(position.tolist())} is outside the scene's region, or too close to an endpoint"
        )


def _one_each(captures: Iterable[_Capture], count: int) -> Iterator[_Capture]:
    """The captures, one at a time. Raises `InputError` unless there are `count` of them."""
    remaining = iter(captures)
    given = 0
    for capture in islice(remaining, count):
        given += 1
        yield capture
    if given < count:
        raise InputError(f"there are {count} positions, but only {given} captures")
    if list(islice(remaining, 1)):
        raise InputError(f"there are more captures than the {count} positions")


def _without_weak(rows: list[_Row], left_out: LeftOut) -> list[_Row]:
    """Leave out the places that are too weak by themselves. If most are, they are all kept, to be pooled."""
    strong = [row for row in rows if row.place.phase_error <= WORST_PHASE_ERROR_RAD]
    if len(strong) < max(FEWEST_PLACES, len(rows) / 2):
        return rows
    for row in rows:
        if row.place.phase_error > WORST_PHASE_ERROR_RAD:
            left_out.add(row.name, too_weak(row.place.phase_error))
    return strong


def _fit_rows(rows: list[_Row], left_out: LeftOut, count: int, scene: Scene) -> Calibration:
    """Fit what remains of a list of `count` places."""
    rows = _without_weak(rows, left_out)
    if len(rows) < FEWEST_PLACES:
        raise left_out.error(f"{len(rows)} of the {count} can be used, and a calibration needs {FEWEST_PLACES}")
    left_out.warn()
    places = [row.place for row in rows]
    if not np.ptp([place.position for place in places], axis=0).any():
        raise InputError("the places are all at one position, which shows no more than one place does: move the tag")

    statics = [row.static for row in rows if row.static is not None]
    static = np.mean(statics, axis=0) if statics else None
    fitted = fit_places(places, static, scene, [row.name for row in rows])
    agreement = np.zeros(count)
    agreement[[row.number for row in rows]] = fitted.place_agreement
    return replace(fitted, place_agreement=tuple(agreement))


def calibrate_with(
    observe: Observe[_Capture],
    captures: Iterable[_Capture],
    position: ArrayLike,
    scene: Scene,
    suppress: bool,
    names: Sequence[str] | None = None,
) -> Calibration:
    """As `calibrate`, for captures of any kind that `observe` can measure. There is one for each position."""
    _check_antennas(scene)
    positions = _as_positions(position)
    names = names or [f"place {index} at ({x:g}, {y:g})" for index, (x, y) in enumerate(positions)]
    listed = zip(_one_each(captures, len(positions)), positions, names, strict=True)

    if len(positions) == 1:
        capture, where, name = next(listed)
        try:
            _check_position(where, scene)
            with one_blas_thread():
                return fit_one_place(observe(capture, where, scene, Room(scene) if suppress else None), scene)
        except InputError as error:
            is_listed = np.ndim(position) == 2
            if is_listed:
                raise InputError(f"{name}: {error}") from error
            raise

    rows: list[_Row] = []
    left_out = LeftOut()
    room = None
    with one_blas_thread():
        for number, (capture, where, name) in enumerate(listed):
            if suppress and not rows:  # a place that was left out must not be the anchor
                room = Room(scene)
            with left_out.trying(name):
                _check_position(where, scene)
                observation = observe(capture, where, scene, room)
                rows.append(_Row(number, name, observation.place, observation.static))
        return _fit_rows(rows, left_out, len(positions), scene)


def calibrate(
    frames: ArrayLike | Iterable[ArrayLike],
    position: ArrayLike,
    scene: Scene | PathLike | None = None,
    *,
    suppress: bool = False,
    names: Sequence[str] | None = None,
) -> Calibration:
    """Calibrate on a tag at known places. In a room use six or more, in sight of both the source and the array.

    Of several places, one that shows no tag, is too weak or disagrees with the rest is left out, with a warning.

    Args:
        frames: Complex (frames, symbols, antennas, pilots) for one place. For several, a list or an iterator of those.
        position: (x, y) in metres for one place, or (places, 2).
        scene: By default the paper's.
        suppress: The frames are as the radio measured them. The calibration then also keeps the room's response.
        names: What messages call the places. By default they are numbered from 0.
    """
    _as_positions(position)  # a ragged list is refused before its axes are counted
    is_listed = np.ndim(position) == 2
    captures = cast(Iterable[ArrayLike], frames if is_listed else [frames])
    return calibrate_with(FrameObservation, captures, position, as_scene(scene), suppress, names)
