"""Cell search. The primary signal proposes a sector, a time and an offset, and the secondary one names the cell."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from runtime.common.arrays import Array, row_energies
from runtime.iq import lte_signals as lte

#: The search runs on so many half frames, resampled so that a symbol has so many samples.
HALF_FRAMES, _SYMBOL = 8, 128
_RATE_HZ, _HALF_FRAME_S = _SYMBOL * lte.SPACING_HZ, lte.SLOTS * lte.SLOT_S / 2
_HALF_FRAME, SEARCH_S = round(_RATE_HZ * _HALF_FRAME_S), HALF_FRAMES * _HALF_FRAME_S
OFFSETS_HZ = np.arange(-100e3, 101e3, 4e3)
#: So many peaks of each sector are tried. A Zadoff-Chu sequence also peaks early or late, whole subcarriers off.
_PEAKS = 8
#: Peaks are one if they are within so many samples and trial offsets.
_NEAR_SAMPLES, _NEAR_OFFSETS = 6, 2
#: A window starts this many samples early, within the cyclic prefix. A channel is smoothed over so many subcarriers.
_EARLY, _SMOOTHING = 3, 5
#: The secondary signal must have this many times the energy that noise would give it.
_LEAST_SECONDARY = 18.0


class Proposed(NamedTuple):
    cell: int
    duplex: str
    #: When a frame starts, from the first sample.
    frame_s: float
    offset_hz: float


def _resampled_spectrum(samples: Array) -> Array:
    spectrum, resampled = fft.fft(samples - samples.mean()), np.zeros(HALF_FRAMES * _HALF_FRAME, np.complex64)
    half = min(len(spectrum), len(resampled)) // 2
    resampled[:half], resampled[-half:] = spectrum[:half], spectrum[-half:]
    return resampled / max(np.abs(resampled).max(), 1e-30)


def _primary_peaks(spectrum: Array, sector: int, offsets_hz: Array) -> Iterator[tuple[int, float]]:
    """The sample in a half frame, and the offset. A peak may slip by a sample each way, as the sample clock drifts."""
    symbol = np.zeros(_SYMBOL, complex)
    symbol[lte.SYNC_SUBCARRIERS] = lte.primary(sector)
    template = fft.fft(fft.ifft(symbol), len(spectrum)).conj().astype(np.complex64)
    outputs = (fft.ifft(spectrum * np.roll(template, round(each * SEARCH_S)), overwrite_x=True) for each in offsets_hz)
    powers = np.array([row_energies(each.reshape(HALF_FRAMES, -1).T) for each in outputs])
    powers += (np.roll(powers, 1, axis=1) + np.roll(powers, -1, axis=1)) / 2
    for _ in range(_PEAKS):
        row, sample = np.unravel_index(powers.argmax(), powers.shape)
        yield int(sample), float(offsets_hz[row])
        near = (sample + np.arange(-_NEAR_SAMPLES, _NEAR_SAMPLES + 1)) % _HALF_FRAME
        powers[max(row - _NEAR_OFFSETS, 0) : row + _NEAR_OFFSETS + 1, near] = 0


def _secondary(samples: Array, sector: int, sample: int, offset_hz: float, duplex: str) -> Proposed | None:
    def subcarriers(first: int) -> Array:
        at = first - _EARLY + _HALF_FRAME * np.arange(HALF_FRAMES)[:, None] + np.arange(_SYMBOL)
        windows = np.take(samples, at, mode="wrap") * np.exp(-2j * math.pi * offset_hz / _RATE_HZ * at)
        return fft.fft(windows)[:, lte.SYNC_SUBCARRIERS]

    primary_s, secondary_s = (lte.start_s(*place) for place in lte.SYNC_PLACES[duplex])
    beside = np.abs(np.subtract.outer(lte.SYNC_SUBCARRIERS, lte.SYNC_SUBCARRIERS)) <= _SMOOTHING // 2
    channels = subcarriers(sample) * lte.primary(sector).conj() @ beside
    received = subcarriers(sample - round((primary_s - secondary_s) * _RATE_HZ)) * channels.conj()
    even, odd = (lte.secondaries(sector) @ received[half::2].sum(axis=0) for half in (0, 1))
    scores = even + odd[:, ::-1]
    group, half = np.unravel_index(np.abs(scores).argmax(), scores.shape)
    if not abs(scores[group, half]) ** 2 > _LEAST_SECONDARY * np.sum(np.abs(received) ** 2):
        return None
    offset_hz -= float(np.angle(scores[group, half])) / (2 * math.pi * (primary_s - secondary_s))
    frame_s = sample / _RATE_HZ - primary_s + int(half) * _HALF_FRAME_S
    return Proposed(lte.SECTORS * int(group) + sector, duplex, frame_s, offset_hz)


def proposals(samples: Array, sectors: range, offsets_hz: Array) -> Iterator[Proposed]:
    """From `SEARCH_S` of one antenna. A cell may be proposed more than once, and some that are not there."""
    samples = fft.ifft(spectrum := _resampled_spectrum(samples))
    for sector in sectors:
        for peak in _primary_peaks(spectrum, sector, offsets_hz):
            yield from filter(None, (_secondary(samples, sector, *peak, duplex) for duplex in lte.SYNC_PLACES))
