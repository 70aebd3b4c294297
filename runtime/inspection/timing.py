"""Blind timing recovery, from the times at which a waveform changes between two states.

The changes lie on a grid, whose step is called a chip: t[k] = t0 + n[k] T + jitter, for whole numbers n[k]. So the
phasors exp(2 pi j t[k] / T) agree whatever the data are. T is the peak of their periodogram, as in the Rayleigh test.
Their moving mean then follows the clock's phase, as in Oerder and Meyr's feedforward estimator.

Time is in samples, and sample n covers n to n + 1.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.fourier import fast_size

#: A change must go this share of the way from the middle to the other state.
_HYSTERESIS = 0.4
#: This quantile of the runs between changes is a first guess at the shortest run.
_SHORT_RUN_QUANTILE = 0.15
#: The true length of that run is between these multiples of it.
_SHORT_RUN_RANGE = (0.7, 1.45)
#: A chip is a half or a third of that run only if the phasors then agree this many times as well. Miller's is a half.
_FINER_GRID_GAIN = 1.35
#: The period is measured on this many changes, over which a real clock hardly wanders.
_PERIOD_CHANGES = 256
#: The periodogram places the changes to within this share of the shortest run.
_BINS_A_RUN = 32
#: It is zero-padded by this factor.
_PADDING = 4
#: The clock's phase is averaged over this many changes.
_PHASE_CHANGES = 25
#: The changes lie on a grid if their phasors' mean has this length.
_LEAST_COHERENCE = 0.7
#: The log-likelihood ratio of that grid, against changes at random times, must also be this high.
_LEAST_EVIDENCE = 17.0


class Clock(NamedTuple):
    #: (changes,) the time of each change on the grid, and its number of chips from the first.
    times: Array
    numbers: Array
    #: The mean length of a chip.
    period: float

    def edges(self, before: int, after: int) -> Array:
        """Where each chip begins and ends, from `before` chips ahead of the first change to `after` past the last."""
        numbers = np.arange(-before, round(self.numbers[-1]) + after + 1)
        offsets = np.interp(numbers, self.numbers, self.times - self.numbers * self.period)
        return offsets + numbers * self.period


def boxcar(values: Array, width: int) -> Array:
    """The mean of the `width` values about each one. At the two ends, the nearest whole mean is repeated."""
    width = min(width, len(values))
    sums = np.concatenate([[0], np.cumsum(values, dtype=np.result_type(values, float))])
    means = (sums[width:] - sums[:-width]) / width
    return np.concatenate([np.full((width - 1) // 2, means[0]), means, np.full(width // 2, means[-1])])


def changes_of(waveform: Array) -> Array:
    """A Schmitt trigger: when a waveform whose states are -1 and 1 crosses zero, on its way from one to the other."""
    clear = np.flatnonzero(np.abs(waveform) > _HYSTERESIS)
    arrivals = clear[1:][np.diff(waveform[clear] > 0)]
    crossings = np.flatnonzero(np.diff(waveform > 0))
    last = crossings[np.searchsorted(crossings, arrivals) - 1]
    return last + 0.5 + waveform[last] / (waveform[last] - waveform[last + 1])


def shortest_run(changes: Array) -> float:
    """The usual length of the shortest runs between changes. Jitter spreads them, so it is found by mean shift."""
    runs = np.diff(changes)
    length = np.quantile(runs, _SHORT_RUN_QUANTILE)
    for _ in range(3):
        length = runs[runs < _SHORT_RUN_RANGE[1] * length].mean()
    return float(length)


def _period(changes: Array) -> float:
    short_run = shortest_run(changes)
    bin_length = short_run / _BINS_A_RUN
    impulses = np.bincount(np.round((changes - changes[0]) / bin_length).astype(int))
    size = fast_size(_PADDING * len(impulses))
    heights = np.abs(np.fft.rfft(impulses, size))
    best = 0
    for parts in (1, 2, 3):
        highest, lowest = (math.ceil(parts * size / (_BINS_A_RUN * each)) for each in _SHORT_RUN_RANGE)
        peak = lowest + int(heights[lowest : highest + 1].argmax())
        if not best or heights[peak] > _FINER_GRID_GAIN * heights[best]:
            best = peak
    return size * bin_length / best


def recover_clock(changes: Array) -> Clock | None:
    """The grid that these changes lie on, or None if they lie on none."""
    period = _period(changes[:_PERIOD_CHANGES])
    phasors = np.exp(2j * math.pi * changes / period)
    phases = np.unwrap(np.angle(boxcar(phasors, _PHASE_CHANGES)))
    coherence = float(np.mean((phasors * np.exp(-1j * phases)).real))
    # Of each change: Rayleigh's statistic, or where the phases agree closely, that of a narrow normal distribution.
    log_likelihood = max(coherence**2, -0.5 * math.log(max(1 - coherence**2, 1e-3)))
    if coherence < _LEAST_COHERENCE or (len(changes) - 2) * log_likelihood < _LEAST_EVIDENCE:
        return None
    offsets = phases * period / (2 * math.pi)
    numbers = np.maximum.accumulate(np.round((changes - offsets) / period))
    times = offsets + numbers * period
    mean_period = float(np.polyfit(numbers, changes, 1)[0])
    return Clock(times, numbers - numbers[0], mean_period)
