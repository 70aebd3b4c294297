"""Every tag in a frame with white noise, each with all of its paths.

All the paths of one tag carry the same signs, so a frame is a sum over tags of waveform[n] times channel, plus noise.
The strongest tag is found on a beam. Its signs give its whole channel, which gives better signs. That is taken out, and
the search goes on in what is left. At the end each tag is fitted again with the others taken out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators import crowd
from runtime.estimators.beams import Beams
from runtime.estimators.constellation import is_two_points, never_reverses
from runtime.estimators.leftover import energy_threshold
from runtime.estimators.paths import PathFinder
from runtime.estimators.symbols import SymbolFit, Symbols
from runtime.estimators.tuning import TUNING
from runtime.estimators.whitening import Whitener

_SEEDS = 6
#: Log Bayes factors: what a further tag needs, and what ends the search for the next one.
_FURTHER_TAG, _CERTAIN = 6.0, 50.0
#: What is taken off a log Bayes factor for using a tag's whole channel, and for a beam outside the region.
_WHOLE_CHANNEL_COST, _OUTSIDE_COST = 25.0, 3.0
#: Waveforms that correlate by more than this are of one tag.
_SAME_TAG = 0.75
_MOST_FAILURES, _MOST_PASSES = 3, 4


@dataclass
class Tag:
    #: Its main path, as `Paths.values`.
    start: Array
    symbols: Symbols
    #: What the frame was put through before this tag was fitted.
    whitener: Whitener
    #: Over noise alone.
    log_evidence: float = -math.inf
    #: Its whitened channel by least squares (entries,), and its matched filter's output (symbols,), with unit noise.
    channel: Array = field(default_factory=lambda: np.zeros(0))
    matched: Array = field(default_factory=lambda: np.zeros(0))
    #: What `channel` is multiplied by to give the channel of one symbol, in the frame's units.
    scale: float = 1.0
    noise_rms: float = 1.0
    #: Where the noise was whitened, the same tag before that.
    unwhitened: "Tag | None" = None

    @property
    def power(self) -> float:
        """Its energy in one symbol, in the frame's units."""
        return (self.symbols.amplitude * self.noise_rms) ** 2


@dataclass
class Findings:
    tags: list[Tag]
    #: The frame with the tags taken out, before any whitening against noise: (symbols, entries).
    residual: Array
    #: The energy in one symbol of the strongest thing that never reverses, and of the strongest that is not two points.
    steady: float = 0.0
    irregular: float = 0.0
    #: Whether the noise had to be whitened.
    coloured: bool = False

    @property
    def ruled_by_room(self) -> bool:
        strongest = self.tags[0].power if self.tags else 0.0
        return self.steady > strongest or (len(self.tags) < 2 and self.irregular > 4 * strongest)


def _noise_power(residual: Array, frame: Array, spent: int) -> float:
    """Of one entry. `spent` is how many symbols' worth of the noise has been fitted away."""
    energy = max(np.vdot(residual, residual).real, TUNING.least_noise * np.vdot(frame, frame).real, 1e-30)
    return float(energy / (frame.shape[1] * max(len(frame) - spent, 1)))


def _likeness(first: Array, second: Array) -> float:
    return float(abs(np.vdot(first, second)) / max(float(np.linalg.norm(first) * np.linalg.norm(second)), 1e-60))


