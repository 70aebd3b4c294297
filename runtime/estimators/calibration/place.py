"""What one capture of a tag at a known place shows, through a radio that has not been calibrated.

With the tag's ideal response divided out, its direct path is one unknown antenna vector times one delay. The delay is
the one that gives the antennas' covariance its largest eigenvalue, and the vector is the eigenvector. That beam's
output then gives the tag's whole channel. Neither the bits nor a carrier offset matter to any of it.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.estimators.suppress import Anchor, ReferenceSuppress
from runtime.frontend.checks import FrameError
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.response import tag_channel

#: Frames beyond this many add little, and are not used.
MOST_FRAMES = 256
_WORST_PHASE_ERROR_RAD = 0.2
#: An antenna that is this far below the median hears nothing.
DEAD_ANTENNA_DB = 20.0
_POWER_ITERATIONS = 3


class Place(NamedTuple):
    position: Array
    #: The tag's whole channel (antennas, pilots) in one symbol, as the radio measures it, and the RMS of its error.
    channel: Array
    noise_rms: float
    #: The direct path's amplitude and phase at each antenna, over the ideal one's, and its normalised delay.
    antennas: Array
    delay: float
    #: The RMS error of those phases, from noise alone.
    phase_error: float


def ideal_shape(scene: Scene, position: Array) -> Array:
    """A tag's free-space channel, with an amplitude of 1 at the array's middle."""
    return tag_channel(scene, position) / scene.amplitude(position)


def far_below_the_rest(amplitude: Array) -> Array:
    return amplitude <= np.median(amplitude) * 10 ** (-DEAD_ANTENNA_DB / 20)


def refuse_dead_antennas(dead: Array) -> None:
    if dead.any():
        raise InputError(
            f"antenna {', '.join(map(str, np.flatnonzero(dead)))} (counting from 0) is over {DEAD_ANTENNA_DB:g} dB "
            "below the rest: check its cable"
        )


def _beam(snapshots: Array, scene: Scene, delay: float) -> Array:
    """(snapshots, antennas, pilots) summed over pilots at one delay, with the noise power unchanged."""
    weights = (scene.pilot_response(np.array(delay)).conj() / math.sqrt(scene.pilots)).astype(np.complex64)
    return (snapshots.reshape(-1, scene.pilots) @ weights).reshape(len(snapshots), -1)


def leading_vector(snapshots: Array, scene: Scene) -> tuple[float, Array, Array]:
    """The delay at which (snapshots, antennas, pilots) have most in common, and their eigenvalues and vector there."""
    from scipy.optimize import minimize_scalar

    def covariance(delay: float) -> Array:
        beam = _beam(snapshots, scene, delay)
        return (beam.T @ beam.conj()).astype(complex) / len(beam)

    def cost(delay: float) -> float:
        return -np.linalg.eigvalsh(covariance(delay))[-1]

    step = 0.5 / scene.pilot_span
    start = min(np.arange(0, 1, step), key=cost)
    delay = minimize_scalar(cost, bounds=(start - step, start + step), options={"xatol": 1e-6}).x
    values, vectors = np.linalg.eigh(covariance(delay))
    return float((delay + 0.5) % 1 - 0.5), values, vectors[:, -1]


def _check_tag(symbols: Array, power: float, noise: float, antennas: int) -> float:
    """`symbols` (frames, symbols) is the beamformed tag, of mean power `power` + `noise`. Returns the phase error."""
    ratio, count = power / noise, symbols.size
    noise_edge = (1 + math.sqrt(antennas / count)) ** 2  # Marchenko-Pastur: the most that noise alone reaches
    if ratio < 2 * (noise_edge - 1) + 8 / math.sqrt(count):
        raise InputError("there is no tag in this capture: nothing in it stands above the noise")
    steps = symbols[:, 1:] * symbols[:, :-1].conj()
    if np.mean(steps).real > 0.8 * power:
        raise InputError(
            "there is no tag in this capture: its strongest path is not modulated, so it is leakage or a fixed "
            "reflection, which `suppress` takes out. If it is a tag, have it send a mix of ones and zeros"
        )
    if_real = np.mean(np.abs(steps) ** 2) - 2 * power * noise - noise**2
    if ratio > 2 and np.mean(np.abs(np.mean(steps**2, axis=1))) < 0.4 * if_real:
        raise InputError(
            "the strongest path in this capture has a phase of its own in each symbol, so it is the direct path "
            "through a radio that is not locked, and not a tag: pass suppress=True, or --suppress"
        )
    if np.quantile(np.mean(np.abs(symbols) ** 2, axis=1), 0.4) - noise < 0.3 * power:
        raise InputError(
            "the tag is absent from many of these frames, or it moved: keep it still at the given position"
        )
    return math.sqrt(antennas * (1 + 1 / ratio) / (2 * count * ratio))


def check_strong_enough(phase_error: float) -> None:
    if phase_error > _WORST_PHASE_ERROR_RAD:
        raise InputError(
            f"the tag is too weak to calibrate on: antenna phases would be off by {phase_error:.2f} rad. "
            f"Record more frames (up to {MOST_FRAMES} are used), or move the tag nearer"
        )


def _whole_channel(snapshots: Array, symbols: Array) -> tuple[Array, float]:
    """The leading eigenvector of (snapshots, entries), from a beam's output, as a channel; and the RMS of its error."""
    count, entries = snapshots.shape
    for _ in range(_POWER_ITERATIONS):
        direction = symbols.conj() @ snapshots
        symbols = snapshots @ (direction / np.linalg.norm(direction)).conj()
    seen = float(np.vdot(symbols, symbols).real) / count
    noise = max(float(np.vdot(snapshots, snapshots).real) / count - seen, 1e-9 * seen) / (entries - 1)
    power = max(seen - noise * (1 + entries / count), 1e-3 * noise)
    variance = noise * (1 + noise / power) / count
    return direction / np.linalg.norm(direction) * math.sqrt(power + entries * variance), math.sqrt(variance)


