"""The lines in a recording's spectrum: carriers, spurs, and the radio's own spike at DC."""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies

#: A line has this many times the power of the spectrum around it.
_LEAST_PROMINENCE = 50.0
#: The spectrum around a line is the median over stretches of this many bins.
_FLOOR_BINS = 64
#: What is weaker than this share of the strongest bin may be nothing but rounding.
_DYNAMIC_RANGE = 1e-8
#: Only this many of the strongest peaks are examined.
_MOST_PEAKS = 32
#: A peak within this many bins of 0 Hz is at DC. It is the half width of a Hann window's main lobe.
DC_BINS = 2
#: A peak is a sideband if its mirror image has at least this share of its power.
_MIRROR_SHARE = 0.25


class Line(NamedTuple):
    #: From the middle of the recording's band. It is exactly 0 for a line at DC.
    frequency_hz: float
    #: The mean square of its samples, summed over the antennas.
    power: float
    #: Its share of all the power.
    share: float


def _floor(powers: Array) -> Array:
    """The level of the continuous spectrum at each bin: the highest median of its own stretch and the two beside it."""
    stretches = -(-len(powers) // _FLOOR_BINS)
    rows = np.resize(powers, (stretches, _FLOOR_BINS))
    medians = np.sort(rows, axis=1)[:, _FLOOR_BINS // 2]
    highest = np.maximum(medians, np.maximum(np.roll(medians, 1), np.roll(medians, -1)))
    return np.repeat(highest, _FLOOR_BINS)[: len(powers)]


def _peak_bin(powers: Array, index: int) -> float:
    """Where a peak lies between bins, from a parabola through the logarithms of three. It is negative below DC."""
    before, peak, after = np.log(np.take(powers, index + np.arange(-1, 2), mode="wrap") + 1e-300)
    between = index + (before - after) / (2 * (before + after) - 4 * peak)
    return float(between - len(powers) if between >= len(powers) / 2 else between)


def _is_sideband(powers: Array, peak: float, carrier: float) -> bool:
    """A tag switches between two states, so what it adds to a carrier's spectrum is the same on both sides."""
    own = powers[round(peak)]
    mirrored = np.take(powers, round(2 * carrier - peak) + np.arange(-1, 2), mode="wrap").max()
    return bool(_MIRROR_SHARE * own < mirrored < own / _MIRROR_SHARE)


def spectral_lines(samples: Array, rate_hz: float) -> list[Line]:
    """From a Hann-windowed periodogram of samples (count, antennas). The strongest is first, and sidebands are left out."""
    if len(samples) < _FLOOR_BINS:
        return []
    taper = np.hanning(len(samples) + 2)[1:-1].astype(np.float32)
    spectra = np.fft.fft(np.ascontiguousarray(samples.T) * (taper / taper.sum()))
    powers = row_energies(spectra.T).astype(float)
    total = float(row_energies(samples.ravel())) / len(samples)

    is_peak = (powers > np.roll(powers, 1)) & (powers >= np.roll(powers, -1))
    is_peak &= powers > np.maximum(_LEAST_PROMINENCE * _floor(powers), _DYNAMIC_RANGE * powers.max())
    indices = np.flatnonzero(is_peak)
    strongest_first = indices[np.argsort(-powers[indices])]
    is_at_dc = np.minimum(strongest_first, len(powers) - strongest_first) <= DC_BINS
    is_examined = is_at_dc | (np.arange(len(indices)) < _MOST_PEAKS)

    lines = []
    carriers: list[float] = []
    for index, at_dc in zip(strongest_first[is_examined], is_at_dc[is_examined], strict=True):
        peak = _peak_bin(powers, index)
        if at_dc or not any(_is_sideband(powers, peak, carrier) for carrier in carriers):
            carriers.append(peak)
            frequency_hz = 0.0 if at_dc else peak * rate_hz / len(samples)
            lines.append(Line(frequency_hz, float(powers[index]), float(powers[index]) / total))
    return lines
