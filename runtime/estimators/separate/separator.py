"""The separation stage: from frames to the symbols and the channel of each tag in them.

The first pass acquires the strongest tag, which is enough for most frames. Further passes run only if the residual
beside that tag is more than white noise, and what it holds decides which:

- Other tags in white noise are found by successive interference cancellation (`Cancellation`).
- In coloured noise, tags are found one at a time by a detector that needs no noise covariance (`whitening`).

Frames are (count, symbols, antennas, pilots), and an entry is one antenna at one pilot. `room` is the static response
that suppression took out of them, or None without suppression. `nulls` are the orthonormal directions, over the
entries, that went with it. Evidence is the natural logarithm of a Bayes factor over noise alone.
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

#: When only the strongest tag is wanted, up to this many are still separated, since the others interfere with it.
USUAL_TAGS = 10
#: The user is warned of a second tag if its evidence is above this.
_SURE_SECOND_TAG = 14.0
#: A frame whose RMS is below this has too few digits in float32 to hold a tag.
_LEAST_LEVEL = 1e-37


class _Searched(NamedTuple):
    """One frame, after the further passes."""

    #: Its tags, strongest first, in the corrected frame's units.
    tags: list[Tag]
    #: (count, entries): its nulls, with one more for each antenna that suppression gave a gain of its own.
    nulls: Array
    #: Notices of what else the frame holds, from `runtime.common.notices`.
    beside: tuple[str, ...] = ()
    #: Whether its noise was not white.
    coloured: bool = False


class Separator:
    """Calling it separates the tags of a batch of frames. `kernels` do the passes over a frame, in NumPy or in C."""

    def __init__(self, beams: Beams, kernels: FrameKernels, conditioning: Conditioning) -> None:
        self._scene = beams.scene
        self._kernels = kernels
        self._correction = conditioning.correction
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
        """The tags of each `group` of consecutive frames, strongest first. Each list has at least one reading.

        A network's `proposal` seeds the search where the scan leaves doubt. `gate` says which frames are searched, and
        up to about `most` tags are separated in each. Raises `FrameError` for a frame that is not finite.
        """
        if room is None:
            nulls = np.zeros((len(frames), 0, self._correction.size), np.complex64)
        else:
            nulls = self._kernels.nulls(room.static * self._correction)
        first_passes = self._kernels.acquire(frames, Search(self._correction, nulls, proposal, group, gate))

        groups = []
        for index, first in enumerate(first_passes):
            rows = slice(index * group, (index + 1) * group)
            if not math.isfinite(sum(first.levels)):
                bad_frame = rows.start + int(np.isfinite(first.levels).argmin())
                raise FrameError(bad_frame, NOT_FINITE)
            group_room = room.rows(rows) if room else None
            readings = self._readings(frames[rows], nulls[rows], group_room, first, most)
            mismatch = sum(group_room.mismatch.tolist()) / group if group_room else 0.0
            for reading in readings:
                reading.levels = first.levels
                reading.in_doubt = first.in_doubt
                reading.mismatch = mismatch
            readings[0].posterior = proposal.posterior[index] if proposal and first.in_doubt else None
            groups.append(readings)
        return groups

    def _readings(
        self, frames: Array, nulls: Array, room: StaticChannel | None, first: Acquired, most: int
    ) -> list[Reading]:
        """The readings of one group: that of the `first` pass, unless further passes are needed and change it."""
        if not first.tags:
            return [Reading(first.bit_logits)]
        if not self._is_finished(first, room):
            further = self._further_passes(frames, nulls, room, first, most)
            if further:
                return further
        channel = self._channel(first.tags, nulls[0], first.peaks)
        return [Reading(first.bit_logits, first.log_evidence, channel, first.tags)]

    def _is_finished(self, first: Acquired, room: StaticChannel | None) -> bool:
        """Whether the first pass is enough: it found clean BPSK, and nothing but white noise beside it."""
        if min(first.levels) < _LEAST_LEVEL:
            return True
        if room:
            if room.own_gains.any():
                return False
            if not all(colour.is_white(self._scene) for colour in first.colours):
                return False
        if first.more:
            return False
        return not any(tag.constellation for tag in first.tags)  # only `Constellation.TWO_POINTS` is false

    def _channel(self, tags: list[Tag], nulls: Array, peaks: Array) -> TagChannel:
        """What a locator needs of one tag, from its fit in each of some frames."""
        certainty = sum(tag.symbols.certainty for tag in tags) / len(tags)
        noise_rms = sum(tag.noise_rms for tag in tags) / len(tags)
        channel = combined([tag.channel for tag in tags])
        symbols = self._scene.symbols * len(tags)
        return TagChannel(channel, nulls, peaks, certainty, noise_rms, symbols)

    def _as_one(self, each_frame: list[Tag | None], nulls: Array) -> Reading:
        """One tag's reading, from its fit in each frame, which is None where there is none.

        Every fit gives its frame's bits, but only those that count as detected give the channel.
        """
        bits = self._scene.symbols - 1
        agreements = [agreement(tag.symbols.signs) if tag else np.zeros(bits) for tag in each_frame]
        logits = bit_logits(np.array(agreements, np.float32))
        detected = [tag for tag in each_frame if tag and tag.log_evidence > DETECTED]
        if not detected:
            return Reading(logits)
        evidence = sum(tag.log_evidence for tag in detected)
        best = max(detected, key=lambda tag: tag.log_evidence)
        amplitude = sum(tag.symbols.amplitude for tag in detected) / len(detected)
        peaks = lone_peak(evidence + TUNING.whole_channel_cost, amplitude, best.path)
        return Reading(logits, evidence, self._channel(detected, nulls, peaks), detected)

    def _may_be_tags_alone(self, frame: Array, first: Tag, colour: Colour, most: int) -> bool:
        """Whether a frame whose residual looks coloured could yet be only tags in white noise.

        Such a frame has no more eigenvalues above the noise than it has tags.
        """
        if colour.may_be_tags:
            most_tags = most
        elif is_out_of_step(first):
            most_tags = 1
        else:
            most_tags = 0
        if most_tags == 0:
            return False
        _, factors = spikes(frame)
        return len(factors) <= most_tags

    def _in_white_noise(self, frame: Array, nulls: Array, first: Tag, colour: Colour, most: int) -> Findings | None:
        """Separate a frame (symbols, entries) by cancellation. None if it is suppressed and its noise is not white."""
        if not colour.is_white(self._scene) and not self._may_be_tags_alone(frame, first, colour, most):
            return None
        findings = self._cancellation(frame, nulls, first, most)
        suppressed = len(nulls) > 0
        if not suppressed or findings.out_of_step:
            return findings
        if findings.others:
            return None
        waveforms = np.array([tag.symbols.waveform for tag in findings.tags])
        residual_colour = colour_of(self._scene, findings.residual, waveforms)
        return findings if residual_colour.is_white(self._scene) else None

    def _best_guess(self, frame: Array, nulls: Array) -> list[Tag]:
        """Acquire a tag in the whitened frame, and give it no evidence, so that it does not count as detected.

        A tag that is too weak to be told from the noise by its signs alone may still show on a beam.
        """
        search = Search(np.ones_like(self._correction), nulls[None])
        frames = whitened(frame).reshape(1, *self._scene.frame_shape)
        (found,) = self._kernels.acquire(frames, search)
        return [replace(tag, log_evidence=-math.inf) for tag in found.tags]

    def _in_coloured_noise(self, frame: Array, nulls: Array, most: int) -> list[Tag]:
        """Detect and cancel the tags of a frame (symbols, entries) one at a time, or else return a best guess.

        Tags that have not been found yet count as part of the noise.
        """
        tags: list[Tag] = []
        # (count, symbols): the orthonormal waveforms that the frame lacks. The first is its mean.
        taken = np.full((1, len(frame)), len(frame) ** -0.5)
        while len(tags) < most:
            signs, evidence = self._kernels.signs_in_colour(frame, taken)
            if tags and evidence < TUNING.further_evidence:
                break
            if evidence < DETECTED:
                return self._best_guess(frame, nulls)

            tag = Tag.starting_from(with_signs(signs, mean_removed=True), self._unknowns)
            frame = self._kernels.cancel(frame, [tag])  # this sets the tag's channel too
            # The channel has unit noise in each entry, so its energy beyond that is the tag's.
            tag_energy = max(energy_of(tag.channel) - len(tag.channel), 1)
            snr = tag_energy * (tag.scale / tag.noise_rms) ** 2
            tag.symbols = tag.symbols._replace(amplitude=math.sqrt(snr))
            tag.log_evidence = evidence
            tags.append(tag)

            new_part = without(signs, taken)
            taken = np.vstack([taken, new_part / math.sqrt(energy_of(new_part))])
        return sorted(tags, key=lambda tag: -tag.power)

    def _search(
        self, frame: Array, nulls: Array, room: StaticChannel | None, first: Acquired, row: int, most: int
    ) -> _Searched:
        """The further passes over one frame (symbols, antennas, pilots), which is number `row` of its group."""
        strongest = first.tags[row]
        level = first.levels[row]
        if room and room.own_gains[row].any():
            nulls = with_own_gains(nulls, room.static[row] * self._correction, room.own_gains[row])
        # The passes work on the corrected frame at unit RMS, as (symbols, entries).
        frame = frame * (self._correction / np.float32(level))
        frame = without(frame.reshape(len(frame), -1), nulls)
        start = strongest.scaled(1 / level)

        findings = self._in_white_noise(frame, nulls, start, first.colours[row], most)
        if findings is None:
            tags = self._in_coloured_noise(frame, nulls, most)
        elif findings.static_dominates:
            notice = notices.OUT_OF_STEP if findings.out_of_step else notices.ROOM
            return _Searched([], nulls, beside=(notice,))
        else:
            tags = findings.tags
            if len(tags) == 1 and tags[0] is start:  # the first pass was right
                return _Searched([strongest], nulls)

        others = [tag for tag in tags[1:] if not may_be_part_of(tag, strongest)]
        has_second_tag = any(tag.log_evidence > _SURE_SECOND_TAG for tag in others)
        beside = (notices.SECOND_TAG,) if has_second_tag else ()
        return _Searched([tag.scaled(level) for tag in tags], nulls, beside, coloured=findings is None)

    @one_blas_thread()
    def _further_passes(
        self, frames: Array, nulls: Array, room: StaticChannel | None, first: Acquired, most: int
    ) -> list[Reading] | None:
        """Search each frame of a group for all its tags. None if that only confirms the first pass.

        A lone frame gives a reading for each tag. A group of several gives just one, from each frame's strongest.
        """
        searched = [self._search(frame, nulls[row], room, first, row, most) for row, frame in enumerate(frames)]
        strongest: list[Tag | None] = [each.tags[0] if each.tags else None for each in searched]
        first_frame = searched[0]
        same_tags = all(now is before for now, before in zip(strongest, first.tags, strict=True))
        same_nulls = len(first_frame.nulls) == nulls.shape[1]
        if same_tags and same_nulls:
            return None

        readings = [self._as_one(strongest, first_frame.nulls)]
        if len(frames) == 1:
            weaker = [tag for tag in first_frame.tags[1:] if tag.log_evidence > DETECTED]
            readings += [self._as_one([tag], first_frame.nulls) for tag in weaker]
        readings[0].beside = tuple(notice for each in searched for notice in each.beside)
        coloured = any(each.coloured for each in searched)
        for reading in readings:
            reading.coloured = coloured
        return readings

    def for_network(self, frame: Array, strongest: Reading) -> Array:
        """Make a suppressed frame (symbols, antennas, pilots) look as a network expects a frame to look.

        Its noise is whitened if it was coloured, and the mean of its strongest tag, which suppression took, is put
        back. A frame with no detected tag is returned as it is.
        """
        if strongest.log_evidence < DETECTED:
            return frame
        tag = strongest.parts[0]
        channel = tag.channel * tag.scale
        corrected = (frame * self._correction).reshape(len(frame), -1)
        if strongest.coloured:
            signal = np.outer(tag.symbols.waveform, channel).astype(np.complex64)
            noise_rms = np.float32(tag.noise_rms)
            corrected = signal + noise_rms * whitened((corrected - signal) / noise_rms)
        lost_mean = tag.symbols.lost_mean * np.outer(tag.symbols.carrier, channel)
        return (corrected + lost_mean).reshape(frame.shape) / self._correction
