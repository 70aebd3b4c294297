"""The separation stage. Its first pass acquires the strongest tag, and it goes on only in a frame that holds more."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from runtime.common import notices
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.stages import Conditioning, FirstPass, Proposal, Room
from runtime.estimators.beams import Beams
from runtime.estimators.paths import energy_of, without
from runtime.estimators.separate.cancel import Cancellation, Findings
from runtime.estimators.separate.in_step import StepWatch, may_be_part_of
from runtime.estimators.separate.interference import InterferenceSearch
from runtime.estimators.separate.symbols import agreement, bit_logits
from runtime.estimators.separate.tags import (
    PEAK_EVIDENCE,
    PEAK_PATH,
    Acquired,
    FrameKernels,
    Search,
    Sighting,
    Tag,
    combined,
    lone_peak,
)
from runtime.estimators.separate.whitening import Whitener, orthonormal
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.frontend.checks import NOT_FINITE, FrameError
from runtime.scene import Scene

#: To read the strongest tag, up to this many tags are taken apart.
USUAL_TAGS = 10
#: With fewer antennas than this a beam says too little, so a suppressed frame's noise is always looked at.
FEW_ANTENNAS = 8
#: A second tag is warned of above this evidence.
_SURE_SECOND_TAG = 14.0
#: On few antennas, a tag is doubted below this evidence, or if this share of it is a smooth change of their filters.
_SURE_ON_FEW_ANTENNAS, _SMOOTH_SHARE = 75.0, 0.3
#: This share of the static response goes unexplained by chance, and says nothing of the timing.
_USUAL_MISMATCH = 0.01
#: A frame below this level has too few digits in float32 to hold a tag.
_LEAST_LEVEL = 1e-37


class Found(NamedTuple):
    """One tag, over a group of frames."""

    #: Its part in each frame that showed it.
    tags: list[Tag]
    #: What is known of where it is: nothing, if the frames hold no likely tag.
    sighting: Sighting | None
    #: (frames, symbols - 1).
    bit_logits: Array
    log_evidence: float
    #: Whether it was found in noise that is not white.
    coloured: bool = False


class Separated(NamedTuple):
    """One group of frames."""

    #: Strongest first. The first is always there, as a best guess if nothing is detected.
    found: list[Found]
    notices: tuple[str, ...] = ()
    #: For one frame whose noise is not white: that frame with it whitened, as a network expects.
    whitened: Array | None = None


class _Searched(NamedTuple):
    """One frame, after the further passes."""

    tags: list[Tag]
    nulls: Array
    notices: tuple[str, ...] = ()
    whitened: Array | None = None


def needs_whitening(scene: Scene, conditioning: Conditioning) -> bool:
    """Whether every frame's noise must be looked at, so that no first pass is ever enough."""
    return conditioning.suppressed and scene.antennas < FEW_ANTENNAS


