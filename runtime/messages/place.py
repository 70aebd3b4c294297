"""The channel of a tag that stands still, from all of its messages in one capture: for a calibration, or a survey.

Message i measures y[i] = P[i] g[i] h + noise. Here h is the tag's channel, g[i] a complex gain, and P[i] projects out
the directions that suppression or interference took from that message. The gains and h are fitted by alternating least
squares. Given the gains, that is maximum-ratio combining:

    h = (sum of |g[i]|^2 P[i])^-1 sum of conj(g[i]) y[i]
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from runtime.calibration import Calibration
from runtime.common.arrays import Array, row_energies
from runtime.errors import InputError
from runtime.estimators.beams import Beams
from runtime.estimators.calibration.channel import KnownChannel
from runtime.estimators.calibration.left_out import UnusablePlaceError
from runtime.estimators.calibration.room import Room
from runtime.estimators.lock import SymbolLock
from runtime.estimators.paths import energy_of, without
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.separate.nulls import orthonormal
from runtime.frontend.checks import FrameError
from runtime.messages.message import Measurement, channel_is_above_noise
from runtime.messages.run import restoring, room_under
from runtime.polish.polisher import MessageStages
from runtime.scene import Scene
from runtime.scene.response import Waves

#: Two messages are of one tag at one place if their channels share this much of their energy, noise aside.
_SAME_CHANNEL = 0.5
#: At least this share of a capture's messages must be of one tag at one place.
_LEAST_ALIKE = 0.75
#: A direction is a null of the place if the messages that lack it have more than this share of the weight.
_MOST_MISSING = 0.5
#: The rounds of alternating least squares.
_ROUNDS = 3
#: The standard deviation that a calibration gives to the level of a tag whose switching depth is not known.
_UNKNOWN_DEPTH_DB = 10.0
#: Two responses are the same if their correlation coefficient is over this.
_SAME_RESPONSE = 0.9
#: Without suppression, a capture's timing may be this many resolution cells from the first one's.
_MOST_SHIFT_CELLS = 0.2
#: The samples that are scanned at once, which bounds the memory that a scan takes.
_SCANNED_SAMPLES = 512


class _EveryBeam(Beams):
    """Beams whose region is every direction and delay. A radio that is not calibrated may show a tag at any."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        every = np.arange(self.planes * len(self.delays))
        self.scanned = every[np.argsort(every % len(self.delays), kind="stable")]  # `scan` needs them in order of delay
        self.region = len(every)

    def energies(self, samples: Array) -> Array:
        """The energy of samples (count, entries) on each beam."""
        energies = np.zeros(self.region)
        for first in range(0, len(samples), _SCANNED_SAMPLES):
            energies += row_energies(self.scan(samples[first : first + _SCANNED_SAMPLES], slice(None)))
        return energies


def for_calibrating(stages: MessageStages, room: Room | None) -> MessageStages:
    """A receiver's stages, changed to search on every beam, and to suppress against a calibration's own anchor."""
    beams = _EveryBeam(stages.beams.scene)
    stages = stages._replace(beams=beams, beam_energies=beams.energies)
    if not room:
        return stages
    room_of = partial(room_under, room.suppressed_alike, beams.scene.symbols)
    return stages._replace(condition=room.suppressed_alike, room_of=room_of)


class _Aligned(NamedTuple):
    """One message's measurement, on the anchor's timing."""

    #: (entries,) y, with unit noise.
    channel: Array
    #: (count, entries) the orthonormal directions that have been taken out of it.
    nulls: Array
    #: (antennas, pilots) the static response as the radio measures it, or None without suppression.
    static: Array | None


def _aligned(measurement: Measurement, stages: MessageStages) -> _Aligned:
    """A steady radio's messages are brought to the anchor here. Any other's were, as its frames were suppressed."""
    channel = measurement.channel
    nulls = np.vstack([measurement.nulls, measurement.interference])
    room = measurement.room
    if measurement.static is not None and stages.conditioning.suppressed:
        correction = stages.conditioning.correction
        as_measured = measurement.static.reshape(correction.shape) / correction
        try:
            turns, room = restoring(stages.room_of, as_measured)
        except FrameError as error:
            raise InputError(f"the static response under a message {error.cause}") from None
        channel = channel * turns.ravel()
        nulls = nulls * turns.ravel()
    if len(nulls):
        nulls = orthonormal(nulls)
    static = room.static.mean(axis=0, dtype=complex) if room else None
    return _Aligned(without(channel, nulls), nulls, static)


