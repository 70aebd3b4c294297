"""The search for modes of the exact likelihood of one plane wave in white noise.

At a trial sine and delay, the frame is matched to the path's response a, and `runtime.estimators.symbols` gives the
likelihood of the result. Scoring steps then move the sine and the delay uphill.

Suppression fits a gain and a delay to each symbol, which takes away whatever lies along the static response s (unit
norm, any phase) and along its slope t (unit norm, one phase). With u = a^H s and v = a^H t, a tag of complex amplitude
alpha keeps the energy |alpha|^2 (1 - |u|^2) - Re(conj(alpha) v)^2, and the matched noise loses as much.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.symbols import SymbolFit, Symbols, index_variance, log_slope, offset_grid, stabilised
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.response import centred, centred_pilots

__all__ = ["Mode", "ModeSearch", "centred", "index_variance", "log_slope", "offset_grid", "stabilised"]


def fitted_away(scene: Scene, static: Array) -> Array:
    """s and t for a static response (antennas, pilots): (2, entries)."""
    power, pilots = np.sum(np.abs(static.astype(complex)) ** 2, axis=0), centred_pilots(scene)
    slope = 1j * static * (pilots - power @ pilots / max(power.sum(), 1e-300))
    directions = np.stack([static, slope]).reshape(2, -1)
    return directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)


def fit_symbols(matched: Array, offsets: Array, offset_tests: Array) -> Symbols:
    """One frame's fit, from matched outputs (symbols,) with unit noise, and the two parts of `offset_grid`."""
    fit, likeliest = SymbolFit(len(matched), False), offsets[np.abs(matched**2 @ offset_tests).argmax()]
    return max(fit.from_offset(matched, 0.0), fit.from_offset(matched, likeliest), key=lambda each: each.log_evidence)


@dataclass
class Mode:
    """A peak of the likelihood of a group of frames."""

    sine: float
    delay: float
    log_evidence: float = -math.inf
    #: Fisher information about the phase step from antenna to antenna, and from pilot to pilot.
    information: Array = field(default_factory=lambda: np.zeros(2))
    #: Means over the frames. The amplitude is the tag's own, before suppression took any of it.
    amplitude: float = 0.0
    noise_rms: float = 0.0
    #: The posterior mean of each symbol's sign: (frames, symbols).
    signs: Array | None = None
    settled: bool = False
    #: A fit for each frame.
    fits: list[Symbols] = field(default_factory=list)

    def deviations(self, scene: Scene) -> Array:
        """The standard deviations of the sine and the normalised delay."""
        return 1 / (2 * math.pi * np.sqrt(self.information) * (scene.spacing_wavelengths, 1))


def restored(values: Array, u: complex, v: complex) -> Array:
    """Matched outputs, scaled so that their noise is white again after suppression."""
    across = max(1 - abs(u) ** 2, TUNING.least_kept)
    along = max(across - abs(v) ** 2, TUNING.least_kept)
    return values * across**-0.5 + v * (np.conj(v) * values).real * (along**-0.5 - across**-0.5) / (abs(v) ** 2 + 1e-30)


class ModeSearch:
    def __init__(self, scene: Scene, suppressed: bool = False) -> None:
        self._scene, self._fit = scene, SymbolFit(scene.symbols, suppressed)
        antenna, pilot = np.meshgrid(centred(scene.antennas), centred_pilots(scene), indexing="ij")
        self._indices = np.stack([antenna.ravel(), pilot.ravel()])
        self._variances = np.mean(self._indices**2, axis=1)
        self._cells = np.array([scene.antennas, scene.pilot_span])

    def filters(self, mode: Mode) -> Array:
        """The matched filter, and its slopes over antennas and over pilots: (entries, 3)."""
        turns = np.array([-self._scene.spacing_wavelengths * mode.sine, mode.delay]) @ self._indices
        match = np.exp(2j * math.pi * turns) / math.sqrt(len(turns))
        return np.vstack([match, match * self._indices]).T

    def climb(self, frames: Array, energies: Array, mode: Mode, removed: Array | None = None) -> None:
        """Fit the symbols of (frames, symbols, entries) at the mode, then take one scoring step in geometry.

        `removed` (frames, 2, entries) is each frame's `fitted_away`, if it was suppressed.
        """
        scene, filters, samples = self._scene, self.filters(mode), frames[0].size
        removed = np.zeros((len(frames), 2, len(filters))) if removed is None else removed
        gradient, mode.information, mode.fits = np.zeros(2), np.zeros(2), []
        mode.log_evidence = mode.amplitude = mode.noise_rms = 0.0
        for matched, (u, v), energy in zip(frames @ filters, removed @ filters, energies, strict=True):
            white = restored(matched[:, 0], u[0], v[0])
            residual = max(energy - np.sum(np.abs(white) ** 2), TUNING.least_noise * energy)
            noise_power = residual / (samples - scene.symbols)
            fit = self._fit(white / math.sqrt(noise_power))
            ratio = energy / (samples * noise_power)  # noise alone would have to explain all the energy
            mode.log_evidence += fit.log_evidence + samples * (math.log(ratio) + 1 - ratio)

            alpha = restored(fit.amplitude * fit.rotation.conj(), u[0], v[0])  # in each symbol
            gradient += 2 * ((fit.signs * alpha.conj()) @ matched[:, 1:]).imag / math.sqrt(noise_power)
            alpha, weight = alpha[scene.symbols // 2], fit.information / fit.amplitude**2
            by_gain, by_slope = (u[0].conj() * u[1:]).imag, (alpha.conj() * v[1:]).imag
            gradient += weight * (abs(alpha) ** 2 * by_gain + (alpha.conj() * v[0]).real * by_slope)
            confused = restored(u[0] * 1j * alpha * u[1:].conj() + v[0] * by_slope, u[0], v[0])
            kept = abs(alpha) ** 2 * (self._variances - np.abs(u[1:]) ** 2) - by_slope**2 - np.abs(confused) ** 2
            mode.information += weight * np.maximum(kept, TUNING.least_kept * fit.amplitude**2 * self._variances)
            mode.amplitude += abs(alpha) / len(frames)
            mode.noise_rms += math.sqrt(noise_power) / len(frames)
            mode.fits.append(fit)

        mode.signs = np.array([fit.signs for fit in mode.fits])
        step = np.clip(gradient / mode.information, -2 / self._cells, 2 / self._cells)
        mode.sine += step[0] / (2 * math.pi * scene.spacing_wavelengths)
        mode.delay -= step[1] / (2 * math.pi)
        mode.settled = bool(mode.information @ step**2 < 0.1)

    def __call__(
        self, frames: Array, energies: Array, seeds: list[tuple[float, float]], removed: Array | None = None
    ) -> list[Mode]:
        """Climb from each (sine, delay) seed. Returns the distinct modes that matter, best first."""
        scene, modes = self._scene, [Mode(*seed) for seed in seeds]
        for _ in range(TUNING.geometry_steps):
            for mode in modes:
                if not mode.settled:
                    self.climb(frames, energies, mode, removed)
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
    return max(abs(sine), abs(math.remainder(a.delay - b.delay, 1) * scene.pilot_span)) < 1 / 3
