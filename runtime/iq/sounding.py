"""A waveform of the user's own, sent over and over. Each period is one estimate of the subcarriers that it fills."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from runtime.common.arrays import Array, row_energies
from runtime.errors import InputError
from runtime.iq.clocks import Clocks, SourceNotFoundError
from runtime.iq.recording import Recording, whole_stretches
from runtime.iq.tones import Tones
from runtime.scene.values import COUNT_LIMITS

#: A subcarrier is filled if it has this share of the strongest one's power.
_FILLED = 0.05
_LONGEST_PERIOD = 1 << 16
#: The waveform is looked for in up to so many samples, but at least so many periods, and this far off its carrier.
_SEARCH_SAMPLES, _SEARCH_PERIODS, _FARTHEST_HZ = 1 << 17, 8, 200e3
#: Periods repeat if they agree by so many standard deviations of noise. The waveform matches if the estimates of
#: neighbouring subcarriers agree by this share, and by so many of those deviations.
_REPEAT_DEVIATIONS, _MATCH_SHARE, _MATCH_DEVIATIONS = 6.0, 0.5, 2.5
#: Periods are added up this many samples at a time. Those stay in the cache, and the clock hardly slips in them.
PIECE_SAMPLES = 1 << 15


def load_waveform(waveform: Any) -> Array:
    """One period, from an array, a .npy file or a file of complex64."""
    name = f"the sounding waveform {waveform}" if isinstance(waveform, str | os.PathLike) else "the sounding waveform"
    if isinstance(waveform, str | os.PathLike):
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


def folded(
    recording: Recording, clocks: Clocks, first_s: float, count: int, step: int, length: int
) -> tuple[Array, ...]:
    """`count` sums of `step` periods of `length` samples, with the carrier's offset undone within each sum.

    Returns them (count, length, antennas), the sample at which each starts, and whether each was heard whole.
    """
    rate_hz, span = recording.rate_hz, step * length
    start = max(round((first_s + float(clocks.at(first_s)[1])) * rate_hz), 0)
    recording.release(start - length)
    samples, gaps = recording.read(start, count * span)
    sums = clocks.turns(length * np.arange(step), rate_hz) @ samples.reshape(count, step, -1)
    sums = sums.reshape(count, length, -1) * clocks.turns(np.arange(length), rate_hz)[:, None]
    return sums, start + span * np.arange(count), whole_stretches(gaps, count, span)


class Periodic:
    """What `Sounding` and a plain tone share: `spectrum` is that of one period, on `tones`."""

    def __init__(self, recording: Recording, length: int, tones: Tones, spectrum: Array) -> None:
        self._recording, self._length, self._inverse = recording, length, (1 / spectrum).astype(np.complex64)
        self.tones, self.period_s = tones, length / recording.rate_hz
        self.clocks: Clocks | None = None

    def measure(self, clocks: Clocks, first: int, count: int, step: int) -> tuple[Array, Array]:
        """A long sum is made in parts, each of which is corrected for the clocks by itself."""
        most = max(PIECE_SAMPLES // self._length, 1)
        periods = max(each for each in range(1, min(step, most) + 1) if not step % each)
        parts, part_s, rate_hz = step // periods, periods * self.period_s, self._recording.rate_hz
        times_s, at_once = (first * parts + np.arange(count * parts)) * part_s, most // periods
        pieces = [
            folded(self._recording, clocks, times_s[done], len(times_s[done : done + at_once]), periods, self._length)
            for done in range(0, len(times_s), at_once)
        ]
        sums, starts, heard = map(np.concatenate, zip(*pieces, strict=True))
        factors = clocks.undoing(times_s, starts, rate_hz, self.tones.frequencies_hz) * (self._inverse / step)
        estimates = fft.fft(sums, axis=1)[:, self.tones.subcarriers].swapaxes(1, 2) * factors[:, None]
        heard = np.asarray(heard.reshape(count, parts).all(axis=1))
        return estimates.reshape(count, parts, *estimates.shape[1:]).sum(axis=1) * heard[:, None, None], heard


class Sounding(Periodic):
    def __init__(self, recording: Recording, waveform: Any) -> None:
        spectrum = np.fft.fftshift(np.fft.fft(period := load_waveform(waveform)))
        filled = np.flatnonzero(np.abs(spectrum) ** 2 > _FILLED * np.abs(spectrum).max() ** 2)
        if len(filled) > (most := COUNT_LIMITS["pilots"][1]):
            raise InputError(f"the sounding waveform fills {len(filled)} subcarriers, and {most} are the most")
        tones = Tones(filled - len(period) // 2, recording.rate_hz / len(period))
        super().__init__(recording, len(period), tones, spectrum[filled])

    def _offset(self, periods: Array) -> float:
        """The carrier's, in subcarriers, less a whole number of them."""
        cycles, lag = 0.0, 1
        while lag <= len(periods) // 2:
            step = np.vdot(periods[:-lag], periods[lag:])
            if lag == 1 and not abs(step) > _REPEAT_DEVIATIONS * row_energies(periods.ravel()) / math.sqrt(
                periods.size
            ):
                raise SourceNotFoundError(
                    f"the recording does not match the sounding waveform, since it does not repeat every "
                    f"{self._length} samples: check the file, and that both radios have the same sample rate"
                )
            cycles += float(np.angle(step * np.exp(-2j * math.pi * cycles * lag))) / (2 * math.pi * lag)
            lag *= 4
        return cycles

    def find(self, sample: int) -> None:
        length, rate_hz, subcarriers = self._length, self._recording.rate_hz, self.tones.subcarriers
        samples = self._recording.opening(
            sample, max(_SEARCH_SAMPLES // self._recording.antennas, _SEARCH_PERIODS * length)
        )
        if (count := len(samples) // length) < _SEARCH_PERIODS:
            raise SourceNotFoundError(f"the recording is too short: it has {count} periods of the sounding waveform")
        samples = samples[: count * length].astype(complex)
        fraction = self._offset((samples - samples.mean(axis=0)).reshape(count, -1))
        samples *= np.exp(-2j * math.pi * fraction * np.arange(len(samples)) / length)[:, None]
        spectrum = np.fft.fft(samples.reshape(count, length, -1)[: count // 4].mean(axis=0), axis=0)
        reach = min(round(_FARTHEST_HZ / self.tones.spacing_hz), length // 2)
        shifts = np.arange(-reach, reach + 1)
        channels = spectrum[(subcarriers + shifts[:, None]) % length] * np.exp(1j * np.angle(self._inverse))[:, None]
        neighbours = np.diff(subcarriers) == np.median(np.diff(subcarriers)).round()
        agreements = np.abs(np.sum((channels[:, 1:] * channels[:, :-1].conj())[:, neighbours], axis=(1, 2)))
        best = int(agreements.argmax()) if neighbours.any() else reach
        share = agreements[best] * len(subcarriers) / max(neighbours.sum(), 1) / np.sum(np.abs(spectrum) ** 2)
        if neighbours.sum() * _MATCH_SHARE**2 > _MATCH_DEVIATIONS and not share > _MATCH_SHARE:
            raise SourceNotFoundError(
                f"the recording repeats every {length} samples, but does not match the sounding waveform: check that "
                "the file is the one that is sent, and that I and Q are not swapped"
            )
        profile = np.zeros((length, channels.shape[2]), complex)
        profile[subcarriers] = channels[best]
        period = length / self.tones.step
        late = float(sample + row_energies(np.fft.ifft(profile, axis=0)).argmax())
        late = (late + period / 4) % period - period / 4
        self.clocks = Clocks(sample / rate_hz, (shifts[best] + fraction) * self.tones.spacing_hz, late / rate_hz)
