"""Fit a `Calibration` to frames of a tag at one known place, or better at several."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from runtime.calibration import Calibration
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.errors import InputError
from runtime.estimators.calibration.one_place import fit_one_place
from runtime.estimators.calibration.place import MOST_FRAMES, first_anchor, measure_place, suppressed_alike
from runtime.estimators.calibration.places import fit_places
from runtime.files import PathLike
from runtime.frontend.checks import as_batch, check_finite, contiguous
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.file import as_scene

__all__ = ["MOST_FRAMES", "calibrate"]


def _checked(frames: Any, position: Array, scene: Scene) -> Array:
    if not scene.admits(position):
        raise InputError(
            f"position {tuple(position.tolist())} is outside the scene's region, or too close to an endpoint"
        )
    batch = contiguous(as_batch(frames, scene.frame_shape, takes_gpu_arrays=False)[0][:MOST_FRAMES])
    check_finite(level := np.array([frame_level(frame) for frame in batch]))
    if not level.any():
        raise InputError("there is no tag in this capture: every sample is zero")
    return batch


def _one_each(captures: Any, count: int) -> Iterator[Any]:
    remaining = iter(captures)
    for given in range(count):
        if (capture := next(remaining, None)) is None:
            raise InputError(f"there are {count} positions, but only {given} captures")
        yield capture
    if list(islice(remaining, 1)):
        raise InputError(f"there are more captures than the {count} positions")


@one_blas_thread()
def calibrate(
    frames: Any,
    position: Any,
    scene: Scene | PathLike | None = None,
    *,
    suppress: bool = False,
    names: Sequence[str] | None = None,
) -> Calibration:
    """From a tag at known places. In a room use six or more, in sight of both the source and the array.

    Args:
        frames: Complex (frames, symbols, antennas, pilots) for one place. For several, a list or an iterator of those.
        position: (x, y) in metres for one place, or (places, 2).
        scene: By default the paper's.
        suppress: The frames are as the radio measured them. The calibration then also keeps the room's response.
        names: What messages call the places. By default they are numbered from 0.
    """
    site = as_scene(scene)
    if site.antennas == 1:
        raise InputError("a scene with one antenna gives no position, so it needs no calibration")
    try:
        where = np.array(position, float, ndmin=2)
    except (TypeError, ValueError):
        where = np.zeros(0)
    if where.ndim != 2 or where.shape[1] != 2 or not len(where):
        raise InputError(f"position must be (x, y) in metres, or a list of those, not {position!r}")
    several = np.ndim(position) == 2
    names = names or [f"place {index} at ({x:g}, {y:g})" for index, (x, y) in enumerate(where)]
    places, statics, anchor = [], [], None
    for capture, at, name in zip(_one_each(frames if several else [frames], len(where)), where, names, strict=True):
        try:
            batch = _checked(capture, at, site)
            if suppress:
                anchor = anchor or first_anchor(batch, site)
                batch, static = suppressed_alike(batch, site, anchor)
                statics.append(static)
            if len(where) == 1:
                return fit_one_place(batch, statics[0] if suppress else None, at, site)
            places.append(measure_place(batch, at, site))
        except InputError as error:
            if not several:
                raise
            raise InputError(f"{name}: {error}") from error
    if not np.ptp(where, axis=0).any():
        raise InputError("the places are all at one position, which shows no more than one place does: move the tag")
    return fit_places(places, np.mean(statics, axis=0) if suppress else None, site, names)
