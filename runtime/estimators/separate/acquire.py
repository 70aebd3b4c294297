"""The strongest tag of a frame, in any number of paths. This is the reference for `acquire.h`.

A scan of the beams gives seeds. Each moves to a peak of the likelihood of one path: the filter gives the symbols, the
symbols give the channel, and the channel moves the path. The best peak is then matched to its whole channel, if that
holds more than the one path. In free space it does not, and nothing more is done.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.estimators.beams import Beams
from runtime.estimators.paths import PathFitter, energy_of, without
from runtime.estimators.separate.nulls import fitted_away
from runtime.estimators.separate.symbols import SymbolFit, agreement, bit_logits
from runtime.estimators.separate.tags import Acquired, Gate, Search, Tag
from runtime.estimators.separate.whitening import Colour, colour_of, signs_in_colour
from runtime.estimators.tuning import TUNING, doubt_threshold, energy_threshold, strength_threshold
from runtime.frontend.reference import frame_level


@dataclass
class _Peak:
    """One account of a group of frames."""

    path: Array
    #: The probability that a tag is in the beam where it started.
    prior: float
    variances: Array = field(default_factory=lambda: np.zeros(0))
    tags: list[Tag] = field(default_factory=list)
    log_evidence: float = -math.inf
    #: The tag's own, before suppression took any of it.
    amplitude: float = 0.0
    settled: bool = False

    @property
    def signs(self) -> Array:
        return np.array([tag.symbols.signs for tag in self.tags])


def likeness(first: Array, second: Array) -> float:
    return abs(np.vdot(first, second)) / max(math.sqrt(energy_of(first) * energy_of(second)), 1e-60)


def noise_power(left: float, energy: float, freedom: float) -> float:
    """Of one entry, from the energy that is `left` of a frame's `energy` in so many complex degrees of freedom."""
    return max(left, TUNING.least_noise * energy, 1e-30) / max(freedom, 1)


def _least_squares(frame: Array, tags: list[Tag], mean_removed: bool) -> tuple[Array, Array]:
    """Sets each tag's channel from all their waveforms. Returns the residual, and the weights used: (tags, symbols)."""
    waveforms = np.array([tag.symbols.waveform for tag in tags])
    inverse = np.linalg.inv(waveforms.conj() @ waveforms.T + TUNING.waveform_ridge * np.eye(len(tags)))
    weights = (inverse @ waveforms.conj()).astype(np.complex64)
    channels = weights @ frame
    residual = -waveforms.T.astype(np.complex64) @ channels
    residual += frame
    freedom = frame.shape[1] * (len(frame) - len(tags) - mean_removed)
    noise_rms = math.sqrt(noise_power(energy_of(residual), energy_of(frame), freedom))
    for tag, channel, variance in zip(tags, channels, inverse.diagonal().real, strict=True):
        tag.noise_rms, tag.scale = noise_rms, noise_rms * math.sqrt(variance)
        tag.channel = channel / np.float32(tag.scale)
    return residual, weights


