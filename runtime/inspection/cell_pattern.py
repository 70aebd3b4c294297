"""What an LTE cell's estimates do by themselves, which is no tag.

TDD gaps, multicast (MBSFN) subframes and the signals of other cells all repeat with the frame of 10 ms, or with a few
frames. A tag runs on its own clock, and its data do not repeat so.
"""

import numpy as np

from runtime.common.arrays import Array
from runtime.iq.lte_signals import SLOT_S, SLOTS

#: A slot's mean is taken off only if it is over this many frames. With fewer, it would hold too much of the tag.
_FEWEST_FRAMES = 20
#: The periods that a cell's patterns may have, in frames.
_PERIODS = (1, 2, 4, 8, 16, 32)
#: A waveform repeats if its autocorrelation coefficient at one of those is this high.
_REPEATING = 0.6
#: Another cell's carrier moves the frame's harmonics by its offset. They look like a square wave up to this offset.
_HARMONIC_WIDTH_HZ = 3.0


def without_cell_pattern(samples: Array, present: Array) -> Array:
    """Successive slots' estimates (count, entries), less the mean of each slot of the frame about the mean of all."""
    mean = samples[present].mean(axis=0)
    levelled = samples.copy()
    for slot in range(SLOTS):
        rows = slot + SLOTS * np.flatnonzero(present[slot::SLOTS])
        if len(rows) >= _FEWEST_FRAMES:
            levelled[rows] -= samples[rows].mean(axis=0) - mean
    return levelled


def is_frame_harmonic(frequency_hz: float) -> bool:
    """Whether a spectral line is at a multiple of the frame rate. That shows even a pattern below the noise."""
    frame_hz = 1 / (SLOTS * SLOT_S)
    return abs(frequency_hz - frame_hz * round(frequency_hz / frame_hz)) < _HARMONIC_WIDTH_HZ


def repeats_with_the_frame(waveform: Array, sample_s: float) -> bool:
    """Whether a complex waveform is much like itself a whole number of frames later, but for a turn of its phase.

    That turn is allowed since another cell's carrier is a little off this one's.
    """
    centred = waveform - waveform.mean()
    for frames in _PERIODS:
        lag = frames * SLOTS * SLOT_S / sample_s
        if abs(lag - round(lag)) > 0.01 or not 1 <= round(lag) <= len(centred) / 3:
            continue
        early = centred[: -round(lag)]
        late = centred[round(lag) :]
        if abs(np.vdot(early, late)) > _REPEATING * np.linalg.norm(early) * np.linalg.norm(late):
            return True
    return False
