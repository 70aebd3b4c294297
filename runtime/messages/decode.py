"""From a preamble that was found to a message's bits and its tag's channel.

The preamble gives a first matched filter. That gives the clock and the bits, which give the tag's whole channel and the
noise around it. The bits are then decided again with the filter that those two make.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.tuning import TUNING
from runtime.estimators.paths import PathFitter, energy_of, without
from runtime.estimators.separate.nulls import orthonormal
from runtime.estimators.separate.whitening import spikes
from runtime.messages.clock import follow_clock, likelihood_gain
from runtime.messages.codes import Demodulator, LineDemodulator, Soft, ToneDemodulator
from runtime.messages.format import TagFormat
from runtime.messages.preamble import Candidate, tone_outputs

#: A preamble may have this share of its bits wrong, if together their log-likelihood ratios are no more than this.
_MOST_WRONG, _MOST_DOUBT = 0.125, 14.0
#: A message that no CRC vouches for must show its bits this clearly: their strengths' squared mean over their variance.
#: Noise alone gives 1.75. Each part of it must also have this share of the preamble's strength.
_OPEN_EYE, _LEAST_STRENGTH, _PARTS = 4.0, 0.5, 4
#: It must also have this Eb/N0. Noise that is matched to bits which were decided from it shows up to about 1.
_LEAST_EB_N0 = 2.0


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

    demodulate: Demodulator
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

    def _demodulator(self, samples: Array, tones: Array | None) -> Demodulator:
        return LineDemodulator(self._form.coding, samples) if tones is None else ToneDemodulator(tones, samples)

    def _tone_channel(self, white: Array, edges: Array, tones: Array) -> Array:
        """The direction that the preamble's tones share, turned so that the tag is on the real axis."""
        at = np.round(edges).astype(int).clip(0, len(white))
        sums = [np.diff(tone_outputs(white[: at[-1]], tone)[at], axis=0) for tone in tones]
        upper, lower = np.split(np.choose(self._preamble[:, None], sums), 2, axis=1)
        direction = np.linalg.eigh(upper.T @ upper.conj() + lower.T @ lower.conj())[1][:, -1]
        return direction * np.exp(0.5j * np.angle((upper @ direction.conj()) @ (lower @ direction.conj())))

    def _holds_the_preamble(self, soft: Soft) -> bool:
        wrong = (soft.values[: len(self._preamble)] > 0) != self._preamble
        doubt = 2 * likelihood_gain(soft.strength) * np.abs(soft.values[: len(wrong)][wrong]).sum()
        return bool(wrong.mean() <= _MOST_WRONG and doubt <= _MOST_DOUBT)

    def start(self, stretch: Stretch, candidate: Candidate) -> Start | None:
        edges = candidate.start + candidate.period * np.arange(len(self._preamble) + 1)
        white, times = stretch.outputs @ stretch.whitener, np.arange(len(stretch.heard)) + 0.5
        if candidate.tones is None:
            waveform = LineDemodulator(self._form.coding, times).waveform(self._preamble, edges)
            channel, constant, _ = _regression(
                waveform, white, stretch.heard * (times > edges[0]) * (times < edges[-1])
            )
        else:
            channel, constant = self._tone_channel(white, edges, candidate.tones), np.zeros(1)
        demodulate = self._demodulator(stretch.heard * ((white - constant) @ channel.conj()).real, candidate.tones)
        if not self._holds_the_preamble(demodulate(edges)):
            return None
        return Start(demodulate, edges, candidate.tones, np.linalg.solve(stretch.whitener.T, channel) @ stretch.beams)

    def _is_clear(self, soft: Soft) -> bool:
        preamble, rest = np.split(soft.strength, [len(self._preamble)])
        weakest = min(part.mean() for part in np.array_split(rest, min(_PARTS, len(rest))))
        clear = soft.strength.mean() ** 2 > _OPEN_EYE * soft.strength.var()
        return bool(clear and weakest > _LEAST_STRENGTH * preamble.mean())

    def _bits(self, soft: Soft) -> tuple[Array, Array, bool | None]:
        """Every bit, the payload, and whether its CRC holds."""
        bits = np.concatenate([self._preamble, soft.values[len(self._preamble) :] > 0]).astype(np.uint8)
        payload = bits[len(self._preamble) :][: self._form.payload_bits]
        return bits, payload, np.array_equal(bits, self._form.message(payload)) if self._form.check else None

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

    def finish(self, stretch: Stretch, start: Start, nulls: Array) -> Decoded | None:
        """None if it is not a message after all."""
        count, times, demodulate = self._form.message_bits, np.arange(len(stretch.heard)) + 0.5, start.demodulate
        edges = follow_clock(demodulate, start.edges, count, self._rate_error)
        bits, payload, crc_ok = self._bits(soft := demodulate(edges))
        used = stretch.heard * (times > edges[0]) * (times < edges[-1])
        if used.sum() <= stretch.outputs.shape[1] + 2:
            return None
        channel, scale = self._channel(stretch, waveform := demodulate.waveform(bits, edges), used)
        if not crc_ok:
            whole = without(self._paths.denoised(without(channel, nulls)).channel, nulls)
            demodulate = self._demodulator(self._rematched(stretch, waveform, used, whole), start.tones)
            edges = follow_clock(demodulate, start.edges, count, self._rate_error)
            bits, payload, crc_ok = self._bits(soft := demodulate(edges))
            channel, scale = self._channel(stretch, waveform := demodulate.waveform(bits, edges), used)
            is_strong = energy_of(channel) - len(channel) > _LEAST_EB_N0 * count
            if not crc_ok and not (is_strong and self._holds_the_preamble(soft) and self._is_clear(soft)):
                return None
        return Decoded(payload, crc_ok, edges, channel, scale, self._interference(stretch, waveform, used, channel))
