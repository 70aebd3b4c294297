"""Find bursts of binary FSK in one complex waveform, with neither its tones nor its bit rate known.

The tones are the two highest peaks of Welch's periodogram. A noncoherent detector measures the size of each over a
sliding window. Their sum shows where a burst is. Their difference is the bits in NRZ, which gives the clock. The window
grows until it is as long as a bit, so the tag can be far below the noise in any one sample.
"""

import math
from collections.abc import Iterator

import numpy as np

from runtime.common.arrays import Array
from runtime.common.fourier import fast_size
from runtime.inspection.bursts import Burst, carries_data, open_eye, real_axis, was_seen
from runtime.inspection.timing import boxcar, changes_of, recover_clock
from runtime.iq.jumps import runs_of
from runtime.messages.codes import Integral

#: Welch's segments have these lengths, in samples: for tones that are far apart, and for narrow ones.
_SEGMENTS = (64, 512)
#: A peak stands this many standard deviations above the median of the periodogram.
_PEAK_DEVIATIONS = 6.0
#: Between two tones the periodogram falls below this share of the weaker one's height above that median.
_DIP = 0.5
#: The weaker tone has at least this share of the stronger one's height.
_WEAKER_SHARE = 0.04
#: In cycles a sample. A higher tone that is below this is left to a waveform with a lower rate.
_LOWEST_UPPER_TONE = 0.1
#: A bit holds at least this many cycles of the lower tone. With fewer, it is a line code: FM0 has half a cycle.
_FEWEST_CYCLES = 1.3
#: The detector's output is taken this many times in each length of its window.
_STEPS_A_WINDOW = 4
#: Each window that is tried is this many times as long as the one before.
_WINDOW_RATIO = 1.5
#: A bit lasts between these numbers of windows.
_WINDOWS_A_BIT = (0.85, 4.0)
#: A burst changes its tone at least this many times.
_FEWEST_CHANGES = 8
#: A burst has at least this many bits.
_FEWEST_BITS = 16
#: In each bit, the tone that is sent is on average this many times the size of the other.
_LEAST_CONTRAST = 2.2


def _tone_pair(waveform: Array, segment: int) -> tuple[float, float] | None:
    """The two highest peaks that have a dip between them, in cycles a sample."""
    count = len(waveform) // segment
    if count < 4:
        return None
    segments = waveform[: count * segment].reshape(count, segment)
    segments = (segments - segments.mean(axis=1, keepdims=True)) * np.hanning(segment)
    power = np.mean(np.abs(np.fft.rfft(segments, 2 * segment)) ** 2, axis=0)
    floor = np.median(power)
    heights = power - floor
    heights[:6] = heights[6]  # a change of the mean level leaks this far
    first = int(heights.argmax())
    dips = np.concatenate([np.minimum.accumulate(heights[first::-1])[:0:-1], np.minimum.accumulate(heights[first:])])
    apart = np.where(dips < _DIP * heights, heights, 0)
    apart[:7] = 0
    second = int(apart.argmax())
    if first == 0 or apart[second] <= max(_PEAK_DEVIATIONS * floor / math.sqrt(count), _WEAKER_SHARE * heights[first]):
        return None
    return min(first, second) / (2 * segment), max(first, second) / (2 * segment)


def _mixed_down(waveform: Array, tone: float) -> Integral:
    return Integral(waveform * np.exp(-2j * math.pi * tone * np.arange(len(waveform))))


def _refined(waveform: Array, edges: Array, is_sent: Array, tone: float) -> float:
    """A tone's frequency, by the summed periodograms of the runs of bits that it is sent in."""
    runs = [waveform[max(round(edges[first]), 0) : round(edges[end])] for first, end in runs_of(is_sent)[:64]]
    bit = edges[1] - edges[0]
    size = fast_size(round(64 * bit))
    power = np.sum([np.abs(np.fft.rfft(run - run.mean(), size)) ** 2 for run in runs if len(run)], axis=0)
    frequencies = np.fft.rfftfreq(size)
    return float(frequencies[np.argmax(power * (np.abs(frequencies - tone) < 0.5 / bit))])


