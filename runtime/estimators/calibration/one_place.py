"""A calibration from one place, which cannot tell a reflection from an antenna's phase."""

import math
import warnings

import numpy as np

from runtime.calibration import Calibration
from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError
from runtime.estimators.calibration.place import (
    DEAD_ANTENNA_DB,
    Place,
    check_strong_enough,
    far_below_the_rest,
    ideal_shape,
    measure_place,
    refuse_dead_antennas,
)
from runtime.estimators.paths import energy_of
from runtime.estimators.separate.nulls import fitted_away
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.response import Waves

#: Suppression may take at most this share of the calibrating tag.
_MOST_LOST = 0.4
#: With more than this share of the channel in other paths, one place is not enough.
_MOST_REFLECTED = 0.02
#: What those paths may shift the calibration by, in resolution cells, if they held all the energy.
_SHIFT_CELLS = 0.3


def _direct_path(place: Place, scene: Scene) -> Array:
    """As the radio measures it, with unit norm: (entries,)."""
    path = np.outer(place.antennas, scene.pilot_response(np.array(place.delay))) * ideal_shape(scene, place.position)
    return path.ravel() / np.linalg.norm(path)


def _put_back(frames: Array, static: Array, place: Place, scene: Scene) -> Place:
    """Suppression takes the part of the tag that is like the room. A first fit says what to put back."""
    nulls, symbols = fitted_away(scene, static).astype(np.complex64), frames.reshape(-1, static.size)
    for _ in range(2):
        u, v = nulls.conj() @ (path := _direct_path(place, scene))
        if (lost := abs(u) ** 2 + abs(v) ** 2 / 2) > _MOST_LOST:
            raise InputError(
                f"the tag is so like the direct path that suppression takes {lost:.0%} of it: calibrate with it "
                "farther from the line between source and receiver"
            )
        amplitude = symbols @ path.conj() / (1 - lost)
        back = np.column_stack([amplitude * u, (amplitude * v).real]).astype(np.complex64) @ nulls
        place = measure_place((symbols + back).reshape(frames.shape), place.position, scene)
    return place


def _reflected_share(place: Place, scene: Scene) -> float:
    """Of the tag's energy, what its one path leaves beyond doubt."""
    channel, entries = place.channel.ravel() / place.noise_rms, place.channel.size
    direct = abs(np.vdot(_direct_path(place, scene), channel)) ** 2
    rest = max(energy_of(channel) - direct - entries - TUNING.deviations * math.sqrt(entries), 0)
    return rest / (rest + direct)


def fit_one_place(frames: Array, static: Array | None, position: Array, scene: Scene) -> Calibration:
    place = measure_place(frames, position, scene)
    faint = far_below_the_rest(np.abs(place.antennas))
    if static is not None:  # a fade of the tag's channel is not one of the room's too
        refuse_dead_antennas(faint & far_below_the_rest(np.linalg.norm(static, axis=1)))
    if faint.any():
        raise InputError(
            f"antenna {', '.join(map(str, np.flatnonzero(faint)))} (counting from 0) hears this tag over "
            f"{DEAD_ANTENNA_DB:g} dB below the rest. One place cannot tell a fade from a fault: add more places"
        )
    check_strong_enough(place.phase_error)
    antennas = place.antennas
    if static is not None:
        place = _put_back(frames, static, place, scene)
        antennas = place.antennas * math.sqrt(scene.symbols / (scene.symbols - 1))  # the frame's mean went too
    if (reflected := _reflected_share(place, scene)) > _MOST_REFLECTED:
        warnings.warn(
            f"the tag's channel is more than one path: {reflected:.0%} of it is reflections, which one place cannot "
            "tell from the antennas' phases. Positions may be metres off. Add places: six or more, in sight of both "
            "the source and the array",
            GeoframeWarning,
            stacklevel=4,
        )
    cells = Waves(scene).cells * math.hypot(_SHIFT_CELLS * math.sqrt(reflected), place.phase_error / scene.antennas)
    return Calibration.of_radio(antennas, place.delay, scene, static, (cells[0], cells[1], 10 * reflected))
