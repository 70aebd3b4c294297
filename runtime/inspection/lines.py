"""Switching that gives no bits, found by a line in a spectrum.

A steady square wave is a line itself. A tag whose chips are too weak to be read one by one still changes its state
only on its clock's grid. So the energy of its changes has a line at the chip rate, whatever the data are. That is
cyclostationary feature detection. Both tests are asked only of a waveform that has two states, and is real.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.fourier import fast_size
from runtime.inspection.bursts import real_axis
from runtime.inspection.timing import boxcar

#: A spectrum is zero-padded by this factor.
_PADDING = 4
#: A line stands this many times above the median of the spectrum near it.
_CLEAR_LINE = 30.0
#: A waveform is real if one axis has this share of its energy more than the other.
_REAL_SHARE = 0.3
#: A line at a fraction of another's frequency is the true one if it has this share of that one's power.
_FUNDAMENTAL_SHARE = 0.45
#: A square wave has at least this share of its power in one line.
_SQUARE_WAVE_SHARE = 0.4
#: A waveform is a rhythm if it has this share of its power at the rate of its changes.
_RHYTHM_SHARE = 0.05
#: Kurtosis less squared skewness is 1 for two states, and 3 for noise. Switching during a sample adds a little.
_MOST_KURTOSIS = 2.0
#: A line makes at least this many cycles in the waveform.
_FEWEST_CYCLES = 8


class Line(NamedTuple):
    #: The most changes of state in a sample. A square wave's frequency is half of that.
    change_rate: float
    is_square_wave: bool
    #: Its power over that of the spectrum near it.
    height: float
    #: Half of the step from one state to the other.
    gain: complex


def spectrum(waveform: Array) -> tuple[Array, Array]:
    """The periodogram of a real waveform: frequencies in cycles a sample, and the power at each."""
    size = fast_size(_PADDING * len(waveform))
    return np.fft.rfftfreq(size), np.abs(np.fft.rfft(waveform - waveform.mean(), size)) ** 2


def _strongest(waveform: Array, lowest: float, highest: float) -> tuple[float, float, float]:
    """The strongest line between two frequencies: its frequency, its height, and its mean power in a sample."""
    frequencies, power = spectrum(waveform)
    within = np.flatnonzero((frequencies >= max(lowest, _FEWEST_CYCLES / len(waveform))) & (frequencies <= highest))
    best = within[power[within].argmax()]
    reach = max(best // 5, 8 * _PADDING)
    height = float(power[best] / max(np.median(power[max(best - reach, 0) : best + reach]), 1e-30))
    mean_power = float(2 * power[best] / len(waveform) ** 2)
    for divisor in (4, 3, 2):
        near = best // divisor - _PADDING
        is_searched = near > _FEWEST_CYCLES * _PADDING and frequencies[best] / divisor >= lowest
        if is_searched and power[near : near + 2 * _PADDING].max() > _FUNDAMENTAL_SHARE * power[best]:
            return float(frequencies[best] / divisor), height, mean_power
    return float(frequencies[best]), height, mean_power


def has_two_states(waveform: Array) -> bool:
    """Whether a complex waveform is two states and circular noise, by its moments about its mean."""
    centred = waveform - waveform.mean()
    aligned = centred * real_axis(centred).conjugate()
    along = aligned.real
    squares = along**2
    noise = np.mean(aligned.imag**2)
    power = squares.mean() - noise
    if power <= max(_REAL_SHARE, 5 / math.sqrt(len(waveform))) * (power + 2 * noise):
        return False
    kurtosis = (np.mean(squares**2) - 6 * power * noise - 3 * noise**2) / power**2
    return bool(kurtosis - np.mean(squares * along) ** 2 / power**3 < _MOST_KURTOSIS)


def switching_line(waveform: Array, width: int) -> Line | None:
    """Of a complex waveform that has two states: a square wave, or chips of two to seven times `width` samples."""
    centred = waveform - waveform.mean()
    axis = real_axis(centred)
    real = (centred * axis.conjugate()).real
    power = float(abs(np.mean(centred**2)))
    gain = axis * math.sqrt(power)
    frequency, height, line_power = _strongest(real, 0, 0.5)
    if height > _CLEAR_LINE and line_power > _SQUARE_WAVE_SHARE * power:
        return Line(2 * frequency, True, height, gain)
    smoothed = boxcar(real, width)
    frequency, height, _ = _strongest((smoothed[width:] - smoothed[:-width]) ** 2, 0.15 / width, 0.55 / width)
    if height <= _CLEAR_LINE:
        return None
    # Data have no power at their own chip rate. What does is a rhythm, such as that of messages which are blurred.
    frequencies, powers = spectrum(real)
    is_rhythm = powers[np.abs(frequencies / frequency - 1) < 0.05].sum() > _RHYTHM_SHARE * powers.sum()
    return None if is_rhythm else Line(frequency, False, height, gain)
