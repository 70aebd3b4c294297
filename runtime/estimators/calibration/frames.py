"""Measure a place from frames of the paper's tag, which sends one bit in each symbol.

Symbol n is s[n] H + noise, with H as in `place.py` and s unknown. Once the free-space channel is divided out, the
direct path is one antenna vector times one delay, which `strongest_beam` fits. That beam's output estimates s, and
power iteration from there gives the whole of H. Neither the bits nor a carrier offset matter to any of it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from runtime.common.arrays import Array
from runtime.estimators.calibration.left_out import UnusablePlaceError
from runtime.estimators.calibration.place import (
    MOST_FRAMES,
    Place,
    at_delay,
    check_little_lost,
    direct_path,
    ideal_shape,
    mean_loss,
    refuse_dead_antennas,
    strongest_beam,
)
from runtime.estimators.calibration.room import Room
from runtime.estimators.paths import energy_of
from runtime.estimators.separate.nulls import fitted_away
from runtime.frontend.checks import as_batch, check_finite, contiguous
from runtime.frontend.reference import frame_level
from runtime.scene import Scene

#: The steps of power iteration that find the whole channel.
_POWER_ITERATIONS = 3
#: Noise is taken to have at least this share of the signal's power, so that it can be divided by.
_LEAST_NOISE = 1e-9
#: The tag is taken to have at least this share of the noise's power, for the same reason.
_LEAST_POWER = 1e-3
#: A tag's SNR must be this many times the most that noise alone would seem to have.
_OVER_NOISE = 2
#: It must exceed that by this many standard deviations of a measured power.
_NOISE_DEVIATIONS = 8
#: A path is not modulated if this share of its power stays the same from one symbol to the next.
_UNMODULATED_SHARE = 0.8
#: Above this SNR, a path's steps of phase show whether it is a tag.
_CLEAR_SNR = 2
#: A tag's squared steps agree by at least this share of what those of exact BPSK would.
_LEAST_BPSK_AGREEMENT = 0.4
#: The frame at this quantile of power must still hold the tag.
_WEAK_FRAME_QUANTILE = 0.4
#: It does so if it has this share of the tag's mean power.
_PRESENT_SHARE = 0.3
#: Suppression may take at most this share of the tag, for that share to be put back.
_MOST_LOST = 0.4
#: The rounds of putting it back, and measuring the place again.
_RESTORING_ROUNDS = 2


def _check_tag(symbols: Array, power: float, noise: float, antennas: int) -> None:
    """Raise `UnusablePlaceError` unless a beam's output (frames, symbols) is a tag, of this power, in this noise."""
    snr = power / noise
    noise_edge = (1 + math.sqrt(antennas / symbols.size)) ** 2  # the upper edge of the Marchenko-Pastur law
    least_snr = _OVER_NOISE * (noise_edge - 1) + _NOISE_DEVIATIONS / math.sqrt(symbols.size)
    if snr < least_snr:
        raise UnusablePlaceError("there is no tag in this capture: nothing in it stands above the noise")

    steps = symbols[:, 1:] * symbols[:, :-1].conj()
    if np.mean(steps).real > _UNMODULATED_SHARE * power:
        raise UnusablePlaceError(
            "there is no tag in this capture: its strongest path is not modulated, so it is leakage or a fixed "
            "reflection, which `suppress` takes out. If it is a tag, have it send a mix of ones and zeros, or give "
            "--tag-format if it has a clock of its own"
        )

    # Squaring removes BPSK, so a tag's squared steps all have one phase within a frame.
    agreement = np.mean(np.abs(np.mean(steps**2, axis=1)))
    bpsk_agreement = np.mean(np.abs(steps) ** 2) - 2 * power * noise - noise**2
    if snr > _CLEAR_SNR and agreement < _LEAST_BPSK_AGREEMENT * bpsk_agreement:
        raise UnusablePlaceError(
            "the strongest path in this capture has a phase of its own in each symbol, so it is the direct path "
            "through a radio that is not locked, and not a tag: pass suppress=True, or --suppress"
        )

    frame_powers = np.mean(np.abs(symbols) ** 2, axis=1) - noise
    if np.quantile(frame_powers, _WEAK_FRAME_QUANTILE) < _PRESENT_SHARE * power:
        raise UnusablePlaceError(
            "the tag is absent from many of these frames, or it moved: keep it still at the given position"
        )