class ReferenceKernels:
    """`site_rows` is the row of `Beams.scanned` for each site of a proposal."""

    def __init__(self, beams: Beams, suppressed: bool, site_rows: Array) -> None:
        self._beams, self._suppressed, self._site_rows = beams, suppressed, site_rows
        self._paths, self._fit = PathFitter(beams), SymbolFit(beams.scene.symbols, suppressed)
        self._region, self._outside = slice(beams.region), slice(beams.region, None)

    @one_blas_thread()
    def signs_in_colour(self, frame: Array, taken: Array) -> tuple[Array, float]:
        return signs_in_colour(frame, self._beams.scene.antennas, taken)

    def _colour(self, frame: Array, tag: Tag) -> Colour:
        waveform = tag.symbols.waveform
        residual = frame - np.outer(waveform, tag.channel * tag.scale)
        return colour_of(self._beams.scene, residual, waveform[None]) if self._suppressed else Colour()

    def _at_unit_level(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        """Corrected frames (count, symbols, entries), and their levels. One that is not finite becomes zeros."""
        with np.errstate(invalid="ignore", over="ignore"):
            frames = frames.astype(complex) * correction
            levels = frame_level(frames)
        frames[~np.isfinite(levels)] = 0
        frames /= np.fmax(np.nan_to_num(levels, posinf=1), 1e-300)[:, None, None, None]
        return frames.reshape(*frames.shape[:2], -1).astype(np.complex64), levels

    def _scan(self, frames: Array, rows: slice) -> tuple[Array, Array]:
        """Each frame's energy on some beams, and each beam's strength over the group.

        Strength is energy, plus the part of it that lies along one axis of the complex plane, as BPSK does.
        """
        squares = np.array([self._beams.scan(frame, rows) for frame in frames]) ** 2
        energies = np.abs(squares).sum(axis=2)
        return energies, np.sum(energies + np.abs(squares.sum(axis=2)), axis=0)

    @one_blas_thread()
    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        frames, levels = self._at_unit_level(frames, correction)
        return levels, self._scan(frames, self._region)[0]

    def _add_seeds(self, seeds: list[int], rows: Array, values: Array, count: int) -> None:
        """The `count` best of `rows` that are not next to an earlier seed."""
        beams, wanted = self._beams, len(seeds) + count
        for row in rows[np.argsort(-values, kind="stable")]:
            if len(seeds) == wanted:
                return
            apart = beams.paths(beams.scanned[seeds]) - beams.paths(beams.scanned[row])
            if not np.any(np.all(np.abs(apart[:, : len(beams.steps)]) < 1.5 * beams.steps, axis=1)):
                seeds.append(int(row))

    def _seed_peaks(self, seeds: list[int], energies: Array, symbols: int) -> list[_Peak]:
        """A peak for each seed, but those whose energy shows that the first step would give them up."""
        best = energies.max() - TUNING.most_overhead * symbols
        least = TUNING.prune_ratio * best - 2 * TUNING.prune_margin + TUNING.least_overhead * symbols
        rows = [row for row, energy in zip(seeds, energies, strict=True) if best < symbols or energy >= least]
        return [_Peak(self._beams.paths(self._beams.scanned[row]), self._beams.prior[row]) for row in rows]

    def _matched_tag(self, frame: Array, match: Array, path: Array) -> Tag:
        """The tag that a filter of unit norm shows."""
        (count, entries), energy, matched = frame.shape, energy_of(frame), frame @ match.conj()
        if entries > 1:
            noise = noise_power(energy - energy_of(matched), energy, (count - self._suppressed) * (entries - 1))
        else:  # nothing is left beside the filter, but BPSK leaves one axis of it free
            noise = noise_power((energy - abs(np.sum(matched**2))) / 2, energy, count / 2)
        symbols = self._fit(matched := matched / math.sqrt(noise))
        norm = max(math.sqrt(energy_of(symbols.waveform)), 1e-15)
        channel = symbols.waveform.conj() @ frame / (norm * math.sqrt(noise))
        return Tag(symbols, path, channel, matched, math.sqrt(noise), math.sqrt(noise) / norm)

    def _gauss_newton(self, frames: Array, nulls: Array, peak: _Peak) -> None:
        """Fit each frame's symbols at the peak's path, then take one step towards the channel that they give."""
        response = self._paths.responses(peak.path[None])[0, 0]
        match = without(response, nulls[:1])  # a delay is real, so along its null one phase of the tag is left
        kept = max(energy_of(match) / energy_of(response), TUNING.least_kept)
        match = match / max(math.sqrt(energy_of(match)), 1e-15)
        peak.tags = [self._matched_tag(frame, match, peak.path) for frame in frames]
        channels = np.array([tag.channel for tag in peak.tags])
        weights = channels.conj() @ match
        channel = without(weights @ channels / max(math.sqrt(energy_of(weights)), 1e-15), nulls)
        # Unsure signs pull the channel towards the filter that gave them, which shortens the step by their certainty.
        certainty = float(np.mean([tag.symbols.certainty for tag in peak.tags]))
        moved = self._paths.step(channel, nulls, peak.path[None], stride=1 / certainty)
        peak.path, peak.variances = moved.values[0], moved.variances[0] / certainty**2
        peak.settled = moved.gain * certainty**2 < TUNING.settled_gain
        peak.log_evidence = sum(tag.symbols.log_evidence for tag in peak.tags)
        peak.amplitude = float(np.mean([tag.symbols.amplitude for tag in peak.tags])) / math.sqrt(kept)

    def _refine_peaks(self, frames: Array, nulls: Array, peaks: list[_Peak]) -> list[_Peak]:
        """The distinct peaks that matter, best first."""
        for _ in range(TUNING.geometry_steps):
            for peak in peaks:
                if not peak.settled:
                    self._gauss_newton(frames, nulls, peak)
            best, *others = sorted(peaks, key=lambda peak: -peak.log_evidence)
            least, peaks = TUNING.prune_ratio * max(best.log_evidence, 0) - TUNING.prune_margin, [best]
            for peak in others:
                same = any(likeness(peak.signs[0], other.signs[0]) > TUNING.same_tag for other in peaks)
                if peak.log_evidence >= least and not same:
                    peaks.append(peak)
        return peaks

    @one_blas_thread()
    def refit(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        tags = [replace(tag) for tag in tags]
        weights, models, kept = _least_squares(frame, tags, self._suppressed)[1], [], []
        for tag in tags:
            channel = without(tag.channel.astype(complex), nulls)
            start = self._paths.strongest(channel)[0] if np.isnan(tag.path[0]) else tag.path
            main = self._paths.step(channel, nulls, start[None])
            rest = self._paths.denoised(channel - main.parts[0])
            tag.path = main.values[0]
            models.append(tag.scale * (without(main.parts[0] + rest.channel, nulls) + tag.channel - channel))
            # The path's fit keeps two entries' worth of noise, and half of the nulls keep one phase of theirs.
            kept.append(min(rest.noise_kept + 2 + len(nulls) / 4, len(channel)))
        model = np.array(models)
        outputs, overlaps = frame @ model.conj().T, model @ model.conj().T
        waveforms = np.array([tag.symbols.waveform for tag in tags]).T
        for index, tag in enumerate(tags):
            waveforms[:, index] = 0
            # The Onsager term: each symbol's own noise is in the filter too, and would vote for the sign that it has.
            own = weights[index].conj() * kept[index] * tag.noise_rms**2
            norm = math.sqrt(max(overlaps[index, index].real, 1e-60)) * tag.noise_rms
            tag.matched = (outputs[:, index] - waveforms @ overlaps[:, index] - own) / norm
            tag.symbols = self._fit(tag.matched)
            tag.constellation = tag.symbols.constellation(tag.matched)
            waveforms[:, index] = tag.symbols.waveform
        self.cancel(frame, tags)
        return tags

    def cancel(self, frame: Array, tags: list[Tag]) -> Array:
        return _least_squares(frame, tags, self._suppressed)[0]

    def nulls(self, statics: Array) -> Array:
        return fitted_away(self._beams.scene, statics)

    def nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        about = self._paths.responses(np.array([tag.path for tag in tags]))[:, : 2 + self._beams.waves.rank]
        basis = np.zeros((0, frame.shape[1]), complex)
        for beam in without(about.reshape(-1, frame.shape[1]), nulls):
            if energy_of(added := without(beam, basis)) > TUNING.new_beam * energy_of(beam):
                basis = np.vstack([basis, added / math.sqrt(energy_of(added))])
        return frame @ basis.conj().T

    def _with_whole_channel(self, frame: Array, nulls: Array, tag: Tag) -> Tag:
        """The tag refitted to all its paths, if it may have more than one and that explains the frame better."""
        channel = without(tag.channel, nulls)
        rest = channel - self._paths.step(channel, nulls, tag.path[None]).parts[0]
        if tag.symbols.log_evidence > TUNING.sure_evidence and not self._paths.denoised(rest).significant:
            return tag
        whole = tag
        for _ in range(TUNING.channel_rounds):
            before, whole = whole.symbols.signs, self.refit(frame, nulls, [whole])[0]
            if abs(before @ whole.symbols.signs) > TUNING.settled_signs * energy_of(whole.symbols.signs):
                break
        return whole if whole.symbols.log_evidence - TUNING.whole_channel_cost > tag.symbols.log_evidence else tag

    def _widen(self, frames: Array, nulls: Array, best: _Peak) -> None:
        for index, frame in enumerate(frames):
            alone = best.tags[index]
            alone.path = best.path
            best.tags[index] = whole = self._with_whole_channel(frame, nulls, alone)
            if whole is not alone:
                best.log_evidence += whole.symbols.log_evidence - alone.symbols.log_evidence - TUNING.whole_channel_cost
                best.amplitude += (whole.symbols.amplitude - alone.symbols.amplitude) / len(frames)

    def _holds_more(self, tag: Tag, energies: Array) -> bool:
        """The residual test: whether a beam, less the tag's part of it, has more energy than noise would give."""
        beams = self._beams
        own = np.abs(beams.spectrum(tag.channel).ravel()[beams.scanned[self._region]]) ** 2
        allowed = energy_threshold(len(tag.matched), beams.region) + 10 * TUNING.least_noise * own.max()
        return bool(np.max(energies / tag.noise_rms**2 - own) > allowed)

    def _acquire(self, frames: Array, levels: Array, nulls: Array, proposal: Array | None, gate: Gate) -> Acquired:
        beams, (count, symbols, _) = self._beams, frames.shape
        energies, strength = self._scan(frames, self._region)
        in_doubt = bool(strength.max() < count * doubt_threshold(symbols, beams.region))
        quiet = strength.max() < count * strength_threshold(symbols, beams.region)
        if {Gate.ABOVE_NOISE: quiet, Gate.BEYOND_DOUBT: in_doubt}.get(gate) or not np.isfinite(levels).all():
            logits = np.zeros((count, symbols - 1))
            return Acquired([], np.zeros((0, 0)), logits, -math.inf, False, levels.tolist(), in_doubt, [])

        seeds: list[int] = []
        if proposal is not None and in_doubt:
            self._add_seeds(seeds, self._site_rows, proposal, TUNING.proposed_seeds)
        self._add_seeds(seeds, np.arange(beams.region), strength, TUNING.scanned_seeds)
        peaks = self._refine_peaks(frames, nulls, self._seed_peaks(seeds, energies.sum(axis=0)[seeds], count * symbols))
        if peaks[0].log_evidence < TUNING.sure_evidence and beams.region < len(beams.scanned):
            outside = self._scan(frames, self._outside)[1]  # a tag whose direct path is blocked may show only there
            if outside.max() > strength.max():
                seed = self._seed_peaks([beams.region + int(outside.argmax())], np.zeros(1), count * symbols)
                peaks = self._refine_peaks(frames, nulls, peaks + seed)
        self._widen(frames, nulls, peaks[0])

        # Each peak's path is integrated out: its width in beams, times its beam's prior.
        widths = [np.sqrt(2 * math.pi * peak.variances[: len(beams.steps)]) / beams.steps for peak in peaks]
        logs = np.log([peak.prior * np.minimum(each, 1).prod() for peak, each in zip(peaks, widths, strict=True)])
        logs += [peak.log_evidence for peak in peaks]
        evidence = float(np.logaddexp.reduce(logs))
        shares = np.exp(logs - np.logaddexp(evidence, math.log(TUNING.unseen_evidence)))
        same = np.tensordot(shares, [agreement(peak.signs) for peak in peaks], axes=1).clip(-1, 1)
        more = any(map(self._holds_more, peaks[0].tags, energies))
        colours = list(map(self._colour, frames, peaks[0].tags))
        for tag, level in zip(peaks[0].tags, levels, strict=True):
            tag.log_evidence, tag.constellation = evidence / count, tag.symbols.constellation(tag.matched)
            tag.noise_rms, tag.scale = tag.noise_rms * level, tag.scale * level
        rows = np.array([[peak.log_evidence, peak.amplitude, *peak.path, *peak.variances] for peak in peaks])
        return Acquired(peaks[0].tags, rows, bit_logits(same), evidence, more, levels.tolist(), in_doubt, colours)

    @one_blas_thread()
    def acquire(self, frames: Array, search: Search) -> list[Acquired]:
        found = []
        for index, first in enumerate(range(0, len(frames), search.group)):
            group, levels = self._at_unit_level(frames[first : first + search.group], search.correction)
            proposal = search.proposal.posterior[index] if search.proposal else None
            found.append(self._acquire(group, levels, search.nulls[first], proposal, search.gate))
        return found

    def close(self) -> None:
        """Nothing is held."""
