"""Acquire the strongest tag of a frame, by maximum likelihood (ML) over its channel and its BPSK symbols.

A frame Y is (symbols, entries), where an entry is one antenna at one pilot. With one tag in it,

    Y[n] = w[n] h + white noise,

where w is the tag's waveform (its signs times its carrier) and h is its channel. The search has three stages.

1. A bank of matched filters, the beams, scans the frame. The strongest beams are the seeds.
2. Each seed climbs to a peak of the likelihood of one path, by alternating as expectation-maximisation (EM) does. The
   path's matched filter gives soft symbols, those give the channel, and a Gauss-Newton step moves the path towards it.
3. If the best peak's channel holds more than that one path, the filter is matched to the whole channel, as in a rake
   receiver. In free space it does not, and this stage is skipped.

Evidence is the natural logarithm of a Bayes factor over noise alone. `nulls` (count, entries) are the orthonormal
directions that suppression of the static response took out of the frame, and so out of every tag's channel.

This is the reference for `acquire.h` and `refit.h`, which take the same steps.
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

#: The floor of an energy that may be zero, within float32's range.
_TINY_ENERGY = 1e-30
#: The floor of a norm that may be zero. It is the square root of that energy.
_TINY_NORM = 1e-15
#: The floor of a divisor that is worked out in double precision.
_TINY_DOUBLE = 1e-60
#: The floor of the RMS by which a frame is divided, so that a frame of zeros stays finite.
_TINY_LEVEL = 1e-300
#: Two beams are neighbours if they are less than this many steps of the grid apart, in delay and in every cosine.
_NEIGHBOUR_STEPS = 1.5
#: Fitting one path to a channel keeps this many entries' worth of the channel's noise.
_NOISE_KEPT_BY_PATH = 2
#: Each null keeps this many entries' worth, on average: half of the nulls keep one of their two real dimensions.
_NOISE_KEPT_BY_NULL = 0.25
#: The residual test lets a strong tag leave this many times `TUNING.least_noise` of its own energy on a beam.
_LEAKAGE_MARGIN = 10


@dataclass
class _Peak:
    """One hypothesis for the tag of a group of frames: a path, and the symbols that its matched filter gives."""

    #: (unknowns,): the path's delay, direction cosines and curvature, as `Waves` lays them out.
    path: Array
    #: The prior probability that a tag is in the beam where this peak started.
    prior: float
    #: (unknowns,): the variance of each value of `path`.
    variances: Array = field(default_factory=lambda: np.zeros(0))
    #: The tag in each frame of the group.
    tags: list[Tag] = field(default_factory=list)
    #: The evidence for the tag at this path, summed over the frames.
    log_evidence: float = -math.inf
    #: The tag's amplitude over the noise's RMS, as it was before suppression took any of it.
    amplitude: float = 0.0
    #: Whether the last Gauss-Newton step gained so little that no more are needed.
    settled: bool = False

    @property
    def signs(self) -> Array:
        """The tag's soft signs: (frames, symbols)."""
        return np.array([tag.symbols.signs for tag in self.tags])


def likeness(first: Array, second: Array) -> float:
    """The magnitude of two vectors' normalised correlation, from 0 to 1."""
    norms = math.sqrt(energy_of(first) * energy_of(second))
    return abs(np.vdot(first, second)) / max(norms, _TINY_DOUBLE)


def noise_power(left: float, energy: float, freedom: float) -> float:
    """The noise power in one entry, from the energy that a fit has `left` in `freedom` complex degrees of freedom.

    What is left is taken to be at least a small share of the frame's whole `energy`, which caps the SNR.
    """
    return max(left, TUNING.least_noise * energy, _TINY_ENERGY) / max(freedom, 1)


def _norm(vector: Array) -> float:
    """A vector's Euclidean norm, with a floor so that it can be divided by."""
    return max(math.sqrt(energy_of(vector)), _TINY_NORM)


