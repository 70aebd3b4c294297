"""The lines in a recording's spectrum: carriers, spurs, and the radio's own spike at DC."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.fourier import mean_dft
from runtime.estimators.antenna_noise import weights_for

#: A line has this many times the power of the spectrum around it.
_LEAST_PROMINENCE = 50.0
#: The spectrum around a line is the median over stretches of this many bins.
_FLOOR_BINS = 64
#: Each antenna's noise is the median of about this many bins.
_NOISE_BINS = 512
#: What is weaker than this share of the strongest bin may be nothing but rounding.
_DYNAMIC_RANGE = 1e-8
#: Only this many of the strongest peaks are examined.
_MOST_PEAKS = 32
#: A peak within this many bins of 0 Hz is at DC. It is the half width of a Hann window's main lobe.
DC_BINS = 2
#: A peak is a sideband if its mirror image has at least this share of its power.
_MIRROR_SHARE = 0.25
#: Sidebands are looked for from this many bins away from a carrier, which is clear of its own width.
_NEAREST_SIDEBAND = 4
#: They are there if the two sides agree with this many times the energy that chance would give. A carrier that is only
#: switched on or off gives about half of it.
_SIDEBAND_EVIDENCE = 25.0


class Line(NamedTuple):
    #: From the middle of the recording's band. It is exactly 0 for a line at DC.
    frequency_hz: float
    #: The mean square of its samples, summed over the antennas.
    power: float
    #: Its share of all the power.
    share: float
    #: (antennas,) the part of its power that is on each antenna.
    antenna_powers: Array

    @property
    def is_at_dc(self) -> bool:
        return self.frequency_hz == 0


@lru_cache(maxsize=2)
def _hann(count: int) -> Array:
    """A Hann window whose mean is 1."""
    window = np.hanning(count + 2)[1:-1]
    return (window / window.mean()).astype(np.float32)


def _floor(powers: Array) -> Array:
    """The level of the continuous spectrum at each bin: the highest median of its own stretch and the two beside it."""
    stretches = -(-len(powers) // _FLOOR_BINS)
    rows = np.resize(powers, (stretches, _FLOOR_BINS))
    medians = np.sort(rows, axis=1)[:, _FLOOR_BINS // 2]
    highest = np.maximum(medians, np.maximum(np.roll(medians, 1), np.roll(medians, -1)))
    return np.repeat(highest, _FLOOR_BINS)[: len(powers)]


def _peak_bins(powers: Array, indices: Array) -> Array:
    """Where peaks lie between bins, from a parabola through the logarithms of three. They are negative below DC."""
    before, peak, after = np.log(np.take(powers, indices + np.arange(-1, 2)[:, None], mode="wrap") + 1e-300)
    between = indices + (before - after) / (2 * (before + after) - 4 * peak)
    return np.where(between >= len(powers) / 2, between - len(powers), between)


def _are_mirrored(powers: Array, indices: Array, bins: Array) -> Array:
    """(peaks, peaks): whether the first has a mirror image of about its own power, on the far side of the second.

    A tag switches between two states, so what it adds to a carrier's spectrum is the same on both sides.
    """
    images = np.round(2 * bins - bins[:, None]).astype(int)
    mirrored = np.take(powers, images[..., None] + np.arange(-1, 2), mode="wrap").max(axis=2)
    own = powers[indices, None]
    return (mirrored > _MIRROR_SHARE * own) & (own > _MIRROR_SHARE * mirrored)


def spectral_lines(samples: Array, rate_hz: float) -> list[Line]:
    """From a Hann-windowed periodogram of samples (count, antennas). Strongest first, and with no sidebands."""
    if len(samples) < _FLOOR_BINS:
        return []
    taper = _hann(len(samples))
    spectra = mean_dft(samples.T * taper)
    antenna_powers = spectra.real**2 + spectra.imag**2
    # A noisy antenna is turned down, or its floor would hide the lines that the others have.
    floors = np.median(antenna_powers[:, :: max(len(samples) // _NOISE_BINS, 1)], axis=1)
    powers = (weights_for(floors) ** 2 @ antenna_powers).astype(float)
    total = float(row_energies(samples.ravel())) / len(samples)

    is_peak = (powers > np.roll(powers, 1)) & (powers >= np.roll(powers, -1))
    is_peak &= powers > np.maximum(_LEAST_PROMINENCE * _floor(powers), _DYNAMIC_RANGE * powers.max())
    indices = np.flatnonzero(is_peak)
    strongest_first = indices[np.argsort(-powers[indices])]
    is_at_dc = np.minimum(strongest_first, len(powers) - strongest_first) <= DC_BINS
    is_examined = is_at_dc | (np.arange(len(indices)) < _MOST_PEAKS)

    indices = strongest_first[is_examined]
    is_at_dc = is_at_dc[is_examined]
    bins = _peak_bins(powers, indices)
    are_mirrored = _are_mirrored(powers, indices, bins)

    lines = []
    carriers: list[int] = []
    for peak, its_powers in enumerate(antenna_powers[:, indices].T):
        is_sideband = not is_at_dc[peak] and are_mirrored[peak, carriers].any()
        if not is_sideband:
            carriers.append(peak)
            frequency_hz = 0.0 if is_at_dc[peak] else float(bins[peak]) * rate_hz / len(samples)
            power = float(its_powers.sum())
            lines.append(Line(frequency_hz, power, power / total, its_powers))
    return sorted(lines, key=lambda line: -line.power)


def has_sidebands(samples: Array, cycles_a_sample: float) -> bool:
    """Whether the carrier of this frequency is modulated as a tag does it, in samples (count, antennas).

    A tag adds h b(t) to it, where b is real. So the product of the spectrum at equal distances above and below the
    carrier has the same phase, that of h squared, at every distance. The products of noise have random phases.
    """
    count = len(samples)
    twice_carrier = round(2 * cycles_a_sample * count)
    above = twice_carrier // 2 + np.arange(_NEAREST_SIDEBAND, count // 2 - _NEAREST_SIDEBAND)
    spectra = mean_dft(samples.T * _hann(count))
    upper = spectra[:, above % count].astype(complex)
    lower = spectra[:, (twice_carrier - above) % count]
    # Each product counts by its weaker side, so that a spur on one side counts no more than noise.
    weights = np.minimum(np.abs(upper), np.abs(lower)) ** 2
    sums = np.sum(weights * np.exp(1j * np.angle(upper * lower)), axis=1)
    return bool(np.any(np.abs(sums) ** 2 > _SIDEBAND_EVIDENCE * np.sum(weights**2, axis=1)))
