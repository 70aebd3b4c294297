"""The strongest thing that switches between two states in a run of estimates, and how fast, with no format known.

A tag is a real waveform times a channel, so it is looked for on the real axis of the run's principal components. Where
its changes of state are clear, they give its coding too. Where they are not, they still lie on its clock's grid, which
gives a line in the spectrum of their energy, whatever the data are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.inspection.rates import Fit, Rates, rates_of

_COMPONENTS, _POWER_ITERATIONS, _PADDING = 8, 6, 8
#: A line stands this many times above the spectrum near it. A waveform is real with this share of it on one axis.
_CLEAR_LINE, _REAL_SHARE = 25.0, 0.3
#: A line at a fraction of another's frequency is the true one if it has this share of that one's power.
_FUNDAMENTAL = 0.45
#: A square wave has this share of its power in one line.
_TONE_SHARE = 0.4
#: Kurtosis less squared skewness is 1 for two states, and 3 for noise. Switching during an estimate adds a little.
_MOST_KURTOSIS = 2.0
_FEWEST_CYCLES = 8


class Switching(NamedTuple):
    rates: Rates
    #: Its energy in one sample, over the noise's in one entry.
    strength: float
    waveform: Array
    channel: Array


def spectrum(waveform: Array) -> tuple[Array, Array]:
    """Frequencies in cycles a sample, and the power at each."""
    size = _PADDING * len(waveform)
    return np.fft.rfftfreq(size), np.abs(np.fft.rfft(waveform - waveform.mean(), size)) ** 2


def _line(waveform: Array, lowest: float, highest: float) -> tuple[float, float]:
    """The frequency of the strongest line between these, and how far it stands above its neighbourhood."""
    frequencies, power = spectrum(waveform)
    within = np.flatnonzero((frequencies >= max(lowest, _FEWEST_CYCLES / len(waveform))) & (frequencies <= highest))
    if not len(within):
        return 0.0, 0.0
    best = within[power[within].argmax()]
    reach = max(best // 5, 8 * _PADDING)
    height = power[best] / max(np.median(power[max(best - reach, 0) : best + reach]), 1e-30)
    for divisor in (4, 3, 2):
        near = max(best // divisor - _PADDING, 0)
        if near > _FEWEST_CYCLES * _PADDING and power[near : near + 2 * _PADDING].max() > _FUNDAMENTAL * power[best]:
            return float(frequencies[best] / divisor), float(height)
    return float(frequencies[best]), float(height)


def _clock(waveform: Array) -> tuple[float, float]:
    """The same for its changes of state, which are looked for at each scale of time."""
    sums, lines = np.concatenate([[0], np.cumsum(waveform)]), [(0.0, 0.0)]
    for width in 2 ** np.arange(int(math.log2(max(len(waveform) / 32, 1))) + 1):
        steps = sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]
        lines.append(_line(steps**2, 0.15 / width, 0.55 / width))
    return max(lines, key=lambda line: line[1])


def _components(samples: Array) -> Array:
    """Orthonormal channels (count, entries), strongest first."""
    basis = samples[np.linspace(0, len(samples) - 1, min(_COMPONENTS, *samples.shape)).astype(int)]
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.svd((samples @ basis.conj().T).conj().T @ samples, full_matrices=False)[2]
    return basis


def _judged(samples: Array, channel: Array, noise: float) -> Switching | None:
    outputs = samples @ channel.conj()
    squares, energy = np.sum(outputs**2), np.sum(np.abs(outputs) ** 2)
    if abs(squares) < max(_REAL_SHARE, 5 / math.sqrt(len(samples))) * energy or not energy:
        return None
    aligned = outputs.astype(complex) * np.exp(-0.5j * np.angle(squares))
    waveform, across, power = aligned.real, np.mean(aligned.imag**2), abs(squares) / len(samples)
    strength = float(power / noise)
    if rates := rates_of(waveform):
        return Switching(rates, strength, waveform, channel)
    kurtosis = (np.mean(waveform**4) - 6 * power * across - 3 * across**2) / power**2
    if kurtosis - np.mean(waveform**3) ** 2 / power**3 > _MOST_KURTOSIS:
        return None
    tone, height = _line(waveform, 0, 0.5)
    if height > _CLEAR_LINE and 2 * spectrum(waveform)[1].max() / len(waveform) > _TONE_SHARE * abs(squares):
        return Switching(Rates(2 * tone, []), strength, waveform, channel)
    changes, height = _clock(waveform)
    fits = [Fit("nrz", changes), Fit("manchester, fm0 or miller", changes / 2)]
    return Switching(Rates(changes, fits), strength, waveform, channel) if height > _CLEAR_LINE else None


def strongest_switching(samples: Array, heard: Array, is_a_tag: Callable[[Array], bool]) -> Switching | None:
    """`samples` (count, entries) are evenly spaced, with the static response taken out, and zeros where not `heard`.

    `is_a_tag` says whether a tag could have a channel, which it is given with unit noise.
    """
    if heard.sum() < 4 * _FEWEST_CYCLES or not samples.any():
        return None
    noise = max(float(np.median(np.abs(samples[heard]) ** 2)) / math.log(2), 1e-30)
    latest = np.maximum.accumulate(np.where(heard, np.arange(len(heard)), heard.argmax()))
    samples = samples[latest]  # a gap holds the value before it, or its edges would be changes of state
    found = filter(None, (_judged(samples, channel, noise) for channel in _components(samples)))
    return next((each for each in found if is_a_tag(each.channel * math.sqrt(each.strength * heard.sum()))), None)