class _Detector:
    """For one pair of tones in a real waveform. `axis` is its direction in the complex one."""

    def __init__(self, waveform: Array, present: Array, tones: tuple[float, float], axis: complex) -> None:
        # The mean level differs between a burst and a rest, and would leak into the lower tone.
        self._waveform = waveform - boxcar(waveform, round(2 / tones[0]))
        self._present = Integral(present)
        self._tones = tones
        self._axis = axis
        self._sums = [_mixed_down(self._waveform, tone) for tone in tones]

    def _burst(self, changes: Array, start: float, end: float, window: float) -> Burst | None:
        """The burst that lasts from about `start` to `end`, and changes its tone at these times."""
        clock = recover_clock(changes) if len(changes) >= _FEWEST_CHANGES else None
        if not clock or not _WINDOWS_A_BIT[0] < clock.period / window < _WINDOWS_A_BIT[1]:
            return None
        if clock.period * self._tones[0] < _FEWEST_CYCLES:
            return None
        before = max(round((changes[0] - start) / clock.period), 0)
        after = max(round((end - changes[-1]) / clock.period), 0)
        edges = clock.edges(before + 1, after + 1)
        lower, higher = (np.abs(sums(edges)) for sums in self._sums)
        is_higher = higher > lower
        sizes = np.maximum(lower, higher)
        if is_higher.all() or not is_higher.any():
            return None
        usual_sizes = np.where(is_higher, np.median(sizes[is_higher]), np.median(sizes[~is_higher])) + 1e-30
        sizes /= usual_sizes
        sent = np.flatnonzero(sizes > 0.55)
        if len(sent) < _FEWEST_BITS:
            return None
        bits = slice(sent[0], sent[-1] + 1)
        edges = edges[sent[0] : sent[-1] + 2]
        is_higher = is_higher[bits]
        stronger = np.maximum(lower, higher)[bits].mean()
        eye = open_eye(((higher - lower) / usual_sizes)[bits])
        if eye is None or stronger < _LEAST_CONTRAST * np.minimum(lower, higher)[bits].mean():
            return None
        if not carries_data(is_higher):
            return None

        tones = (
            _refined(self._waveform, edges, ~is_higher, self._tones[0]),
            _refined(self._waveform, edges, is_higher, self._tones[1]),
        )
        period = float(edges[-1] - edges[0]) / len(is_higher)
        has_start = was_seen(self._present, edges[0] - 3 * period, edges[0] - period)
        has_end = was_seen(self._present, edges[-1] + period, edges[-1] + 3 * period)
        chips = np.where(is_higher, 1, -1).astype(np.int8)
        gain = self._axis * stronger / period * math.pi / 2  # a square wave's fundamental is 4 / pi of it
        return Burst(float(edges[0]), period, chips, 0, has_start, has_end, eye, gain, tones)

    def bursts(self, window: float) -> Iterator[Burst]:
        """Those whose bits last from one window to a few."""
        step = window / _STEPS_A_WINDOW
        middles = np.arange(0, len(self._waveform), step)
        windows = middles[:, None] + [-window / 2, window / 2]
        lower, higher = (np.abs(sums(windows)[:, 0]) for sums in self._sums)
        # A radio's filter may pass one tone better than the other.
        for sizes in (lower, higher):
            sizes /= boxcar(sizes, 2 * _STEPS_A_WINDOW).max() + 1e-30
        sizes = boxcar(np.hypot(lower, higher), 2 * _STEPS_A_WINDOW)
        top = boxcar(sizes, _FEWEST_BITS * _STEPS_A_WINDOW).max()
        bounds = np.array(runs_of(sizes > 0.55 * top), int).reshape(-1, 2)
        for first, end in bounds[bounds[:, 1] - bounds[:, 0] > _FEWEST_BITS * _STEPS_A_WINDOW * _WINDOWS_A_BIT[0]]:
            low = lower[first:end] / (np.quantile(lower[first:end], 0.85) + 1e-30)
            high = higher[first:end] / (np.quantile(higher[first:end], 0.85) + 1e-30)
            changes = (first + changes_of(high - low) - 0.5) * step
            burst = self._burst(changes, first * step, end * step, window)
            if burst:
                yield burst


def fsk_bursts(waveform: Array, present: Array) -> list[Burst]:
    """One burst may be given several times. `present` says which samples were measured, and not filled in."""
    axis = real_axis(np.diff(waveform))
    real = (waveform * axis.conjugate()).real
    for segment in _SEGMENTS:
        tones = _tone_pair(real, segment)
        if not tones or tones[1] < _LOWEST_UPPER_TONE:
            continue
        detector = _Detector(real, present, tones, axis)
        window = max(0.75 / (tones[1] - tones[0]), 1 / tones[0])
        bursts: list[Burst] = []
        # A tone is known only to a fraction of a bin, so a much longer window would lose it.
        while window < min(2 * segment, len(real) / _FEWEST_BITS):
            bursts += detector.bursts(window)
            window *= _WINDOW_RATIO
        if bursts:
            return bursts
    return []
