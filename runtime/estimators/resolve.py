"""The full search, for a frame that is more than one plane wave in white noise.

It finds the tags, whitening the noise if it must, and then each tag's paths and position.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.stages import Conditioning, Room
from runtime.estimators.beams import Beams
from runtime.estimators.interference import InterferenceSearch
from runtime.estimators.locate import Fix, Locator, nowhere
from runtime.estimators.paths import PathFinder
from runtime.estimators.posterior import Level, timing_deviation
from runtime.estimators.symbols import bit_logits
from runtime.estimators.tags import Findings, Tag, TagFinder
from runtime.estimators.tuning import TUNING
from runtime.estimators.whitening import Whitener
from runtime.frontend.reference import frame_level
from runtime.scene import Scene

#: To read the strongest tag, up to this many tags are taken apart.
USUAL_TAGS = 10
#: With fewer antennas than this, a suppressed frame always gets the full search: a beam says too little.
FEW_ANTENNAS = 8


class Seen(NamedTuple):
    """One frame, searched."""

    findings: Findings
    #: The RMS of the corrected frame, which it was divided by.
    level: float
    #: The deviation of its timing, as a normalised delay.
    timing: float

    @property
    def tags(self) -> list[Tag]:
        """Those that count as detected, strongest first."""
        least = math.log(TUNING.detection_factor)
        return [] if self.findings.ruled_by_room else [tag for tag in self.findings.tags if tag.log_evidence > least]

    def channel(self, tag: Tag) -> Array:
        """The tag's channel in one symbol, in the corrected frame's units and not whitened: (entries,)."""
        tag = tag.unwhitened or tag
        return tag.channel * (tag.scale * self.level)


@dataclass(frozen=True)
class Reading:
    """One tag, over a group of frames."""

    fix: Fix
    bit_logits: Array  # (frames, symbols - 1)
    snr_db: float
    log_bayes_factor: float


#: From a whitened channel with unit noise, and what `Locator` takes beside it.
Locate = Callable[[Array, Whitener, Array, Level, float, float], Fix]


def combined(channels: list[Array]) -> Array:
    """Channels (entries,) of one tag with unit noise and a phase each, as one such channel."""
    stacked = np.array(channels)
    weights = np.linalg.eigh(stacked.conj() @ stacked.T)[1][:, -1] if len(channels) > 1 else np.ones(1)
    return weights @ stacked


class Resolver:
    def __init__(
        self, scene: Scene, conditioning: Conditioning, locate: Locate | None = None, unwhitened: bool = False
    ) -> None:
        """`locate` replaces the geometry. With `unwhitened`, it is given channels as they were before any whitening."""
        self._unwhitened = unwhitened
        self._scene, self._correction, beams = scene, conditioning.correction, Beams(scene)
        self.paths = PathFinder(beams)
        self._finder = TagFinder(beams, self.paths, conditioning.suppressed)
        self._interference = InterferenceSearch(self._finder)
        self._nowhere = nowhere(scene)
        self.locate = locate or Locator(scene, self.paths, conditioning.gain_known)

    def whitener(self, room: Room | None) -> Whitener:
        """For the first frame of `room`, before anything is known of its noise."""
        if room is None:
            return Whitener(self._scene.frame_shape[1:])
        return Whitener.after_suppression(self._scene, room.static[0] * self._correction, room.own_gains[0])

    @one_blas_thread()
    def search(self, frame: Array, room: Room | None, most: int = USUAL_TAGS) -> Seen:
        """`frame` is finite (symbols, antennas, pilots). `room` has one row, if the frame was suppressed."""
        frame = frame * self._correction
        level, whitener = float(frame_level(frame)), self.whitener(room)
        if level < 1e-37:  # float32 has too few digits down here to hold a frame
            return Seen(Findings([], frame), level, 0.0)
        frame = (frame.reshape(len(frame), -1).view(np.float32) / np.float32(level)).view(np.complex64)
        frame = whitener(frame)
        findings = self._finder(frame, whitener, most)
        if room and self._needs_whitening(findings, whitener, room.static[0] * self._correction):
            findings = self._in_coloured_noise(frame, whitener, most)
        return Seen(findings, level, timing_deviation(self._scene, room.mismatch) if room else 0.0)

    def _needs_whitening(self, findings: Findings, whitener: Whitener, static: Array) -> bool:
        """On a small array, a change in an antenna's filter can pass for a tag, and must earn that by its symbols."""
        if findings.irregular or not whitener.is_white(findings.residual):
            return True
        if self._scene.antennas >= FEW_ANTENNAS or not findings.tags:
            return False
        if min(tag.log_evidence for tag in findings.tags) < 3 * TUNING.sure_evidence:
            return True
        smooth = np.linalg.qr(static[:, :, None] * np.vander(np.linspace(-1, 1, static.shape[1]), 3))[0]
        channels = np.array([tag.channel for tag in findings.tags]).reshape(-1, *static.shape)
        along = np.sum(np.abs(channels[:, :, None] @ smooth.conj()) ** 2, axis=(1, 2, 3))
        return bool(np.any(along > 0.3 * (np.sum(np.abs(channels) ** 2, axis=(1, 2)) - static.size)))

    def _in_coloured_noise(self, frame: Array, whitener: Whitener, most: int) -> Findings:
        """One tag at a time: to each, those not yet found are more noise to whiten."""
        found = latest = self._interference(frame, whitener)
        tags = found.tags
        while latest.tags[0].log_evidence > math.log(TUNING.detection_factor) and len(tags) < most:
            if not self._interference.may_hold_a_tag(latest.residual, whitener):
                break
            latest = self._interference(latest.residual, whitener)
            signs = latest.tags[0].symbols.signs
            if latest.tags[0].log_evidence < 6 or any(
                abs(signs @ tag.symbols.signs) > 0.6 * len(signs) for tag in tags
            ):
                break
            tags = tags + latest.tags
        return replace(found, tags=sorted(tags, key=lambda tag: -tag.power))

    @one_blas_thread()
    def cleaned(self, seen: Seen) -> Array:
        """A suppressed frame as a network expects it: in white noise, and with the strongest tag's mean put back."""
        residual, tag = seen.findings.residual, seen.tags[0]
        if seen.findings.coloured:
            residual = tag.whitener(residual)
        frame = residual * seen.level + np.outer(tag.symbols.signs * tag.symbols.rotation.conj(), seen.channel(tag))
        return frame.reshape(self._scene.frame_shape) / self._correction

    @one_blas_thread()
    def strongest(self, group: list[Seen]) -> Reading:
        """The strongest tag of each frame, taken as one tag. With none, the best guess, which could be anywhere."""
        found = [(seen, seen.tags[0]) for seen in group if seen.tags]
        logits = np.zeros((len(group), self._scene.symbols - 1))
        for index, seen in enumerate(group):
            for tag in (seen.tags or seen.findings.tags)[:1]:
                logits[index] = bit_logits(tag.symbols.signs[1:] * tag.symbols.signs[:-1])
        if found:
            return replace(self.read(found), bit_logits=logits)
        weakest_db = 10 * math.log10(TUNING.least_amplitude**2 / (self._scene.antennas * self._scene.pilots))
        return Reading(self._nowhere, logits, weakest_db, -1.0)

    @one_blas_thread()
    def read(self, group: list[tuple[Seen, Tag]]) -> Reading:
        """One tag's position from its part in each frame of a group, and each frame's bits."""
        tags, (seen, best) = [tag for _, tag in group], max(group, key=lambda each: each[1].log_evidence)
        amplitude = float(np.mean([tag.symbols.amplitude for tag in tags]))
        level, evidence = Level(amplitude, best.noise_rms * seen.level, len(tags)), sum(t.log_evidence for t in tags)
        channel = combined([((self._unwhitened and tag.unwhitened) or tag).channel for tag in tags])
        fix = self.locate(channel, best.whitener, best.start, level, seen.timing, evidence)
        logits = bit_logits(np.array([tag.symbols.signs[1:] * tag.symbols.signs[:-1] for tag in tags]))
        return Reading(fix, logits, 10 * math.log10(amplitude**2 / len(channel)), evidence)
