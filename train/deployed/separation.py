"""The strongest tag of a frame, in any number of paths, as graph ops. `acquire.py` in the runtime is the reference.

Several seeds climb to peaks of the likelihood of one path. The best is then matched to its whole channel: the symbols
give the channel, and what stands above the noise in it is the next matched filter. A graph cannot branch, so each loop
has a fixed number of rounds. It says whether more is left in the frame, and the host takes the frames where there is.
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from runtime.common.stages import NO_PEAK
from runtime.common.tuning import DETECTED, TUNING, energy_threshold
from runtime.estimators.beams import Beams
from runtime.scene import Scene
from runtime.scene.response import centred_pilots
from train.deployed.complex import TINY, Complex, Filters
from train.deployed.frame import Frame, Tag
from train.deployed.layers import constant, pick
from train.deployed.peaks import SEEDS, Peaks, PeakSearch
from train.deployed.symbols import Symbols

_ROUNDS = 3


def _by_frame(values: Tensor) -> Tensor:
    """(batch * SEEDS, 1, size) as (batch, SEEDS, size)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torch.jit.TracerWarning)  # the size is the same for any input
        return values.reshape(-1, SEEDS, int(values.shape[2]))


def _decoded(logs: Tensor, signs: Tensor) -> tuple[Tensor, Tensor]:
    """The evidence of all the peaks, and the bits' logits. The peaks share the posterior with "too weak to see"."""
    top = logs.amax(dim=1, keepdim=True)
    total = top + (logs - top).exp().sum(dim=1, keepdim=True).log()
    shares = logs.softmax(dim=1) * torch.sigmoid(total - math.log(TUNING.unseen_evidence))
    same = (shares * signs[:, :, 1:] * signs[:, :, :-1]).sum(dim=1).clamp(-1, 1)
    return total, torch.log((1 + TUNING.sign_floor - same) / (1 + TUNING.sign_floor + same))