class Separator:
    def __init__(self, beams: Beams, kernels: FrameKernels, conditioning: Conditioning) -> None:
        self._scene, self._kernels, self._conditioning = beams.scene, kernels, conditioning
        self._cancellation = Cancellation(beams, kernels, conditioning.suppressed)
        self._interference = InterferenceSearch(beams, kernels)
        self._step_watch = StepWatch()
        self._span, self._waves = self._scene.pilot_span, beams.waves
        self._few_antennas = needs_whitening(self._scene, conditioning)

    def nulls(self, room: Room | None, count: int) -> Array:
        """What suppression took out of each of `count` frames: (count, directions, entries)."""
        if room is None:
            return np.zeros((count, 0, self._scene.antennas * self._scene.pilots), np.complex64)
        return self._kernels.nulls(room.static * self._conditioning.correction)

    def __call__(
        self,
        frames: Array,
        room: Room | None,
        proposal: Proposal | None = None,
        group: int = 1,
        gated: bool = False,
        most: int = USUAL_TAGS,
    ) -> list[Separated]:
        """The tags of each group of consecutive frames. `Search` says what the arguments mean."""
        nulls, separated = self.nulls(room, len(frames)), []
        acquired = self._kernels.acquire(frames, Search(self._conditioning.correction, nulls, proposal, group, gated))
        for index, first in enumerate(acquired):
            rows, further = slice(index * group, (index + 1) * group), None
            if not math.isfinite(sum(first.levels)):
                raise FrameError(rows.start + int(np.isfinite(first.levels).argmin()), NOT_FINITE)
            if not first.tags:
                separated.append(Separated([Found([], None, first.bit_logits, -math.inf)]))
                continue
            its_room = room and room.rows(rows)
            if not self._is_finished(first, its_room):
                further = self._further_passes(frames[rows], nulls[rows], its_room, first, most)
            if not further:
                posterior = proposal.posterior[index] if proposal else None
                sighting = self._sighting(first.tags, nulls[rows.start], first.peaks, its_room, posterior)
                further = Separated([Found(first.tags, sighting, first.bit_logits, first.log_evidence)])
            strongest = further.found[0]
            is_clear = strongest.log_evidence > TUNING.sure_evidence and not strongest.coloured
            if is_clear and self._step_watch(first.tags[0]):
                further = further._replace(notices=(*further.notices, notices.OUT_OF_STEP))
            separated.append(further)
        return separated

    def _device_peaks(self, peaks: Array) -> Array:
        """With a curvature that is not known, if waves are spherical here. The tag's own path is then found afresh."""
        waves, peaks = self._waves, peaks.astype(float)
        if waves.spherical:
            ends = [PEAK_PATH + 1 + waves.rank, peaks.shape[2]]
            peaks = np.insert(peaks, ends, [0, waves.cells[-1] ** 2], axis=2)
            peaks[:, 0, PEAK_PATH] = np.nan
        return peaks

    def from_device(self, first: FirstPass) -> list[Found]:
        """The tag that a GPU found in each frame. It has no sighting if the host must look at the frame after all."""
        tags, count = first.tags, len(first.plain)
        assert tags
        peaks, mismatch = self._device_peaks(tags.peaks), np.zeros(count) if first.mismatch is None else first.mismatch
        evidence = peaks[..., PEAK_EVIDENCE]
        matter = evidence >= TUNING.prune_ratio * evidence[:, :1].clip(0) - TUNING.prune_margin
        matter[:, 0] = True
        columns = first.plain, matter.sum(axis=1), tags.log_evidence, tags.certainty, tags.noise_rms, mismatch
        symbols, direction_error, found = self._scene.symbols, self._conditioning.direction_error, []
        for row, (plain, rows, total, certainty, noise_rms, unexplained) in enumerate(np.transpose(columns).tolist()):
            its_peaks = peaks[row, matter[row]] if rows > 1 else peaks[row, :1]
            measured = tags.channel[row], tags.nulls[row], its_peaks, certainty, noise_rms, symbols
            proposal = first.outputs.posterior[row] if first.outputs else None
            placed = first.placed[row] if first.placed else None
            seen = Sighting(*measured, self._timing_error(unexplained), direction_error, proposal, placed)
            found.append(Found([], seen if plain else None, tags.bit_logits[row : row + 1], total))
        return found

    def _is_finished(self, first: Acquired, room: Room | None) -> bool:
        if min(first.levels) < _LEAST_LEVEL:
            return True
        awkward = self._few_antennas or (room is not None and room.own_gains.any())
        return not (first.more or awkward or any(tag.constellation for tag in first.tags))

    def _sighting(
        self, tags: list[Tag], nulls: Array, peaks: Array, room: Room | None, posterior: Array | None = None
    ) -> Sighting:
        scene, radio, certainty, noise_rms = self._scene, self._conditioning, 0.0, 0.0
        for tag in tags:
            certainty += tag.symbols.certainty / len(tags)
            noise_rms += tag.noise_rms / len(tags)
        channel = combined([tag.channel for tag in tags])
        errors = self.delay_error(room), radio.direction_error
        return Sighting(channel, nulls, peaks, certainty, noise_rms, scene.symbols * len(tags), *errors, posterior)

    def _timing_error(self, mismatch: float) -> float:
        restored = TUNING.timing_error * max(mismatch - _USUAL_MISMATCH, 0) / self._span
        return math.hypot(restored, self._conditioning.delay_error)

    def delay_error(self, room: Room | None) -> float:
        """The calibration's, and that of the timing which suppression restored."""
        return self._timing_error(sum(room.mismatch.tolist()) / len(room.mismatch) if room else 0.0)

    def _as_one(self, each_frame: list[Tag | None], nulls: Array, room: Room | None) -> Found:
        """A tag from its part, or its best guess, in each frame."""
        same = [agreement(tag.symbols.signs) if tag else np.zeros(self._scene.symbols - 1) for tag in each_frame]
        logits = bit_logits(np.array(same, np.float32))
        tags = [tag for tag in each_frame if tag and tag.log_evidence > DETECTED]
        if not tags:
            return Found([], None, logits, -math.inf)
        evidence, best = sum(tag.log_evidence for tag in tags), max(tags, key=lambda tag: tag.log_evidence)
        amplitude = sum(tag.symbols.amplitude for tag in tags) / len(tags)
        peaks = lone_peak(evidence + TUNING.whole_channel_cost, amplitude, best.path)
        return Found(tags, self._sighting(tags, nulls, peaks, room), logits, evidence)

    def _passes_for_a_tag(self, tag: Tag, static: Array) -> bool:
        """On a small array, a change in an antenna's filter can pass for a tag, which must earn that by its symbols."""
        if tag.log_evidence < _SURE_ON_FEW_ANTENNAS:
            return tag.log_evidence > DETECTED
        smooth = np.linalg.qr(static[:, :, None] * np.vander(np.linspace(-1, 1, static.shape[1]), 3))[0]
        along = energy_of(tag.channel.reshape(len(static), 1, -1) @ smooth.conj())
        return along > _SMOOTH_SHARE * (energy_of(tag.channel) - static.size)

    def _in_white_noise(
        self, frame: Array, nulls: Array, static: Array | None, first: Tag, most: int
    ) -> Findings | None:
        """None if a suppressed frame's noise turns out not to be white."""
        whitener = Whitener(self._scene.frame_shape[1:])
        if static is not None and self._few_antennas:  # there, noise with colour would give many false tags first
            residual = self._kernels.cancel(frame, [replace(first)])
            if self._passes_for_a_tag(first, static) or not whitener.is_white(residual):
                return None
        findings = self._cancellation(frame, nulls, first, most)
        if static is None or findings.out_of_step:
            return findings
        return None if findings.others or not whitener.is_white(findings.residual) else findings

    def _search(self, frame: Array, nulls: Array, room: Room | None, first: Tag, level: float, most: int) -> _Searched:
        correction, shape = self._conditioning.correction, self._scene.frame_shape[1:]
        static = room.static[0] * correction if room else None
        if room and room.own_gains.any():
            own = np.eye(shape[0], dtype=np.float32)[room.own_gains[0], :, None] * room.static[0] * correction
            nulls = orthonormal(np.vstack([nulls, own.reshape(len(own), -1)]))
        frame = without((frame * (correction / np.float32(level))).reshape(len(frame), -1), nulls)
        start, whitened = first.scaled(1 / level), None
        if not (findings := self._in_white_noise(frame, nulls, static, start, most)):
            tags, residual, whitener = self._interference(frame, Whitener.dropping(shape, nulls), most)
            whitened = (whitener(residual) + frame - residual).reshape(-1, *shape) * (level / correction)
        elif findings.ruled_by_room:
            return _Searched([], nulls, (notices.OUT_OF_STEP if findings.out_of_step else notices.ROOM,))
        elif len(tags := findings.tags) == 1 and tags[0] is start:
            return _Searched([first], nulls)
        others = [tag for tag in tags[1:] if not may_be_part_of(tag, first)]
        said = (notices.SECOND_TAG,) * any(tag.log_evidence > _SURE_SECOND_TAG for tag in others)
        return _Searched([tag.scaled(level) for tag in tags], nulls, said, whitened)

    @one_blas_thread()
    def _further_passes(
        self, frames: Array, nulls: Array, room: Room | None, first: Acquired, most: int
    ) -> Separated | None:
        """None if they only confirm the first pass. A group's frames are searched one by one, for their strongest."""
        searched = [
            self._search(frame, nulls[row], room and room.rows(slice(row, row + 1)), first.tags[row], level, most)
            for row, (frame, level) in enumerate(zip(frames, first.levels, strict=True))
        ]
        strongest: list[Tag | None] = [each.tags[0] if each.tags else None for each in searched]
        if all(ours is theirs for ours, theirs in zip(strongest, first.tags, strict=True)):
            return None
        tags, its_nulls, _, whitened = searched[0]
        found = [self._as_one(strongest, its_nulls, room)]
        if len(frames) == 1:
            found += [self._as_one([tag], its_nulls, room) for tag in tags[1:] if tag.log_evidence > DETECTED]
        found = [each._replace(coloured=whitened is not None) for each in found]
        return Separated(found, tuple(notice for each in searched for notice in each.notices), whitened)

    def for_network(self, frame: Array, separated: Separated) -> Array:
        """A suppressed frame as a network expects it: in white noise, and with the strongest tag's mean put back."""
        frame = frame if separated.whitened is None else separated.whitened
        if separated.found[0].log_evidence < DETECTED:
            return frame
        tag = separated.found[0].tags[0]
        mean = tag.symbols.lost_mean * np.outer(tag.symbols.carrier, tag.channel * tag.scale)
        return frame + mean.reshape(frame.shape) / self._conditioning.correction
