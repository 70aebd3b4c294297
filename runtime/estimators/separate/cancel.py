"""Find every tag in a frame with white noise, by successive interference cancellation (SIC).

A frame Y is (symbols, entries), where an entry is one antenna at one pilot. The model is

    Y[n] = sum over tags i of w[i, n] h[i] + white noise,

where w[i] is a tag's waveform (its BPSK signs times its carrier) and h[i] is its channel. The strongest tag is acquired
and subtracted, and the search goes on in the residual. Then each tag is fitted again with the others subtracted. Tags
that share a beam come out as mixtures of one another, and are split by independent component analysis (`ica`).

Evidence is the natural logarithm of a Bayes factor over noise alone. `nulls` (count, entries) are the orthonormal
directions that suppression of the static response took out of the frame.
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

#: A pass gives up after this many signals that are not tags, plus one more for every two tags that it has found.
_MOST_FAILURES = 3
#: The most passes over one frame. Each gathers more tags, and then refits them all.
_MOST_PASSES = 4
#: The most tags for each symbol of a frame. More would leave too few degrees of freedom to measure the noise.
_MOST_TAGS_A_SYMBOL = 5 / 8
#: Within a pass, all the tags are refitted whenever their number has grown by this factor.
_REFIT_GROWTH = 1.5
#: Tags whose channels correlate by more than this share a beam.
_SHARED_BEAM = 0.3
#: A patch is a false tag that only makes up for a stronger tag's wrong signs. It has under this share of its power.
_PATCH_POWER = 0.4
#: A patch's channel correlates with the stronger tag's by more than this.
_PATCH_LIKENESS = 0.15
#: A patch's own signs are in doubt: the mean magnitude of its soft signs is below this.
_SURE_SIGNS = 0.98
#: The evidence by which a fresh split of a shared beam must beat the tags that were found there.
_BETTER_SPLIT = 5.0
#: The most rounds of refitting the tags of one pass.
_ROUNDS = 3
#: Those rounds stop sooner if every tag's signs correlate by more than this with those of the round before.
_STEADY_SIGNS = 0.995
#: A signal that is not a tag dominates a frame with at most one tag if it has more than this many times its power.
_DOMINANT_POWER = 4
#: The floor of a divisor that may be zero, within float32's range.
_TINY = 1e-30


def _likenesses(rows: Array) -> Array:
    """The magnitude of the normalised correlation of each row with each other: (rows, rows), from 0 to 1."""
    overlaps = np.abs(rows.conj() @ rows.T)
    norms = np.sqrt(np.maximum(overlaps.diagonal(), _TINY))
    return overlaps / norms / norms[:, None]


def _beam_groups(tags: list[Tag]) -> list[list[Tag]]:
    """Group the tags that share a beam, directly or through others: the connected components of that relation."""
    linked = _likenesses(np.array([tag.channel for tag in tags])) > _SHARED_BEAM
    for _ in range(len(tags).bit_length()):  # the transitive closure, by repeated squaring
        linked = linked @ linked
    first_members = np.unique(linked.argmax(axis=1))
    return [[tag for tag, member in zip(tags, members, strict=True) if member] for members in linked[first_members]]


@dataclass
class Findings:
    """What cancellation found in one frame."""

    #: The tags, strongest first.
    tags: list[Tag]
    #: (symbols, entries): the frame with the tags subtracted.
    residual: Array
    #: The signals that were acquired, but then set aside because their symbols are not BPSK.
    others: list[Tag] = field(default_factory=list)

    @property
    def static_dominates(self) -> bool:
        """Whether a signal that never reverses is stronger than any tag, or an irregular one is far stronger."""
        tag_power = self.tags[0].power if self.tags else 0.0
        if any(other.power > tag_power for other in self.others if other.constellation == Constellation.STEADY):
            return True
        return len(self.tags) < 2 and any(other.power > _DOMINANT_POWER * tag_power for other in self.others)

    @property
    def out_of_step(self) -> bool:
        """Whether what dominates the frame looks like a tag that does not switch in step with the symbols."""
        return self.static_dominates and is_out_of_step(self.others[0])


class Cancellation:
    """Calling it finds the tags of a frame (symbols, entries), which must be corrected and of about unit power.

    `suppressed` says whether frames have had their static response, and so their mean, removed.
    """

    def __init__(self, beams: Beams, kernels: FrameKernels, suppressed: bool) -> None:
        self._beams = beams
        self._kernels = kernels
        self._suppressed = suppressed
        self._no_correction = np.ones(beams.scene.frame_shape[1:], np.complex64)

    def _next(self, residual: Array, nulls: Array) -> Tag | None:
        """Acquire the strongest signal in a residual. None if it has too little evidence to be a further tag."""
        frames = residual.reshape(1, *self._beams.scene.frame_shape)
        search = Search(self._no_correction, nulls[None], gate=Gate.ABOVE_NOISE)
        (found,) = self._kernels.acquire(frames, search)
        return found.tags[0] if found.log_evidence > TUNING.further_evidence else None

    def _nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        """The frame on the beams about some tags' main paths, as real (symbols, size) with noise of variance 1/2."""
        outputs = self._kernels.nearby(frame, nulls, tags)
        return ica.real_samples(outputs) / tags[0].noise_rms

    def _cost(self, tags: list[Tag], samples: Array) -> float:
        """How badly some tags' hard decisions explain the samples of `_nearby`, on the scale of `ica.Split.cost`."""
        decisions = np.sign([tag.symbols.signs for tag in tags]).T  # (symbols, tags)
        return ica.judged(decisions[None], samples, self._suppressed).cost

    def _from_signs(self, signs: Array, frame: Array, nulls: Array) -> list[Tag]:
        """Fit a tag to each distinct row of hard signs (tags, symbols). A row and its negative count as one."""
        unknowns = self._beams.waves.unknowns
        starting_positive = signs * signs[:, :1]
        distinct = {row.tobytes(): row for row in starting_positive}.values()
        tags = [Tag.starting_from(with_signs(row, self._suppressed), unknowns) for row in distinct]
        return self._kernels.refit(frame, nulls, tags)

    def _as_tags(self, tag: Tag, residual: Array, nulls: Array) -> list[Tag]:
        """Decide what an acquired signal is, from the symbols about its beam: one tag, several tags, or none."""
        if tag.constellation == Constellation.STEADY:
            return []
        is_bpsk = tag.constellation == Constellation.TWO_POINTS
        samples = self._nearby(residual, nulls, [tag])
        on_one_line = ica.strong_directions(samples).shape[1] < 2
        # A carrier offset spreads one tag over two real dimensions, which ICA would take for two tags.
        if is_bpsk and (tag.symbols.cfo or on_one_line):
            return [tag]
        if on_one_line and is_out_of_step(tag):
            return []
        split = ica.split(samples, self._suppressed)
        if split and split.fits and split.cost < self._cost([tag], samples):
            return self._from_signs(split.signs, residual, nulls)
        return [tag] if is_bpsk else []

    def _gather(self, frame: Array, nulls: Array, found: Findings, tag: Tag | None, most: int) -> None:
        """Add tags to `found` until none is left or there are `most`. It starts from `tag`, if that is given.

        A signal that is not a tag goes to `found.others`, and its channel is projected out for the rest of this pass.
        """
        count_at_refit = max(len(found.tags), 1)
        set_aside = np.zeros((0, frame.shape[1]), np.complex64)  # (count, entries): those channels, at unit norm
        found.others = []
        while len(found.tags) < most and len(set_aside) < _MOST_FAILURES + len(found.tags) // 2:
            residual = without(found.residual, set_aside)
            if tag is None:
                tag = self._next(residual, nulls)
            if tag is None:
                return

            new_tags = self._as_tags(tag, residual, nulls)
            if new_tags:
                found.tags += new_tags
                if len(new_tags) > 1 or len(found.tags) >= _REFIT_GROWTH * count_at_refit:
                    found.tags = self._kernels.refit(frame, nulls, found.tags)
                    count_at_refit = len(found.tags)
                found.residual = self._kernels.cancel(frame, found.tags)
            else:
                found.others.append(tag)
                direction = (tag.matched.conj() @ residual).astype(np.complex64)
                norm = max(float(np.linalg.norm(direction)), _TINY)
                set_aside = np.vstack([set_aside, direction / norm])
                if self._suppressed and not found.tags:  # the noise is not white, and is left to `whitening`
                    return
            tag = None

    def _distinct(self, tags: list[Tag]) -> list[Tag]:
        """The tags, strongest first, without the faint ones and those that only copy or patch a stronger one.

        It also sets each tag's evidence, with a charge for the search over the region's beams.
        """
        tags = sorted(tags, key=lambda tag: -tag.power)
        signs = np.array([tag.symbols.signs for tag in tags])
        powers = np.array([tag.power for tag in tags])
        channels = np.array([tag.channel for tag in tags])

        # In these matrices, [i, j] says whether tag i is so in relation to tag j.
        in_doubt = np.abs(signs).mean(axis=1, keepdims=True) < _SURE_SIGNS
        much_weaker = powers[:, None] < _PATCH_POWER * powers
        like_channels = _likenesses(channels) > _PATCH_LIKENESS
        patches = in_doubt & much_weaker & like_channels
        copies = _likenesses(signs) > TUNING.same_tag
        redundant = (patches | copies).tolist()

        kept: list[int] = []
        for index, tag in enumerate(tags):
            tag.log_evidence = tag.symbols.log_evidence - math.log(self._beams.region)
            is_evident = tag.log_evidence > TUNING.further_evidence
            if not kept or (is_evident and not any(redundant[index][stronger] for stronger in kept)):
                kept.append(index)
        return [tags[index] for index in kept]

    def _settled(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        """Refit the tags until their signs stop changing and none is dropped. Returns the distinct ones."""
        for _ in range(_ROUNDS):
            refitted = self._kernels.refit(frame, nulls, tags)
            pairs = zip(tags, refitted, strict=True)
            steady = all(likeness(old.symbols.signs, new.symbols.signs) > _STEADY_SIGNS for old, new in pairs)
            tags = self._distinct(refitted)
            if steady and len(tags) == len(refitted):
                break
        return tags

    def _split_afresh(self, frame: Array, nulls: Array, tags: list[Tag], group: list[Tag]) -> list[Tag] | None:
        """New tags from ICA, for a `group` of the frame's `tags` that share a beam. None if they are no better."""
        if len(group) < 2 or any(tag.symbols.cfo for tag in group):  # ICA's model has no carrier offset
            return None
        waveforms = np.array([tag.symbols.waveform * tag.scale for tag in group], np.complex64)
        # Cancel every tag, and put the group's back.
        group_alone = self._kernels.cancel(frame, tags) + waveforms.T @ [tag.channel for tag in group]
        samples = self._nearby(group_alone, nulls, group)
        split = ica.split(samples, self._suppressed)
        if split and split.cost < self._cost(group, samples) - _BETTER_SPLIT:
            return self._from_signs(split.signs, group_alone, nulls)
        return None

    def _untangled(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag] | None:
        """The tags, with each group that shares a beam split afresh where that is better. None if it never is."""
        untangled: list[Tag] = []
        improved = False
        for group in _beam_groups(tags):
            better = self._split_afresh(frame, nulls, tags, group)
            if better is None:
                untangled += group
            else:
                untangled += better
                improved = True
        return untangled if improved else None

    def __call__(self, frame: Array, nulls: Array, first: Tag, most: int) -> Findings:
        """Find up to about `most` tags, strongest first, starting from the `first` that was acquired."""
        most = min(most, int(_MOST_TAGS_A_SYMBOL * len(frame)))
        found = Findings([], frame)
        for attempt in range(_MOST_PASSES):
            count_before = len(found.tags)
            self._gather(frame, nulls, found, first if attempt == 0 else None, most)
            has_further_tags = len(found.tags) > max(count_before, 1)
            first_has_company = count_before == 0 and found.tags and found.others
            if not (has_further_tags or first_has_company):
                break
            found.tags = self._settled(frame, nulls, found.tags)
            untangled = self._untangled(frame, nulls, found.tags)
            if untangled:
                found.tags = self._settled(frame, nulls, untangled)
            found.residual = self._kernels.cancel(frame, found.tags)

        # Enough sets of signs can imitate anything, such as unlocked clocks. If none is clean BPSK, none is believed.
        if len(found.tags) > 1 and all(tag.constellation == Constellation.IRREGULAR for tag in found.tags):
            return Findings([], frame, others=[first])
        # A split may give a component that never reverses, which is not a tag.
        found.others += [tag for tag in found.tags if tag.constellation == Constellation.STEADY]
        found.tags = [tag for tag in found.tags if tag.constellation != Constellation.STEADY]
        return found