class Separation(nn.Module):
    """`frames` are corrected and at unit RMS. `static` is what suppression took out of each, or else zeros.

    In FP16 the two scans of the whole frame are half precision.
    """

    INPUTS: tuple[str, ...] = ("frames", "static")
    OUTPUTS: tuple[str, ...] = ("bit_logits", "channel", "nulls", "peaks", "measures", "lost_waveform", "points")

    def __init__(self, scene: Scene, dtype: torch.dtype) -> None:
        super().__init__()
        beams, self.scene = Beams(scene), scene
        self.count, self.entries = scene.symbols, scene.antennas * scene.pilots
        planes = beams.by_antenna[: beams.planes]
        self.scan, self.to_beams = Filters(planes, beams.by_pilot, dtype), Filters(planes, beams.by_pilot)
        self.from_beams, self.search = Filters(beams.to_antenna, beams.to_pilot), PeakSearch(beams)
        self.pilots, self.seed_numbers = constant(centred_pilots(scene)), constant(np.arange(SEEDS), torch.long)
        self.earlier = constant(np.tri(SEEDS, k=-1), torch.bool)

    def example(self, batch: int) -> tuple[Tensor, ...]:
        return torch.randn(batch, *self.scene.frame_shape, 2), torch.randn(batch, *self.scene.frame_shape[1:], 2)

    def _nulls(self, static: Complex) -> Complex:
        """The static response and its slope over the pilots, as `fitted_away` gives them: (batch, 2, entries)."""
        power = static.power().sum(dim=1, keepdim=True)
        middle = (power * self.pilots).sum(dim=2, keepdim=True) / (power.sum(dim=2, keepdim=True) + TINY)
        slope = Complex(-static.im, static.re) * (self.pilots - middle)
        both = Complex(torch.cat([static.re, slope.re], dim=1), torch.cat([static.im, slope.im], dim=1))
        both = both.reshape(-1, 2, self.entries)
        return both / both.norm()

    def _peaks(self, samples: Complex, nulls: Complex) -> Peaks:
        """A beam's strength is its energy, plus the part of that which lies along one axis, as BPSK's does."""
        outputs = self.scan.of_rows(samples, self.count)
        seeds = self.search.seeds(outputs.power().sum(dim=1) + torch.sqrt((outputs * outputs).sum(1).power())[:, 0])
        return self.search(Frame(samples, nulls, (self.count, self.entries), SEEDS), seeds, self.scan.response(seeds))

    def _denoised(self, rest: Complex) -> tuple[Complex, Tensor]:
        """As `PathFitter.denoised`: what stands above the noise, and how many entries' worth of the noise it keeps."""
        spectrum = self.to_beams.of_rows(rest, 1)
        power = spectrum.power()
        gains = 1 - TUNING.beam_threshold / power.clamp_min(TUNING.beam_threshold)
        strong = self.from_beams.of_rows(spectrum * gains, 1)
        excess = ((rest - strong).energy() - self.entries).clamp_min(0)
        share, passed = excess / (excess + self.entries), (power > TUNING.beam_threshold).float()
        return strong + (rest - strong) * share, self.entries * (share + (1 - share) * passed.mean(dim=2, keepdim=True))

    def _with_whole_channel(self, frame: Frame, symbols: Symbols, main_path: Complex) -> tuple[Symbols, Complex]:
        """The symbols, and the matched filter's output."""
        main_path = frame.without_nulls(main_path)
        main_path = main_path / main_path.norm()
        for left in reversed(range(_ROUNDS)):
            tag = frame.least_squares(symbols)
            channel = frame.without_nulls(tag.channel)
            main = main_path * (channel * main_path.conj()).sum(2)
            rest, noise_kept = self._denoised(channel - main)
            model = main + frame.without_nulls(rest) + (tag.channel - channel)
            # The Onsager term: each symbol's own noise is in the filter too, and would vote for the sign that it has.
            own = tag.waveform * (noise_kept + 2 + frame.suppressed / 2).clamp_max(self.entries)
            matched = (frame.outputs(model) / tag.noise_rms - own) / model.norm()
            symbols = symbols.again(matched) if left else self.search.fit(matched, frame.suppressed)
        return symbols._replace(log_evidence=symbols.log_evidence - TUNING.whole_channel_cost), matched

    def _holds_more(self, frame: Frame, tag: Tag) -> Tensor:
        """The residual test: whether some beam has more energy, without the tag, than noise would give it."""
        residual = frame.samples / tag.noise_rms - tag.waveform.reshape(-1, self.count, 1) * tag.channel
        energies = self.scan.of_rows(residual, self.count).power().sum(dim=1, keepdim=True)
        return energies.amax(dim=2, keepdim=True) > energy_threshold(self.count, self.scan.size)

    def _rivals(self, signs: Tensor, evidence: Tensor, best: Tensor) -> Tensor:
        """The evidence (batch, SEEDS, 1), less that of the best peak and of any with a better one's signs."""
        unit = signs / torch.sqrt((signs * signs).sum(dim=2, keepdim=True) + TINY)
        alike, others = (unit @ unit.transpose(1, 2)).abs() > TUNING.same_tag, evidence.transpose(1, 2)
        better = (others > evidence) | ((others == evidence) & self.earlier)
        is_copy = (alike & better).float().amax(dim=2, keepdim=True) > 0
        return torch.where(is_copy | (self.seed_numbers == best).unsqueeze(2), NO_PEAK, evidence)

    def _strongest(self, frame: Frame, peaks: Peaks, best: Tensor) -> tuple[Symbols, Complex, Tensor]:
        """The best peak's symbols, matched output and amplitude: by its whole channel, if that is the likelier."""

        def of_best(values: Tensor) -> Tensor:
            return pick(_by_frame(values), best)

        alone = Symbols(*map(of_best, peaks.symbols))
        whole, matched = self._with_whole_channel(frame, alone, peaks.response.apply(of_best))
        widens = whole.log_evidence > alone.log_evidence

        def likelier(by_whole_channel: Tensor, by_main_path: Tensor) -> Tensor:
            return torch.where(widens, by_whole_channel, by_main_path)

        symbols, by_one_path = Symbols(*map(likelier, whole, alone)), peaks.matched.apply(of_best)
        matched = Complex(likelier(matched.re, by_one_path.re), likelier(matched.im, by_one_path.im))
        return symbols, matched, of_best(peaks.amplitude) + symbols.amplitude - alone.amplitude

    def forward(self, frames: Tensor, static: Tensor) -> tuple[Tensor, ...]:
        samples, nulls = Complex.of(frames).reshape(-1, self.count, self.entries), self._nulls(Complex.of(static))
        frame, peaks = Frame(samples, nulls, (self.count, self.entries)), self._peaks(samples, nulls)
        their_signs, their_evidence = _by_frame(peaks.symbols.signs), _by_frame(peaks.symbols.log_evidence)
        best = their_evidence.argmax(dim=1)
        symbols, matched, amplitude = self._strongest(frame, peaks, best)
        tag = frame.least_squares(symbols)
        more = self._holds_more(frame, tag) | ~symbols.are_two_points(matched, self.count)

        def own_first(values: Tensor, own: Tensor | None = None) -> Tensor:
            return torch.cat([pick(values, best) if own is None else own, values], dim=1)

        evidence = own_first(self._rivals(their_signs, their_evidence, best), symbols.log_evidence)
        rows = [evidence, own_first(_by_frame(peaks.amplitude), amplitude), own_first(_by_frame(peaks.path))]
        total, logits = _decoded(
            evidence + own_first(_by_frame(peaks.log_prior)), own_first(their_signs, symbols.signs)
        )
        lost = (total > DETECTED).float() * symbols.lost_mean * tag.noise_rms / symbols.waveform.norm()
        measures = torch.cat([total, tag.noise_rms, symbols.certainty, more.float()], dim=2)
        waveform = (symbols.carrier * lost).parts
        found = logits, tag.channel.parts[:, 0], nulls.parts, torch.cat(rows, dim=2), measures[:, 0]
        return (*found, waveform[:, 0], symbols.points(matched).parts[:, 0])