def measure_place(batch: Array, position: Array, scene: Scene) -> Place:
    """`batch` is finite frames with no static response in them."""
    level = max(frame_level(frame) for frame in batch)
    snapshots: Array = (batch / np.float32(level)).reshape(-1, scene.antennas, scene.pilots)
    antenna_rms = np.sqrt(np.mean(np.abs(snapshots) ** 2, axis=(0, 2), dtype=float))
    refuse_dead_antennas(antenna_rms == 0)
    taper = np.abs(ideal := ideal_shape(scene, position)).mean(axis=1)  # each antenna's path loss, in the near field
    divided = (ideal.conj() / (taper * antenna_rms)[:, None]).astype(np.complex64)  # a loud antenna's noise is no tag
    snapshots *= divided

    delay, values, vector = leading_vector(snapshots, scene)
    noise = max(values[:-1].mean(), 1e-9)
    power, symbols = values[-1] - noise, _beam(snapshots, scene, delay) @ vector.conj().astype(np.complex64)
    phase_error = _check_tag(symbols.reshape(len(batch), -1), power, noise, scene.antennas)
    antennas = vector * math.sqrt(power / scene.pilots) * antenna_rms * level / (scene.amplitude(position) * taper)
    channel, relative_noise = _whole_channel(snapshots.reshape(len(snapshots), -1), symbols)
    channel = channel.reshape(divided.shape) / divided * level
    noise_rms = float(relative_noise * level * antenna_rms.mean())
    return Place(position, channel, noise_rms, antennas, delay, phase_error)


def first_anchor(batch: Array, scene: Scene) -> Anchor:
    """The static response of the first frame, whose timing and level every other frame is then brought to."""
    locked, level = ReferenceSuppress(scene, Anchor(np.ones(scene.frame_shape[1:]), False)).lock(batch[0], 0)
    return Anchor(locked.static.astype(complex) * level, measured=True)


def suppressed_alike(batch: Array, scene: Scene, anchor: Anchor) -> tuple[Array, Array]:
    """Frames of one room, suppressed, and their mean static response."""
    try:
        frames, room = ReferenceSuppress(scene, anchor)(batch)
    except FrameError as error:
        if "calibration" not in error.cause:
            raise
        raise InputError(
            f"frame {error.frame} is not of the same room as the first frame: keep the source and array still"
        ) from None
    return frames, room.static.mean(axis=0, dtype=complex)
