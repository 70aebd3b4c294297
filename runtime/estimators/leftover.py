"""What one plane wave leaves unexplained in a frame: a cheap test of whether the frame needs the full search.

The frame is summed with the tag's signs, which gives the tag's whole channel, by whatever path it came. That channel
less the one path shows reflections. The frame less that channel shows other tags, and noise that is not white.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.likelihood import restored
from runtime.estimators.symbols import Symbols
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.lattice import Lattice


class Leftover(NamedTuple):
    #: Energies over the frame, in units of the noise: of the one path, and of the rest of the tag beyond doubt.
    explained: float
    unexplained: float
    #: What the position's variances are multiplied by, for a second path too slight to look into.
    blur: float
    #: Whether the frame holds more than one path of one tag.
    more: bool


def path_threshold(scene: Scene) -> float:
    """The energy that noise alone gives to some path in about one frame of 200."""
    return math.log(scene.antennas * scene.pilot_span) + TUNING.path_margin


def energy_threshold(symbols: float, sites: int) -> float:
    """The energy over a frame that noise alone gives to some site in about one frame of 1,000 (Wilson-Hilferty)."""
    deviations = math.sqrt(2 * math.log(100 * sites))
    return symbols * (1 - 1 / (9 * symbols) + deviations / (3 * math.sqrt(symbols))) ** 3


def strength_threshold(symbols: int, sites: int) -> float:
    """The same for a site's energy plus the part of it along one axis, which tells BPSK from noise more sharply."""
    return 2 * energy_threshold(symbols / 2, 3 * sites)


def is_odd(fit: Symbols, matched: Array, suppressed: bool) -> bool:
    """Whether the symbols are not plainly those of one tag with a mixed payload."""
    count, power, real = len(matched), fit.amplitude**2, (matched * fit.rotation).real
    if np.mean(np.abs(fit.errors(matched)) ** 2) > 1 + 4.5 / math.sqrt(count) + 0.1 * power:
        return True
    if not suppressed:
        return bool(abs(fit.signs.mean()) > 0.6)
    same = np.mean(fit.signs[1:] * fit.signs[:-1])
    skewness = abs(np.mean(real**3)) / np.mean(real**2) ** 1.5 if real.any() else 0
    return bool(skewness > (0.8 if fit.log_evidence > TUNING.faint_evidence else 1.3) or same > 0.6)


class LeftoverTest:
    """`sites` are those of `window` that the polish searches."""

    def __init__(self, window: Lattice, sites: Array, suppressed: bool) -> None:
        self._whole, self._searched, self._suppressed = Lattice(window.scene), window.full_index[sites], suppressed
        self._outside = np.setdiff1d(np.arange(self._whole.size), self._searched)

    def _energies(self, channel: Array) -> Array:
        """Of a channel (entries,) at each site of the whole lattice."""
        projected = self._whole.project(channel.reshape(1, *self._whole.scene.frame_shape[1:]))
        return np.sum(np.abs(projected) ** 2, axis=1)

    def __call__(self, frame: Array, energies: Array, removed: Array, match: Array, fit: Symbols) -> Leftover:
        """`frame` is (symbols, entries), and `energies` its energy at each site. `match` is the path's filter."""
        scene, (count, entries) = self._whole.scene, frame.shape
        weights = fit.waveform / max(np.linalg.norm(fit.waveform), 1e-30)
        channel, total = weights.conj() @ frame, max(np.sum(np.abs(frame) ** 2, dtype=float), 1e-30)
        energy, (u, v) = np.sum(np.abs(channel) ** 2), removed @ match
        noise = max(total - energy, TUNING.least_noise * total) / (entries * max(count - 1 - self._suppressed, 1))

        channel = channel * np.exp(
            -1j * np.angle(fit.rotation[(count - 1) // 2] + fit.rotation[count // 2])
        )  # its own phase
        white = restored(channel @ match, u, v)
        alpha = restored(white, u, v)
        path = alpha * (match.conj() - u.conjugate() * removed[0]) - (alpha * v.conjugate()).real * removed[1]
        explained, rest = abs(white) ** 2 / noise, np.sum(np.abs(channel - path) ** 2) / noise - entries
        peak = self._energies(channel - path).max() / noise
        others, outside = energies - self._energies(channel)[self._searched], 0.0
        if fit.log_evidence < TUNING.sure_evidence:  # a tag whose direct path is blocked may be outside the region
            squares = self._whole.project(frame.reshape(scene.frame_shape))[self._outside] ** 2
            outside = np.max(np.abs(squares).sum(axis=1) + np.abs(squares.sum(axis=1)), initial=0) / noise

        more = (
            peak > path_threshold(scene) + TUNING.slight_path * explained
            or rest > 4.5 * math.sqrt(entries) + 10 * TUNING.slight_path * explained
            or others.max() / noise > energy_threshold(count, len(others)) + 1e-4 * explained
            or outside > strength_threshold(count, self._whole.size)
            or is_odd(fit, restored(frame @ match, u, v) / math.sqrt(noise), self._suppressed)
        )
        blur = 1 + max(peak - path_threshold(scene), 0)
        return Leftover(explained, max(rest - 3 * math.sqrt(entries), 0), blur, bool(more))
