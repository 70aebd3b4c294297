"""A message as the user gets it, and the locating of its tag from the channel that the whole message measured."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.sighting import Sighting
from runtime.estimators.locate.fix import sure_channel
from runtime.estimators.paths import energy_of
from runtime.estimators.reading import Reading
from runtime.estimators.separate.nulls import orthonormal
from runtime.estimators.suppress import StaticChannel
from runtime.messages.fields import hex_of
from runtime.messages.run import restoring
from runtime.polish.polisher import MessageStages

#: A channel is located only if its energy is this many standard deviations above that of noise.
_LEAST_DEVIATIONS = 7.0


@dataclass(frozen=True, eq=False)
class Message:
    #: When its preamble began, on the clock of the estimates.
    start_s: float
    #: The payload, as uint8.
    bits: Array
    #: None if the format has no CRC.
    crc_ok: bool | None
    #: As measured over this message.
    bit_rate_hz: float
    #: Of one entry of one estimate.
    snr_db: float
    #: As in `Result`. They are None where the scene cannot give a position.
    position: Array | None
    radius95: float | None
    fit: float | None
    outside: bool | None = None
    #: The paths that `runtime.combine` needs. A scene that gives no position may still give a bearing.
    sighting: Sighting | None = None
    #: The value of each of the format's fields, by its name.
    fields: dict[str, int | float | None] = field(default_factory=dict)

    @property
    def hex(self) -> str:
        """The payload as a hexadecimal number in lower case, with its first bit highest."""
        return hex_of(self.bits)


class Measurement(NamedTuple):
    """A tag's channel over one message, and the state of the radio that measured it."""

    #: (entries,) scaled so that the noise in each entry is 1.
    channel: Array
    #: The tag's power over the noise, in one entry of one sample.
    snr: float
    #: (count, entries) directions in which something else was strong.
    interference: Array
    #: (count, entries) directions in which the estimates say nothing.
    nulls: Array
    #: What suppression found, if the estimates were suppressed a frame at a time.
    room: StaticChannel | None
    #: (entries,) the static response, if they were not. Their timing is then still to be restored from it.
    static: Array | None


def channel_is_above_noise(channel: Array) -> bool:
    """It need not be, if the message was read on one antenna and the others have far more noise."""
    return energy_of(channel) - len(channel) > _LEAST_DEVIATIONS * math.sqrt(len(channel))


class Placer:
    """Gives messages their positions and sightings. `has_timing` is whether the phases across pilots show delays."""

    def __init__(self, has_timing: bool) -> None:
        self._has_timing = has_timing
        #: (antennas, pilots) the static response during the first message, with its timing restored.
        self._first_static: Array | None = None

    def _phase_variance(self, static: Array) -> float:
        """In square radians: how far the antennas' phases have moved apart since the first message.

        An antenna that steps in phase turns every tag's direction, and nothing but the static response shows it.
        """
        if self._first_static is None:
            self._first_static = static
        correlations = np.sum(static * self._first_static.conj(), axis=1)
        steps = np.angle(correlations * correlations.sum().conj())
        return float(np.average(steps**2, weights=np.abs(correlations) + 1e-30))

    def _reading(self, stages: MessageStages, measurement: Measurement) -> Reading:
        """The channel as the judge takes it: with its timing restored, and its interference nulled."""
        channel = measurement.channel
        interference = measurement.interference
        room = measurement.room
        direction_error = 0.0
        if measurement.static is not None and stages.conditioning.suppressed:
            correction = stages.conditioning.correction
            static = measurement.static.reshape(correction.shape)
            turns, room = restoring(stages.room_of, static / correction)
            channel = channel * turns.ravel()
            interference = interference * turns.ravel()
            direction_error = stages.judge.direction_error_of(self._phase_variance(static * turns))
        nulls = np.vstack([measurement.nulls, interference])
        if len(nulls):
            nulls = orthonormal(nulls)
        seen = sure_channel(channel, nulls, stages.beams.waves.unknowns)._replace(direction_error=direction_error)
        reading = Reading(np.zeros(0), math.inf, seen, is_message=True)
        reading.mismatch = float(room.mismatch.mean()) if room else 0.0
        return reading

    def __call__(self, stages: MessageStages, message: Message, measurement: Measurement) -> Message:
        """The message, with whatever the scene can say of where its tag is."""
        if len(measurement.channel) == 1:
            return message
        scene = stages.beams.scene
        reading = self._reading(stages, measurement)
        locates = scene.locates and (self._has_timing or scene.pilots == 1)
        if not channel_is_above_noise(measurement.channel):
            reading.channel = None  # the judge then gives the middle of the region, and a radius that spans it
        if self._has_timing or locates:
            stages.judge([reading])
        sighting = stages.sighter(reading.channel, self._has_timing) if reading.channel else None
        if not locates:
            return replace(message, sighting=sighting)
        fix = reading.fix
        position = fix.position.astype(np.float32)
        return replace(
            message, position=position, radius95=fix.radius95, fit=fix.fit, outside=fix.outside, sighting=sighting
        )
