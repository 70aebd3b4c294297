"""A calibration from one place, whose direct path is taken to be its whole channel.

One place cannot tell a reflection from an error in the antennas' phases. So whatever the direct path leaves of the
channel is counted as the calibration's own uncertainty.
"""

import math

import numpy as np

from runtime.calibration import Calibration
from runtime.errors import InputError, warn
from runtime.estimators.calibration.place import (
    DEAD_ANTENNA_DB,
    Observation,
    Place,
    antenna_names,
    check_strong_enough,
    direct_path,
    far_below_the_rest,
    refuse_dead_antennas,
)
from runtime.estimators.paths import energy_of
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.response import Waves

#: With more than this share of the channel in reflections, one place is not enough.
_MOST_REFLECTED = 0.02
#: What reflections may shift the delay and the direction by, in resolution cells, if they held all the energy.
_SHIFT_CELLS = 0.3
#: What they may shift the gain by, if they held all the energy.
_SHIFT_DB = 10


def _check_antennas(observation: Observation) -> None:
    """Refuse an antenna that has far less of the tag than the rest. If it lacks the room too, it is dead."""
    faint = far_below_the_rest(np.abs(observation.place.antennas))
    if observation.static is not None:
        lacks_room = far_below_the_rest(np.linalg.norm(observation.static, axis=1))
        refuse_dead_antennas(faint & lacks_room)
    if faint.any():
        raise InputError(
            f"{antenna_names(faint)} hears this tag over {DEAD_ANTENNA_DB:g} dB below the rest. One place cannot tell "
            "a fade from a fault: add more places"
        )


def _reflected_share(place: Place, scene: Scene) -> float:
    """The share of the tag's energy that neither its direct path nor noise can explain."""
    channel = place.channel.ravel() / place.noise_rms
    direct = abs(np.vdot(direct_path(place, scene), channel)) ** 2
    most_noise = channel.size + TUNING.deviations * math.sqrt(channel.size)
    reflected = max(energy_of(channel) - direct - most_noise, 0)
    return reflected / (reflected + direct)


def fit_one_place(observation: Observation, scene: Scene) -> Calibration:
    """Fit a calibration to one place, and warn if its channel has reflections."""
    _check_antennas(observation)
    check_strong_enough(observation.place.phase_error)
    place = observation.restored()
    reflected = _reflected_share(place, scene)
    if reflected > _MOST_REFLECTED:
        warn(
            f"the tag's channel is more than one path: {reflected:.0%} of it is reflections, which one place cannot "
            "tell from the antennas' phases. Positions may be metres off. Add places: six or more, in sight of both "
            "the source and the array"
        )
    error_cells = math.hypot(_SHIFT_CELLS * math.sqrt(reflected), place.phase_error / scene.antennas)
    delay_error, direction_error = Waves(scene).cells[:2] * error_cells
    errors = (delay_error, direction_error, _SHIFT_DB * reflected)
    return Calibration.of_radio(place.antennas, place.delay, scene, observation.static, errors)
