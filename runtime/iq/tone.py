"""A plain carrier, at any offset. It is a sounding waveform whose period is one sample."""

import math

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.iq.clocks import Clocks, SourceNotFoundError
from runtime.iq.recording import Recording
from runtime.iq.sounding import Periodic
from runtime.iq.tones import Tones

#: The tone is looked for in this many seconds, or this many samples if that is fewer.
_SEARCH_S, _SEARCH_SAMPLES = 0.1, 1 << 18
#: It must stand this far above the median of the spectrum.
_LEAST_LINE = 50.0
#: A line within so many bins of DC is the receiver's own spike if another has this share of its power. A tag's lines
#: have less, and come in pairs.
_DC_BINS, _BESIDE_A_SPIKE = 3, 0.01


class Tone(Periodic):
    def __init__(self, recording: Recording) -> None:
        super().__init__(recording, 1, Tones(np.zeros(1, int), recording.rate_hz), np.ones(1))
        #: The receiver's DC spike on each antenna, unless the tone is there too.
        self._spike = np.zeros(recording.antennas)

    def find(self, sample: int) -> None:
        rate_hz = self._recording.rate_hz
        samples = self._recording.opening(sample, min(math.ceil(_SEARCH_S * rate_hz), _SEARCH_SAMPLES))
        taper = np.hanning(len(samples) + 2)[1:-1, None]
        spectrum = np.fft.fft(samples * taper, axis=0)
        power, bins = row_energies(spectrum), np.fft.fftfreq(len(samples), 1 / len(samples))
        best, beside = int(power.argmax()), int((power * (np.abs(bins) > _DC_BINS)).argmax())
        if power[beside] > _BESIDE_A_SPIKE * power[best] and power[-beside] < power[beside] / 4:
            best = beside
        if not power[best] > _LEAST_LINE * np.median(power):
            raise SourceNotFoundError(
                "no tone stands above the rest of the recording: check the tuning, or try --iq any"
            )
        before, peak, after = np.log(np.take(power, best + np.arange(-1, 2), mode="wrap") + 1e-300)
        self.clocks = Clocks(
            sample / rate_hz,
            (bins[best] + (before - after) / (2 * (before + after) - 4 * peak)) * rate_hz / len(samples),
        )
        self._spike = spectrum[0] / taper.sum() * (abs(bins[best]) > _DC_BINS)

    def measure(self, clocks: Clocks, first: int, count: int, step: int) -> tuple[Array, Array]:
        estimates, heard = super().measure(clocks, first, count, step)
        phases = clocks.at((first + np.arange(count)) * step * self.period_s)[0]
        spike = self._spike * clocks.turns(np.arange(step), self._recording.rate_hz).mean()
        estimates[..., 0] -= np.outer(heard * np.exp(-1j * phases), spike)
        return estimates, heard
