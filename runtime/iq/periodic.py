"""Channel estimates from a source that repeats one period. A plain tone and a sounding waveform are both such."""

import numpy as np

from runtime.common.arrays import Array
from runtime.common.fourier import mean_dft
from runtime.iq.folding import mixing_fold
from runtime.iq.recording import Recording
from runtime.iq.source import PIECE_SAMPLES, Source
from runtime.iq.tones import Tones


class Periodic(Source):
    """The period is `length` samples long, and `spectrum` is its DFT on `tones`.

    An estimate is the DFT of the mean of its periods, divided by that spectrum: the least-squares (LS) estimate.
    """

    def __init__(self, recording: Recording, length: int, tones: Tones, spectrum: Array) -> None:
        super().__init__(recording)
        self.tones = tones
        self.period_s = length / recording.rate_hz
        self._length = length
        self._spectrum = spectrum

    def _spectra(self, first: int, count: int, periods: int) -> tuple[Array, Array]:
        """The LS estimates of `count` folds of so many periods each, from fold number `first`."""
        recording = self.recording
        rate_hz = recording.rate_hz
        fold_s = periods * self.period_s
        # The timing is that of a fold's middle, so that the sample clock's slip within it cancels.
        middles_s = (first + np.arange(count) + 0.5) * fold_s
        due_s = self.clocks.arrival_s(middles_s) - fold_s / 2
        starts = np.round(due_s * rate_hz).astype(np.int64).clip(0)
        recording.release(int(starts[0]) - recording.history)

        fold = mixing_fold(self.clocks.offset_hz / rate_hz, np.full(periods, 1 / periods), self._length, self.antennas)
        sums, heard = recording.fold(fold, starts)
        spectra = np.take(mean_dft(sums), self.tones.subcarriers, axis=2)
        factors = self.clocks.undoing(starts / rate_hz, due_s, self.tones.frequencies_hz)
        spectra *= (factors * (self._length / self._spectrum).astype(np.complex64))[:, None]
        return spectra, heard

    def measure(self, first: int, count: int, step: int) -> tuple[Array, Array]:
        """A long estimate is the mean of several folds, each of which is corrected for the clocks by itself."""
        most_periods = max(PIECE_SAMPLES // self._length, 1)
        if step <= most_periods:
            return self._spectra(first, count, step)

        periods = max(each for each in range(1, most_periods + 1) if step % each == 0)
        folds = step // periods
        at_once = max(self.recording.history // (periods * self._length), 1)
        estimates = np.zeros((count, self.antennas, len(self.tones.subcarriers)), np.complex64)
        heard = np.ones(count, bool)
        for done in range(0, count * folds, at_once):
            rows = np.arange(done, min(done + at_once, count * folds)) // folds
            spectra, folds_heard = self._spectra(first * folds + done, len(rows), periods)
            np.add.at(estimates, rows, spectra / np.float32(folds))
            heard[rows[~folds_heard]] = False
        estimates[~heard] = 0
        return estimates, heard