def _least_squares(frame: Array, tags: list[Tag], mean_removed: bool) -> tuple[Array, Array]:
    """Set every tag's channel, scale and noise level, by ridge-regularised least squares from all their waveforms.

    With the waveforms as the columns of W, the channels are (W^H W + ridge I)^-1 W^H Y. Returns the residual
    (symbols, entries), and the weights (tags, symbols) that multiplied the frame Y.
    """
    symbols, entries = frame.shape
    waveforms = np.array([tag.symbols.waveform for tag in tags])
    inverse = np.linalg.inv(waveforms.conj() @ waveforms.T + TUNING.waveform_ridge * np.eye(len(tags)))
    weights = (inverse @ waveforms.conj()).astype(np.complex64)
    channels = weights @ frame
    residual = -waveforms.T.astype(np.complex64) @ channels
    residual += frame

    # Each tag's channel uses up one symbol's degrees of freedom, and so does the mean if it was removed.
    freedom = entries * (symbols - len(tags) - int(mean_removed))
    noise_rms = math.sqrt(noise_power(energy_of(residual), energy_of(frame), freedom))
    for tag, channel, variance in zip(tags, channels, inverse.diagonal().real, strict=True):
        tag.noise_rms = noise_rms
        tag.scale = noise_rms * math.sqrt(variance)
        tag.channel = channel / np.float32(tag.scale)
    return residual, weights


def _pruned(peaks: list[_Peak]) -> list[_Peak]:
    """The peaks, best first, without those that are far worse than the best or have the signs of a better one."""
    best, *others = sorted(peaks, key=lambda peak: -peak.log_evidence)
    least_evidence = TUNING.prune_ratio * max(best.log_evidence, 0) - TUNING.prune_margin
    kept = [best]
    for peak in others:
        is_a_copy = any(likeness(peak.signs[0], better.signs[0]) > TUNING.same_tag for better in kept)
        if peak.log_evidence >= least_evidence and not is_a_copy:
            kept.append(peak)
    return kept


