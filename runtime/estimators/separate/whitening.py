"""Whitening: a linear map of each symbol that makes its noise white, and drops what suppression has taken out.

A frame has far fewer symbols than a symbol has entries, so the noise's covariance cannot be estimated freely. It is
built in stages: a level for each antenna and pilot; a covariance over antennas times one over pilots; and a few strong
directions. In each, only eigenvalues that chance cannot explain are used.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.scene import Scene
from runtime.scene.response import centred_pilots

#: An eigenvalue counts when it is this far above the Marchenko-Pastur edge.
_MARGIN = 1.2
#: A symbol with more than this times the usual energy, and what chance adds, shows that the noise is not white.
_UNEVEN = 1.1
#: The most strong directions that are looked for in a large covariance.
_MOST_SPIKES = 48
#: Directions of unit energy span a dimension only if they have this much energy along it.
_LEAST_SPAN = 1e-6


def fitted_away(scene: Scene, static: Array) -> Array:
    """What suppression takes out, for static responses (..., antennas, pilots): orthonormal (..., 2, entries).

    It fits a gain and a delay to each symbol, so these are the response itself, and its slope over the pilots.
    """
    static = static / np.maximum(np.abs(static).max(axis=(-2, -1), keepdims=True), 1e-37)
    power, pilots = np.sum(np.abs(static) ** 2, axis=-2, keepdims=True), centred_pilots(scene).astype(np.float32)
    middle = (power @ pilots)[..., None] / np.maximum(power.sum(axis=-1, keepdims=True), 1e-30)
    directions = np.stack([static, 1j * static * (pilots - middle)], axis=-3).reshape(*static.shape[:-2], 2, -1)
    return directions / np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-30)


def orthonormal(directions: Array) -> Array:
    """A basis for the span of (count, entries)."""
    directions = directions.astype(complex)
    directions *= np.maximum(row_energies(directions), 1e-74)[:, None] ** -0.5
    energies, mixes = np.linalg.eigh(directions @ directions.conj().T)
    kept = np.flatnonzero(energies > _LEAST_SPAN)[::-1]
    return ((mixes[:, kept] / np.sqrt(energies[kept])).conj().T @ directions).astype(np.complex64)


def _leading_eigenvectors(gram: Array) -> tuple[Array, Array]:
    """All the eigenvalues, least first, and the vectors of the greatest. A large matrix's rest are made equal."""
    if len(gram) <= 2 * _MOST_SPIKES:
        return np.linalg.eigh(gram)
    basis = np.linalg.qr(gram @ gram[:, np.linspace(0, len(gram) - 1, _MOST_SPIKES).astype(int)])[0]
    values, vectors = np.linalg.eigh(basis.conj().T @ gram @ basis)
    rest = (np.trace(gram).real - values.sum()) / (len(gram) - _MOST_SPIKES)
    return np.concatenate([np.full(len(gram) - _MOST_SPIKES, rest), values]), basis @ vectors


