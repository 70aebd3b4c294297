"""A tag's channel and the best filter for it, once its waveform is known or has been decided.

The model of sample n is x[n] = c + s[n] h + noise. Here s is the tag's real waveform, h its channel, and c whatever
stands still. The noise may have any covariance, since it holds other tags, things that move, and noisy antennas.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.paths import energy_of, without
from runtime.estimators.tuning import TUNING

#: A direction is strong if its power is this many times the most that white noise would give it.
_EDGE_MARGIN = 1.5
#: White noise is taken to have at least this share of the strongest direction's power. Below that is rounding.
_LEAST_WHITE = 1e-6
#: The beams span all of a channel if they leave less than this share of its energy.
_NOTHING_LEFT = 1e-4


class Stretch(NamedTuple):
    """The samples around one candidate. Its times count from the first of them."""

    #: (samples, entries), with zeros for those that were erased.
    samples: Array
    #: (samples,) 1 for each that was received, and 0 for each that was erased.
    received: Array
    #: (samples, beams) the samples on the beams, less their mean over the window.
    outputs: Array
    #: (beams, entries) orthonormal.
    beams: Array
    #: (beams, beams) what the outputs are multiplied by to make them white over the window.
    whitener: Array

    def received_within(self, edges: Array) -> Array:
        """(samples,) 1 for each that was received between the first of some edges and the last."""
        middles = np.arange(len(self.received)) + 0.5
        return self.received * (middles > edges[0]) * (middles < edges[-1])


class Fit(NamedTuple):
    """The least-squares h and c of the model."""

    channel: Array
    constant: Array
    #: The energy of the waveform about its mean.
    energy: float


def regress(waveform: Array, samples: Array, used: Array) -> Fit:
    """Fit samples (count, size) over those that are `used`."""
    shares = used / max(used.sum(), 1)
    mean = float(waveform @ shares)
    centred = (waveform - mean) * used
    energy = max(float(centred @ centred), 1e-9)
    # The weights are real, so the real and imaginary parts can be taken as columns of one real product.
    weights = np.array([centred / energy, shares], samples.real.dtype)
    channel, average = (weights @ np.ascontiguousarray(samples).view(weights.dtype)).view(samples.dtype)
    return Fit(channel, average - mean * channel, energy)


def _residual(waveform: Array, samples: Array, used: Array, fit: Fit) -> Array:
    rows = used > 0
    return samples[rows] - fit.constant - waveform[rows, None].astype(np.float32) * fit.channel


class Interference(NamedTuple):
    """Whatever else was strong during a message."""

    #: (count, entries) orthonormal, strongest first.
    directions: Array
    #: (count,) whether most of the power in each direction follows the tag's waveform. Such a direction is either the
    #: tag's own, with the trace that it leaves by switching within an OFDM symbol, or a tag's that sends similar bits.
    follows_tag: Array

    @property
    def is_there(self) -> bool:
        return len(self.directions) > 0


class BeamFit:
    """The model, fitted to the beams of a stretch over the samples that are `used`."""

    def __init__(self, stretch: Stretch, waveform: Array, used: Array) -> None:
        self._stretch = stretch
        self._waveform = waveform
        self._used = used
        self._fit = regress(waveform, stretch.outputs, used)
        self._noise = _residual(waveform, stretch.outputs, used, self._fit)
        #: (beams,)
        self.channel = self._fit.channel

    def log_likelihood_ratio(self) -> float:
        """Against there being no tag, by Kelly's generalised likelihood ratio test, which learns the covariance.

        In Gaussian noise of any covariance, it is close to gamma distributed, with the number of beams as its shape.
        """
        noise = (self._noise @ self._stretch.whitener).astype(complex)
        channel = self.channel @ self._stretch.whitener
        count, beams = noise.shape
        loading = TUNING.least_noise * self._fit.energy * energy_of(channel) + 1e-30
        scatter = noise.T @ noise.conj() + loading * np.eye(beams)
        explained = self._fit.energy * np.vdot(channel, np.linalg.solve(scatter, channel)).real
        return (count - beams / 2 - 1) * math.log1p(explained)

    def interference(self) -> Interference:
        """Whatever else was strong.

        Its directions are the eigenvectors of the residual that stand above the Marchenko-Pastur edge of its white
        part. But the errors of the tag's own waveform are in the residual too, and another tag that shares the preamble
        leaks into the fitted channel. So the tag is taken out by the MVDR filter's output, which has neither fault.
        """
        beams = self._stretch.beams
        count, size = self._noise.shape
        powers = np.linalg.eigvalsh(self._noise.T @ self._noise.conj())
        white = max(powers[size // 3], _LEAST_WHITE * powers[-1])
        edge = _EDGE_MARGIN * white * (1 + math.sqrt(size / count)) ** 2
        if powers[-1] <= edge:
            return Interference(beams[:0], np.zeros(0, bool))

        rows = self._used > 0
        own = self.mvdr_output(self.channel @ beams)[rows]
        own -= own.mean()
        outputs = self._stretch.outputs[rows] - self._stretch.outputs[rows].mean(axis=0)
        left = outputs - np.outer(own, own.conj() @ outputs / max(energy_of(own), 1e-60))
        powers, directions = np.linalg.eigh(left.T @ left.conj())
        strong = directions[:, powers > edge].T[::-1]
        own_powers = self._fit.energy * np.abs(strong.conj() @ self.channel) ** 2
        other_powers = row_energies(strong.conj() @ self._noise.T)
        return Interference((strong @ beams).astype(np.complex64), own_powers > other_powers)

    def mvdr_output(self, whole_channel: Array) -> Array:
        """(samples,) the tag's state on the real axis, through a diagonally loaded MVDR (Capon) beamformer.

        `whole_channel` (entries,) is the best that is known of the tag's. What the beams miss of it is one more beam.
        """
        stretch = self._stretch
        outputs = stretch.outputs @ stretch.whitener
        missed = without(whole_channel, stretch.beams)
        if energy_of(missed) > _NOTHING_LEFT * energy_of(whole_channel):
            extra = stretch.samples @ (missed / np.linalg.norm(missed)).conj().astype(np.complex64)
            outputs = np.column_stack([outputs, extra / max(extra[self._used > 0].std(), 1e-30)])
        fit = regress(self._waveform, outputs, self._used)
        noise = _residual(self._waveform, outputs, self._used, fit)
        covariance = noise.T @ noise.conj() / len(noise)
        loading = np.trace(covariance).real / len(noise) + TUNING.least_noise * energy_of(fit.channel) + 1e-30
        weights = np.linalg.solve(covariance + loading * np.eye(len(covariance)), fit.channel)
        return stretch.received * ((outputs - fit.constant) @ weights.conj())


class EntryFit(NamedTuple):
    #: (entries,) the tag's channel over a whole message, scaled so that the noise in each entry of it is 1.
    channel: Array
    #: The tag's power over the noise, in one entry of one sample.
    snr: float


def fit_entries(samples: Array, waveform: Array, used: Array) -> EntryFit:
    """Fit the model to all the entries, with noise that is taken to be white."""
    fit = regress(waveform, samples, used)
    count = used.sum()
    entries = len(fit.channel)
    rows = np.flatnonzero(used)
    total = energy_of(samples[rows[0] : rows[-1] + 1])
    average = fit.constant + (waveform @ used / count) * fit.channel
    left = total - count * energy_of(average) - fit.energy * energy_of(fit.channel)
    noise = max(left, TUNING.least_noise * total, 1e-30) / (count * entries)
    channel = fit.channel * math.sqrt(fit.energy / noise)
    return EntryFit(channel, max(energy_of(channel) - entries, 1) / (fit.energy * entries))