def _of_one_tag(messages: list[_Aligned]) -> list[_Aligned]:
    """The largest group of messages that are like one of them. Raises `UnusablePlaceError` if many are not."""
    channels = np.array([message.channel for message in messages], complex)
    energies = np.maximum(row_energies(channels) - channels.shape[1], 1)
    shared = np.abs(channels.conj() @ channels.T) ** 2 / np.outer(energies, energies)
    are_alike = shared > _SAME_CHANNEL
    group = are_alike[are_alike.sum(axis=1).argmax()]
    if group.mean() < _LEAST_ALIKE:
        raise UnusablePlaceError(
            f"only {group.sum()} of its {len(group)} messages have the same channel, so it holds more than one tag, or "
            "the tag moved: keep one tag still at the given position"
        )
    return [message for message, is_member in zip(messages, group, strict=True) if is_member]


def _least_squares(messages: list[_Aligned], gains: Array) -> tuple[Array, Array]:
    """Given g, fit h (entries,) with unit noise. Also gives the directions (count, entries) that most messages lack."""
    weights = gains.conj() / np.linalg.norm(gains)
    channel = weights @ np.array([message.channel for message in messages])
    weighted_nulls = np.vstack([abs(weight) * each.nulls for weight, each in zip(weights, messages, strict=True)])
    if not len(weighted_nulls):
        return channel, weighted_nulls

    # The matrix that is to be inverted is the identity, less `missing` along each of `directions`.
    _, singular_values, directions = np.linalg.svd(weighted_nulls, full_matrices=False)
    missing = singular_values**2
    is_null = missing > _MOST_MISSING
    factors = np.where(is_null, 0, 1 / (1 - np.minimum(missing, _MOST_MISSING)))
    along = directions.conj() @ channel
    return channel + (along * (factors - 1)) @ directions, directions[is_null]


def _combined(messages: list[_Aligned]) -> tuple[Array, Array]:
    """As `_least_squares`, where g is not known. It starts as the messages' principal component."""
    channels = np.array([message.channel for message in messages], complex)
    _, vectors = np.linalg.eigh(channels @ channels.conj().T)
    channel, nulls = _least_squares(messages, vectors[:, -1])
    for _ in range(_ROUNDS):
        seen = np.array([energy_of(without(channel, message.nulls)) for message in messages])
        channel, nulls = _least_squares(messages, channels @ channel.conj() / seen)
    return channel, nulls


def channel_of(measurements: list[Measurement], stages: MessageStages) -> KnownChannel:
    """Combine the measurements of one capture's messages, which were read with these stages.

    Raises `UnusablePlaceError` if they are too weak, or are not of one tag at one place.
    """
    messages = [_aligned(measurement, stages) for measurement in measurements]
    messages = [message for message in messages if channel_is_above_noise(message.channel)]
    if not messages:
        raise UnusablePlaceError(
            "the tag is too weak: its messages are read, but their channel is within the noise. Move the tag nearer"
        )
    messages = _of_one_tag(messages)
    channel, nulls = _combined(messages)
    statics = [message.static for message in messages if message.static is not None]
    static = np.mean(statics, axis=0) if statics else None
    return KnownChannel(channel.reshape(stages.beams.scene.frame_shape[1:]), nulls, static)


class TimingCheck:
    """Refuses captures that each have a timing of their own, and are not suppressed. Their direct paths show it."""

    def __init__(self) -> None:
        #: (antennas, pilots) the static response of the first capture that had one.
        self._first: Array | None = None

    def __call__(self, measurement: Measurement, scene: Scene) -> None:
        """Check a message of one more capture."""
        if measurement.static is None or likeness(measurement.static, measurement.channel) > _SAME_RESPONSE:
            return  # what stands still is only the tag's own mean
        static = measurement.static.reshape(scene.frame_shape[1:])
        if self._first is None:
            self._first = static
        lock = SymbolLock(scene)
        delay = lock.delays((static * self._first.conj())[None])[0]
        is_same_room = likeness((static * lock.advance(delay)).ravel(), self._first.ravel()) > _SAME_RESPONSE
        if is_same_room and abs(delay) * scene.pilot_span > _MOST_SHIFT_CELLS:
            raise InputError(
                f"its direct path is {abs(delay) / scene.pilot_spacing_hz * 1e9:.0f} ns from the first capture's, so "
                "each capture has a timing of its own: pass --suppress, which restores it"
            )


def with_unknown_level(fitted: Calibration, scene: Scene) -> Calibration:
    """A calibration from messages, with a gain that owes nothing to the tag, whose switching depth is not known.

    The gain is the one that brings the static response to the level of the free-space direct path, or else 0 dB. Its
    error is so large that a receiver does not use a tag's level for its position.
    """
    fitted = replace(fitted, gain_db=0.0, gain_error_db=_UNKNOWN_DEPTH_DB)
    static = fitted.static(scene)
    if static is None:
        return fitted
    power_ratio = energy_of(static / fitted.response(scene)) / energy_of(Waves(scene).source_channel())
    return replace(fitted, gain_db=10 * math.log10(power_ratio))
