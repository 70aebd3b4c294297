"""A waveform of the user's own, sent over and over. Each period is one estimate of the subcarriers that it fills.

The carrier frequency offset (CFO) is found in two parts. The fraction of a subcarrier comes from the phase between
periods, by Moose's method. The whole number of subcarriers is the shift at which the spectrum matches the waveform's,
by differential correlation, as in Schmidl and Cox. The timing is the peak of the power delay profile.
"""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.errors import InputError
from runtime.iq.clocks import Clocks
from runtime.iq.folding import oscillator
from runtime.iq.periodic import Periodic
from runtime.iq.recording import Recording
from runtime.iq.source import OtherSourceError, SourceNotFoundError, TooShortError
from runtime.iq.spectrum import Line
from runtime.iq.tones import Tones
from runtime.scene.values import COUNT_LIMITS

#: A subcarrier is filled if it has this share of the strongest one's power.
_FILLED_SHARE = 0.05
#: In samples.
_LONGEST_PERIOD = 1 << 16
#: The waveform is looked for in this many samples of all the antennas.
_SEARCH_VALUES = 1 << 17
#: That is raised to this many periods, if it is fewer.
_SEARCH_PERIODS = 8
#: The largest CFO that is looked for.
_FARTHEST_HZ = 200e3
#: Each lag that measures the CFO is this many times the one before.
_LAG_FACTOR = 4
#: Periods repeat if they agree by this many standard deviations of noise.
_REPEAT_DEVIATIONS = 6.0
#: The waveform matches if the estimates of neighbouring subcarriers agree by this share of the power.
_MATCH_SHARE = 0.5
#: With fewer pairs of neighbours than this, any spectrum might match by chance, so the match is not tested.
_FEWEST_PAIRS = 11
#: Multipath may make a subcarrier up to this many times as strong as it was sent, beside the others.
_FADING_PEAK = 4.0
#: Once the subcarriers' frequencies are known, a line elsewhere with this share of the power is surely a spur.
_SURE_SPUR_SHARE = 0.3


def load_waveform(waveform: Any) -> Array:
    """One period, from an array, a .npy file or a file of complex64."""
    name = "the sounding waveform"
    if isinstance(waveform, str | os.PathLike):
        name = f"{name} {waveform}"
        path = Path(waveform)
        try:
            is_npy = path.suffix.lower() == ".npy"
            waveform = np.load(path, mmap_mode="r") if is_npy else np.memmap(path, np.complex64, "r")
        except (OSError, ValueError, EOFError) as error:
            raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from error
    period = np.squeeze(waveform)
    if period.dtype.kind not in "cf" or period.ndim != 1 or not 2 <= len(period) <= _LONGEST_PERIOD:
        raise InputError(
            f"{name} must be one period of 2 to {_LONGEST_PERIOD} samples, not {period.dtype} of {period.shape}"
        )
    if not np.isfinite(period).all() or not period.any():
        raise InputError(f"{name} is all zero, or not finite")
    return np.array(period, complex)


class _Match(NamedTuple):
    #: The CFO, in whole subcarriers.
    shift: int
    #: (subcarriers, antennas): the received spectrum, with the waveform's phases undone.
    channel: Array
    is_close: bool


