"""A tag's coding and bit rate, from the times between its changes of state.

NRZ has runs of any whole number of states. Manchester and FM0 have runs of one or two, and Miller of two, three or four
half bits. A subcarrier has runs of one, and one of two wherever the line code turns its phase. FSK keeps to one of two
lengths for many runs on end.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array

#: A change must cross this share of the way from the middle to the other state. The states are these quantiles.
_HYSTERESIS, _STATES = 0.4, (0.02, 0.98)
#: A coding fits if this share of at least so many runs is within this much of a step of what it allows.
_FITTING_SHARE, _FEWEST_RUNS, _TOLERANCE = 0.85, 40, 0.25
#: A kind of run belongs to the code if this share of the runs is of it. Runs of more states than the second are rests.
_COMMON, _LONGEST_RUN = 0.04, 8.5
#: FSK's tones differ by at least this ratio, and a cycle is this well correlated with the next.
_TONE_RATIO, _PERSISTENCE = 1.12, 0.35
_MOST_CHIPS = 128


class Fit(NamedTuple):
    """Rates are in a sample."""

    #: In a tag format's words, as in "manchester or fm0".
    coding: str
    bit_rate: float


class Rates(NamedTuple):
    #: The most changes of state in a sample.
    changes: float
    #: Empty for a steady square wave.
    fits: list[Fit]
    tones: tuple[float, float] | None = None


def _changes(waveform: Array) -> Array:
    """The times at which it crosses the middle, on its way from one state to the other."""
    low, high = np.quantile(waveform, _STATES)
    centred = (waveform - (low + high) / 2) / max((high - low) / 2, 1e-30)
    clear = np.flatnonzero(np.abs(centred) > _HYSTERESIS)
    arrivals = clear[1:][np.diff(centred[clear] > 0)]
    crossings = np.flatnonzero(np.diff(centred > 0))
    last = crossings[np.searchsorted(crossings, arrivals) - 1]
    return last + centred[last] / (centred[last] - centred[last + 1])


def _step(runs: Array, parts: int = 1) -> float | None:
    """The length of the shortest common run, if the runs are whole numbers of so many parts of it."""
    shortest = np.quantile(runs, 2 * _COMMON)
    step = np.median(runs[(runs > 0.6 * shortest) & (runs < 1.35 * shortest)]) / parts
    for longest in (2.3 * parts, _LONGEST_RUN):
        within = runs[runs < longest * step]
        counts = np.maximum(np.round(within / step), 1)
        fitting = np.abs(within / step - counts) < _TOLERANCE
        if not fitting.any():
            return None
        step = within[fitting].sum() / counts[fitting].sum()
    return float(step * parts) if fitting.sum() >= _FITTING_SHARE * len(runs) else None


def _as_fsk(changes: Array) -> Rates | None:
    cycles = changes[2:] - changes[:-2]
    short, long = np.quantile(cycles, [0.1, 0.9])
    is_long = cycles > math.sqrt(short * long)
    if long < _TONE_RATIO * short or is_long[2:].all() or np.corrcoef(is_long[2:], is_long[:-2])[0, 1] < _PERSISTENCE:
        return None
    periods = np.where(is_long, np.median(cycles[is_long]), np.median(cycles[~is_long]))
    own = np.abs(cycles - periods) < _TOLERANCE * min(long - short, short)
    switches = changes[1:-2][np.diff(is_long)]
    if own.mean() < 0.6 or len(switches) < _FEWEST_RUNS / 4 or not (bit := _step(np.diff(switches))):
        return None
    tones = 1 / float(cycles[own & is_long].mean()), 1 / float(cycles[own & ~is_long].mean())
    return Rates(2 * tones[1], [Fit("fsk", 1 / bit)], tones) if bit * tones[0] > 1.5 else None


def _with_subcarrier(states: Array, state: float) -> Fit:
    """For runs of one state or two. The runs of two lie on the line code's own grid."""
    bursts = np.cumsum((states > 2) | (states < 1))[states == 2]
    gaps = np.diff(np.cumsum(states)[states == 2])[np.diff(bursts) == 0]
    grids = [chips for chips in range(1, _MOST_CHIPS) if len(gaps) and np.mean(gaps % chips == 0) > _FITTING_SHARE]
    chips = max(grids, default=1)
    if chips > 1 and np.mean(np.isin(gaps // chips, (2, 3, 4))) > _FITTING_SHARE:
        return Fit(f"miller with subcarrier_cycles = {chips}", 1 / (2 * chips * state))
    if chips > 2 and not chips % 2:
        return Fit(f"nrz with subcarrier_cycles = {chips // 2} (PSK)", 1 / (chips * state))
    return Fit("manchester or fm0", 1 / (2 * state))


def _as_line_code(runs: Array, least: float) -> Rates | None:
    if state := _step(runs):
        states = np.round(runs / state).astype(int)
        if np.mean((states > 2) & (states < _LONGEST_RUN)) > _COMMON:
            fits = [Fit("nrz", 1 / state)]
        else:
            fits = [_with_subcarrier(states, state)] if np.sum(states == 2) > _COMMON * _FEWEST_RUNS else []
    elif (state := _step(runs, parts=2)) and np.mean(np.isin(np.round(2 * runs / state), (2, 3, 4))) > _FITTING_SHARE:
        fits = [Fit("miller", 1 / state)]
    else:
        return None
    return Rates(1 / state, fits) if state > least else None


def rates_of(waveform: Array) -> Rates | None:
    """Of a real waveform, which is smoothed ever more until its changes are clear. None if they never are."""
    sums = np.concatenate([[0], np.cumsum(waveform, dtype=float)])
    for width in 2 ** np.arange(int(math.log2(max(len(waveform) / (2 * _FEWEST_RUNS), 1))) + 1):
        changes = _changes(sums[width:] - sums[:-width])
        if len(changes) <= _FEWEST_RUNS:
            return None
        fsk, line = _as_fsk(changes), _as_line_code(np.diff(changes), max(1.5, 0.9 * width))
        if fsk or line:
            return fsk._replace(fits=fsk.fits + (line.fits if line else [])) if fsk else line
    return None