def spikes(samples: Array) -> tuple[Array, Array]:
    """The directions (count, size) in which the rows of `samples` are stronger than white, and by what factor."""
    count, size = samples.shape
    gram = samples @ samples.conj().T if count < size else samples.T @ samples.conj()
    values, vectors = _leading_eigenvectors(gram)
    edge = _MARGIN * (math.sqrt(count) + math.sqrt(size)) ** 2
    strong = np.zeros(len(values), bool)
    candidates = np.arange(len(values)) >= max(len(values) // 3, len(values) - vectors.shape[1])
    for _ in range(6):  # the floor is the mean power of what is not strong
        spent = int(strong.sum())
        floor = max(values[~strong].sum() / ((count - spent) * (size - spent)), 1e-6 * values[-1] / edge, 1e-30)
        strong = (values > edge * floor) & candidates
    directions = vectors[:, strong[-vectors.shape[1] :]].T
    if count < size:
        directions = directions.conj() @ samples / np.sqrt(values[strong])[:, None]
    return directions.astype(np.complex64), values[strong] / (count * floor)


def _shrink(vectors: Array, directions: Array, losses: Array) -> Array:
    """Take the share `losses` off each vector's part along orthonormal `directions`."""
    if not len(directions):
        return vectors
    shrunk = (vectors @ directions.conj().T * -losses) @ directions
    shrunk += vectors
    return shrunk


@dataclass(frozen=True)
class Whitener:
    """Applies to vectors (..., entries). With no stages it is the identity."""

    shape: tuple[int, int]
    #: (axis, directions, losses), in order. The axis is "entry", "antenna" or "pilot"; "level" has only factors.
    stages: tuple[tuple[str, Array, Array], ...] = ()
    #: How many directions were found in the noise. A search for signs can exploit each.
    fitted: int = 0

    @classmethod
    def dropping(cls, shape: tuple[int, int], nulls: Array) -> "Whitener":
        """One that only takes out the orthonormal `nulls` (count, entries)."""
        return cls(shape, (("entry", nulls, np.ones(len(nulls), np.float32)),))

    def __call__(self, vectors: Array) -> Array:
        shape = vectors.shape
        for axis, directions, losses in self.stages:
            if axis == "level":
                vectors = vectors * losses
            elif axis == "antenna":
                mix = _shrink(np.eye(self.shape[0], dtype=np.complex64), directions, losses).T
                vectors = (mix @ vectors.reshape(-1, *self.shape)).reshape(shape)
            elif len(directions):
                vectors = _shrink(vectors.reshape(-1, directions.shape[1]), directions, losses).reshape(shape)
        return vectors

    def adjoint(self, vectors: Array) -> Array:
        return replace(self, stages=self.stages[::-1])(vectors)

    def levelled(self, noise: Array) -> "Whitener":
        """This whitener, followed by a level for each antenna and pilot of `noise` (symbols, entries)."""
        power = np.abs(self(noise).reshape(-1, *self.shape)) ** 2
        power = middle_of(power) + 1e-30
        by_antenna = power.mean(axis=1, keepdims=True)
        by_pilot = (power / by_antenna).mean(axis=0)
        chance = 2.1 / (len(noise) * self.shape[0])  # the variance of each pilot's level, if they are all alike
        by_pilot = 1 + (by_pilot - 1) * max(1 - chance / max(by_pilot.var(), 1e-12), 0)
        level = np.maximum(by_antenna * by_pilot, 1e-3 * power.mean())
        factors = np.sqrt(level.mean() / level).astype(np.float32).ravel()
        return replace(self, stages=(*self.stages, ("level", factors, factors)))

    def against(self, noise: Array, axes: tuple[str, ...]) -> "Whitener":
        """This whitener, and then a stage along each of `axes`, from what it leaves of `noise` (symbols, entries)."""
        whitener = latest = self
        for axis in axes:
            noise = latest(noise)
            directions, factors = spikes(self._samples(noise, axis))
            stage = (axis, directions, (1 - factors**-0.5).astype(np.float32))
            whitener = replace(whitener, stages=(*whitener.stages, stage), fitted=whitener.fitted + len(factors))
            latest = Whitener(self.shape, (stage,))
        return whitener

    def _samples(self, noise: Array, axis: str) -> Array:
        grid = noise.reshape(-1, *self.shape)
        grid = {"antenna": grid.swapaxes(1, 2), "pilot": grid, "entry": noise}[axis]
        return grid.reshape(-1, grid.shape[-1])

    def is_white(self, noise: Array) -> bool:
        """Whether `noise` (symbols, entries) is alike in every symbol, antenna, pilot and direction."""
        energies = row_energies(noise)
        if energies.max() > middle_of(energies) * (_UNEVEN + 5 / math.sqrt(noise.shape[1])):
            return False
        return not any(len(spikes(self._samples(noise, axis))[1]) for axis in ("antenna", "entry", "pilot"))
