"""The last stage of every route: it locates each tag, decides whether it is detected, and gives every warning."""

import math
from collections.abc import Iterable

import numpy as np

from runtime.common import notices
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.estimators.locate.fix import NO_POSITION, Locator, nowhere
from runtime.estimators.plausible import PathTest
from runtime.estimators.reading import Reading
from runtime.estimators.separate.in_step import StepWatch
from runtime.estimators.separate.tags import TagChannel
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.scene import Scene

#: A changed room is warned of when this share of its static response is unexplained.
_CHANGED_ROOM = 0.05
#: This share of the static response goes unexplained by chance, and says nothing of the timing.
USUAL_MISMATCH = 0.01
#: 1 dB. A model's trained range comes from a sample of frames, so a true frame can lie just outside it.
_LEVEL_SLACK = 1.12
#: After suppression, a tag with less evidence than this may be anywhere along the direct path, and have gone with it.
_HIDDEN = DETECTED + 2


class Judge:
    """`trained_levels` is the range of a network that needs the gain. With `knows_room`, a calibration measured it."""

    def __init__(
        self,
        scene: Scene,
        locator: Locator,
        conditioning: Conditioning,
        trained_levels: tuple[float, float] | None,
        knows_room: bool,
    ) -> None:
        self._scene, self.locator, self._radio, self._knows_room = scene, locator, conditioning, knows_room
        self._levels = trained_levels and (trained_levels[0] / _LEVEL_SLACK, trained_levels[1] * _LEVEL_SLACK)
        self._nowhere = nowhere(scene) if scene.locates else NO_POSITION
        self._could_be_paths, self._step_watch = PathTest(scene), StepWatch()
        self.notices = notices.Notices()

    def check_room(self, mismatch: float) -> None:
        if self._knows_room and mismatch > _CHANGED_ROOM:
            self.notices.add(notices.ROOM_CHANGED, share=1 - mismatch)

    def check_levels(self, levels: Iterable[float]) -> None:
        if self._levels:
            low, high = self._levels
            for level in levels:
                if not low <= level <= high:
                    self.notices.add(notices.LEVEL, level=level, low=low, high=high)

    def check_steps(self, points: Iterable[Array], amplitudes: Iterable[float]) -> None:
        """For the symbols of a clear tag, in frame after frame."""
        for its_points, amplitude in zip(points, amplitudes, strict=True):
            if self._step_watch.is_due() and self._step_watch(its_points, amplitude):
                self.notices.add(notices.OUT_OF_STEP)

    def _check_frame(self, reading: Reading) -> None:
        self.check_room(reading.mismatch)
        self.check_levels(reading.levels)
        self.notices.extend(reading.beside)
        is_clear = reading.log_evidence > TUNING.sure_evidence and not (reading.coloured or reading.is_message)
        if (
            is_clear
            and self._step_watch.is_due()
            and (symbols := reading.constellation())
            and self._step_watch(*symbols)
        ):
            self.notices.add(notices.OUT_OF_STEP)

    def _is_the_radio(self, reading: Reading, seen: TagChannel) -> bool:
        """What one path explains well needs no further test."""
        testable = len(seen.nulls) and len(seen.channel) and not reading.is_message
        return bool(
            testable
            and not reading.fix.fit > TUNING.clean_fit
            and not self._could_be_paths(seen.channel, seen.nulls[0])
        )

    def _with_errors(self, reading: Reading, channel: TagChannel) -> TagChannel:
        """With the calibration's errors, that of the timing which suppression restored, and the network's posterior."""
        restored = TUNING.timing_error * max(reading.mismatch - USUAL_MISMATCH, 0) / self._scene.pilot_span
        delay_error = math.hypot(restored, self._radio.delay_error)
        if not (delay_error or self._radio.direction_error or reading.posterior is not None):
            return channel
        return channel._replace(
            delay_error=delay_error, direction_error=self._radio.direction_error, proposal=reading.posterior
        )

    def _check_fix(self, reading: Reading, channel: TagChannel) -> None:
        fix = reading.fix
        if self._is_the_radio(reading, channel):
            self.notices.extend([notices.THE_RADIO] * channel.is_sure)
            reading.channel, reading.log_evidence, reading.fix = None, -math.inf, self._nowhere
            return
        if fix.poor and channel.is_sure:
            self.notices.add(notices.POOR_FIT if self.locator.geometric else notices.POOR_SITE_FIT, fit=fix.fit)
        elif fix.outside and channel.is_sure:
            self.notices.add(notices.OUTSIDE, x=fix.x, y=fix.y)
        if self._radio.suppressed and reading.log_evidence < _HIDDEN and self._scene.locates:
            farthest_end = float(np.max(self._scene.link_lengths(fix.position)))
            reading.fix = fix._replace(radius95=max(fix.radius95, farthest_end))

    def __call__(self, readings: list[Reading]) -> list[Reading]:
        """Fills in each one's `fix` and `detected`."""
        seen, channels = [], []
        for reading in readings:
            self._check_frame(reading)
            reading.fix = self._nowhere
            if reading.channel:
                reading.channel = self._with_errors(reading, reading.channel)
                seen.append(reading)
                channels.append(reading.channel)
        fixes = self.locator(channels) if channels and self._scene.locates else [NO_POSITION] * len(channels)
        for reading, channel, fix in zip(seen, channels, fixes, strict=True):
            reading.fix = fix
            self._check_fix(reading, channel)
        for reading in readings:
            reading.detected = max(reading.log_evidence, reading.fix.log_evidence) > DETECTED
        return readings
