"""Every tag in a frame with white noise, by successive cancellation.

The strongest tag is acquired and taken out, and the search goes on in what is left. Then each tag is fitted again with
the others taken out. Tags that share a beam come out as mixtures, and are split by `ica`.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.paths import without
from runtime.estimators.separate import ica
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.separate.in_step import is_out_of_step
from runtime.estimators.separate.symbols import Constellation, with_signs
from runtime.estimators.separate.tags import FrameKernels, Gate, Search, Tag
from runtime.estimators.tuning import TUNING

#: The search gives up after this many things that are not tags, and starts again at most this many times.
_MOST_FAILURES, _MOST_PASSES = 3, 4
#: Tags whose channels correlate by more than this share a beam.
_SHARED_BEAM = 0.3
#: A tag whose signs are in doubt only patches a stronger one's wrong signs if it has under this share of that one's
#: power, and their channels correlate by more than this.
_PATCH_POWER, _PATCH_LIKENESS = 0.4, 0.15
_SURE_SIGNS = 0.98
#: The evidence by which a fresh split of a shared beam must beat the tags that were found there.
_BETTER_SPLIT = 5.0
#: The most rounds that refit the tags of one pass, and how like the round before their signs must be to stop sooner.
_ROUNDS, _STEADY_SIGNS = 3, 0.995


def _likenesses(rows: Array) -> Array:
    """`likeness` of each row to each other."""
    overlaps = np.abs(rows.conj() @ rows.T)
    norms = np.sqrt(np.maximum(overlaps.diagonal(), 1e-30))
    return overlaps / norms / norms[:, None]


@dataclass
class Findings:
    tags: list[Tag]
    #: The frame with the tags taken out: (symbols, entries).
    residual: Array
    #: What was set aside as not being a tag.
    others: list[Tag] = field(default_factory=list)

    @property
    def static_dominates(self) -> bool:
        """Whether something that never reverses is stronger than any tag, or something irregular far stronger."""
        strongest = self.tags[0].power if self.tags else 0.0
        steady = any(each.power > strongest for each in self.others if each.constellation == Constellation.STEADY)
        return steady or (len(self.tags) < 2 and any(each.power > 4 * strongest for each in self.others))

    @property
    def out_of_step(self) -> bool:
        return self.static_dominates and is_out_of_step(self.others[0])


class Cancellation:
    """Frames are corrected and of about unit power: (symbols, entries)."""

    def __init__(self, beams: Beams, kernels: FrameKernels, suppressed: bool) -> None:
        self._beams, self._kernels, self._suppressed = beams, kernels, suppressed
        self._neutral = np.ones(beams.scene.frame_shape[1:], np.complex64)

    def _next(self, residual: Array, nulls: Array) -> Tag | None:
        frames = residual.reshape(1, *self._beams.scene.frame_shape)
        (found,) = self._kernels.acquire(frames, Search(self._neutral, nulls[None], gate=Gate.ABOVE_NOISE))
        return found.tags[0] if found.log_evidence > TUNING.further_evidence else None

    def _nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        """The frame on the beams at and about some tags' main paths, as real samples with noise of variance 1/2."""
        return ica.real_samples(self._kernels.nearby(frame, nulls, tags)) / tags[0].noise_rms

    def _cost(self, tags: list[Tag], samples: Array) -> float:
        return ica.judged(np.sign([tag.symbols.signs for tag in tags]).T[None], samples, self._suppressed).cost

    def _from_signs(self, signs: Array, frame: Array, nulls: Array) -> list[Tag]:
        unknowns = self._beams.waves.unknowns
        distinct = {each.tobytes(): each for each in signs * signs[:, :1]}.values()
        tags = [Tag.starting_from(with_signs(each, self._suppressed), unknowns) for each in distinct]
        return self._kernels.refit(frame, nulls, tags)

    def _as_tags(self, tag: Tag, residual: Array, nulls: Array) -> list[Tag]:
        """What the symbols about a tag's beam show: that one tag, several that share the beam, or none."""
        if tag.constellation == Constellation.STEADY:
            return []
        alone, samples = tag.constellation == Constellation.TWO_POINTS, self._nearby(residual, nulls, [tag])
        on_one_line = ica.strong_directions(samples).shape[1] < 2
        if alone and (tag.symbols.cfo or on_one_line):
            return [tag]
        if on_one_line and is_out_of_step(tag):
            return []
        split = ica.split(samples, self._suppressed)
        if split and split.fits and split.cost < self._cost([tag], samples):
            return self._from_signs(split.signs, residual, nulls)
        return [tag] if alone else []

    def _gather(self, frame: Array, nulls: Array, found: Findings, tag: Tag | None, most: int) -> None:
        """Add tags until none is left. A beam that holds something else is noted, and set aside for this pass."""
        settled, set_aside = max(len(found.tags), 1), np.zeros((0, frame.shape[1]), np.complex64)
        found.others = []
        while len(found.tags) < most and len(set_aside) < _MOST_FAILURES + len(found.tags) // 2:
            residual = without(found.residual, set_aside)
            if not (tag := tag or self._next(residual, nulls)):
                return
            if new := self._as_tags(tag, residual, nulls):
                found.tags += new
                if len(new) > 1 or len(found.tags) >= 1.5 * settled:
                    found.tags, settled = self._kernels.refit(frame, nulls, found.tags), len(found.tags)
                found.residual = self._kernels.cancel(frame, found.tags)
            else:
                found.others.append(tag)
                direction = (tag.matched.conj() @ residual).astype(np.complex64)
                set_aside = np.vstack([set_aside, direction / max(float(np.linalg.norm(direction)), 1e-30)])
                if self._suppressed and not found.tags:  # the noise is not white, and is left to `whitening`
                    return
            tag = None

    def _distinct(self, tags: list[Tag]) -> list[Tag]:
        """Strongest first, without copies of a stronger tag's signs, or what only patches its wrong ones."""
        tags = sorted(tags, key=lambda each: -each.power)
        signs, power = np.array([tag.symbols.signs for tag in tags]), np.array([tag.power for tag in tags])
        in_doubt = np.abs(signs).mean(axis=1, keepdims=True) < _SURE_SIGNS
        like_channels = _likenesses(np.array([tag.channel for tag in tags])) > _PATCH_LIKENESS
        patches = in_doubt & (power[:, None] < _PATCH_POWER * power) & like_channels
        spare = (patches | (_likenesses(signs) > TUNING.same_tag)).tolist()
        kept: list[int] = []
        for index, tag in enumerate(tags):
            tag.log_evidence = tag.symbols.log_evidence - math.log(self._beams.region)
            if not kept or (tag.log_evidence > TUNING.further_evidence and not any(spare[index][at] for at in kept)):
                kept.append(index)
        return [tags[index] for index in kept]

    def _settled(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        """The distinct tags, after they have been refitted until their signs stay as they are."""
        for _ in range(_ROUNDS):
            refitted = self._kernels.refit(frame, nulls, tags)
            pairs = zip(tags, refitted, strict=True)
            steady = all(likeness(old.symbols.signs, new.symbols.signs) > _STEADY_SIGNS for old, new in pairs)
            if len(tags := self._distinct(refitted)) == len(refitted) and steady:
                break
        return tags

    def _untangled(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag] | None:
        """The tags, with each group of like channels split afresh where that explains its beams better, if any does."""
        linked, kept, better = _likenesses(np.array([tag.channel for tag in tags])) > _SHARED_BEAM, [], False
        for _ in range(len(tags).bit_length()):
            linked = linked @ linked
        for members in linked[np.unique(linked.argmax(axis=1))]:
            group = [tag for tag, member in zip(tags, members, strict=True) if member]
            if len(group) > 1 and not any(tag.symbols.cfo for tag in group):
                waveforms = np.array([tag.symbols.waveform * tag.scale for tag in group], np.complex64)
                own = self._kernels.cancel(frame, tags) + waveforms.T @ [tag.channel for tag in group]
                split = ica.split(samples := self._nearby(own, nulls, group), self._suppressed)
                if split and split.cost < self._cost(group, samples) - _BETTER_SPLIT:
                    group, better = self._from_signs(split.signs, own, nulls), True
            kept += group
        return kept if better else None

    def __call__(self, frame: Array, nulls: Array, first: Tag, most: int) -> Findings:
        """Up to about `most` tags, strongest first, from the `first` that was acquired."""
        found, most = Findings([], frame), min(most, len(frame) * 5 // 8)  # more would leave too little for the noise
        for attempt in range(_MOST_PASSES):
            before = len(found.tags)
            self._gather(frame, nulls, found, None if attempt else first, most)
            if len(found.tags) <= max(before, 1) and not (found.others and found.tags and not before):
                break
            found.tags = self._settled(frame, nulls, found.tags)
            if untangled := self._untangled(frame, nulls, found.tags):
                found.tags = self._settled(frame, nulls, untangled)
            found.residual = self._kernels.cancel(frame, found.tags)
        if len(found.tags) > 1 and all(tag.constellation == Constellation.IRREGULAR for tag in found.tags):
            return Findings([], frame, [first])  # enough sets of signs can imitate anything, such as unlocked clocks
        found.others += [tag for tag in found.tags if tag.constellation == Constellation.STEADY]  # as a split may give
        found.tags = [tag for tag in found.tags if tag.constellation != Constellation.STEADY]
        return found
