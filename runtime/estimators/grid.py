"""Grid-LS: the valid site with the most energy, then differential detection there."""

from collections.abc import Iterator

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Outputs
from runtime.frontend.reference import frame_level
from runtime.scene.lattice import Lattice


def differential_logits(matched: Array, noise_power: Array | float = 1.0) -> Array:
    """From per-symbol amplitudes (..., symbols). Positive where the phase reverses, which means bit 1."""
    return -2 * (matched[..., 1:] * matched[..., :-1].conj()).real / noise_power


class GridBackend:
    name = "cpu"
    description = "Grid-LS on NumPy"
    max_batch: int | None = None

    def __init__(self, window: Lattice, conditioning: Conditioning) -> None:
        self._lattice, self._correction = window, conditioning.correction

    def _project(self, frames: Array) -> tuple[Array, Array]:
        """Valid-site projections of frames at unit RMS, and the levels that were divided out."""
        with np.errstate(invalid="ignore", over="ignore"):
            corrected = frames * self._correction
        level = frame_level(corrected)
        corrected[~np.isfinite(level)] = 0
        corrected *= (1 / np.fmax(level, 1e-37)).astype(np.float32)[:, None, None, None]
        return self._lattice.project(corrected)[:, self._lattice.valid], level

    def _place(self, best: Array) -> tuple[Array, Array]:
        """The positions of these valid sites, and for each a posterior that is one there."""
        posterior = best[:, None] == np.arange(len(self._lattice.valid))
        return self._lattice.position[self._lattice.valid[best]].astype(np.float32), posterior.astype(np.float32)

    def _receive(self, frames: Array) -> tuple[Outputs, Array]:
        projections, level = self._project(frames)
        energy = np.sum(np.abs(projections) ** 2, axis=2)
        position, posterior = self._place(energy.argmax(axis=1))
        noise_power = np.maximum(1 - energy.max(axis=1, keepdims=True) / frames[0].size, 1e-5)
        return Outputs(position, differential_logits(projections[posterior > 0], noise_power), posterior, level), energy

    def run(self, frames: Array, bits: bool = True) -> Outputs:
        return self._receive(frames)[0]

    def fuse(self, batches: Iterator[Array], count: int) -> Outputs:
        """The site with the most energy over the whole group. Each frame keeps its own bits."""
        parts, energies = zip(*map(self._receive, batches), strict=True)
        position, posterior = self._place(
            np.concatenate(energies).sum(axis=0, keepdims=True, dtype=float).argmax(axis=1)
        )
        return Outputs.join(list(parts))._replace(position=position, posterior=posterior)

    def close(self) -> None:
        """Nothing is held."""
