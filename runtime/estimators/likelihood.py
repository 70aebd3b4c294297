"""The exact likelihood of a frame, and the search for its modes.

Matched to the tag's geometry, symbol n is y[n] = c[n] a exp(j (phi + omega n)) plus unit noise.
Summed over the unknown signs c[n], the log-likelihood over noise alone is
sum log cosh(2 a Re(y[n] exp(-j (phi + omega n)))) - N a^2.
"""

import math
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene


def centred(count: int) -> Array:
    """Indices about their middle, which makes a phase slope independent of the common phase."""
    return np.arange(count) - (count - 1) / 2


def index_variance(count: int) -> float:
    return (count**2 - 1) / 12


def offset_grid(symbols: int) -> tuple[Array, Array]:
    """Trial carrier offsets, and the (symbols, trials) matrix that tests squared symbols against them."""
    offsets = np.linspace(-TUNING.offset_limit, TUNING.offset_limit, 2 * symbols)
    return offsets, np.exp(-2j * np.outer(centred(symbols), offsets))


def stabilised(amplitude: Array | float) -> Array:
    """psi(a): the scale on which the log-likelihood is nearly -N (psi - best psi)^2, at any SNR."""
    return (np.sqrt(1 + 4 * np.square(amplitude)) - 1) / 2


def log_slope(amplitude: float) -> float:
    """d psi / d log a."""
    return 2 * amplitude**2 / math.sqrt(1 + 4 * amplitude**2)


@dataclass(frozen=True)
class Symbols:
    """One frame's fit at one geometry."""

    amplitude: float
    #: The posterior mean of each sign, and the rotation that brings each symbol to the real axis.
    signs: Array
    rotation: Array
    #: Fisher information about the common phase.
    information: float
    #: Log-likelihood, with the phase, the offset and the amplitude integrated out.
    log_evidence: float


def _fit_phase(matched: Array, offset: float, track_offset: bool) -> Symbols:
    count, time = len(matched), centred(len(matched))
    phase = float(np.angle(np.sum(matched**2 * np.exp(-2j * offset * time)))) / 2
    for step in range(TUNING.symbol_steps + 1):
        rotation = np.exp(-1j * (phase + offset * time))
        aligned = matched * rotation
        if step == 0:
            amplitude = math.sqrt(max(np.mean(aligned.real**2) - 0.5, TUNING.least_amplitude**2))
        signs = np.tanh(2 * amplitude * aligned.real)
        if step < TUNING.symbol_steps:
            amplitude = max(signs @ aligned.real / count, TUNING.least_amplitude)
            curvature = count * amplitude * max(np.mean(signs**2), 0.3)
            phase += signs @ aligned.imag / curvature
            offset += track_offset * (time * signs) @ aligned.imag / (curvature * index_variance(count))
    argument = 2 * amplitude * aligned.real
    log_evidence = np.sum(np.logaddexp(argument, -argument) - math.log(2) - amplitude**2)
    information = 2 * count * amplitude**2 * max(np.mean(signs**2), 0.1)
    width = math.sqrt(2 * math.pi / information)
    share = min(width / math.pi, 1) * min(
        math.sqrt(math.pi / count) / log_slope(amplitude) / TUNING.log_amplitude_span, 1
    )
    if track_offset:
        share *= TUNING.offset_odds * min(width / math.sqrt(index_variance(count)) / (2 * TUNING.offset_limit), 1)
    return Symbols(amplitude, signs, rotation, information, float(log_evidence + math.log(share)))


def fit_symbols(matched: Array, offsets: Array, offset_tests: Array) -> Symbols:
    """The better of a steady carrier and a drifting one. Squaring removes the signs."""
    likeliest = offsets[np.argmax(np.abs(matched**2 @ offset_tests))]
    steady, drifting = _fit_phase(matched, 0.0, False), _fit_phase(matched, likeliest, True)
    return drifting if drifting.log_evidence > steady.log_evidence else steady


