"""The strongest tag of a frame, in any number of paths, as graph ops. `acquire.py` in the runtime is the reference.

The strongest beam gives the symbols, the symbols give the channel, and what stands above the noise in that channel is
the next matched filter. A graph cannot branch, so it follows one seed for a fixed number of rounds. It says whether
that was enough, and the host takes the frames where it was not: those with a weak tag, or with more than a tag.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from runtime.estimators.beams import Beams
from runtime.estimators.tuning import DETECTED, TUNING, energy_threshold, path_threshold
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor
from train.deployed.complex import TINY, Complex, Filters
from train.deployed.layers import constant
from train.deployed.symbols import SymbolFit, Symbols

_ROUNDS = 3
#: The main path is sought up to a beam away from the seed, at this many points along each axis.
_SHIFTS = 13


class _Tag(NamedTuple):
    symbols: Symbols
    #: (batch, 1, symbols), of unit norm.
    waveform: Complex
    #: (batch, 1, entries) by least squares, with unit noise.
    channel: Complex
    noise_rms: Tensor


def _without(vectors: Complex, nulls: Complex) -> Complex:
    """(batch, 1, entries), less their parts along (batch, 2, entries)."""
    return vectors - (nulls * (vectors * nulls.conj()).sum(2)).sum(1)


def _shift_filters(beams: Beams) -> Filters:
    """Matched to small shifts in direction and delay, with entries of unit size."""
    waves, steps = beams.waves, np.linspace(-1, 1, _SHIFTS)
    cosines = np.array(list(product(steps, repeat=waves.rank))) * beams.steps[1:]
    by_antenna = phasor(-waves.wavenumbers.mean() * cosines @ waves.places.T)
    return Filters(by_antenna, phasor(-np.outer(waves.by_delay, steps * beams.steps[0])))


class Separation(nn.Module):
    """`frames` are corrected and at unit RMS. `static` is what suppression took out of each, or else zeros.

    In FP16 the two scans of the whole frame are half precision.
    """

    INPUTS: tuple[str, ...] = ("frames", "static")
    OUTPUTS: tuple[str, ...] = ("bit_logits", "channel", "nulls", "measures", "lost_waveform")

    def __init__(self, scene: Scene, dtype: torch.dtype) -> None:
        super().__init__()
        beams, self.scene = Beams(scene), scene
        self.count, self.entries = scene.symbols, scene.antennas * scene.pilots
        planes = beams.by_antenna[: beams.planes]
        self.scan, self.to_beams = Filters(planes, beams.by_pilot, dtype), Filters(planes, beams.by_pilot)
        self.from_beams, self.shifts = Filters(beams.to_antenna, beams.to_pilot), _shift_filters(beams)
        self.fit, self.pilots = SymbolFit(scene.symbols), constant(centred_pilots(scene))

    def example(self, batch: int) -> tuple[Tensor, ...]:
        return torch.randn(batch, *self.scene.frame_shape, 2), torch.randn(batch, *self.scene.frame_shape[1:], 2)

    def _through(self, filters: Filters, vectors: Complex, rows: int) -> Complex:
        """(batch, rows, entries) to (batch, rows, filters)."""
        return filters(vectors.reshape(-1, *self.scene.frame_shape[1:])).reshape(-1, rows, filters.size)

    def _strongest(self, filters: Filters, scores: Tensor) -> Complex:
        """The response (batch, 1, entries) of the filter with the best of (batch, 1, filters)."""
        return filters.response(scores.argmax(dim=2)[:, 0]).reshape(-1, 1, self.entries)

    def _nulls(self, static: Complex) -> Complex:
        """The static response and its slope over the pilots, as `fitted_away` gives them: (batch, 2, entries)."""
        power = static.power().sum(dim=1, keepdim=True)
        middle = (power * self.pilots).sum(dim=2, keepdim=True) / (power.sum(dim=2, keepdim=True) + TINY)
        slope = Complex(-static.im, static.re) * (self.pilots - middle)
        both = Complex(torch.cat([static.re, slope.re], dim=1), torch.cat([static.im, slope.im], dim=1))
        both = both.reshape(-1, 2, self.entries)
        return both / both.norm()

    def _seed(self, frame: Complex) -> Complex:
        """The beam with most energy, counting twice the part of it that lies along one axis, as BPSK does."""
        outputs = self._through(self.scan, frame, self.count)
        along_an_axis = torch.sqrt((outputs * outputs).sum(1).power())
        return self._strongest(self.scan, outputs.power().sum(dim=1, keepdim=True) + along_an_axis)

    def _noise_rms(self, energy: Tensor, explained: Tensor, freedom: Tensor) -> Tensor:
        return torch.sqrt(
            (torch.maximum(energy - explained, TUNING.least_noise * energy) + TINY) / freedom.clamp_min(1)
        )

    def _least_squares(self, frame: Complex, energy: Tensor, symbols: Symbols, suppressed: Tensor) -> _Tag:
        waveform = symbols.waveform
        waveform = waveform / waveform.norm()
        channel = waveform.conj() @ frame
        noise_rms = self._noise_rms(energy, channel.energy(), self.entries * (self.count - 1 - suppressed))
        return _Tag(symbols, waveform, channel / noise_rms, noise_rms)

    def _main_path(self, channel: Complex, seed: Complex, nulls: Complex, kept: Tensor) -> Complex:
        """The likeliest plane wave near the seed, of unit norm. `kept` is what the nulls leave of each."""
        energies = self._through(self.shifts, channel * seed.conj(), 1).power() / kept
        return seed * self._strongest(self.shifts, energies)

    def _denoised(self, rest: Complex) -> tuple[Complex, Tensor, Tensor]:
        """As `PathFitter.denoised`, but zero where nothing is significant. The last tensor is 1 where something is."""
        spectrum = self._through(self.to_beams, rest, 1)
        power = spectrum.power()
        gains = 1 - TUNING.beam_threshold / power.clamp_min(TUNING.beam_threshold)
        strong = self.from_beams((spectrum * gains).reshape(-1, *self.to_beams.shape)).reshape(-1, 1, self.entries)
        excess = ((rest - strong).energy() - self.entries).clamp_min(0)
        share, passed = excess / (excess + self.entries), (power > TUNING.beam_threshold).float()
        noise_kept = self.entries * (share + (1 - share) * passed.mean(dim=2, keepdim=True))
        diffuse = rest.energy() > self.entries + TUNING.diffuse_deviations * math.sqrt(self.entries)
        significant = (diffuse | (power.amax(dim=2, keepdim=True) > path_threshold(self.scene))).float()
        return (strong + (rest - strong) * share) * significant, noise_kept * significant, significant

    def _holds_more(self, frame: Complex, tag: _Tag) -> Tensor:
        """The residual test: whether some beam has more energy, without the tag, than noise would give it."""
        own = tag.waveform.reshape(-1, self.count, 1) * tag.channel
        energies = self._through(self.scan, frame / tag.noise_rms - own, self.count).power().sum(dim=1, keepdim=True)
        return energies.amax(dim=2, keepdim=True) > energy_threshold(self.count, self.scan.size)

    def _outputs(self, filter: Complex, frame: Complex) -> Complex:
        """A matched filter's: (batch, 1, symbols)."""
        return (frame @ filter.conj().reshape(-1, self.entries, 1)).reshape(-1, 1, self.count)

    def forward(self, frames: Tensor, static: Tensor) -> tuple[Tensor, ...]:
        frame, nulls = Complex.of(frames).reshape(-1, self.count, self.entries), self._nulls(Complex.of(static))
        energy, suppressed = frame.energy().sum(dim=1, keepdim=True), (nulls[:, :1].energy() > 0.5).float()
        seed = self._seed(frame)
        lost = self._through(self.shifts, nulls * seed.conj(), 2).power().sum(dim=1, keepdim=True)
        kept = (1 - lost).clamp_min(TUNING.least_kept)

        matched = self._outputs(seed, frame)
        matched = matched / self._noise_rms(energy, matched.energy(), (self.count - suppressed) * (self.entries - 1))
        tag = self._least_squares(frame, energy, self.fit(matched, suppressed), suppressed)
        for _ in range(_ROUNDS):
            channel = _without(tag.channel, nulls)
            path = self._main_path(channel, seed, nulls, kept)
            main = _without(path, nulls)
            main = main * ((channel * main.conj()).sum(2) / (main.energy() + TINY))
            rest, noise_kept, in_many_paths = self._denoised(channel - main)
            model = main + _without(rest, nulls) + (tag.channel - channel)
            # The Onsager term: each symbol's own noise is in the filter too, and would vote for the sign that it has.
            own = tag.waveform * (noise_kept + 2 + suppressed / 2).clamp_max(self.entries)
            matched = (self._outputs(model, frame) / tag.noise_rms - own) / model.norm()
            tag = self._least_squares(frame, energy, self.fit(matched, suppressed), suppressed)

        symbols = tag.symbols
        evidence = symbols.log_evidence - TUNING.whole_channel_cost * in_many_paths
        more = self._holds_more(frame, tag) | ~symbols.are_two_points(matched, self.count)
        # The tag's own amplitude, before suppression took any of it.
        path_kept = (1 - (path * nulls[:, :1].conj()).sum(2).power()).clamp_min(TUNING.least_kept)
        amplitude = symbols.amplitude / torch.sqrt(path_kept)
        measures = [evidence, amplitude, tag.noise_rms, symbols.certainty, more.float()]
        same = (symbols.signs[:, :, 1:] * symbols.signs[:, :, :-1])[:, 0]
        detected = (evidence > DETECTED + math.log(self.scan.size)).float()
        lost_waveform = symbols.carrier * (detected * symbols.lost_mean * tag.noise_rms / symbols.waveform.norm())
        return (
            torch.log((1 + TUNING.sign_floor - same) / (1 + TUNING.sign_floor + same)),
            tag.channel.parts[:, 0],
            nulls.parts,
            torch.cat(measures, dim=2)[:, 0],
            lost_waveform.parts[:, 0],
        )
