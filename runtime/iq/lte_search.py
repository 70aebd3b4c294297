"""LTE cell search. The PSS proposes a sector, a timing and a carrier frequency offset (CFO). The SSS names the cell.

`lte_signals.py` explains those signals. What is proposed here is then confirmed by its CRS, in `lte_cells.py`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.fourier import mean_dft
from runtime.iq import lte_signals as lte
from runtime.iq.folding import oscillator

#: The search runs on this many half frames. Each has one PSS and one SSS.
_HALF_FRAMES = 8
_HALF_FRAME_S = lte.SLOTS * lte.SLOT_S / 2
SEARCH_S = _HALF_FRAMES * _HALF_FRAME_S
#: The CFOs that are tried.
OFFSETS_HZ = np.arange(-100e3, 101e3, 4e3)
#: The samples are resampled, so that a symbol has this many.
_SYMBOL = 128
_RATE_HZ = _SYMBOL * lte.SPACING_HZ
_HALF_FRAME = round(_RATE_HZ * _HALF_FRAME_S)
#: This many peaks of each sector are tried. A Zadoff-Chu sequence also peaks early or late, whole subcarriers off.
_PEAKS = 8
#: Two peaks are one if they are within this many samples, and within this many trial CFOs.
_NEAR_SAMPLES = 6
_NEAR_OFFSETS = 2
#: Silence counts as this share of the mean energy.
_ENERGY_FLOOR = 1e-3
#: A symbol's window opens this many samples early, within the cyclic prefix.
_EARLY_SAMPLES = 3
#: The channel that the PSS shows is smoothed over this many subcarriers.
_SMOOTHING = 5
#: An SSS must have this many times the energy that noise would give it.
_LEAST_SSS_ENERGY = 18.0
#: With no CRS to confirm it, the mirror image of a cell must have this many times what any other reading has.
_MIRROR_MARGIN = 2.0
#: Cells that are synchronised share one peak, so up to this many are proposed from each.
_CELLS_A_PEAK = 3
#: The PSS is correlated by overlap-save, in FFTs of this many samples.
_FFT_SAMPLES = 1920


class Proposed(NamedTuple):
    cell: int
    framing: lte.Framing
    #: When a frame starts, from the first sample.
    frame_s: float
    offset_hz: float
    #: Its SSS's energy, over what noise would give.
    strength: float


def _resampled(samples: Array) -> Array:
    """`SEARCH_S` of samples at any rate, as the middle 1.92 MHz of their band, with no DC and of about unit size."""
    spectrum = mean_dft(samples - samples.mean())
    middle = np.zeros(_HALF_FRAMES * _HALF_FRAME, np.complex64)
    half = min(len(spectrum), len(middle)) // 2
    middle[:half] = spectrum[:half]
    middle[-half:] = spectrum[-half:]
    resampled = np.fft.ifft(middle)
    return (resampled / max(np.abs(resampled).max(), 1e-30)).astype(np.complex64)


class CellSearch:
    """In `SEARCH_S` of one antenna's samples."""

    def __init__(self, samples: Array) -> None:
        self._samples = _resampled(samples)
        #: The outputs that each FFT gives. A whole number of them make a half frame.
        self._hop = _HALF_FRAME // math.ceil(_HALF_FRAME / (_FFT_SAMPLES - _SYMBOL))
        at = np.arange(0, len(self._samples), self._hop)[:, None] + np.arange(_FFT_SAMPLES)
        self._spectra = mean_dft(np.take(self._samples, at, mode="wrap"))
        # The correlation is normalised by the energy under it, or the uplink of a phone nearby would outrank the PSS.
        powers = np.abs(np.concatenate([self._samples, self._samples[:_SYMBOL]]).astype(complex)) ** 2
        sums = np.cumsum(powers) - powers
        energies = (sums[_SYMBOL:] - sums[:-_SYMBOL]).reshape(_HALF_FRAMES, _HALF_FRAME)
        self._weights = (1 / (energies + _ENERGY_FLOOR * energies.mean() + 1e-30)).astype(np.float32)

    def _pss_energies(self, sector: int, offset_hz: float) -> Array:
        """The matched filter's output at each sample of a half frame, added up over the half frames."""
        symbol = np.zeros(_SYMBOL, complex)
        symbol[lte.SYNC_SUBCARRIERS] = lte.pss(sector)
        shifted = np.fft.ifft(symbol) * oscillator(offset_hz / _RATE_HZ, np.arange(_SYMBOL))
        matched = np.fft.fft(shifted, _FFT_SAMPLES).conj().astype(np.complex64)
        outputs = np.fft.ifft(self._spectra * matched)[:, : self._hop].reshape(_HALF_FRAMES, _HALF_FRAME)
        return np.sum((outputs.real**2 + outputs.imag**2) * self._weights, axis=0)

    def _pss_peaks(self, sector: int, offsets_hz: Array) -> Iterator[tuple[int, float]]:
        """The sample in a half frame, and the CFO, of each of the highest peaks."""
        energies = np.array([self._pss_energies(sector, offset_hz) for offset_hz in offsets_hz])
        # A peak may slip by a sample each way, as the sample clock drifts.
        energies += (np.roll(energies, 1, axis=1) + np.roll(energies, -1, axis=1)) / 2
        for _ in range(_PEAKS):
            row, sample = np.unravel_index(energies.argmax(), energies.shape)
            yield int(sample), float(offsets_hz[row])
            near = (sample + np.arange(-_NEAR_SAMPLES, _NEAR_SAMPLES + 1)) % _HALF_FRAME
            energies[max(row - _NEAR_OFFSETS, 0) : row + _NEAR_OFFSETS + 1, near] = 0

    def _sync_subcarriers(self, sample: int, offset_hz: float) -> Array:
        """(half frames, 62): the symbol that starts at this sample of each half frame."""
        at = sample - _EARLY_SAMPLES + _HALF_FRAME * np.arange(_HALF_FRAMES)[:, None] + np.arange(_SYMBOL)
        windows = np.take(self._samples, at, mode="wrap") * oscillator(-offset_hz / _RATE_HZ, at)
        return np.fft.fft(windows)[:, lte.SYNC_SUBCARRIERS]

    def _by_sss(self, sector: int, sample: int, offset_hz: float) -> Iterator[Proposed]:
        """The cells whose SSS goes with the PSS at this sample. The PSS gives the channel, to detect it coherently."""
        are_near = np.abs(np.subtract.outer(lte.SYNC_SUBCARRIERS, lte.SYNC_SUBCARRIERS)) <= _SMOOTHING // 2
        channels = (self._sync_subcarriers(sample, offset_hz) * lte.pss(sector).conj()) @ are_near
        for framing in lte.FRAMINGS:
            pss_s = framing.start_s(*framing.pss_place)
            apart_s = pss_s - framing.start_s(*framing.sss_place)
            received = self._sync_subcarriers(sample - round(apart_s * _RATE_HZ), offset_hz) * channels.conj()
            # The two halves of a frame have different signals, and either half may come first.
            even = lte.sss(sector) @ received[0::2].sum(axis=0)
            odd = lte.sss(sector) @ received[1::2].sum(axis=0)
            scores = (even + odd[:, ::-1]).ravel()
            for best in np.argsort(-np.abs(scores))[:_CELLS_A_PEAK].tolist():
                strength = abs(scores[best]) ** 2 / max(float(row_energies(received.ravel())), 1e-30)
                if strength > _LEAST_SSS_ENERGY:
                    group, half = divmod(best, 2)
                    frame_s = sample / _RATE_HZ - pss_s + half * _HALF_FRAME_S
                    residual_hz = -float(np.angle(scores[best])) / (2 * math.pi * apart_s)
                    yield Proposed(lte.SECTORS * group + sector, framing, frame_s, offset_hz + residual_hz, strength)

    def __call__(self, sectors: range, offsets_hz: Array) -> Iterator[Proposed]:
        """A cell may be proposed more than once, and so may some that are not there."""
        for sector in sectors:
            for sample, offset_hz in self._pss_peaks(sector, offsets_hz):
                yield from self._by_sss(sector, sample, offset_hz)

    def fits_better_mirrored(self) -> bool:
        """Whether the samples would hold a cell if I and Q were swapped. It does a whole search, and then another."""
        strengths = [
            max((each.strength for each in search(range(lte.SECTORS), OFFSETS_HZ)), default=_LEAST_SSS_ENERGY)
            for search in (self, CellSearch(self._samples.conj()))
        ]
        return strengths[1] > _MIRROR_MARGIN * strengths[0]
