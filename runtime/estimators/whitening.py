"""Whitening: a linear map of each symbol that makes its noise white, and drops what suppression has taken out.

A frame has far fewer symbols than a symbol has entries, so the noise's covariance cannot be estimated freely. It is
built in stages: a level for each antenna and pilot; a covariance over antennas times one over pilots; and a few strong
directions. In each, only eigenvalues that chance cannot explain are used.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.likelihood import fitted_away
from runtime.scene import Scene

#: An eigenvalue counts when it is this far above the Marchenko-Pastur edge.
_MARGIN = 1.2


def _spikes(samples: Array) -> tuple[Array, Array]:
    """The directions (count, size) in which the rows of `samples` are stronger than white, and by what factor."""
    count, size = samples.shape
    gram = samples @ samples.conj().T if count < size else samples.T @ samples.conj()
    values, vectors = np.linalg.eigh(gram.astype(complex))
    edge = _MARGIN * (math.sqrt(count) + math.sqrt(size)) ** 2
    strong = np.zeros(len(values), bool)
    for _ in range(6):  # the floor is the mean power of what is not strong
        spent = int(strong.sum())
        floor = max(values[~strong].sum() / ((count - spent) * (size - spent)), 1e-9 * values[-1] / edge, 1e-30)
        strong = (values > edge * floor) & (np.arange(len(values)) >= len(values) // 3)
    directions = vectors[:, strong].T
    if count < size:
        directions = directions.conj() @ samples / np.sqrt(values[strong])[:, None]
    return directions.astype(np.complex64), values[strong] / (count * floor)


def _shrink(vectors: Array, directions: Array, losses: Array) -> Array:
    """Take the share `losses` off each vector's part along orthonormal `directions`."""
    return vectors - (vectors @ directions.conj().T * losses) @ directions if len(directions) else vectors


@dataclass(frozen=True)
class Whitener:
    """Applies to vectors (..., entries). With no stages it is the identity."""

    shape: tuple[int, int]
    #: (axis, directions, losses), in order. The axis is "entry", "antenna" or "pilot"; "level" has only factors.
    stages: tuple[tuple[str, Array, Array], ...] = ()
    #: How many directions were found in the noise. A search for signs can exploit each.
    fitted: int = 0

    @classmethod
    def after_suppression(cls, scene: Scene, static: Array, own_gains: Array) -> "Whitener":
        """Drops what was fitted away: the static response, its slope, and each antenna that had a gain of its own."""
        groups = np.eye(scene.antennas)[own_gains, :, None]
        directions = np.vstack([fitted_away(scene, static), (groups * static).reshape(len(groups), static.size)])
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        _, sizes, basis = np.linalg.svd(directions, full_matrices=False)
        basis = basis[sizes > 1e-3].astype(np.complex64)
        return cls(static.shape, (("entry", basis, np.ones(len(basis), np.float32)),))

    def _apply(self, vectors: Array, stages: tuple[tuple[str, Array, Array], ...]) -> Array:
        shape = vectors.shape
        for axis, directions, losses in stages:
            if axis == "level":
                vectors = vectors * losses
            elif axis == "antenna":
                turned = vectors.reshape(-1, *self.shape).swapaxes(1, 2)
                vectors = _shrink(turned, directions, losses).swapaxes(1, 2).reshape(shape)
            else:
                vectors = _shrink(vectors.reshape(-1, directions.shape[1]), directions, losses).reshape(shape)
        return vectors

    def __call__(self, vectors: Array) -> Array:
        return self._apply(vectors, self.stages)

    def adjoint(self, vectors: Array) -> Array:
        return self._apply(vectors, self.stages[::-1])

    def levelled(self, noise: Array) -> "Whitener":
        """This whitener, followed by a level for each antenna and pilot of `noise` (symbols, entries)."""
        power = np.abs(self(noise).reshape(-1, *self.shape)) ** 2
        power = np.median(power, axis=0) + 1e-30
        by_antenna = power.mean(axis=1, keepdims=True)
        by_pilot = (power / by_antenna).mean(axis=0)
        chance = 2.1 / (len(noise) * self.shape[0])  # the variance of each pilot's level, if they are all alike
        by_pilot = 1 + (by_pilot - 1) * max(1 - chance / max(by_pilot.var(), 1e-12), 0)
        level = np.maximum(by_antenna * by_pilot, 1e-3 * power.mean())
        factors = np.sqrt(level.mean() / level).astype(np.float32).ravel()
        return replace(self, stages=(*self.stages, ("level", factors, factors)))

    def against(self, noise: Array) -> "Whitener":
        """This whitener, followed by every stage that `noise` (symbols, entries) shows a need for."""
        whitener = self.levelled(noise)
        for axis in ("antenna", "pilot", "entry"):
            directions, factors = _spikes(self._samples(whitener(noise), axis))
            stage = (axis, directions, (1 - factors**-0.5).astype(np.float32))
            whitener = replace(whitener, stages=(*whitener.stages, stage), fitted=whitener.fitted + len(factors))
        return whitener

    def _samples(self, noise: Array, axis: str) -> Array:
        grid = noise.reshape(-1, *self.shape)
        grid = {"antenna": grid.swapaxes(1, 2), "pilot": grid, "entry": noise}[axis]
        return grid.reshape(-1, grid.shape[-1])

    def is_white(self, noise: Array) -> bool:
        """Whether `noise` (symbols, entries) is alike in every symbol, antenna, pilot and direction."""
        energies = np.sum(np.abs(noise) ** 2, axis=1)
        if energies.max() > np.median(energies) * (1.1 + 5 / math.sqrt(noise.shape[1])):
            return False
        return not any(len(_spikes(self._samples(noise, axis))[1]) for axis in ("antenna", "pilot", "entry"))
