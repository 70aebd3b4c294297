"""Fit a `Calibration` to frames of one tag at a known position.

With the tag's ideal response divided out, every symbol is one unknown antenna vector times one delay.
The delay is the one that gives the antennas' covariance its largest eigenvalue, and the vector is the
eigenvector. Neither the bits nor a carrier offset matter to that.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from runtime.calibration import Calibration
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.errors import InputError
from runtime.estimators.separate.whitening import fitted_away
from runtime.files import PathLike
from runtime.frontend.checks import FrameError, as_batch, check_finite, contiguous
from runtime.frontend.reference import frame_level
from runtime.frontend.suppress import Anchor, ReferenceSuppress
from runtime.scene import Scene
from runtime.scene.file import as_scene
from runtime.simulate import tag_channel

#: Frames beyond this many add little, and are not used.
MOST_FRAMES = 256
_WORST_PHASE_ERROR_RAD = 0.2
_DEAD_ANTENNA_DB = -20.0
#: Suppression may take at most this share of the calibrating tag.
_MOST_LOST = 0.4


def _beam(snapshots: Array, scene: Scene, delay: float) -> Array:
    """(snapshots, antennas, pilots) summed over pilots at one delay, with the noise power unchanged."""
    return snapshots @ (scene.pilot_response(np.array(delay)).conj() / math.sqrt(scene.pilots)).astype(np.complex64)


def _covariance(beam: Array) -> Array:
    return (beam.T @ beam.conj()).astype(complex) / len(beam)


def _best_delay(snapshots: Array, scene: Scene) -> float:
    from scipy.optimize import minimize_scalar

    def cost(delay: float) -> float:
        return -np.linalg.eigvalsh(_covariance(_beam(snapshots, scene, delay)))[-1]

    step = 0.5 / scene.pilot_span
    start = min(np.arange(0, 1, step), key=cost)
    delay = minimize_scalar(cost, bounds=(start - step, start + step), options={"xatol": 1e-6}).x
    return float((delay + 0.5) % 1 - 0.5)


def _check_tag(symbols: Array, power: float, noise: float, antennas: int) -> None:
    """`symbols` (frames, symbols) is the beamformed tag, of mean power `power` + `noise`."""
    ratio, count = power / noise, symbols.size
    noise_edge = (1 + math.sqrt(antennas / count)) ** 2  # Marchenko-Pastur: the most that noise alone reaches
    if ratio < 2 * (noise_edge - 1) + 8 / math.sqrt(count):
        raise InputError("there is no tag in this capture: nothing in it stands above the noise")
    if np.mean(symbols[:, 1:] * symbols[:, :-1].conj()).real > 0.8 * power:
        raise InputError(
            "there is no tag in this capture: its strongest path is not modulated, so it is leakage or a fixed "
            "reflection, which `suppress` takes out. If it is a tag, have it send a mix of ones and zeros"
        )
    steps = symbols[:, 1:] * symbols[:, :-1].conj()
    if ratio > 2 and np.mean(np.abs(np.mean(steps**2, axis=1))) < 0.4 * (
        np.mean(np.abs(steps) ** 2) - 2 * power * noise - noise**2
    ):
        raise InputError(
            "the strongest path in this capture has a phase of its own in each symbol, so it is the direct path "
            "through a radio that is not locked, and not a tag: pass suppress=True, or --suppress"
        )
    if np.quantile(np.mean(np.abs(symbols) ** 2, axis=1), 0.4) - noise < 0.3 * power:
        raise InputError(
            "the tag is absent from many of these frames, or it moved: keep it still at the given position"
        )
    phase_error = math.sqrt(antennas * (1 + 1 / ratio) / (2 * count * ratio))
    if phase_error > _WORST_PHASE_ERROR_RAD:
        raise InputError(
            f"the tag is too weak to calibrate on: antenna phases would be off by {phase_error:.2f} rad. "
            f"Record more frames (up to {MOST_FRAMES} are used), or move the tag nearer"
        )


def _check_antennas(amplitude: Array) -> None:
    dead = np.flatnonzero(amplitude <= np.median(amplitude) * 10 ** (_DEAD_ANTENNA_DB / 20))
    if dead.size:
        raise InputError(
            f"antenna {', '.join(map(str, dead))} (counting from 0) is over {-_DEAD_ANTENNA_DB:g} dB below the rest: "
            "check its cable"
        )


def _fit(batch: Array, where: Array, site: Scene) -> Calibration:
    level = np.array([frame_level(frame) for frame in batch])
    snapshots = (batch / np.float32(level.max())).reshape(-1, site.antennas, site.pilots)
    antenna_rms = np.sqrt(np.mean(np.abs(snapshots) ** 2, axis=(0, 2), dtype=float))
    _check_antennas(antenna_rms)
    ideal = tag_channel(site, where) / site.amplitude(where)
    taper = np.abs(ideal).mean(axis=1)  # each antenna's own path loss, in the near field
    snapshots *= (ideal.conj() / (taper * antenna_rms)[:, None]).astype(
        np.complex64
    )  # a loud antenna's noise is not a tag

    delay = _best_delay(snapshots, site)
    beam = _beam(snapshots, site, delay)
    values, vectors = np.linalg.eigh(_covariance(beam))
    noise = max(values[:-1].mean(), 1e-9)
    power, vector = values[-1] - noise, vectors[:, -1]
    _check_tag((beam @ vector.conj()).reshape(len(batch), -1), power, noise, site.antennas)

    amplitude = (
        np.abs(vector) * math.sqrt(power / site.pilots) * antenna_rms * level.max() / (site.amplitude(where) * taper)
    )
    _check_antennas(amplitude)
    gains_db = 20 * np.log10(amplitude)
    return Calibration(
        antenna_phase_rad=tuple(np.angle(vector * vector[0].conj())),
        antenna_gain_db=tuple(gains_db - gains_db.mean()),
        timing_offset_s=delay / site.pilot_spacing_hz,
        gain_db=gains_db.mean(),
        pilot_spacing_hz=site.pilot_spacing_hz,
    )


def suppressed_alike(batch: Array, scene: Scene) -> tuple[Array, Array]:
    """Frames of one room, suppressed, all on the timing and level of the first; and their mean static response."""
    locked, level = ReferenceSuppress(scene, Anchor(np.ones(scene.frame_shape[1:]), False)).lock(batch[0], 0)
    try:
        frames, room = ReferenceSuppress(scene, Anchor(locked.static * level, measured=True))(batch)
    except FrameError as error:
        if "calibration" not in error.cause:
            raise
        raise InputError(
            f"frame {error.frame} is not of the same room as frame 0: keep the source and array still"
        ) from None
    return frames, room.static.mean(axis=0)


def _fit_suppressed(batch: Array, where: Array, site: Scene) -> Calibration:
    """Suppression takes the part of the tag that is like the room. A first fit says what to put back."""
    frames, static = suppressed_alike(batch, site)
    (along, slope), symbols = fitted_away(site, static), frames.reshape(-1, static.size)
    fitted = _fit(frames, where, site)
    for _ in range(2):
        channel = (fitted.response(site) * tag_channel(site, where)).ravel()
        channel /= np.linalg.norm(channel)
        u, v = np.vdot(along, channel), np.vdot(slope, channel)
        if (lost := abs(u) ** 2 + abs(v) ** 2 / 2) > _MOST_LOST:
            raise InputError(
                f"the tag is so like the direct path that suppression takes {lost:.0%} of it: calibrate with it "
                "farther from the line between source and receiver"
            )
        amplitude = symbols @ channel.conj() / (1 - lost)
        back = np.column_stack([amplitude * u, (amplitude * v).real]).astype(np.complex64) @ np.stack(
            [along, slope]
        ).astype(np.complex64)
        fitted = _fit((symbols + back).reshape(frames.shape), where, site)
    mean_loss_db = 10 * math.log10(site.symbols / (site.symbols - 1))
    return replace(fitted, gain_db=fitted.gain_db + mean_loss_db, static_response=tuple(map(tuple, static)))


@one_blas_thread()
def calibrate(
    frames: Any, position: tuple[float, float], scene: Scene | PathLike | None = None, *, suppress: bool = False
) -> Calibration:
    """`frames` is complex (frames, symbols, antennas, pilots), all of a tag at `position` in metres.

    With `suppress` they are as the radio measured them, and the calibration also keeps the room's static response.
    """
    site = as_scene(scene)
    where = np.asarray(position, float)
    if where.shape != (2,) or not site.admits(where):
        raise InputError(f"position {tuple(position)} is outside the scene's region, or too close to an endpoint")
    batch = contiguous(as_batch(frames, site.frame_shape, takes_gpu_arrays=False)[0][:MOST_FRAMES])
    level = np.array([frame_level(frame) for frame in batch])
    check_finite(level)
    if not level.any():
        raise InputError("there is no tag in this capture: every sample is zero")
    return (_fit_suppressed if suppress else _fit)(batch, where, site)
