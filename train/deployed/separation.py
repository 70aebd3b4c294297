"""The strongest tag of a frame, in any number of paths, as graph ops. `acquire.py` in the runtime is the reference.

A scan gives seeds, which move side by side to peaks of the likelihood: most as one path, and two as a whole channel.
The likeliest is the tag. The graph says whether more is left in the frame, and the host takes such frames.

A GPU spends most of a small batch's time in launching kernels. So the steps are few, and each takes all the rows.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from runtime.estimators.beams import Beams
from runtime.estimators.separate.from_device import NO_PEAK
from runtime.estimators.tuning import DETECTED, TUNING, energy_threshold
from runtime.scene import Scene
from runtime.scene.response import centred_pilots
from train.deployed.complex import TINY, Complex
from train.deployed.frame import Frame
from train.deployed.layers import constant, pick
from train.deployed.peaks import Peaks, PeakSearch
from train.deployed.seeds import PEAKS, ROWS, Seeds
from train.deployed.symbols import SymbolFit, Symbols
from train.deployed.vectors import Filters, TimesJ, dot, norm, parts_of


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
        self.scan, self.times_j = Filters(beams.by_antenna[: beams.planes], beams.by_pilot, dtype), TimesJ(self.entries)
        self.seeds, self.fit = Seeds(beams), SymbolFit(scene.symbols, ROWS)
        self.search, self.steps = PeakSearch(beams, self.fit), constant(beams.steps)
        self.pilots = constant(np.tile(centred_pilots(scene), scene.antennas).repeat(2))
        self.costs = constant(TUNING.whole_channel_cost * (np.arange(ROWS)[:, None] >= PEAKS))
        self.peak_numbers = constant(np.arange(PEAKS), torch.long)
        self.earlier = constant(np.tri(PEAKS, k=-1), torch.bool)

    def example(self, batch: int) -> tuple[Tensor, ...]:
        return torch.randn(batch, *self.scene.frame_shape, 2), torch.randn(batch, *self.scene.frame_shape[1:], 2)

    def _nulls(self, response: Tensor) -> Tensor:
        """The static response, of unit norm, and its slope over the pilots, as `fitted_away` gives them."""
        slope = self.times_j(response) * (self.pilots - dot(response * response, self.pilots))
        return torch.cat([response, slope / norm(slope)], dim=1)

    def _strength(self, samples: Tensor) -> Tensor:
        """Each beam's energy, plus the part of that which lies along one axis, as BPSK's does."""
        outputs = parts_of(self.scan(samples, self.count))
        return outputs.power().sum(dim=1) + torch.sqrt((outputs * outputs).sum(1).power())[:, 0]

    def _holds_more(self, samples: Tensor, waveform: Complex, channel: Tensor) -> Tensor:
        """The residual test, with unit noise: whether some beam has more energy without the tag than noise has."""
        waveform = waveform.reshape(-1, self.count, 1)
        residual = samples - waveform.re * channel - waveform.im * self.times_j(channel)
        energies = parts_of(self.scan(residual, self.count)).power().sum(dim=1, keepdim=True)
        return energies.amax(dim=2, keepdim=True) > energy_threshold(self.count, self.scan.size)

    def _rivals(self, signs: Tensor, evidence: Tensor, best: Tensor) -> Tensor:
        """The evidence (batch, PEAKS, 1), less that of the best peak and of any with a better one's signs."""
        unit, others = signs / norm(signs), evidence.transpose(1, 2)
        alike = (unit.unsqueeze(1) * unit.unsqueeze(2)).sum(dim=3).abs() > TUNING.same_tag
        better = (others > evidence) | ((others == evidence) & self.earlier)
        is_copy = (alike & better).float().amax(dim=2, keepdim=True) > 0
        return torch.where(is_copy | (self.peak_numbers == best).unsqueeze(2), NO_PEAK, evidence)

    def _posterior(self, seeds: Tensor, peaks: Peaks, rows: Symbols, own: Symbols) -> tuple[Tensor, Tensor, Tensor]:
        """The tag's peak and then its rivals, as `TagChannel.peaks`. Then the evidence of all, and the bits' logits."""
        signs, evidence = rows.signs[:, :PEAKS], rows.log_evidence[:, :PEAKS]
        best = evidence.argmax(dim=1)

        def own_first(values: Tensor) -> Tensor:
            return torch.cat([pick(values, best), values[:, :PEAKS]], dim=1)

        variances = 0.5 / (peaks.information * rows.certainty * rows.certainty)
        # Each peak's path is integrated out: its width in beams, times its beam's prior.
        widths = (torch.sqrt(2 * math.pi * variances) / self.steps).clamp(TINY, 1)
        log_priors = self.seeds.log_priors[seeds].unsqueeze(2) + widths.log().sum(dim=2, keepdim=True)
        lost_amplitude = rows.amplitude * (1 / peaks.kept.sqrt() - 1)
        evidence = torch.cat([own.log_evidence, self._rivals(signs, evidence, best)], dim=1)
        amplitudes = torch.cat([own.amplitude, rows.amplitude[:, :PEAKS]], dim=1) + own_first(lost_amplitude)
        table = torch.cat([evidence, amplitudes, own_first(torch.cat([peaks.path, variances], dim=2))], dim=2)
        return table, *_decoded(evidence + own_first(log_priors), torch.cat([own.signs, signs], dim=1))

    def forward(self, frames: Tensor, static: Tensor) -> tuple[Tensor, ...]:
        samples = frames.reshape(-1, self.count, 2 * self.entries)
        static = static.reshape(-1, 1, 2 * self.entries)
        static = static / norm(static)
        frame = Frame(samples, static, (self.count, self.entries), self.times_j)
        seeds = self.seeds(self._strength(samples))
        peaks = self.search(frame, self.seeds.paths[seeds])
        rows = self.fit(peaks.matched, frame.suppressed)
        rows = rows._replace(log_evidence=rows.log_evidence - self.costs)
        chosen = rows.log_evidence.argmax(dim=1)
        symbols = Symbols(*(pick(each, chosen) for each in rows))
        matched = peaks.matched.apply(lambda part: pick(part, chosen))
        table, total, logits = self._posterior(seeds, peaks, rows, symbols)

        size = symbols.waveform.norm()
        waveform = symbols.waveform / size
        channel = frame.channels(waveform.halves)
        noise_rms = frame.noise_beside_waveform(channel)
        channel = channel / noise_rms
        more = self._holds_more(samples / noise_rms, waveform, channel) | ~symbols.are_two_points(matched, self.count)
        lost = symbols.carrier * ((total > DETECTED).float() * symbols.lost_mean * noise_rms / size)
        measures = torch.cat([total, noise_rms, symbols.certainty, more.float()], dim=2)
        return (
            logits,
            channel.reshape(-1, self.entries, 2),
            self._nulls(static).reshape(-1, 2, self.entries, 2),
            table,
            measures[:, 0],
            lost.parts[:, 0],
            symbols.points(matched).parts[:, 0],
        )
