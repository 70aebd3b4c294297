"""Find bursts of a line code in one complex waveform, with no format known.

The model is y(t) = c + h s(t) + noise. The constant c drifts slowly. During a burst the tag's state s is -1 or 1, and
changes only at the edges of chips. Between bursts the tag rests, in one of its states or midway between them.

An energy detector finds the spans in which y changes. In each, y is projected onto h, and a Schmitt trigger gives the
changes of state. They give the clock, and an integrate-and-dump filter then gives the chips. They are a burst if their
eye is open: that is, if their sizes agree far better than those of noise do.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.inspection.timing import boxcar, changes_of, recover_clock, shortest_run
from runtime.iq.jumps import runs_of
from runtime.messages.codes import Integral

#: The energy of the changes is averaged over this many samples.
_ENERGY_SAMPLES = 32
#: This quantile of that energy stands for the noise.
_FLOOR_QUANTILE = 0.1
#: A span is active where the energy is this many times as high.
_ACTIVE_RATIO = 3.5
#: A span takes in this many samples on each side, so that a long run of one state does not end it.
_SPAN_MARGIN = 80
#: A burst has at least this many changes of state.
_FEWEST_CHANGES = 10
#: The fewest samples in a chip. With fewer, changes from one sample to the next would pass for a clock.
_SHORTEST_CHIP = 1.4
#: The most samples in the shortest run. A slower tag is left to a waveform with a lower rate.
_LONGEST_SHORT_RUN = 9.0
#: A tag rests if it holds one state for this many of its shortest runs. No code but NRZ does that within a message.
_REST_RUNS = 4.6
#: In NRZ it must hold it for this many.
_NRZ_REST_RUNS = 40.0
#: A code is NRZ if this share of its runs are longer than two and a half of the shortest. Random bits give a quarter.
_NRZ_SHARE = 0.09
#: The chips on each side of a burst that show in which state the tag rests.
_MARGIN_CHIPS = 16
#: A burst's end was seen if there are samples for this many chips beyond it.
_SEEN_CHIPS = 3
#: Within a burst, each stretch of this many chips must have some samples.
_LONGEST_GAP = 3
#: The drift of c is averaged over this many chips.
_BASELINE_CHIPS = 24
#: The least eye of a burst. Noise has 1.75.
_LEAST_EYE = 6.0
#: An eye counts as no wider than this, since rounding and filtering then set it, and not the noise.
_WIDEST_EYE = 300.0
#: Noise reaches about this eye, once the clock that suits it best has been chosen.
_NOISE_EYE = 4.0
#: The least evidence for a burst.
_LEAST_EVIDENCE = 36.0


class Burst(NamedTuple):
    """Times are in samples, of the waveform that it was found in."""

    start: float
    #: The length of a chip. In FSK a chip is a bit.
    period: float
    #: (chips,) -1 or 1. In FSK, 1 is the higher tone.
    chips: Array
    #: The tag's state on either side: -1, or 0 if that is neither of its states.
    rest: int
    #: Whether the tag was seen to rest before it, and after it.
    has_start: bool
    has_end: bool
    #: The chips' mean size squared, over the variance of their sizes. It is about the SNR of one chip.
    eye: float
    #: h, which is half of the step from one state to the other.
    gain: complex
    #: In FSK, the lower and the higher tone, in cycles a sample.
    tones: tuple[float, float] | None = None

    @property
    def end(self) -> float:
        return self.start + self.period * len(self.chips)

    @property
    def evidence(self) -> float:
        return _evidence(self.eye, len(self.chips))


def _evidence(eye: float, chips: int) -> float:
    """Roughly the log-likelihood ratio of two states against noise."""
    return chips * math.log(eye / _NOISE_EYE)


def open_eye(values: Array) -> float | None:
    """The eye of these chips' soft values, or None if noise could have given it."""
    sizes = np.abs(values)
    eye = min(sizes.mean() ** 2 / max(sizes.var(), 1e-30), _WIDEST_EYE)
    return float(eye) if eye >= _LEAST_EYE and _evidence(eye, len(values)) > _LEAST_EVIDENCE else None


