"""What the first samples of raw IQ show of the radio, and of the source that was found in them.

A finding is a topic, and what there is to say of it.
"""

import math
from collections.abc import Iterator

import numpy as np

from runtime.common.arrays import Array
from runtime.iq import Estimates
from runtime.iq.lte import Lte
from runtime.iq.lte_cells import Cell
from runtime.iq.lte_signals import BANDWIDTHS_MHZ, SLOT_S, SLOTS
from runtime.iq.periodic import Periodic
from runtime.iq.recording import Recording

#: The radio is judged by this many samples.
_SAMPLES = 1 << 16
#: A DC spike matters above this level, beside the rest.
_SPIKE_DB = -30.0
#: A cell's own pattern is told from a tag's switching only over this many frames or more.
_FEWEST_FRAMES = 10


def _decibels(power: float) -> float:
    return 10 * math.log10(max(power, 1e-30))


def radio_findings(recording: Recording) -> Iterator[tuple[str, str]]:
    antennas = "1 antenna" if recording.antennas == 1 else f"{recording.antennas} antennas"
    real = ", and they are real" if recording.samples.is_real else ""
    yield "Samples", f"{recording.rate_hz:.8g} a second, from {antennas}{real}"

    samples, heard = recording.read(recording.next_heard(0) or 0, _SAMPLES)
    samples = samples[heard].astype(complex)
    power = np.mean(np.abs(samples) ** 2)
    yield "Level", f"{_decibels(power):.1f} dB of full scale"

    clipped = recording.samples.clipped_share
    yield "Clipping", f"{clipped:.1%} of the values are at the limit: lower the gain" if clipped else "none"

    spike = np.mean(np.abs(samples.mean(axis=0)) ** 2)
    spike_db = _decibels(spike) - _decibels(power - spike)
    yield "DC spike", f"{spike_db:.0f} dB beside the rest" if spike_db > _SPIKE_DB else "none"


def _described(cell: Cell, source: Lte) -> str:
    words = [cell.duplex, f"offset {cell.clocks.offset_hz:+.0f} Hz", f"SNR {round(cell.snr_db)} dB"]
    if cell.framing.is_extended:
        words.append("extended cyclic prefix")
    words.append(f"at least {BANDWIDTHS_MHZ[cell.blocks]:g} MHz wide")
    if cell.identity == source.cell.identity:
        words.append(f"read here on {len(source.tones.subcarriers)} pilots")
    return ", ".join(words)


def source_findings(estimates: Estimates) -> Iterator[tuple[str, str]]:
    source = estimates.source
    if isinstance(source, Lte):
        for cell in source.cells:
            yield f"Cell {cell.identity}", _described(cell, source)
    if isinstance(source, Periodic):
        yield "Source", f"offset {source.clocks.offset_hz:+.0f} Hz, on {len(source.tones.subcarriers)} subcarriers"
    for hint in estimates.hints:
        yield "Note", hint


def without_cell_pattern(estimates: Array, times_s: Array) -> Array:
    """LTE estimates less what repeats in every frame. Other cells' signals do, and a tag's switching does not."""
    slots = np.floor(times_s / SLOT_S + 1e-3).astype(int) % SLOTS
    mean = estimates.mean(axis=0)
    levelled = estimates.copy()
    for slot in np.flatnonzero(np.bincount(slots) >= _FEWEST_FRAMES):
        levelled[slots == slot] -= estimates[slots == slot].mean(axis=0) - mean
    return levelled
