"""From a preamble that was found to a message's bits and its tag's channel.

The preamble gives a first matched filter. That gives the clock and the bits, which give the tag's whole channel and the
noise around it. The bits are then decided again with the filter that those two make.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import PathFitter, energy_of, without
from runtime.estimators.separate.nulls import orthonormal
from runtime.estimators.separate.whitening import spikes
from runtime.estimators.tuning import TUNING
from runtime.messages.clock import follow_clock, likelihood_gain
from runtime.messages.codes import Demodulator, Integral, LineDemodulator, Soft, ToneDemodulator, sampled
from runtime.messages.format import TagFormat
from runtime.messages.preamble import Candidate, searched_bits, tone_outputs

#: A preamble may have this share of its bits wrong, if together their log-likelihood ratios are no more than this.
_MOST_WRONG, _MOST_DOUBT = 0.125, 14.0
#: A CRC of this many bits vouches for a message by itself.
STRONG_CRC_BITS = 16
#: Any other message must show its bits this clearly: their strengths' squared mean over their variance. Noise alone
#: gives 1.75. Each part of it must also have this share of the preamble's strength.
_OPEN_EYE, _LEAST_STRENGTH, _PARTS = 4.0, 0.5, 4
#: No message has a stretch of so many bits that is under this share of the preamble's strength.
_FADE_BITS, _DEEPEST_FADE = 8, 0.25
#: A bit was not heard if erasures leave less than this share of what decides it.
_HEARD_SHARE = 0.2
#: The chance that noise, matched to whichever bits suit it best, is as strong as a message must be.
_FALSE_MESSAGES = 1e-9
#: The preamble's start is tried this many states early and late, and its rate off by these shares of its error.
_SHIFTS, _STRETCHES = np.linspace(-1.25, 1.25, 11), np.linspace(-1, 1, 5)
#: The bits beside a message that show whether the tag rests there.
_BESIDE = np.arange(3)


class Stretch(NamedTuple):
    """The samples around one candidate, whose times count from the first of them."""

    #: (samples, entries), which are zeros where they were not heard, and whether each was.
    samples: Array
    heard: Array
    #: The same on some orthonormal beams (samples, beams), less their mean; those beams; and what whitens them.
    outputs: Array
    beams: Array
    whitener: Array


class Start(NamedTuple):
    """A preamble that decodes."""

    #: What gives the tag's state from the stretch's outputs: a weight for each beam, and the level midway.
    weights: Array
    middle: float
    edges: Array
    tones: Array | None
    #: The tag's channel, within the beams: (entries,).
    channel: Array


class Decoded(NamedTuple):
    payload: Array
    crc_ok: bool | None
    edges: Array
    #: With unit noise (entries,), and what that is multiplied by to give one sample's, over the noise.
    channel: Array
    scale: float
    #: Directions (count, entries) in which something else was strong during the message.
    interference: Array
    #: Whether the tag rests just before it, and just after.
    rests: tuple[bool, bool]


class CutOff(NamedTuple):
    """A message that starts well, and has bits that were not heard."""

    edges: Array


def _times(samples: Array) -> Array:
    return np.arange(len(samples)) + 0.5


def _regression(waveform: Array, samples: Array, used: Array) -> tuple[Array, Array, float]:
    """Samples (count, size) as a constant plus `waveform` times a channel, over those that are `used`.

    Returns the channel, the constant, and the energy of the waveform about its mean.
    """
    share = used / max(used.sum(), 1)
    mean = float(waveform @ share)
    energy = max(float((waveform - mean) ** 2 @ used), 1e-9)
    weights = np.array([(waveform - mean) * used / energy, share], samples.real.dtype)
    channel, constant = (weights @ np.ascontiguousarray(samples).view(weights.dtype)).view(samples.dtype)
    return channel, constant - mean * channel, energy


class Decoder:
    def __init__(self, form: TagFormat, paths: PathFitter, rate_error: float) -> None:
        self._form, self._paths, self._rate_error, self._preamble = form, paths, rate_error, form.preamble_bits
        self._code, self._searched, self._crc = form.code, searched_bits(form), form.check

    def _demodulator(self, samples: Array, tones: Array | None) -> Demodulator:
        return LineDemodulator(self._code, samples) if tones is None else ToneDemodulator(tones, samples)

    def _tone_channel(self, white: Array, edges: Array, tones: Array) -> Array:
        """The direction that the preamble's tones share, turned so that the tag is on the real axis."""
        at = np.round(edges).astype(int).clip(0, len(white))
        sums = [np.diff(tone_outputs(white[: at[-1]], tone)[at], axis=0) for tone in tones]
        upper, lower = np.split(np.choose(self._searched[:, None], sums), 2, axis=1)
        direction = np.linalg.eigh(upper.T @ upper.conj() + lower.T @ lower.conj())[1][:, -1]
        return direction * np.exp(0.5j * np.angle((upper @ direction.conj()) @ (lower @ direction.conj())))

    def _holds_the_preamble(self, soft: Soft) -> bool:
        wrong = (soft.values[: len(self._preamble)] > 0) != self._preamble[: len(soft.values)]
        doubt = 2 * likelihood_gain(soft.strength) * np.abs(soft.values[: len(wrong)][wrong]).sum()
        return bool(wrong.mean() <= _MOST_WRONG and doubt <= _MOST_DOUBT)

    def _line_channel(self, white: Array, heard: Array, edges: Array) -> tuple[Array, Array]:
        waveform, times = (
            sampled(self._code.states(self._searched), self._code.chip_edges(edges), len(heard)),
            _times(heard),
        )
        return _regression(waveform, white, heard * (times > edges[0]) * (times < edges[-1]))[:2]

    def _retimed(self, outputs: Array, edges: Array) -> Array:
        """The search's steps are coarse, and a subcarrier matches almost as well a chip early or late."""
        about_middle, state = edges - edges.mean(), self._code.state_bits * (edges[1] - edges[0])
        trials = edges + state * _SHIFTS[:, None, None] + self._rate_error * _STRETCHES[:, None] * about_middle
        trials, states = trials.reshape(-1, len(edges)), self._code.states(self._searched)
        return trials[np.abs(Integral(outputs)(self._code.chip_edges(trials)) @ (states - states.mean())).argmax()]

    def start(self, stretch: Stretch, candidate: Candidate) -> Start | None:
        """`stretch` need only hold the bits that were searched for."""
        edges = candidate.start + candidate.period * np.arange(len(self._searched) + 1)
        white = stretch.outputs @ stretch.whitener
        if candidate.tones is None:
            channel, constant = self._line_channel(white, stretch.heard, edges)
            edges = self._retimed(stretch.heard * ((white - constant) @ channel.conj()), edges)
            channel, constant = self._line_channel(white, stretch.heard, edges)
        else:
            channel, constant = self._tone_channel(white, edges, candidate.tones), np.zeros(1)
        weights, middle = stretch.whitener @ channel.conj(), float(np.sum(constant * channel.conj()).real)
        start = Start(
            weights, middle, edges, candidate.tones, np.linalg.solve(stretch.whitener.T, channel) @ stretch.beams
        )
        return start if self._holds_the_preamble(self._matched(stretch, start)(edges)) else None

    def _matched(self, stretch: Stretch, start: Start) -> Demodulator:
        return self._demodulator(stretch.heard * ((stretch.outputs @ start.weights).real - start.middle), start.tones)

    def _is_clear(self, soft: Soft) -> bool:
        preamble, rest = np.split(soft.strength, [len(self._preamble)])
        weakest = min(part.mean() for part in np.array_split(rest, min(_PARTS, len(rest))))
        clear = soft.strength.mean() ** 2 > _OPEN_EYE * soft.strength.var()
        return bool(clear and weakest > _LEAST_STRENGTH * preamble.mean())

    def _is_a_message(self, soft: Soft, channel: Array, crc_ok: bool | None) -> bool:
        """The energy that noise passes is the Laurent-Massart bound, over every payload that could be chosen."""
        exponent = (len(soft.values) - len(self._preamble)) * math.log(2) - math.log(_FALSE_MESSAGES)
        is_strong = energy_of(channel) - len(channel) > exponent + math.sqrt(2 * len(channel) * exponent)
        deepest = np.convolve(soft.strength, np.full(_FADE_BITS, 1 / _FADE_BITS), "valid").min()
        if not is_strong or deepest <= _DEEPEST_FADE * soft.strength[: len(self._preamble)].mean():
            return False
        if crc_ok and self._crc and self._crc.width >= STRONG_CRC_BITS:
            return True
        return self._holds_the_preamble(soft) and self._is_clear(soft)

    def _edges(self, demodulate: Demodulator, start: Start) -> Array | None:
        """Of every bit of the message. None if its length field gives a length that it cannot have."""
        form, preamble, count = self._form, len(self._preamble), self._form.message_bits
        follow = partial(
            follow_clock, demodulate, start.edges, rate_error=self._rate_error, state_bits=self._code.state_bits
        )
        if form.length:  # one more bit is read, since FM0 decides a bit by its neighbour too
            opening = demodulate(follow(preamble + form.length.end + 1)).values[preamble:] > 0
            if not form.length.end <= (payload_bits := form.length(opening)) <= form.payload_bits:
                return None
            count += payload_bits - form.payload_bits
        return follow(count)

    def _bits(self, soft: Soft) -> tuple[Array, Array, bool | None]:
        """Every bit, the payload, and whether its CRC holds."""
        bits = np.concatenate([self._preamble, soft.values[len(self._preamble) :] > 0]).astype(np.uint8)
        payload = bits[len(self._preamble) : len(bits) - (self._crc.width if self._crc else 0)]
        return bits, payload, np.array_equal(bits, self._form.message(payload)) if self._crc else None

    def _is_heard(self, heard: Array, edges: Array, tones: Array | None) -> bool:
        """Whether enough was heard of each bit after the preamble, whichever value it has."""
        if edges[0] >= 0 and edges[-1] <= len(heard) and heard[int(edges[0]) : math.ceil(edges[-1])].all():
            return True
        if tones is not None:
            return bool(np.all((Integral(heard)(edges) > _HEARD_SHARE * np.diff(edges))[len(self._preamble) :]))
        ones, chips = np.ones(len(edges) - 1), self._code.chip_edges(edges)
        states = self._code.states(ones)
        shares = states * Integral(heard)(chips) / np.diff(chips)
        left, whole = (
            LineDemodulator(self._code, each)(np.linspace(0, len(states), len(edges))) for each in (shares, states)
        )
        return bool(np.all((left.values > _HEARD_SHARE * whole.values)[len(self._preamble) :]))

    def _rests(self, demodulate: Demodulator, edges: Array, soft: Soft) -> tuple[bool, bool]:
        period = edges[1] - edges[0]
        beside = demodulate(np.array([edges[0] - period * _BESIDE[::-1], edges[-1] + period * _BESIDE]), len(edges))
        before, after = (beside.strength.mean(axis=1) < _LEAST_STRENGTH * soft.strength.mean()).tolist()
        if self._code.coding == "nrz" and self._code.is_plain:
            before, after = (np.ptp(np.sign(beside.values), axis=1) == 0).tolist()
        return before, after

    def _rematched(self, stretch: Stretch, waveform: Array, used: Array, whole: Array) -> Array:
        """The samples through the best filter for the tag's `whole` channel, against the noise in the beams."""
        rest = without(whole, stretch.beams)
        rest = (rest / max(np.linalg.norm(rest), 1e-30)).astype(np.complex64)
        outputs = np.column_stack([stretch.outputs, stretch.samples @ rest.conj()])
        channel, constant, _ = _regression(waveform, outputs, used)
        noise = (outputs - constant - np.outer(waveform, channel))[used > 0]
        covariance = noise.T @ noise.conj() / len(noise)
        loading = np.trace(covariance).real / len(noise) + TUNING.least_noise * energy_of(channel) + 1e-30
        weights = np.linalg.solve(covariance + loading * np.eye(len(channel)), channel)
        return stretch.heard * ((outputs - constant) @ weights.conj()).real

    def _channel(self, stretch: Stretch, waveform: Array, used: Array) -> tuple[Array, float]:
        """The tag's channel with unit noise, and `Decoded.scale`."""
        channel, constant, energy = _regression(waveform, stretch.samples, used)
        count, first, last = used.sum(), *np.flatnonzero(used)[[0, -1]]
        total = energy_of(stretch.samples[first : last + 1])
        left = total - count * energy_of(constant + (waveform @ used / count) * channel) - energy * energy_of(channel)
        noise = max(left, TUNING.least_noise * total, 1e-30) / (count * len(channel))
        return channel * math.sqrt(energy / noise), energy**-0.5

    def _interference(self, stretch: Stretch, waveform: Array, used: Array, channel: Array) -> Array:
        """What is unlike the tag, since the errors of its own waveform lie along its channel."""
        own, constant, _ = _regression(waveform, stretch.outputs, used)
        directions = spikes((stretch.outputs - constant - np.outer(waveform, own))[used > 0].astype(np.complex64))[0]
        unlike = np.abs(directions @ own.conj()) ** 2 < 0.25 * energy_of(own)
        return orthonormal(directions[unlike] @ stretch.beams) if unlike.any() else np.zeros((0, len(channel)), "c8")

    def finish(self, stretch: Stretch, start: Start, nulls: Array) -> Decoded | CutOff | None:
        """None if it is not a message after all."""
        demodulate, times = self._matched(stretch, start), _times(stretch.heard)
        for is_last in (False, True):
            if (followed := self._edges(demodulate, start)) is None:
                return None
            if not self._is_heard(stretch.heard, edges := followed, start.tones):
                return CutOff(edges)
            bits, payload, crc_ok = self._bits(soft := demodulate(edges))
            used = stretch.heard * (times > edges[0]) * (times < edges[-1])
            if used.sum() <= stretch.outputs.shape[1] + 2:
                return None
            channel, scale = self._channel(stretch, waveform := demodulate.waveform(bits, edges), used)
            if crc_ok or is_last:
                break
            whole = without(self._paths.denoised(without(channel, nulls)).channel, nulls)
            demodulate = self._demodulator(self._rematched(stretch, waveform, used, whole), start.tones)
        if not self._is_a_message(soft, channel, crc_ok):
            return None
        interference = self._interference(stretch, waveform, used, channel)
        return Decoded(payload, crc_ok, edges, channel, scale, interference, self._rests(demodulate, edges, soft))