def was_seen(present: Integral, start: float, end: float) -> bool:
    """Whether a fair part of the samples between two times are there. `present` sums a flag for each sample."""
    return bool(present(np.array([start, end]))[0] > (end - start) / 3)


def real_axis(values: Array) -> complex:
    """The direction in the complex plane that holds most of their energy, as a phasor."""
    return complex(np.exp(0.5j * np.angle(np.sum(np.square(values)))))


def _run_lengths(chips: Array) -> Array:
    return np.diff(np.flatnonzero(np.diff(chips)))


def carries_data(chips: Array) -> bool:
    """Whether each state is held for odd and for even numbers of chips. A square wave's are not, nor a pulse train's.

    A wrong chip in a square wave only joins three runs into one, which is still odd.
    """
    runs = _run_lengths(chips)
    for of_one_state in (runs[0::2], runs[1::2]):
        odd = np.sum(of_one_state % 2)
        if min(odd, len(of_one_state) - odd) < 2 + len(of_one_state) // 128:
            return False
    return True


def _is_nrz(runs: Array) -> bool:
    """From runs in units of the shortest. Long ones must be common in both states, since rests are in only one."""
    is_long = (runs > 2.5) & (runs < 8.5)
    return bool(is_long.mean() > _NRZ_SHARE and min(is_long[0::2].mean(), is_long[1::2].mean()) > _NRZ_SHARE / 2)


class _Span:
    """Part of a waveform, scaled so that the tag's states are about -1 and 1. It is smoothed over `width` samples."""

    def __init__(self, waveform: Array, present: Array, first: int, width: int) -> None:
        self._first = first
        self._shortest_chip = max(_SHORTEST_CHIP, 0.9 * width)
        smoothed = boxcar(waveform, width)
        steps = smoothed[width:] - smoothed[:-width]
        axis = real_axis(steps)
        smoothed = (smoothed * axis.conjugate()).real
        # The middle of a step is midway between the states, however long the tag stays in each.
        weights = (steps * axis.conjugate()).real ** 4 + 1e-60
        middle = np.average(smoothed[width:] + smoothed[:-width], weights=weights) / 2
        size = np.average(np.abs(smoothed[width:] - middle), weights=boxcar(weights, _ENERGY_SAMPLES).clip(1e-60))
        size = max(float(size), 1e-30)
        self._gain = axis * size
        # An even boxcar is centred half a sample late.
        self._changes = changes_of((smoothed - middle) / size) + (width + 1) % 2 / 2
        self._states = Integral(((waveform * axis.conjugate()).real - middle) / size)
        self._present = Integral(present)
        self._count = len(waveform)

    def _margin(self, index: int, period: float) -> int:
        """The chips of rest that may be used between change `index` and the one before it."""
        before = self._changes[index - 1] if index else 0.0
        after = self._changes[index] if index < len(self._changes) else self._count
        return min(int((after - before) / period), _MARGIN_CHIPS)

    def _burst(self, first: int, end: int) -> Burst | None:
        """The burst that the changes from `first` to `end` belong to, if they do."""
        clock = recover_clock(self._changes[first:end])
        if not clock or clock.period < self._shortest_chip:
            return None
        before = self._margin(first, clock.period)
        after = self._margin(end, clock.period)
        edges = clock.edges(before, after)
        values = self._states(edges) / np.diff(edges)
        inner = slice(before, len(values) - after)
        if len(values[inner]) < _FEWEST_CHANGES:
            return None
        size = np.abs(values[inner]).mean()
        values /= size
        beside = np.delete(values, inner)
        rest = round(float(np.median(beside).clip(-1, 1))) if len(beside) else 1

        if rest:
            # Decision-directed: what the decisions leave is the drift of c.
            values -= boxcar(values - np.sign(values), _BASELINE_CHIPS)
            sign = -rest
            active = before + np.flatnonzero(sign * values[inner] > 0)
        else:
            # The first and the last run are not bounded by a crossing. They reach as far as the chips are large.
            active = np.arange(
                before - _large_run(values[:before][::-1]), inner.stop + _large_run(values[inner.stop :])
            )
            sign = 1 if values[active[0]] > 0 else -1
        if len(active) < 2:
            return None
        values = sign * values[active[0] : active[-1] + 1]
        chips = np.where(values > 0, 1, -1).astype(np.int8)
        eye = open_eye(values)
        if eye is None or not carries_data(chips):
            return None

        if not self._present(edges[active[0] : active[-1] + 2 : _LONGEST_GAP]).all():
            return None

        start = float(edges[active[0]])
        stop = float(edges[active[-1] + 1])
        reach = _SEEN_CHIPS * clock.period
        has_start = before >= _SEEN_CHIPS and was_seen(self._present, start - reach, start)
        has_end = after >= _SEEN_CHIPS and was_seen(self._present, stop, stop + reach)
        gain = sign * size * self._gain
        period = (stop - start) / len(chips)
        return Burst(self._first + start, period, chips, -abs(rest), has_start, has_end, eye, gain)

    def _groups(self, first: int, end: int, longest_run: float) -> Iterator[tuple[int, int]]:
        """Among the changes from `first` to `end`, the same two bounds for each group that has no longer run in it."""
        for low, high in runs_of(np.diff(self._changes[first:end]) <= longest_run):
            if high + 1 - low >= _FEWEST_CHANGES:
                yield first + low, first + high + 1

    def __iter__(self) -> Iterator[Burst]:
        if len(self._changes) < _FEWEST_CHANGES:
            return
        short_run = shortest_run(self._changes)
        if not self._shortest_chip < short_run < _LONGEST_SHORT_RUN:
            return
        for first, end in self._groups(0, len(self._changes), _NRZ_REST_RUNS * short_run):
            if _is_nrz(np.diff(self._changes[first:end]) / short_run):
                burst = self._burst(first, end)
                if burst and _is_nrz(_run_lengths(burst.chips) * burst.period / short_run):
                    yield burst
                    continue
            groups = self._groups(first, end, _REST_RUNS * short_run)
            yield from filter(None, (self._burst(low, high) for low, high in groups))