class TagFinder:
    def __init__(self, beams: Beams, paths: PathFinder, suppressed: bool) -> None:
        self._beams, self._paths, self._suppressed, scene = beams, paths, suppressed, beams.waves.scene
        self.fit = SymbolFit(scene.symbols, suppressed, lopsided=True)
        self._least_energy = energy_threshold(scene.symbols, len(beams.region_paths))
        #: What it costs in log evidence to choose a beam, and a place within it.
        self._search_cost = math.log(len(beams.region_paths)) + 1

    def with_signs(self, signs: Array) -> Symbols:
        """A fit that holds these signs, to start from."""
        return self.fit(10 * (signs - self._suppressed * signs.mean()) + 0j)

    def separate(self, frame: Array, tags: list[Tag]) -> tuple[Array, Array]:
        """Set each tag's channel by least squares. Returns the residual, and the weights used: (tags, symbols)."""
        waveforms = np.array([tag.symbols.waveform for tag in tags])
        inverse = np.linalg.inv(waveforms.conj() @ waveforms.T + 1e-6 * np.eye(len(tags)))
        weights = (inverse @ waveforms.conj()).astype(np.complex64)
        channels = weights @ frame
        residual = frame - waveforms.T.astype(np.complex64) @ channels
        noise_rms = math.sqrt(_noise_power(residual, frame, len(tags) + self._suppressed))
        for tag, channel, variance in zip(tags, channels, inverse.diagonal().real, strict=True):
            tag.noise_rms, tag.scale = noise_rms, noise_rms * math.sqrt(variance)
            tag.channel = channel.astype(complex) / tag.scale
        return residual, weights

    def refit(
        self, frame: Array, whitener: Whitener, tags: list[Tag], spread: Array | float = 1.0, one_path: bool = False
    ) -> None:
        """One round: channels from the signs, then signs from the channels. `spread` is each symbol's noise power."""
        weights, models, kept = self.separate(frame, tags)[1], [], []
        for tag in tags:
            main = self._paths.refine(tag.channel, whitener, tag.start, steps=1)
            rest, noise_kept = (0, 0.0) if one_path else self._paths.denoised(tag.channel - main.parts[0])
            tag.start, tag.whitener = main.values, whitener
            models.append(tag.scale * (main.parts[0] + rest))
            kept.append(noise_kept + 2)
        model = np.array(models)
        outputs, overlaps = frame @ model.conj().T.astype(np.complex64), model @ model.conj().T
        waveforms = np.array([tag.symbols.waveform for tag in tags]).T
        for index, tag in enumerate(tags):
            waveforms[:, index] = 0
            # Each symbol's own noise is in the filter too, and would vote for the sign that it already has.
            own = weights[index].conj() * kept[index] * tag.noise_rms**2 * spread
            norm = math.sqrt(max(overlaps[index, index].real, 1e-60)) * tag.noise_rms
            tag.matched = (outputs[:, index] - waveforms @ overlaps[:, index] - own) / norm
            tag.symbols = self.fit(tag.matched)
            waveforms[:, index] = tag.symbols.waveform

    def scan(self, residual: Array, whitener: Whitener) -> Array:
        """Each beam's output (beams, symbols), with the noise power of one entry of the whitened `residual`."""
        outputs = self._beams.in_region(whitener.adjoint(residual))
        if not whitener.stages:
            return outputs
        if len(whitener.stages) == 1:
            kept = 1 - np.sum(np.abs(self._beams.in_region(whitener.stages[0][1])) ** 2, axis=1)
        else:
            values = np.pad(self._beams.region_paths, ((0, 0), (0, 1)))
            kept = np.sum(np.abs(whitener(self._paths.responses(values)[:, 0])) ** 2, axis=1)
        return outputs / np.sqrt(np.maximum(kept, TUNING.least_kept * kept.max()))[:, None]

    def best_beam(self, channel: Array, whitener: Whitener) -> Array:
        """The values of the path in the region that is most like a whitened channel (entries,)."""
        beam = np.abs(self.scan(channel[None].astype(np.complex64), whitener)).argmax()
        return self._paths.start(self._beams.region_paths[beam])

    def seed(self, outputs: Array, whitener: Whitener, paths: Array | None = None) -> Tag:
        """The likeliest tag on any beam of `outputs`, which have unit noise. By default they are the region's."""
        paths = self._beams.region_paths if paths is None else paths
        squares = outputs * outputs
        strength = np.abs(squares).sum(axis=1) + np.abs(squares.sum(axis=1))
        if self._suppressed:  # a payload with few reversals is left as a few large symbols
            strength += 4 * np.maximum(np.abs(squares) - 6, 0).sum(axis=1)
        best = strength.argsort()[-_SEEDS:]
        chosen, symbols = self.fit.best_of(outputs[best].astype(complex))
        start = self._paths.start(paths[best[chosen]])
        return Tag(start, symbols, whitener, symbols.log_evidence - self._search_cost, matched=outputs[best[chosen]])

    def _grown(self, tag: Tag, residual: Array) -> Tag:
        """The tag, refitted with its whole channel until its signs stay as they are."""
        # On a strong path alone first, since with a few wrong signs another tag passes for a reflection of this one.
        if tag.symbols.amplitude > 2 and tag.matched.size:
            self.refit(residual, tag.whitener, [tag], one_path=True)
        for _ in range(5):
            before = tag.symbols.signs
            self.refit(residual, tag.whitener, [tag])
            if abs(before @ tag.symbols.signs) > 0.97 * (tag.symbols.signs @ tag.symbols.signs):
                break
        tag.log_evidence = max(tag.log_evidence, tag.symbols.log_evidence - _WHOLE_CHANNEL_COST)
        return tag

    def _seeds(self, residual: Array, whitener: Whitener, noise: float, least_energy: float) -> Iterator[Tag]:
        """Where to look, cheapest first: the region's beams, every plane wave, and the frame's strongest direction."""
        outputs = self.scan(residual, whitener)
        energy = float(np.sum(np.abs(outputs) ** 2, axis=1).max())
        noise = max(noise - energy / residual.size, 1e-3 * noise)
        if energy > least_energy * noise:
            yield self.seed(outputs / math.sqrt(noise), whitener)
        paths, outputs = self._beams.anywhere(whitener.adjoint(residual), _SEEDS)
        if np.sum(np.abs(outputs) ** 2, axis=1).max() > max(energy, 1.05 * least_energy * noise):
            tag = self.seed(outputs / math.sqrt(noise), whitener, paths)
            yield replace(tag, log_evidence=tag.log_evidence - _OUTSIDE_COST)
        if not least_energy and len(residual) <= 256:  # an array that is not calibrated has no beams
            parts = residual.view(np.float32)
            symbols = self.with_signs(np.sign(np.linalg.eigh(parts @ parts.T)[1][:, -1]) + 0.0)
            start = self._paths.strongest(symbols.signs @ residual, whitener)
            yield Tag(start, symbols, whitener)

    def _next(self, residual: Array, frame: Array, whitener: Whitener, spent: int, first: bool) -> Tag | None:
        least_energy = 0 if first else 0.9 * self._least_energy * (1 - spent / len(frame))
        best = None
        for seed in self._seeds(residual, whitener, _noise_power(residual, frame, spent), least_energy):
            tag = self._grown(seed, residual)
            best = tag if best is None or tag.log_evidence > best.log_evidence else best
            if best.log_evidence > _CERTAIN:
                break
        return best if best and best.log_evidence > (-5 if first else _FURTHER_TAG) else None

    def _distinct(self, tags: list[Tag]) -> list[Tag]:
        """Strongest first, without copies of a stronger tag's signs, or what only patches its wrong ones."""
        kept: list[Tag] = []
        for tag in sorted(tags, key=lambda each: -each.power):
            unsure = np.mean(1 - np.abs(tag.symbols.signs)) > 0.02
            copies = any(_likeness(tag.symbols.waveform, other.symbols.waveform) > _SAME_TAG for other in kept)
            patches = unsure and any(
                tag.power < 0.4 * other.power and _likeness(tag.channel, other.channel) > 0.15 for other in kept
            )
            if not kept or (tag.symbols.log_evidence > self._search_cost + _FURTHER_TAG and not copies and not patches):
                kept.append(tag)
        return kept

    def _nearby(self, frame: Array, tags: list[Tag]) -> Array:
        """The frame on the beams at and about some tags' main paths, as real samples with noise of variance 1/2."""
        beams = tags[0].whitener(self._paths.responses(np.vstack([tag.start for tag in tags]))[:, :3])
        beams = beams.reshape(-1, frame.shape[1])
        _, sizes, basis = np.linalg.svd(
            beams / np.maximum(np.linalg.norm(beams, axis=1, keepdims=True), 1e-30), full_matrices=False
        )
        return crowd.real_samples(frame @ basis[sizes > 0.1].conj().T / tags[0].noise_rms)

    def _from_signs(self, signs: Array, frame: Array, like: Tag) -> list[Tag]:
        tags = [replace(like, symbols=self.with_signs(each)) for each in signs]
        self.separate(frame, tags)
        for tag in tags:
            tag.start = self._paths.strongest(tag.channel, tag.whitener)
        self.refit(frame, like.whitener, tags)
        return tags

    def _as_tags(self, tag: Tag, residual: Array) -> list[Tag]:
        """What the symbols about a tag's beam show: that one tag, several that share the beam, or none."""
        alone, samples = is_two_points(tag.symbols, tag.matched), self._nearby(residual, [tag])
        if alone and (tag.symbols.offset or crowd.strong_directions(samples).shape[1] < 2):
            return [tag]
        split = crowd.split(samples, self._suppressed)
        if split and split.fits and split.cost < self._cost([tag], samples):
            return self._from_signs(split.signs, residual, tag)
        return [tag] if alone else []

    def _cost(self, tags: list[Tag], samples: Array) -> float:
        return crowd.judged(np.sign([tag.symbols.signs for tag in tags]).T[None], samples, self._suppressed).cost

    def _gather(self, frame: Array, whitener: Whitener, found: Findings, most: int) -> None:
        """Add tags until none is left. A beam that holds something else is noted, and set aside for this pass."""
        tags, settled, set_aside = found.tags, max(len(found.tags), 1), np.zeros((0, frame.shape[1]), np.complex64)
        found.steady = found.irregular = 0.0
        while len(tags) < most and len(set_aside) < _MOST_FAILURES + len(tags) // 2:
            residual = found.residual - (found.residual @ set_aside.conj().T) @ set_aside
            tag = self._next(residual, frame, whitener, len(tags) + self._suppressed, not tags and not len(set_aside))
            if tag is None:
                return
            steady = not self._suppressed and never_reverses(tag.symbols, tag.matched)
            if new := [] if steady else self._as_tags(tag, residual):
                tags += new
                if len(new) > 1 or len(tags) >= 1.5 * settled:
                    self.refit(frame, whitener, tags)
                    settled = len(tags)
                found.residual = self.separate(frame, tags)[0]
                continue
            found.steady, found.irregular = max(found.steady, steady * tag.power), max(found.irregular, tag.power)
            direction = (tag.matched.conj() @ residual).astype(np.complex64)
            set_aside = np.vstack([set_aside, direction / max(float(np.linalg.norm(direction)), 1e-30)])
            if self._suppressed and not tags:  # the noise is not white, and is left to `interference`
                return

    def _untangled(self, frame: Array, tags: list[Tag]) -> list[Tag]:
        """The tags, with each group of like channels split afresh, where that explains its beams better."""
        residual = self.separate(frame, tags)[0]
        channels = np.array([tag.channel / np.linalg.norm(tag.channel) for tag in tags])
        linked, kept = np.abs(channels.conj() @ channels.T) > 0.3, []
        for _ in range(len(tags).bit_length()):
            linked = linked @ linked
        for members in np.unique(linked, axis=0):
            group = [tags[index] for index in np.flatnonzero(members)]
            if len(group) > 1 and not any(tag.symbols.offset for tag in group):
                parts = [np.outer(tag.symbols.waveform, tag.channel * tag.scale) for tag in group]
                own = residual + np.sum(parts, axis=0, dtype=np.complex64)
                split = crowd.split(samples := self._nearby(own, group), self._suppressed)
                if split and split.cost < self._cost(group, samples) - 5:
                    group = self._from_signs(split.signs, own, group[0])
            kept += group
        return kept

    def __call__(self, frame: Array, whitener: Whitener, most: int) -> Findings:
        """Up to about `most` tags, strongest first, in a whitened frame (symbols, entries) of about unit power."""
        found, most = Findings([], frame), min(most, len(frame) * 5 // 8)
        for _ in range(_MOST_PASSES):
            before = len(found.tags)
            self._gather(frame, whitener, found, most)
            if len(found.tags) <= max(before, 1) and not (found.irregular and found.tags and not before):
                break
            for step in range(3):
                self.refit(frame, whitener, found.tags)
                found.tags = self._distinct(found.tags)
                if step == 1 and len(found.tags) > 1:
                    found.tags = self._untangled(frame, found.tags)
            found.residual = self.separate(frame, found.tags)[0]
        return found
