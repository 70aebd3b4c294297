"""Grid-LS: the site with the most energy, then differential detection there."""

from collections.abc import Iterator

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs
from runtime.estimators.beams import Beams
from runtime.estimators.separate.tags import FrameKernels
from runtime.estimators.tuning import TUNING


def differential_logits(matched: Array, noise_power: Array | float = 1.0) -> Array:
    """From per-symbol amplitudes (..., symbols). Positive where the phase reverses, which means bit 1."""
    return -2 * (matched[..., 1:] * matched[..., :-1].conj()).real / noise_power


class GridSearch:
    """Its posterior is over `Beams.site_rows`."""

    def __init__(self, beams: Beams, kernels: FrameKernels, conditioning: Conditioning) -> None:
        self._beams, self._kernels, self._correction = beams, kernels, conditioning.correction

    def _place(self, best: Array) -> tuple[Array, Array]:
        """The positions of these sites, and for each a posterior that is one there."""
        posterior = best[:, None] == np.arange(len(self._beams.site_rows))
        position = self._beams.site_positions[best].astype(np.float32)
        if not self._beams.scene.locates:
            position[:] = np.nan
        return position, posterior.astype(np.float32)

    def _receive(self, frames: Array) -> tuple[Outputs, Array]:
        beams, (level, energy) = self._beams, self._kernels.energies(frames, self._correction)
        best = (energy := energy[:, beams.site_rows]).argmax(axis=1)
        with np.errstate(invalid="ignore", over="ignore"):  # a frame that is not finite is refused by its level
            root = np.fmax(level, 1e-37)[:, None] ** -0.5  # in two steps, or float32 could overflow
            filters = (beams.filters(beams.site_rows[best]) * self._correction.ravel() * root).astype(np.complex64)
            matched = (frames.reshape(*frames.shape[:2], -1) @ filters[..., None])[..., 0] * root
            noise_power = np.maximum(1 - energy.max(axis=1, keepdims=True) / frames[0].size, TUNING.least_noise)
            logits = differential_logits(matched, noise_power).astype(np.float32)
        position, posterior = self._place(best)
        return Outputs(position, logits, posterior, level), energy

    def run_all(self, batches: Iterator[Array]) -> Iterator[Outputs]:
        return (self._receive(frames)[0] for frames in batches)

    def fuse(self, batches: Iterator[Array], count: int) -> Outputs:
        """The site with the most energy over the whole group. Each frame keeps its own bits."""
        parts, energies = zip(*map(self._receive, batches), strict=True)
        position, posterior = self._place(np.vstack(energies).sum(axis=0, keepdims=True, dtype=float).argmax(axis=1))
        return Outputs.join(list(parts))._replace(position=position, posterior=posterior)
