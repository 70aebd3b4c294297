"""What one capture of a tag at a known place shows, through a radio that has not been calibrated.

The radio measures the tag's channel at antenna m and pilot k as

    H[m, k] = a[m] d(tau)[k] (I[m, k] + reflections) + noise,

where I is the free-space channel of that place, a is the antennas' complex gains, and d is the pilots' response to the
radio's timing offset tau. A calibration is a and tau. Delays are normalised: in units of 1 / the pilot spacing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene import Scene
from runtime.scene.response import tag_channel

#: Frames beyond this many add little, and are not used.
MOST_FRAMES = 256
#: The largest RMS error of the antennas' phases that a calibration may have from noise.
WORST_PHASE_ERROR_RAD = 0.2
#: An antenna that is this far below the median is dead, or in a fade.
DEAD_ANTENNA_DB = 20.0
#: The coarse search for a delay has steps of this many resolution cells.
_DELAY_STEP_CELLS = 0.5
#: The fine search stops within this normalised delay.
_DELAY_TOLERANCE = 1e-6


class Place(NamedTuple):
    """The tag's channel at one place, and the radio that it implies if it has no reflections."""

    #: (2,) in metres.
    position: Array
    #: (antennas, pilots) H, the tag's whole channel as the radio measures it.
    channel: Array
    #: The RMS of the noise in one entry of `channel`.
    noise_rms: float
    #: (count, entries) the directions that have been taken out of `channel`, in which it says nothing. None stands for
    #: those that suppression takes from every frame, which follow from the room's static response.
    nulls: Array | None
    #: (antennas,) a: the direct path's amplitude and phase at each antenna, over those of the free-space path.
    antennas: Array
    #: tau: the direct path's delay, less that of the free-space path.
    delay: float
    #: The RMS error of the phases of `antennas`, in radians, from noise alone.
    phase_error: float


class Observation(Protocol):
    """One capture, once it has been measured."""

    place: Place
    #: (antennas, pilots) the room's static response, on the same timing as the place. It is None without suppression.
    static: Array | None

    def restored(self) -> Place:
        """The place, with the part of its direct path that suppression took put back."""


class Beam(NamedTuple):
    """The delay at which some channels have most in common, and their covariance over the antennas at that delay."""

    delay: float
    #: (antennas,) the covariance's eigenvalues, in rising order.
    eigenvalues: Array
    #: (antennas,) the eigenvector of the largest.
    vector: Array


def ideal_shape(scene: Scene, position: Array) -> Array:
    """A tag's free-space channel (antennas, pilots), with an amplitude of 1 at the array's middle."""
    return tag_channel(scene, position) / scene.amplitude(position)


def radio_response(scene: Scene, antennas: Array, delay: float) -> Array:
    """a d(tau), the factor (antennas, pilots) by which a radio multiplies a channel."""
    return np.outer(antennas, scene.pilot_response(np.array(delay)))


def direct_path(place: Place, scene: Scene) -> Array:
    """The place's direct path (entries,) as the radio measures it, with unit norm."""
    path = radio_response(scene, place.antennas, place.delay) * ideal_shape(scene, place.position)
    return path.ravel() / np.linalg.norm(path)


def mean_loss(scene: Scene) -> float:
    """The factor that makes up for what a tag's amplitude loses when suppression takes off each frame's mean."""
    return math.sqrt(scene.symbols / (scene.symbols - 1))


def far_below_the_rest(amplitudes: Array) -> Array:
    """Which of the antennas' amplitudes (antennas,) are `DEAD_ANTENNA_DB` or more below their median."""
    return amplitudes <= np.median(amplitudes) * 10 ** (-DEAD_ANTENNA_DB / 20)


def antenna_names(marked: Array) -> str:
    """What a message calls the antennas that a mask (antennas,) marks."""
    numbers = ", ".join(map(str, np.flatnonzero(marked)))
    return f"antenna {numbers} (counting from 0)"


def refuse_dead_antennas(dead: Array) -> None:
    """Raise `InputError` if a mask (antennas,) marks any."""
    if dead.any():
        raise InputError(f"{antenna_names(dead)} is over {DEAD_ANTENNA_DB:g} dB below the rest: check its cable")


def too_weak(phase_error: float) -> str:
    """What to tell a user whose tag gives this phase error."""
    return (
        f"the tag is too weak to calibrate on: antenna phases would be off by {phase_error:.2f} rad. "
        f"Record more frames (up to {MOST_FRAMES} are used) or messages, or move the tag nearer"
    )


def check_strong_enough(phase_error: float) -> None:
    """Raise `InputError` if noise leaves too large an error in the antennas' phases."""
    if phase_error > WORST_PHASE_ERROR_RAD:
        raise InputError(too_weak(phase_error))


def check_little_lost(lost: float, most: float) -> None:
    """Raise `InputError` if the share of the tag's direct path that suppression took is over `most`."""
    if lost > most:
        raise InputError(
            f"the tag is so like the direct path that suppression takes {lost:.0%} of it: calibrate with it "
            "farther from the line between source and receiver, or at several places"
        )


def best_delay(cost: Callable[[float], float], scene: Scene) -> float:
    """The delay with the least cost, within about a period from 0: by a grid search, and then Brent's method."""
    from scipy.optimize import minimize_scalar  # only here, since it is slow to import

    step = _DELAY_STEP_CELLS / scene.pilot_span
    start = min(np.arange(0, 1, step), key=cost)
    found = minimize_scalar(cost, bounds=(start - step, start + step), options={"xatol": _DELAY_TOLERANCE})
    return float(found.x)


def at_delay(channels: Array, scene: Scene, delay: float) -> Array:
    """The matched filter of one delay, from (count, antennas, pilots) to (count, antennas). It keeps noise's power."""
    weights = scene.pilot_response(np.array(delay)).conj() / math.sqrt(scene.pilots)
    outputs = channels.reshape(-1, scene.pilots) @ weights.astype(np.complex64)
    return outputs.reshape(len(channels), -1)


def strongest_beam(channels: Array, scene: Scene) -> Beam:
    """Fit one antenna vector and one delay to channels (count, antennas, pilots), each with a gain of its own.

    This is the maximum-likelihood fit in white noise. The delay is the one that gives the antennas' covariance its
    largest eigenvalue, and the vector is the eigenvector.
    """

    def covariance(delay: float) -> Array:
        outputs = at_delay(channels, scene, delay)
        return (outputs.T @ outputs.conj()).astype(complex) / len(outputs)

    def cost(delay: float) -> float:
        return -np.linalg.eigvalsh(covariance(delay))[-1]

    delay = best_delay(cost, scene)
    eigenvalues, vectors = np.linalg.eigh(covariance(delay))
    return Beam(math.remainder(delay, 1), eigenvalues, vectors[:, -1])
