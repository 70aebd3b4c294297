"""Least-squares channel estimates from an LTE cell's reference signals (CRS), as far as the recording holds them.

Two symbols of each slot have the CRS of antenna port 0, on every sixth subcarrier, and the second's lie between the
first's. Together they make one estimate.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.common.fourier import mean_dft
from runtime.iq import lte_signals as lte
from runtime.iq.clocks import Clocks
from runtime.iq.folding import mixing_fold
from runtime.iq.recording import Recording
from runtime.iq.tones import Tones

#: Subcarriers are used up to this share of the sample rate from its middle.
_USABLE_SHARE = 0.48


class CrsEstimator:
    """For a cell that is `blocks` resource blocks wide, and whose carrier is `offset_hz` from the band's middle."""

    def __init__(self, recording: Recording, cell: int, framing: lte.Framing, blocks: int, offset_hz: float) -> None:
        self._recording = recording
        self._framing = framing
        subcarriers, values = lte.crs(cell, blocks, framing)
        is_recorded = np.abs(subcarriers * lte.SPACING_HZ + offset_hz) < _USABLE_SHARE * recording.rate_hz
        symbols, columns = np.nonzero(is_recorded)
        rising = subcarriers[symbols, columns].argsort()
        symbols, columns = symbols[rising], columns[rising]
        self.tones = Tones(subcarriers[symbols, columns], lte.SPACING_HZ)
        #: (pilots,) which of a slot's two symbols each is in: 0 or 1.
        self.symbols = symbols

        #: The samples in a symbol. At some rates they are not a whole number, and then no FFT fits.
        length = recording.rate_hz / lte.SPACING_HZ
        self._window_samples = math.ceil(length - 1e-6)
        #: (slots, pilots): what undoes the values that were sent.
        self._inverses = values[:, symbols, columns].conj().astype(np.complex64)
        self._dfts = None
        if not math.isclose(length, self._window_samples):
            samples = np.arange(self._window_samples)[:, None]
            within_symbol = np.minimum(length - samples, 1)  # the last sample counts only in part
            dft = within_symbol / length * np.exp(-2j * math.pi * samples * self.tones.subcarriers / length)
            self._dfts = [dft[:, symbols == symbol].astype(np.complex64) for symbol in (0, 1)]

    def _pilots_of(self, windows: Array) -> list[Array]:
        """From windows (slots, 2 symbols, antennas, samples) to each symbol's (slots, antennas, its pilots)."""
        if self._dfts:
            return [windows[:, symbol] @ self._dfts[symbol] for symbol in (0, 1)]
        spectra = mean_dft(windows)
        return [spectra[:, symbol][..., self.tones.subcarriers[self.symbols == symbol]] for symbol in (0, 1)]

    def __call__(self, clocks: Clocks, slots: Array, first_slot: int) -> tuple[Array, Array]:
        """Estimates (slots, antennas, pilots), and whether each was heard. A frame starts in `first_slot`."""
        recording = self._recording
        within_slot_s = [self._framing.start_s(0, symbol) for symbol in self._framing.crs_symbols]
        due_s = clocks.arrival_s(slots[:, None] * lte.SLOT_S + within_slot_s)
        # A window opens in the middle of the cyclic prefix, so that the timing may be off in either direction.
        starts = np.round((due_s - self._framing.prefix_s / 2) * recording.rate_hz).astype(np.int64)
        fold = mixing_fold(clocks.offset_hz / recording.rate_hz, np.ones(1), self._window_samples, recording.antennas)
        windows, windows_heard = recording.fold(fold, starts.ravel())

        estimates = np.empty((len(slots), recording.antennas, len(self.symbols)), np.complex64)
        for symbol, pilots in enumerate(self._pilots_of(windows.reshape(len(slots), 2, *windows.shape[1:]))):
            is_its = self.symbols == symbol
            opened_s = starts[:, symbol] / recording.rate_hz
            factors = clocks.undoing(opened_s, due_s[:, symbol], self.tones.frequencies_hz[is_its])
            estimates[..., is_its] = pilots * factors[:, None]
        heard = windows_heard[0::2] & windows_heard[1::2]
        estimates *= (self._inverses[(slots - first_slot) % lte.SLOTS] * heard[:, None])[:, None]
        return estimates, heard
