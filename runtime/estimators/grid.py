"""Grid-LS, the receiver that needs no network: a grid search by least squares, then differential detection.

A site is a place on the floor, with a matched filter for its direct path. For a frame Y (symbols, antennas * pilots)
and a site's filter f of unit norm, the amplitude of symbol n is r[n] = f^H Y[n]. The site that fits best by least
squares is the one with the most energy, sum |r[n]|^2. The DBPSK bits come from the products r[n] conj(r[n - 1]) there.
"""

from collections.abc import Iterator

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs
from runtime.estimators.beams import Beams
from runtime.estimators.separate.tags import FrameKernels
from runtime.estimators.tuning import TUNING

#: The floor of a frame's RMS, near the least that float32 can divide by.
_LEAST_LEVEL = 1e-37


def differential_logits(matched: Array, noise_power: Array | float = 1.0) -> Array:
    """Approximate log-likelihood ratios (LLRs) of DBPSK bits (..., symbols - 1), from amplitudes (..., symbols).

    An LLR is positive where the phase reverses, which means bit 1.
    """
    products = matched[..., 1:] * matched[..., :-1].conj()
    return -2 * products.real / noise_power


class GridSearch:
    """Grid-LS on batches of frames (count, symbols, antennas, pilots). Its posterior is over `Beams.site_rows`."""

    def __init__(self, beams: Beams, kernels: FrameKernels, conditioning: Conditioning) -> None:
        self._beams = beams
        self._kernels = kernels
        self._correction = conditioning.correction

    def _place(self, best: Array) -> tuple[Array, Array]:
        """The positions (count, 2) of the `best` sites (count,), and posteriors (count, sites) that are 1 there."""
        posterior = best[:, None] == np.arange(len(self._beams.site_rows))
        position = self._beams.site_positions[best].astype(np.float32)
        if not self._beams.scene.locates:
            position[:] = np.nan
        return position, posterior.astype(np.float32)

    def _matched(self, frames: Array, level: Array, best: Array) -> Array:
        """The output (count, symbols) of each frame's `best` site's filter, for the corrected frame at unit RMS."""
        beams = self._beams
        # The RMS is divided out in two equal steps, or float32 could overflow.
        half_scale = np.fmax(level, _LEAST_LEVEL)[:, None] ** -0.5
        filters = (beams.filters(beams.site_rows[best]) * self._correction.ravel() * half_scale).astype(np.complex64)
        flat_frames = frames.reshape(*frames.shape[:2], -1)
        return (flat_frames @ filters[..., None])[..., 0] * half_scale

    def _receive(self, frames: Array) -> tuple[Outputs, Array]:
        """One batch's outputs, and each frame's energy at each site (count, sites), at unit RMS."""
        level, beam_energies = self._kernels.energies(frames, self._correction)
        energies = beam_energies[:, self._beams.site_rows]
        best = energies.argmax(axis=1)
        with np.errstate(invalid="ignore", over="ignore"):  # a frame that is not finite is refused later, by its level
            matched = self._matched(frames, level, best)
            # At unit RMS, the noise power is the share of the frame that the best site does not explain.
            explained = energies.max(axis=1, keepdims=True) / frames[0].size
            noise_power = np.maximum(1 - explained, TUNING.least_noise)
            logits = differential_logits(matched, noise_power).astype(np.float32)
        position, posterior = self._place(best)
        return Outputs(position, logits, posterior, level), energies

    def run_all(self, batches: Iterator[Array]) -> Iterator[Outputs]:
        """Receive each frame of each batch on its own."""
        return (self._receive(frames)[0] for frames in batches)

    def fuse(self, batches: Iterator[Array], count: int) -> Outputs:
        """One position for a group of frames, at the site with the most energy in all. Each keeps its own bits."""
        parts, energies = zip(*map(self._receive, batches), strict=True)
        total_energies = np.vstack(energies).sum(axis=0, keepdims=True, dtype=float)
        position, posterior = self._place(total_energies.argmax(axis=1))
        return Outputs.join(list(parts))._replace(position=position, posterior=posterior)
