"""What the first samples of raw IQ show of the radio, and of the source that was found in them."""

import math
from collections.abc import Iterator

import numpy as np

from runtime.iq import Estimates
from runtime.iq.lte import Lte
from runtime.iq.recording import Recording
from runtime.iq.sounding import Periodic

_SAMPLES = 1 << 16
#: A radio clips if this share of its values are at the limit. A DC spike matters above this level beside the rest.
_CLIPPED_SHARE, _SPIKE_DB = 1e-3, -30.0
_BANDWIDTHS_MHZ = {6: 1.4, 15: 3, 25: 5, 50: 10, 75: 15, 100: 20}


def _decibels(power: float) -> float:
    return 10 * math.log10(max(power, 1e-30))


def radio_findings(recording: Recording) -> Iterator[tuple[str, str]]:
    """Topics, and what there is to say of each."""
    samples = recording.opening(recording.next_heard(0) or 0, _SAMPLES).astype(complex)
    power, spike, parts = (
        np.mean(np.abs(samples) ** 2),
        np.mean(np.abs(samples.mean(axis=0)) ** 2),
        np.abs(samples.view(float)),
    )
    yield (
        "Samples",
        f"{recording.rate_hz:.8g} a second, from {recording.antennas} antenna{'s' * (recording.antennas > 1)}",
    )
    yield "Level", f"{_decibels(power):.1f} dB of full scale"
    clipped = float(np.mean(parts >= (recording.full_scale or parts.max())))
    yield (
        "Clipping",
        f"{clipped:.1%} of the values are at the limit: lower the gain" if clipped > _CLIPPED_SHARE else "none",
    )
    spike_db = _decibels(spike) - _decibels(power - spike)
    yield "DC spike", f"{spike_db:.0f} dB beside the rest" if spike_db > _SPIKE_DB else "none"


def source_findings(estimates: Estimates) -> Iterator[tuple[str, str]]:
    source = estimates.source
    for cell in source.cells if isinstance(source, Lte) else ():
        assert isinstance(source, Lte)
        seen = f"{cell.duplex}, offset {cell.clocks.offset_hz:+.0f} Hz, SNR {cell.snr_db:.0f} dB"
        used = f", read here on {len(source.tones.subcarriers)} pilots" * (cell.identity == source.cell.identity)
        yield f"Cell {cell.identity}", f"{seen}, at least {_BANDWIDTHS_MHZ[cell.blocks]:g} MHz wide{used}"
    if isinstance(source, Periodic) and source.clocks:
        yield "Source", f"offset {source.clocks.offset_hz:+.0f} Hz, on {len(source.tones.subcarriers)} subcarriers"
