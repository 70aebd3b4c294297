"""The separation stage. Its first pass acquires the strongest tag, and it goes on only in a frame that holds more.

What is left beside that tag decides how. White noise and other tags go to `Cancellation`. Noise with a colour of its
own is searched by `whitening`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from runtime.common import notices
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.stages import Conditioning, Proposal
from runtime.estimators.beams import Beams
from runtime.estimators.paths import energy_of, without
from runtime.estimators.reading import Reading
from runtime.estimators.separate.cancel import Cancellation, Findings
from runtime.estimators.separate.in_step import is_out_of_step, may_be_part_of
from runtime.estimators.separate.nulls import with_own_gains
from runtime.estimators.separate.symbols import agreement, bit_logits, with_signs
from runtime.estimators.separate.tags import Acquired, FrameKernels, Gate, Search, Tag, TagChannel, combined, lone_peak
from runtime.estimators.separate.whitening import Colour, colour_of, spikes, whitened
from runtime.estimators.suppress import StaticChannel
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.frontend.checks import NOT_FINITE, FrameError

#: To read the strongest tag, up to this many tags are taken apart.
USUAL_TAGS = 10
#: A second tag is warned of above this evidence.
_SURE_SECOND_TAG = 14.0
#: A frame below this level has too few digits in float32 to hold a tag.
_LEAST_LEVEL = 1e-37


class _Searched(NamedTuple):
    """One frame, after the further passes."""

    tags: list[Tag]
    nulls: Array
    beside: tuple[str, ...] = ()
    coloured: bool = False


class Separator:
    def __init__(self, beams: Beams, kernels: FrameKernels, conditioning: Conditioning) -> None:
        self._scene, self._kernels, self._correction = beams.scene, kernels, conditioning.correction
        self._cancellation = Cancellation(beams, kernels, conditioning.suppressed)
        self._unknowns = beams.waves.unknowns

    def __call__(
        self,
        frames: Array,
        room: StaticChannel | None,
        proposal: Proposal | None = None,
        group: int = 1,
        gate: Gate = Gate.EVERY_FRAME,
        most: int = USUAL_TAGS,
    ) -> list[list[Reading]]:
        """The tags of each group of consecutive frames, strongest first. `Search` says what the arguments mean."""
        if room is None:
            nulls = np.zeros((len(frames), 0, self._correction.size), np.complex64)
        else:
            nulls = self._kernels.nulls(room.static * self._correction)
        groups = []
        for index, first in enumerate(
            self._kernels.acquire(frames, Search(self._correction, nulls, proposal, group, gate))
        ):
            rows = slice(index * group, (index + 1) * group)
            if not math.isfinite(sum(first.levels)):
                raise FrameError(rows.start + int(np.isfinite(first.levels).argmin()), NOT_FINITE)
            its_room = room and room.rows(rows)
            readings = self._readings(frames[rows], nulls[rows], its_room, first, most)
            for reading in readings:
                reading.levels, reading.in_doubt = first.levels, first.in_doubt
                reading.mismatch = sum(its_room.mismatch.tolist()) / group if its_room else 0.0
            readings[0].posterior = proposal.posterior[index] if proposal and first.in_doubt else None
            groups.append(readings)
        return groups

    def _readings(
        self, frames: Array, nulls: Array, room: StaticChannel | None, first: Acquired, most: int
    ) -> list[Reading]:
        if not first.tags:
            return [Reading(first.bit_logits)]
        if not self._is_finished(first, room) and (further := self._further_passes(frames, nulls, room, first, most)):
            return further
        return [
            Reading(first.bit_logits, first.log_evidence, self._channel(first.tags, nulls[0], first.peaks), first.tags)
        ]

    def _is_finished(self, first: Acquired, room: StaticChannel | None) -> bool:
        if min(first.levels) < _LEAST_LEVEL:
            return True
        if room and (room.own_gains.any() or not all(colour.is_white(self._scene) for colour in first.colours)):
            return False
        return not (first.more or any(tag.constellation for tag in first.tags))

    def _channel(self, tags: list[Tag], nulls: Array, peaks: Array) -> TagChannel:
        certainty = sum(tag.symbols.certainty for tag in tags) / len(tags)
        noise_rms = sum(tag.noise_rms for tag in tags) / len(tags)
        channel = combined([tag.channel for tag in tags])
        return TagChannel(channel, nulls, peaks, certainty, noise_rms, self._scene.symbols * len(tags))

    def _as_one(self, each_frame: list[Tag | None], nulls: Array) -> Reading:
        """A tag from its part, or its best guess, in each frame."""
        same = [agreement(tag.symbols.signs) if tag else np.zeros(self._scene.symbols - 1) for tag in each_frame]
        logits = bit_logits(np.array(same, np.float32))
        tags = [tag for tag in each_frame if tag and tag.log_evidence > DETECTED]
        if not tags:
            return Reading(logits)
        evidence, best = sum(tag.log_evidence for tag in tags), max(tags, key=lambda tag: tag.log_evidence)
        amplitude = sum(tag.symbols.amplitude for tag in tags) / len(tags)
        peaks = lone_peak(evidence + TUNING.whole_channel_cost, amplitude, best.path)
        return Reading(logits, evidence, self._channel(tags, nulls, peaks), tags)

    def _in_white_noise(self, frame: Array, nulls: Array, first: Tag, colour: Colour, most: int) -> Findings | None:
        """None if a suppressed frame's noise turns out not to be white."""
        if not colour.is_white(self._scene):  # tags in white noise have no more strong directions than there are tags
            tags = most if colour.may_be_tags else int(is_out_of_step(first))
            if not tags or len(spikes(frame)[1]) > tags:
                return None
        findings = self._cancellation(frame, nulls, first, most)
        if not len(nulls) or findings.out_of_step:
            return findings
        waveforms = np.array([tag.symbols.waveform for tag in findings.tags])
        is_white = not findings.others and colour_of(self._scene, findings.residual, waveforms).is_white(self._scene)
        return findings if is_white else None

    def _best_guess(self, frame: Array, nulls: Array) -> list[Tag]:
        """A tag too weak to be told from the noise by its signs alone may still show on a beam. It is not detected."""
        search = Search(np.ones_like(self._correction), nulls[None])
        (found,) = self._kernels.acquire(whitened(frame).reshape(1, *self._scene.frame_shape), search)
        return [replace(tag, log_evidence=-math.inf) for tag in found.tags]

    def _in_coloured_noise(self, frame: Array, nulls: Array, most: int) -> list[Tag]:
        """The tags, or else a best guess. Those that have not been found yet are part of the noise."""
        tags: list[Tag] = []
        taken = np.full((1, len(frame)), len(frame) ** -0.5)
        while len(tags) < most:
            signs, evidence = self._kernels.signs_in_colour(frame, taken)
            if tags and evidence < TUNING.further_evidence:
                break
            if evidence < DETECTED:
                return self._best_guess(frame, nulls)
            tags.append(tag := Tag.starting_from(with_signs(signs, mean_removed=True), self._unknowns))
            frame = self._kernels.cancel(frame, [tag])
            power = max(energy_of(tag.channel) - len(tag.channel), 1) * (tag.scale / tag.noise_rms) ** 2
            tag.symbols, tag.log_evidence = tag.symbols._replace(amplitude=math.sqrt(power)), evidence
            added = without(signs, taken)
            taken = np.vstack([taken, added / math.sqrt(energy_of(added))])
        return sorted(tags, key=lambda tag: -tag.power)

    def _search(
        self, frame: Array, nulls: Array, room: StaticChannel | None, first: Acquired, row: int, most: int
    ) -> _Searched:
        strongest, level = first.tags[row], first.levels[row]
        if room and room.own_gains[row].any():
            nulls = with_own_gains(nulls, room.static[row] * self._correction, room.own_gains[row])
        frame = without((frame * (self._correction / np.float32(level))).reshape(len(frame), -1), nulls)
        start = strongest.scaled(1 / level)
        if not (findings := self._in_white_noise(frame, nulls, start, first.colours[row], most)):
            tags = self._in_coloured_noise(frame, nulls, most)
        elif findings.static_dominates:
            return _Searched([], nulls, (notices.OUT_OF_STEP if findings.out_of_step else notices.ROOM,))
        elif len(tags := findings.tags) == 1 and tags[0] is start:
            return _Searched([strongest], nulls)
        others = [tag for tag in tags[1:] if not may_be_part_of(tag, strongest)]
        beside = (notices.SECOND_TAG,) * any(tag.log_evidence > _SURE_SECOND_TAG for tag in others)
        return _Searched([tag.scaled(level) for tag in tags], nulls, beside, not findings)

    @one_blas_thread()
    def _further_passes(
        self, frames: Array, nulls: Array, room: StaticChannel | None, first: Acquired, most: int
    ) -> list[Reading] | None:
        """None if they only confirm the first pass. A group's frames are searched one by one, for their strongest."""
        searched = [self._search(frame, nulls[row], room, first, row, most) for row, frame in enumerate(frames)]
        strongest: list[Tag | None] = [each.tags[0] if each.tags else None for each in searched]
        tags, its_nulls = searched[0][:2]
        confirmed = all(ours is theirs for ours, theirs in zip(strongest, first.tags, strict=True))
        if confirmed and len(its_nulls) == nulls.shape[1]:
            return None
        readings = [self._as_one(strongest, its_nulls)]
        if len(frames) == 1:
            readings += [self._as_one([tag], its_nulls) for tag in tags[1:] if tag.log_evidence > DETECTED]
        readings[0].beside = tuple(notice for each in searched for notice in each.beside)
        for reading in readings:
            reading.coloured = any(each.coloured for each in searched)
        return readings

    def for_network(self, frame: Array, strongest: Reading) -> Array:
        """A suppressed frame as a network expects it: in white noise, and with the strongest tag's mean put back."""
        if strongest.log_evidence < DETECTED:
            return frame
        tag, corrected = strongest.parts[0], (frame * self._correction).reshape(len(frame), -1)
        own = np.outer(tag.symbols.waveform, tag.channel * tag.scale).astype(np.complex64)
        if strongest.coloured:
            corrected = own + np.float32(tag.noise_rms) * whitened((corrected - own) / np.float32(tag.noise_rms))
        mean = tag.symbols.lost_mean * np.outer(tag.symbols.carrier, tag.channel * tag.scale)
        return (corrected + mean).reshape(frame.shape) / self._correction