class ReferenceKernels:
    """`FrameKernels` in NumPy. That protocol says what each public method takes and returns.

    `suppressed` says whether the frames have had their static response, and so their mean, removed. `site_rows` is the
    row of `Beams.scanned` for each site of a network's proposal.
    """

    def __init__(self, beams: Beams, suppressed: bool, site_rows: Array) -> None:
        self._beams = beams
        self._suppressed = suppressed
        self._site_rows = site_rows
        self._paths = PathFitter(beams)
        self._fit = SymbolFit(beams.scene.symbols, suppressed)
        # The rows of `Beams.scanned` that point into the scene's region, and the rest.
        self._region = slice(beams.region)
        self._outside = slice(beams.region, None)

    @one_blas_thread()
    def signs_in_colour(self, frame: Array, taken: Array) -> tuple[Array, float]:
        """The likeliest soft signs in noise of unknown covariance, and their evidence."""
        return signs_in_colour(frame, self._beams.scene.antennas, taken)

    def _colour(self, frame: Array, tag: Tag) -> Colour:
        """How far from white a frame is once its tag is cancelled. Without suppression it is taken to be white."""
        if not self._suppressed:
            return Colour()
        waveform = tag.symbols.waveform
        residual = frame - np.outer(waveform, tag.channel * tag.scale)
        return colour_of(self._beams.scene, residual, waveform[None])

    def _at_unit_level(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        """Correct frames, and scale each to unit RMS. A frame that is not finite becomes zeros.

        Returns them as (count, symbols, entries), and the RMS (count,) that each had after correction.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            frames = frames.astype(complex) * correction
            levels = frame_level(frames)
        frames[~np.isfinite(levels)] = 0
        divisors = np.fmax(np.nan_to_num(levels, posinf=1), _TINY_LEVEL)
        frames /= divisors[:, None, None, None]
        return frames.reshape(*frames.shape[:2], -1).astype(np.complex64), levels

    def _scan(self, frames: Array, rows: slice) -> tuple[Array, Array]:
        """Each frame's energy on some beams (frames, beams), and each beam's strength over the group (beams,).

        For a beam's outputs r[n], the energy is sum |r|^2 and the strength is sum |r|^2 + |sum r^2|. The second term is
        large when the outputs lie along one axis of the complex plane, as BPSK does.
        """
        squares = np.array([self._beams.scan(frame, rows) for frame in frames]) ** 2
        energies = np.abs(squares).sum(axis=2)
        along_one_axis = np.abs(squares.sum(axis=2))
        return energies, np.sum(energies + along_one_axis, axis=0)

    @one_blas_thread()
    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        """Each frame's RMS (frames,), and its energy at unit RMS on the region's beams (frames, beams)."""
        frames, levels = self._at_unit_level(frames, correction)
        energies, _ = self._scan(frames, self._region)
        return levels, energies

    def _add_seeds(self, seeds: list[int], rows: Array, values: Array, count: int) -> None:
        """Append to `seeds` the `count` of `rows` with the highest `values`, skipping neighbours of earlier seeds."""
        beams = self._beams
        wanted = len(seeds) + count
        for row in rows[np.argsort(-values, kind="stable")]:
            if len(seeds) == wanted:
                return
            offsets = beams.paths(beams.scanned[seeds]) - beams.paths(beams.scanned[row])
            is_close = np.abs(offsets[:, : len(beams.steps)]) < _NEIGHBOUR_STEPS * beams.steps
            if not is_close.all(axis=1).any():
                seeds.append(int(row))

    def _peak_at(self, row: int) -> _Peak:
        """A peak that starts at the beam in a row of `Beams.scanned`."""
        beams = self._beams
        return _Peak(beams.paths(beams.scanned[row]), beams.prior[row])

    def _seed_peaks(self, seeds: list[int], energies: Array, symbols: int) -> list[_Peak]:
        """A peak for each seed, except those whose energy over `symbols` shows that the first step would prune them.

        A beam's energy exceeds its peak's evidence by an overhead for each symbol, which has known bounds.
        """
        best_evidence = energies.max() - TUNING.most_overhead * symbols  # a lower bound
        too_weak_to_prune = best_evidence < symbols
        least_energy = TUNING.prune_ratio * best_evidence - 2 * TUNING.prune_margin + TUNING.least_overhead * symbols
        return [
            self._peak_at(row)
            for row, energy in zip(seeds, energies, strict=True)
            if too_weak_to_prune or energy >= least_energy
        ]

    def _matched_tag(self, frame: Array, match: Array, path: Array) -> Tag:
        """Fit a tag to the output of the matched filter `match` (entries,), which has unit norm."""
        count, entries = frame.shape
        energy = energy_of(frame)
        matched = frame @ match.conj()
        if entries > 1:
            # The noise is measured in the dimensions that are orthogonal to the filter.
            left = energy - energy_of(matched)
            freedom: float = (count - int(self._suppressed)) * (entries - 1)
        else:
            # There are none of those, but BPSK leaves the quadrature axis of the filter's output free.
            left = (energy - abs(np.sum(matched**2))) / 2
            freedom = count / 2
        noise_rms = math.sqrt(noise_power(left, energy, freedom))

        matched = matched / noise_rms
        symbols = self._fit(matched)
        norm = _norm(symbols.waveform)
        channel = symbols.waveform.conj() @ frame / (norm * noise_rms)
        return Tag(symbols, path, channel, matched, noise_rms, scale=noise_rms / norm)

    def _gauss_newton(self, frames: Array, nulls: Array, peak: _Peak) -> None:
        """Fit each frame's symbols at the peak's path, then move the path one step towards the channel they give."""
        response = self._paths.responses(peak.path[None])[0, 0]
        # Only the gain's null is taken out of the filter. A delay is real, so one phase of the tag survives its null.
        match = without(response, nulls[:1])
        kept_share = max(energy_of(match) / energy_of(response), TUNING.least_kept)
        match = match / _norm(match)
        peak.tags = [self._matched_tag(frame, match, peak.path) for frame in frames]

        # The frames' channels each have a phase of their own, and are summed by maximum-ratio combining.
        channels = np.array([tag.channel for tag in peak.tags])
        weights = channels.conj() @ match
        channel = without(weights @ channels / _norm(weights), nulls)

        # Unsure signs pull the channel towards the filter that gave them, which shortens the step by their certainty.
        # The stride undoes that.
        certainty = float(np.mean([tag.symbols.certainty for tag in peak.tags]))
        moved = self._paths.step(channel, nulls, peak.path[None], stride=1 / certainty)
        peak.path = moved.values[0]
        peak.variances = moved.variances[0] / certainty**2
        peak.settled = moved.gain * certainty**2 < TUNING.settled_gain
        peak.log_evidence = sum(tag.symbols.log_evidence for tag in peak.tags)
        mean_amplitude = float(np.mean([tag.symbols.amplitude for tag in peak.tags]))
        peak.amplitude = mean_amplitude / math.sqrt(kept_share)

    def _refine_peaks(self, frames: Array, nulls: Array, peaks: list[_Peak]) -> list[_Peak]:
        """Move every peak uphill, and prune them after each step. Returns those that remain, best first."""
        for _ in range(TUNING.geometry_steps):
            for peak in peaks:
                if not peak.settled:
                    self._gauss_newton(frames, nulls, peak)
            peaks = _pruned(peaks)
        return peaks

    def _channel_model(self, tag: Tag, nulls: Array) -> tuple[Array, float]:
        """Denoise a tag's channel, as its main path plus what stands above the noise in the rest. Sets `tag.path`.

        Returns that model (entries,) in the frame's units, and how many entries' worth of noise it keeps.
        """
        channel = without(tag.channel.astype(complex), nulls)
        start = tag.path
        if np.isnan(start[0]):  # no path has been looked for yet
            start, _ = self._paths.strongest(channel)
        main = self._paths.step(channel, nulls, start[None])
        rest = self._paths.denoised(channel - main.parts[0])
        tag.path = main.values[0]

        # Whatever the measured channel has along the nulls, `tag.channel - channel`, is kept as it is.
        model = tag.scale * (without(main.parts[0] + rest.channel, nulls) + tag.channel - channel)
        noise_kept = rest.noise_kept + _NOISE_KEPT_BY_PATH + _NOISE_KEPT_BY_NULL * len(nulls)
        return model, min(noise_kept, len(channel))

    @one_blas_thread()
    def refit(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        """One round of joint channel estimation and soft interference cancellation. Returns new tags.

        The channels come from all the waveforms by least squares, and are denoised. Then each tag in turn is filtered
        with its own channel, the others' latest waveforms are subtracted, and its symbols are fitted again.
        """
        tags = [replace(tag) for tag in tags]
        _, weights = _least_squares(frame, tags, self._suppressed)
        denoised, noise_kept = zip(*(self._channel_model(tag, nulls) for tag in tags), strict=True)
        models = np.array(denoised)  # (tags, entries)
        outputs = frame @ models.conj().T  # (symbols, tags)
        overlaps = models @ models.conj().T  # (tags, tags)
        waveforms = np.array([tag.symbols.waveform for tag in tags]).T  # (symbols, tags)
        for index, tag in enumerate(tags):
            waveforms[:, index] = 0
            interference = waveforms @ overlaps[:, index]
            # The Onsager correction of approximate message passing (AMP). The filter was estimated from this frame, so
            # it holds some of each symbol's own noise, which would vote for the sign that the symbol already has.
            onsager = weights[index].conj() * noise_kept[index] * tag.noise_rms**2
            output_noise_rms = math.sqrt(max(overlaps[index, index].real, _TINY_DOUBLE)) * tag.noise_rms
            tag.matched = (outputs[:, index] - interference - onsager) / output_noise_rms
            tag.symbols = self._fit(tag.matched)
            tag.constellation = tag.symbols.constellation(tag.matched)
            waveforms[:, index] = tag.symbols.waveform
        self.cancel(frame, tags)  # sets the channels from the new waveforms
        return tags

    def cancel(self, frame: Array, tags: list[Tag]) -> Array:
        """The frame less its tags: (symbols, entries). Sets each tag's channel, by least squares."""
        residual, _ = _least_squares(frame, tags, self._suppressed)
        return residual

    def nulls(self, statics: Array) -> Array:
        """The directions (count, 2, entries) that suppression takes out, for each static response."""
        return fitted_away(self._beams.scene, statics)

    def nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        """Project a frame on the subspace about some tags' main paths: (symbols, beams).

        Each path's response, and its derivatives by delay and by direction, are made orthonormal by Gram-Schmidt.
        """
        entries = frame.shape[1]
        paths = np.array([tag.path for tag in tags])
        vectors_a_path = 2 + self._beams.waves.rank  # the derivative by curvature is left out
        about_paths = self._paths.responses(paths)[:, :vectors_a_path]
        basis = np.zeros((0, entries), complex)
        for beam in without(about_paths.reshape(-1, entries), nulls):
            new_part = without(beam, basis)
            new_energy = energy_of(new_part)
            if new_energy > TUNING.new_beam * energy_of(beam):
                basis = np.vstack([basis, new_part / math.sqrt(new_energy)])
        return frame @ basis.conj().T

    def _with_whole_channel(self, frame: Array, nulls: Array, tag: Tag) -> Tag:
        """The tag refitted to all its paths, if that explains the frame better. Otherwise, the very same tag."""
        channel = without(tag.channel, nulls)
        main = self._paths.step(channel, nulls, tag.path[None])
        rest = channel - main.parts[0]
        if tag.symbols.log_evidence > TUNING.sure_evidence and not self._paths.denoised(rest).significant:
            return tag  # it is strong, and clearly one path

        whole = tag
        for _ in range(TUNING.channel_rounds):
            previous_signs = whole.symbols.signs
            (whole,) = self.refit(frame, nulls, [whole])
            signs = whole.symbols.signs
            if abs(previous_signs @ signs) > TUNING.settled_signs * energy_of(signs):
                break
        is_better = whole.symbols.log_evidence - TUNING.whole_channel_cost > tag.symbols.log_evidence
        return whole if is_better else tag

    def _widen(self, frames: Array, nulls: Array, best: _Peak) -> None:
        """Match the best peak's tag to its whole channel in each frame where that helps, and update the peak."""
        for index, frame in enumerate(frames):
            one_path = best.tags[index]
            one_path.path = best.path
            whole = self._with_whole_channel(frame, nulls, one_path)
            if whole is one_path:
                continue
            best.tags[index] = whole
            best.log_evidence += whole.symbols.log_evidence - one_path.symbols.log_evidence - TUNING.whole_channel_cost
            best.amplitude += (whole.symbols.amplitude - one_path.symbols.amplitude) / len(frames)

    def _holds_more(self, tag: Tag, energies: Array) -> bool:
        """The residual test: whether a beam, less the tag's part of it, has more energy than noise would give.

        `energies` (beams,) are the frame's, on the region's beams.
        """
        beams = self._beams
        tag_on_beams = beams.spectrum(tag.channel).ravel()[beams.scanned[self._region]]
        tag_energies = np.abs(tag_on_beams) ** 2
        from_noise = energy_threshold(len(tag.matched), beams.region)
        from_leakage = _LEAKAGE_MARGIN * TUNING.least_noise * tag_energies.max()
        unexplained = energies / tag.noise_rms**2 - tag_energies
        return bool(np.max(unexplained) > from_noise + from_leakage)

    def _find_peaks(
        self, frames: Array, nulls: Array, energies: Array, strength: Array, proposal: Array | None
    ) -> list[_Peak]:
        """The peaks of the likelihood of one path, best first, from `_scan` of the region and any proposal (sites,)."""
        beams = self._beams
        count, symbols, _ = frames.shape
        seeds: list[int] = []
        if proposal is not None:
            self._add_seeds(seeds, self._site_rows, proposal, TUNING.proposed_seeds)
        self._add_seeds(seeds, np.arange(beams.region), strength, TUNING.scanned_seeds)
        starts = self._seed_peaks(seeds, energies.sum(axis=0)[seeds], count * symbols)
        peaks = self._refine_peaks(frames, nulls, starts)

        # A tag whose direct path is blocked may show only on a beam that points outside the region.
        if peaks[0].log_evidence < TUNING.sure_evidence and beams.region < len(beams.scanned):
            _, strength_outside = self._scan(frames, self._outside)
            if strength_outside.max() > strength.max():
                start = self._peak_at(beams.region + int(strength_outside.argmax()))
                peaks = self._refine_peaks(frames, nulls, [*peaks, start])
        return peaks

    def _prior_mass(self, peak: _Peak) -> float:
        """The prior probability under a peak: its beam's prior, times its width as a share of one beam."""
        steps = self._beams.steps
        widths = np.sqrt(2 * math.pi * peak.variances[: len(steps)]) / steps
        return peak.prior * np.minimum(widths, 1).prod()

    def _marginalised(self, peaks: list[_Peak]) -> tuple[float, Array]:
        """Integrate the path out, by Laplace's approximation at each peak.

        Returns the evidence of all the peaks together, and the bits' LLRs (frames, symbols - 1) averaged over them.
        """
        log_masses = np.log([self._prior_mass(peak) for peak in peaks])
        log_masses += [peak.log_evidence for peak in peaks]
        evidence = float(np.logaddexp.reduce(log_masses))
        # Some of the posterior goes to a tag that is too weak to see, which says nothing about the bits.
        log_total = np.logaddexp(evidence, math.log(TUNING.unseen_evidence))
        shares = np.exp(log_masses - log_total)
        agreements = [agreement(peak.signs) for peak in peaks]
        mean_agreement = np.tensordot(shares, agreements, axes=1).clip(-1, 1)
        return evidence, bit_logits(mean_agreement)

    def _acquire(self, frames: Array, levels: Array, nulls: Array, proposal: Array | None, gate: Gate) -> Acquired:
        """The strongest tag of one group of frames (count, symbols, entries), whose RMS `levels` were divided out."""
        count, symbols, _ = frames.shape
        region = self._beams.region
        energies, strength = self._scan(frames, self._region)
        in_doubt = bool(strength.max() < count * doubt_threshold(symbols, region))
        quiet = strength.max() < count * strength_threshold(symbols, region)
        gated_out = (gate == Gate.ABOVE_NOISE and quiet) or (gate == Gate.BEYOND_DOUBT and in_doubt)
        if gated_out or not np.isfinite(levels).all():
            return Acquired(
                tags=[],
                peaks=np.zeros((0, 0)),
                bit_logits=np.zeros((count, symbols - 1)),
                log_evidence=-math.inf,
                more=False,
                levels=levels.tolist(),
                in_doubt=in_doubt,
                colours=[],
            )

        peaks = self._find_peaks(frames, nulls, energies, strength, proposal if in_doubt else None)
        best = peaks[0]
        self._widen(frames, nulls, best)
        evidence, logits = self._marginalised(peaks)
        more = any(map(self._holds_more, best.tags, energies))
        colours = list(map(self._colour, frames, best.tags))
        for tag, level in zip(best.tags, levels, strict=True):
            tag.log_evidence = evidence / count
            tag.constellation = tag.symbols.constellation(tag.matched)
            # From unit RMS, back to the corrected frame's units.
            tag.noise_rms = tag.noise_rms * level
            tag.scale = tag.scale * level
        rows = np.array([[peak.log_evidence, peak.amplitude, *peak.path, *peak.variances] for peak in peaks])
        return Acquired(best.tags, rows, logits, evidence, more, levels.tolist(), in_doubt, colours)

    @one_blas_thread()
    def acquire(self, frames: Array, search: Search) -> list[Acquired]:
        """The strongest tag of each group of frames (count, symbols, antennas, pilots)."""
        found = []
        for index, first in enumerate(range(0, len(frames), search.group)):
            group, levels = self._at_unit_level(frames[first : first + search.group], search.correction)
            proposal = search.proposal.posterior[index] if search.proposal else None
            found.append(self._acquire(group, levels, search.nulls[first], proposal, search.gate))
        return found

    def close(self) -> None:
        """Nothing is held."""
