"""What the first samples of raw IQ show of the radio, and of the source that was found in them.

A finding is a topic, and what there is to say of it.
"""

import math
from collections.abc import Iterator

import numpy as np

from runtime.iq import Estimates
from runtime.iq.lte import Lte
from runtime.iq.lte_cells import Cell
from runtime.iq.lte_signals import BANDWIDTHS_MHZ
from runtime.iq.periodic import Periodic
from runtime.iq.recording import Recording
from runtime.iq.tone import Tone

#: The radio is judged by this many samples.
_SAMPLES = 1 << 16
#: A DC spike matters above this level, beside the rest.
_SPIKE_DB = -30.0
#: A tone is followed only if it is this many times the noise in each estimate.
_CARRIER_SNR = 4.0


def _decibels(power: float) -> float:
    return 10 * math.log10(max(power, 1e-30))


def radio_findings(recording: Recording) -> Iterator[tuple[str, str]]:
    """The sample rate, the level, any clipping, and the DC spike: the line that a radio itself makes at 0 Hz."""
    antennas = "1 antenna" if recording.antennas == 1 else f"{recording.antennas} antennas"
    real = ", and they are real" if recording.samples.is_real else ""
    yield "Samples", f"{recording.rate_hz:.8g} a second, from {antennas}{real}"

    samples, present = recording.read(recording.next_heard(0) or 0, _SAMPLES)
    samples = samples[present].astype(complex)
    power = np.mean(np.abs(samples) ** 2)
    yield "Level", f"{_decibels(power):.1f} dB of full scale"

    clipped = recording.samples.clipped_share
    yield "Clipping", f"{clipped:.1%} of the values are at the limit: lower the gain" if clipped else "none"

    spike = np.mean(np.abs(samples.mean(axis=0)) ** 2)
    spike_db = _decibels(spike) - _decibels(power - spike)
    yield "DC spike", f"{spike_db:.0f} dB beside the rest" if spike_db > _SPIKE_DB else "none"


def highest_rate_hz(estimates: Estimates) -> float:
    """The most estimates a second that leave the source above the noise in each. A tag is weaker than its source."""
    source = estimates.source
    if not isinstance(source, Tone):
        return math.inf
    sample_rate_hz = estimates.recording.rate_hz
    lines = source.lines_at(round(source.clocks.time_s * sample_rate_hz))
    noise_share = 1 - sum(line.share for line in lines)
    if not lines or noise_share <= 0:
        return math.inf
    return sample_rate_hz * min(lines, key=source.distance_hz).share / (_CARRIER_SNR * noise_share)


def _described(cell: Cell, source: Lte) -> str:
    words = [cell.duplex, f"offset {cell.clocks.offset_hz:+.0f} Hz", f"SNR {round(cell.snr_db)} dB"]
    if cell.framing.is_extended:
        words.append("extended cyclic prefix")
    words.append(f"at least {BANDWIDTHS_MHZ[cell.blocks]:g} MHz wide")
    if cell.identity == source.cell.identity:
        words.append(f"read here on {len(source.tones.subcarriers)} pilots")
    return ", ".join(words)


def source_findings(estimates: Estimates) -> Iterator[tuple[str, str]]:
    """Each LTE cell, or a periodic source's frequency offset, and then the demodulator's own notes."""
    source = estimates.source
    if isinstance(source, Lte):
        for cell in source.cells:
            yield f"Cell {cell.identity}", _described(cell, source)
    if isinstance(source, Periodic):
        yield "Source", f"offset {source.clocks.offset_hz:+.0f} Hz, on {len(source.tones.subcarriers)} subcarriers"
    for hint in estimates.hints:
        yield "Note", hint