def _whole_channel(snapshots: Array, symbols: Array) -> tuple[Array, float]:
    """The principal component of snapshots (count, entries), by power iteration from a beam's output (count,).

    Returns it as a channel (entries,), and the RMS of the noise in one entry of that.
    """
    count, entries = snapshots.shape
    for _ in range(_POWER_ITERATIONS):
        direction = symbols.conj() @ snapshots
        direction = direction / np.linalg.norm(direction)
        symbols = snapshots @ direction.conj()
    eigenvalue = energy_of(symbols) / count
    other_power = energy_of(snapshots) / count - eigenvalue
    noise = max(other_power, _LEAST_NOISE * eigenvalue) / (entries - 1)
    # A sample covariance's largest eigenvalue holds the noise, and a bias that grows with entries / count.
    power = max(eigenvalue - noise * (1 + entries / count), _LEAST_POWER * noise)
    variance = noise * (1 + noise / power) / count
    return direction * math.sqrt(power + entries * variance), math.sqrt(variance)


def _measure(frames: Array, position: Array, scene: Scene) -> Place:
    """Measure finite frames (batch, symbols, antennas, pilots) that hold no static response."""
    level = max(frame_level(frame) for frame in frames)
    snapshots: Array = (frames / np.float32(level)).reshape(-1, scene.antennas, scene.pilots)
    antenna_rms = np.sqrt(np.mean(np.abs(snapshots) ** 2, axis=(0, 2), dtype=float))
    refuse_dead_antennas(antenna_rms == 0)

    # The free-space phases are undone, and each antenna is brought to unit power, lest a loud one's noise seem a tag.
    ideal = ideal_shape(scene, position)
    taper = np.abs(ideal).mean(axis=1)  # each antenna's path loss, which differs in the near field
    weights = (ideal.conj() / (taper * antenna_rms)[:, None]).astype(np.complex64)
    snapshots *= weights

    beam = strongest_beam(snapshots, scene)
    noise = max(beam.eigenvalues[:-1].mean(), _LEAST_NOISE)
    power = beam.eigenvalues[-1] - noise
    symbols = at_delay(snapshots, scene, beam.delay) @ beam.vector.conj().astype(np.complex64)
    _check_tag(symbols.reshape(len(frames), -1), power, noise, scene.antennas)

    snr = power / noise
    measured_path = beam.vector * math.sqrt(power / scene.pilots) * antenna_rms * level
    weighted_channel, weighted_noise_rms = _whole_channel(snapshots.reshape(len(snapshots), -1), symbols)
    return Place(
        position=position,
        channel=weighted_channel.reshape(weights.shape) / weights * level,
        noise_rms=float(weighted_noise_rms * level * antenna_rms.mean()),
        nulls=None,
        antennas=measured_path / (scene.amplitude(position) * taper),
        delay=beam.delay,
        phase_error=math.sqrt(scene.antennas * (1 + 1 / snr) / (2 * symbols.size * snr)),
    )


def _checked(frames: ArrayLike, scene: Scene) -> Array:
    """The frames that are to be used, as a batch that is finite and not all zeros."""
    batch, _ = as_batch(frames, scene.frame_shape, takes_gpu_arrays=False)
    batch = contiguous(batch[:MOST_FRAMES])
    levels = np.array([frame_level(frame) for frame in batch])
    check_finite(levels)
    if not levels.any():
        raise UnusablePlaceError("there is no tag in this capture: every sample is zero")
    return batch


class FrameObservation:
    """The `Observation` of one place's frames. They are suppressed if there is a `room`."""

    def __init__(self, frames: ArrayLike, position: Array, scene: Scene, room: Room | None) -> None:
        self._scene = scene
        self._frames = _checked(frames, scene)
        self.static: Array | None = None
        if room:
            self._frames, removed = room.suppressed_alike(self._frames)
            self.static = removed.static.mean(axis=0, dtype=complex)
        self.place = _measure(self._frames, position, scene)

    def restored(self) -> Place:
        """The place, with the part of its direct path that suppression took put back.

        Suppression fits a complex gain and a real delay to each symbol. So it takes all of the tag that lies along the
        static response, and the real part of what lies along that response's slope, which is half of it on average.
        The direct path as fitted so far says how much those were.
        """
        if self.static is None:
            return self.place
        nulls = fitted_away(self._scene, self.static).astype(np.complex64)
        symbols = self._frames.reshape(-1, self.static.size)
        place = self.place
        for _ in range(_RESTORING_ROUNDS):
            path = direct_path(place, self._scene)
            along_gain, along_delay = nulls.conj() @ path
            lost = abs(along_gain) ** 2 + abs(along_delay) ** 2 / 2
            check_little_lost(lost, _MOST_LOST)
            amplitudes = symbols @ path.conj() / (1 - lost)
            taken = np.column_stack([amplitudes * along_gain, (amplitudes * along_delay).real])
            whole = symbols + taken.astype(np.complex64) @ nulls
            place = _measure(whole.reshape(self._frames.shape), place.position, self._scene)
        return place._replace(antennas=place.antennas * mean_loss(self._scene))