def _large_run(values: Array) -> int:
    """How many of the first values are nearer to a state than to the middle, by maximum likelihood."""
    return int(np.concatenate([[0], np.cumsum(np.abs(values) - 0.5)]).argmax())


def _active_spans(waveform: Array, present: Array, width: int) -> list[list[int]]:
    """The start and the end of each stretch in which the waveform changes more than its noise does."""
    steps = boxcar(waveform[width:] - waveform[:-width], width)
    energies = boxcar(steps.real**2 + steps.imag**2, _ENERGY_SAMPLES)
    # Samples that are filled in have no noise, so they must not set the floor.
    spaced = slice(None, None, _ENERGY_SAMPLES // 4)
    shares = boxcar(present[width:], _ENERGY_SAMPLES)[spaced]
    floor = np.quantile(energies[spaced][shares >= 0.8 * np.quantile(shares, 0.9)], _FLOOR_QUANTILE)
    is_active = energies > _ACTIVE_RATIO * floor
    if is_active.sum() < _ENERGY_SAMPLES:
        return []
    spans = runs_of(boxcar(is_active, 2 * _SPAN_MARGIN) > 0)
    return [[first, end + width] for first, end in spans if is_active[first:end].sum() >= _ENERGY_SAMPLES]


def line_bursts(waveform: Array, present: Array, width: int, may_never_rest: bool) -> Iterator[Burst]:
    """The bursts whose chips last from about `width` samples to several times that. One may be given twice.

    `present` says which samples were measured, and the others have been filled in. A tag that seldom rests leaves no
    noise to detect it against, so with `may_never_rest` the whole waveform is tried as one span too.
    """
    spans = _active_spans(waveform, present, width)
    whole = [0, len(waveform)]
    if may_never_rest and whole not in spans:
        spans.append(whole)
    for first, end in spans:
        yield from _Span(waveform[first:end], present[first:end], first, width)