class Sounding(Periodic):
    search_interval_s = 0.02

    def __init__(self, recording: Recording, waveform: Any) -> None:
        period = load_waveform(waveform)
        spectrum = np.fft.fftshift(np.fft.fft(period))
        powers = np.abs(spectrum) ** 2
        filled = np.flatnonzero(powers > _FILLED_SHARE * powers.max())
        _, most_pilots = COUNT_LIMITS["pilots"]
        if len(filled) > most_pilots:
            raise InputError(f"the sounding waveform fills {len(filled)} subcarriers, and {most_pilots} are the most")
        tones = Tones(filled - len(period) // 2, recording.rate_hz / len(period))
        super().__init__(recording, len(period), tones, spectrum[filled])
        self.search_samples = max(_SEARCH_VALUES // recording.antennas, _SEARCH_PERIODS * len(period))
        #: A line with less than this share of the power may be a subcarrier, wherever it is.
        self._subcarrier_share = _FADING_PEAK * powers.max() / powers.sum()
        self._is_found = False

    def distance_hz(self, line: Line) -> float:
        if not self._is_found:
            return math.inf if line.is_at_dc or line.share > self._subcarrier_share else 0.0
        if not line.is_at_dc and line.share < min(self._subcarrier_share, _SURE_SPUR_SHARE):
            return 0.0
        return float(np.abs(self.tones.frequencies_hz + self.clocks.offset_hz - line.frequency_hz).min())

    def _fractional_cfo(self, periods: Array) -> float:
        """In subcarriers, from periods (count, samples). Each longer lag refines what the shorter ones gave."""
        noise_deviation = row_energies(periods.ravel()) / math.sqrt(periods.size)
        if not abs(np.vdot(periods[:-1], periods[1:])) > _REPEAT_DEVIATIONS * noise_deviation:
            raise SourceNotFoundError(
                f"the recording does not match the sounding waveform, since it does not repeat every "
                f"{self._length} samples: check that the transmitter is on, that it sends this file, and that "
                "both radios have the same sample rate"
            )
        cycles = 0.0
        lag = 1
        while lag <= len(periods) // 2:
            residual = np.vdot(periods[:-lag], periods[lag:]) * np.exp(-2j * math.pi * cycles * lag)
            cycles += float(np.angle(residual)) / (2 * math.pi * lag)
            lag *= _LAG_FACTOR
        return cycles

    def _match(self, period: Array) -> _Match:
        """Of a received period (samples, antennas), whose fractional CFO has been undone."""
        subcarriers = self.tones.subcarriers
        spectrum = np.fft.fft(period, axis=0)
        reach = min(round(_FARTHEST_HZ / self.tones.spacing_hz), self._length // 2)
        shifts = np.arange(-reach, reach + 1)
        shifted = spectrum[(subcarriers + shifts[:, None]) % self._length]
        channels = shifted * np.exp(-1j * np.angle(self._spectrum))[:, None]
        if len(subcarriers) == 1:
            best = int(row_energies(channels[:, 0]).argmax())
            return _Match(int(shifts[best]), channels[best], is_close=True)

        # A channel changes little from one subcarrier to the next, so at the right shift these products add up.
        gaps = np.diff(subcarriers)
        are_neighbours = gaps == np.sort(gaps)[len(gaps) // 2]
        products = (channels[:, 1:] * channels[:, :-1].conj())[:, are_neighbours]
        agreements = np.abs(products.sum(axis=(1, 2)))
        best = int(agreements.argmax())
        pairs = int(are_neighbours.sum())
        share = agreements[best] * len(subcarriers) / pairs / row_energies(spectrum.ravel())
        return _Match(int(shifts[best]), channels[best], is_close=pairs < _FEWEST_PAIRS or share > _MATCH_SHARE)

    def _late_samples(self, channel: Array, sample: int) -> float:
        """When a period arrives, after a whole number of periods from sample 0. It may be a quarter period early."""
        spectrum = np.zeros((self._length, channel.shape[1]), complex)
        spectrum[self.tones.subcarriers] = channel
        peak = int(row_energies(np.fft.ifft(spectrum, axis=0)).argmax())
        shortest_period = self._length / self.tones.step  # a comb of every nth subcarrier repeats n times
        return (sample + peak + shortest_period / 4) % shortest_period - shortest_period / 4

    def find(self, sample: int) -> None:
        length = self._length
        lines = self.lines_at(sample)
        self.notch_spurs(lines)
        samples = self.recording.stretch(sample, self.search_samples)
        count = len(samples) // length
        if count < _SEARCH_PERIODS:
            raise TooShortError(f"the recording is too short: it has {count} periods of the sounding waveform")
        samples = samples[: count * length].astype(complex)

        fraction = self._fractional_cfo((samples - samples.mean(axis=0)).reshape(count, -1))
        samples *= oscillator(-fraction / length, np.arange(len(samples)))[:, None]
        # Only the first quarter is averaged, since the sample clock's slip is not known yet.
        period = samples.reshape(count, length, -1)[: count // 4].mean(axis=0)
        match = self._match(period)
        if not match.is_close:
            cure = "check that the file is the one that is sent"
            if self._match(period.conj()).is_close:
                cure = "its mirror image does, so I and Q are swapped: pass --conjugate"
            raise OtherSourceError(
                f"the recording repeats every {length} samples, but does not match the sounding waveform: {cure}"
            )

        rate_hz = self.recording.rate_hz
        offset_hz = (match.shift + fraction) * self.tones.spacing_hz
        self.clocks = Clocks(sample / rate_hz, offset_hz, self._late_samples(match.channel, sample) / rate_hz)
        self._is_found = True
        self.notch_spurs(lines)
