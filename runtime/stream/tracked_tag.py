"""One tag that is being followed. Between solves, its position moves in proportion to the turning of its phases."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.estimators.beams import Beams
from runtime.estimators.locate.fix import Fix
from runtime.estimators.locate.sighter import Sighter
from runtime.estimators.locate.sites import Sites
from runtime.estimators.paths import PathFitter, without
from runtime.estimators.reading import Reading
from runtime.estimators.separate.follow import STATE, Followed, Track
from runtime.estimators.separate.in_step import FIRST_FRAMES
from runtime.estimators.separate.symbols import bit_logits
from runtime.estimators.separate.tags import TagChannel, lone_peak
from runtime.polish.judge import USUAL_MISMATCH, Judge
from runtime.result import Result, rows

#: The position is solved for afresh after this many frames at first, and then after this many: alone, or in multipath.
_FIRST_SOLVE, _SOLVES = 48, {True: 512, False: 1024}
#: The filter averages this many times as long as the channel. In multipath the paths' phases soon move.
_SLOWNESS = {True: 5.0, False: 1.5}
#: It is also solved for once its phases have turned by this much, in radians RMS.
_FARTHEST_RAD = {True: 0.1, False: 0.45}
#: The radius follows the channel's noise only below this, in metres, where noise is all that sets it.
_SETTLED_M = 1.0
#: The radius grows by this share of the way moved since a solve, and to at most this many times what it was.
_SLIP, _MOST_GROWTH = 0.1, 8.0
#: The 95% radius of a Gaussian in the plane, in standard deviations.
_RADIUS_DEVIATIONS = 2.45
_STEP_M = 1e-4
#: The direct path is followed if it holds this share of the tag. If not, the whole channel is.
_LEAST_DIRECT_FIT = 0.28


class TrackedTag:
    @one_blas_thread()
    def __init__(
        self, reading: Reading, beams: Beams, sites: Sites, correction: Array, judge: Judge, sighter: Sighter
    ) -> None:
        (tag,), first = reading.parts, reading.channel
        assert first
        self._beams, self._sites, self._judge, self._sighter = beams, sites, judge, sighter
        self._first, self._mismatch = first, reading.mismatch
        self._correction, paths = correction.ravel() / np.abs(correction).mean(), PathFitter(beams)
        channel = without(tag.channel, first.nulls)
        main = paths.step(channel, first.nulls, paths.strongest(channel)[0][None]).values
        main = paths.step(channel, first.nulls, main).parts[0]
        model = main + paths.denoised(channel - main).channel
        norm = np.linalg.norm(model / self._correction)
        channel, model = ((each / self._correction / norm).astype(np.complex64) for each in (tag.channel, model))
        variance, slowness = np.linalg.norm(model * self._correction * norm) ** -2, _SLOWNESS[reading.fix.one_path]
        state = np.array((tag.symbols.amplitude, tag.symbols.cfo, 1, variance, (0, 0), slowness), STATE)
        self.track = Track(state, channel, model, model, np.zeros((2, len(channel))))
        self._take(reading.fix, _FIRST_SOLVE)

    def _take(self, fix: Fix, frames: int) -> None:
        """Start again from a fix. Its direct path is the template, and gives the slopes."""
        track, waves = self.track, self._beams.waves
        self._fix, self._variance, self.frames_left = fix, float(track.state["variance"]), frames
        here, *beside = waves.direct_paths(fix.position + _STEP_M * np.array([(0, 0), (1, 0), (0, 1)]))
        by_metre = (waves.phases(np.array(beside)) - waves.phases(here)).reshape(2, -1) / _STEP_M
        by_metre -= by_metre.mean(axis=1, keepdims=True)
        squares, directions = np.linalg.eigh(by_metre @ by_metre.T / by_metre.shape[1])
        radians = np.sqrt(np.maximum(squares, 1e-12))
        track.slopes = directions.T @ by_metre / radians[:, None]
        # Where the phases hardly turn with the tag's motion, their noise must not move it beyond its radius.
        most = fix.radius95 / (_RADIUS_DEVIATIONS * math.sqrt(self._variance / 2))
        self._metres = (directions * np.minimum(1 / radians, most)).T * self._judge.locator.geometric
        direct = without(waves.response(here).ravel(), self._first.nulls) / self._correction
        template = direct if self._judge.locator.geometric and fix.fit > _LEAST_DIRECT_FIT else track.filter
        track.template = (template / np.linalg.norm(template)).astype(np.complex64)
        self._shift = track.shift()

    def _running_channel(self) -> TagChannel:
        amplitude, variance = float(self.track.state["amplitude"]), float(self.track.state["variance"])
        return self._first._replace(
            channel=self.track.channel * self._correction / math.sqrt(variance),
            peaks=lone_peak(1 / variance, amplitude, np.full(self._beams.waves.unknowns, np.nan)),
            certainty=1.0,
            symbols=max(round(1 / (variance * amplitude**2)), 1),
        )

    def solve(self) -> None:
        """The position from the running channel, by the same search that one frame's channel would get."""
        evidence = 1 / float(self.track.state["variance"])
        (reading,) = self._judge([Reading(np.zeros(0), evidence, self._running_channel(), mismatch=self._mismatch)])
        self._take(reading.fix, _SOLVES[reading.fix.one_path])

    def in_the_same_room(self, followed: Followed) -> int:
        """How many of the frames came before the static response changed, and with it the timing."""
        changed = np.abs(followed.mismatch - self._mismatch) > USUAL_MISMATCH
        return int(changed.argmax()) if changed.any() else len(changed)

    def _radius(self, variance: Array, moved: Array) -> Array:
        fix, scale = self._fix, np.sqrt(variance / self._variance)
        settled = fix.one_path and not self._first.delay_error and fix.radius95 < _SETTLED_M
        scale = scale if settled else np.clip(scale, 1, _MOST_GROWTH if fix.one_path else 1)
        return fix.radius95 * scale + _SLIP * np.hypot(*moved.T)

    def results(self, followed: Followed, numbers: list[int]) -> list[Result]:
        fix, count = self._fix, len(numbers)
        followed = Followed(*(column[:count] for column in followed))
        amplitude, variance = followed.measures[:, :2].T.astype(float)
        self._judge.check_steps(followed.points[:FIRST_FRAMES], amplitude[:FIRST_FRAMES])
        shift = followed.measures[:, 2:] - self._shift
        far = np.abs(shift[-1]).max() > _FARTHEST_RAD[fix.one_path]
        self.frames_left = 0 if far else self.frames_left - count
        position = fix.position + (moved := shift @ self._metres)
        position = position if fix.outside else np.clip(position, *self._beams.scene.corners[[0, -1]])
        logits = bit_logits(followed.agreement)
        batch = Result(
            position.astype(np.float32),
            (logits > 0).view(np.uint8),
            logits,
            self._sites.at(position),
            snr_db=10 * np.log10(amplitude**2 / len(self._correction)),
            detected=np.ones(count, bool),
            radius95=self._radius(variance, moved),
            fit=np.full(count, fix.fit),
            outside=np.full(count, fix.outside),
            sighting=np.full(count, self._sighter(self._running_channel()), object),
        )
        return rows(batch, numbers)
