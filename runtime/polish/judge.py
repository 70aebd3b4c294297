"""The judge: it locates each tag, decides whether it is detected, and gives every warning about it.

Every polished result passes through here, whether it came from a frame, a group, a track, a message or a GPU.
"""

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
from runtime.frontend.watch import LevelWatch
from runtime.scene import Scene

#: A changed room is warned of when this share of its static response is unexplained.
_CHANGED_ROOM = 0.05
#: With this share unexplained, suppression may have set the timing and level by something new, such as a reflector.
_ANOTHER_ROOM = 0.2
#: This share of the variance of the antennas' phase errors is taken to be a slope, which turns every direction.
_SLOPE_SHARE = 0.5
#: This share of the static response goes unexplained by chance, and says nothing of the timing.
USUAL_MISMATCH = 0.01
#: Suppression removes most of a tag that stands near the direct path. So a tag with less evidence than this may be a
#: remnant from anywhere along that path.
_HIDDEN = DETECTED + 2


class Judge:
    """Fills in the `fix` and `detected` of readings.

    Args:
        scene: The site.
        locator: Goes from tags' channels to their positions.
        conditioning: What is known of the radio, and how well.
        knows_room: Whether a calibration measured the static response, so that a change in it can be told.
        levels: Warns of a level that the network was not trained on.
        warnings: Where the other warnings go.
    """

    def __init__(
        self,
        scene: Scene,
        locator: Locator,
        conditioning: Conditioning,
        knows_room: bool,
        levels: LevelWatch,
        warnings: notices.Notices,
    ) -> None:
        self.locator = locator
        self._scene = scene
        self._radio = conditioning
        self._knows_room = knows_room
        self._levels = levels
        self._warnings = warnings
        self._nowhere = nowhere(scene) if scene.locates else NO_POSITION
        self._could_be_paths = PathTest(scene)
        self._step_watch = StepWatch()
        # A direction cosine of 1 gives the antennas' phases this standard deviation, along the array's longest axis.
        radians = (
            2 * math.pi / scene.wavelength_m * np.linalg.norm(scene.antenna_offsets, 2) / math.sqrt(scene.antennas)
        )
        self._cosine_a_radian = math.sqrt(_SLOPE_SHARE) / radians if radians else 0.0

    def __call__(self, readings: list[Reading]) -> list[Reading]:
        with_channel = []
        channels = []
        for reading in readings:
            self._check_frame(reading)
            reading.fix = self._nowhere
            if reading.channel:
                reading.channel = self._with_errors(reading, reading.channel)
                with_channel.append(reading)
                channels.append(reading.channel)

        fixes = self.locator(channels) if channels and self._scene.locates else [NO_POSITION] * len(channels)
        for reading, channel, fix in zip(with_channel, channels, fixes, strict=True):
            reading.fix = fix
            self._check_fix(reading, channel)

        for reading in readings:
            reading.detected = max(reading.log_evidence, reading.fix.log_evidence) > DETECTED
        return readings

    def check_room(self, mismatch: float) -> None:
        """Warn if the calibration leaves too large a share, `mismatch`, of a frame's static response unexplained."""
        if self._knows_room and mismatch > _CHANGED_ROOM:
            self._warnings.add(notices.ROOM_CHANGED, share=1 - mismatch)

    def check_steps(self, points: Iterable[Array], amplitudes: Iterable[float]) -> None:
        """Warn if a clear tag switches out of step with the symbols, given its constellation in frame after frame."""
        for frame_points, amplitude in zip(points, amplitudes, strict=True):
            if self._step_watch.is_due() and self._step_watch(frame_points, amplitude):
                self._warnings.add(notices.OUT_OF_STEP)

    def _check_frame(self, reading: Reading) -> None:
        """Give the warnings that need no position."""
        self.check_room(reading.mismatch)
        self._levels.check(reading.levels)
        self._warnings.extend(reading.beside)
        is_clear = reading.log_evidence > TUNING.sure_evidence and not (reading.coloured or reading.is_message)
        if is_clear and self._step_watch.is_due():
            constellation = reading.constellation()
            if constellation and self._step_watch(*constellation):
                self._warnings.add(notices.OUT_OF_STEP)

    def _with_errors(self, reading: Reading, channel: TagChannel) -> TagChannel:
        """The channel, with what else the locator should know: the radio's errors, and the network's posterior.

        Suppression restores the timing by the static response, so that is in error as far as the anchor does not
        explain it. What a calibration does not explain may also be antennas whose phases have changed since.
        """
        unexplained = max(reading.mismatch - USUAL_MISMATCH, 0)
        timing_error = TUNING.timing_error * unexplained / self._scene.pilot_span
        direction_errors = [channel.direction_error, self._radio.direction_error]
        if self._knows_room and unexplained:
            direction_errors.append(self.direction_error_of(unexplained))
            if reading.mismatch > _ANOTHER_ROOM:
                timing_error = TUNING.lost_timing
        delay_error = math.hypot(timing_error, self._radio.delay_error)
        direction_error = math.hypot(*direction_errors)
        if not (delay_error or direction_error or reading.posterior is not None):
            return channel
        return channel._replace(delay_error=delay_error, direction_error=direction_error, proposal=reading.posterior)

    def direction_error_of(self, phase_variance: float) -> float:
        """What errors of the antennas' phases, of this variance in square radians, may do to a direction cosine."""
        return math.sqrt(phase_variance) * self._cosine_a_radian

    def _is_the_radio(self, reading: Reading, channel: TagChannel) -> bool:
        """Whether what switches is the radio's own filter or gain, since no paths through a room give its channel.

        The test needs the static response, which is the first null of a suppressed frame. A message needs no test,
        and neither does a channel that one path explains well.
        """
        if reading.is_message or not len(channel.nulls) or not len(channel.channel):
            return False
        if reading.fix.fit > TUNING.clean_fit:
            return False
        return not self._could_be_paths(channel.channel, channel.nulls[0])

    def _check_fix(self, reading: Reading, channel: TagChannel) -> None:
        """Withdraw a position that is no tag's, warn of a doubtful one, and widen the radius of a hidden tag."""
        if self._is_the_radio(reading, channel):
            if channel.is_sure:
                self._warnings.add(notices.THE_RADIO)
            reading.channel = None
            reading.log_evidence = -math.inf
            reading.fix = self._nowhere
            return

        fix = reading.fix
        if fix.poor and channel.is_sure:
            self._warnings.add(notices.POOR_FIT if self.locator.geometric else notices.POOR_SITE_FIT, fit=fix.fit)
        elif fix.outside and channel.is_sure:
            self._warnings.add(notices.OUTSIDE, x=fix.x, y=fix.y)
        if self._radio.suppressed and reading.log_evidence < _HIDDEN and self._scene.locates:
            to_farther_end_m = float(np.max(self._scene.link_lengths(fix.position)))
            reading.fix = fix._replace(radius95=max(fix.radius95, to_farther_end_m))