@dataclass
class Mode:
    """A peak of the likelihood of a group of frames."""

    sine: float
    delay: float
    log_evidence: float = -math.inf
    information: float = 0.0
    #: Means over the frames.
    amplitude: float = 0.0
    noise_rms: float = 0.0
    #: (frames, symbols)
    signs: Array | None = None
    settled: bool = False


class ModeSearch:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._offsets = offset_grid(scene.symbols)
        antenna, pilot = np.meshgrid(centred(scene.antennas), centred(scene.pilots), indexing="ij")
        self._antenna, self._pilot = antenna.ravel(), pilot.ravel()

    def climb(self, frames: Array, energies: Array, mode: Mode) -> None:
        """Fit the symbols of (frames, symbols, entries) at the mode, then take one scoring step in geometry."""
        scene, entries = self._scene, frames.shape[2]
        per_sine = 2 * math.pi * scene.spacing_wavelengths
        match = np.exp(1j * (2 * math.pi * mode.delay * self._pilot - per_sine * mode.sine * self._antenna))
        filters = np.column_stack([match, match * self._antenna, match * self._pilot]) / math.sqrt(entries)
        fits, noise_rms, gradient, mode.log_evidence = [], [], np.zeros(2), 0.0
        for matched, energy in zip(frames @ filters, energies, strict=True):
            samples = scene.symbols * entries
            residual = max(energy - np.sum(np.abs(matched[:, 0]) ** 2), TUNING.least_noise * energy)
            noise_power = residual / (samples - scene.symbols)
            matched = matched / math.sqrt(noise_power)
            fit = fit_symbols(matched[:, 0], *self._offsets)
            ratio = energy / (samples * noise_power)  # noise alone would have to explain all the energy
            mode.log_evidence += fit.log_evidence + samples * (math.log(ratio) + 1 - ratio)
            gradient += 2 * fit.amplitude * ((fit.signs * fit.rotation) @ matched[:, 1:]).imag
            fits.append(fit)
            noise_rms.append(math.sqrt(noise_power))
        mode.information = sum(fit.information for fit in fits)
        mode.amplitude, mode.noise_rms = float(np.mean([fit.amplitude for fit in fits])), float(np.mean(noise_rms))
        mode.signs = np.array([fit.signs for fit in fits])

        counts = np.array([scene.antennas, scene.pilots])
        curvature = mode.information * np.array([index_variance(count) for count in counts])
        step = np.clip(gradient / curvature, -2 / counts, 2 / counts)
        mode.sine += step[0] / per_sine
        mode.delay -= step[1] / (2 * math.pi)
        mode.settled = bool(curvature @ step**2 < 0.1)

    def __call__(self, frames: Array, energies: Array, seeds: list[tuple[float, float]]) -> list[Mode]:
        """Climb from each (sine, delay) seed. Returns the distinct modes that matter, best first."""
        scene, modes = self._scene, [Mode(*seed) for seed in seeds]
        for _ in range(TUNING.geometry_steps):
            for mode in modes:
                if not mode.settled:
                    self.climb(frames, energies, mode)
            kept: list[Mode] = []
            for mode in sorted(modes, key=lambda mode: -mode.log_evidence):
                weak = (
                    kept and mode.log_evidence < TUNING.prune_ratio * max(kept[0].log_evidence, 0) - TUNING.prune_margin
                )
                if not weak and not any(_coincide(scene, mode, other) for other in kept):
                    kept.append(mode)
            modes = kept
        return modes


def _coincide(scene: Scene, a: Mode, b: Mode) -> bool:
    """Within a third of the resolution on both axes, which both wrap."""
    sine = math.remainder((a.sine - b.sine) * scene.spacing_wavelengths, 1) * scene.antennas
    return max(abs(sine), abs(math.remainder(a.delay - b.delay, 1) * scene.pilots)) < 1 / 3
