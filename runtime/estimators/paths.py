"""The paths in a channel, by Newtonised orthogonal matching pursuit. This is the reference for `paths.h`.

A channel is h = sum of alpha[i] a(path[i]), plus unit noise. Paths are added one at a time where most energy is left.
Each takes one Gauss-Newton step alone, which costs little, and then all take such steps together. That is the
estimator's one optimiser.

`nulls` (count, entries) are orthonormal directions that have been taken out of the channel, as suppression does. They
are taken out of each path's response too.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.tuning import TUNING, path_threshold

#: Each path needs this many entries of the channel.
ENTRIES_A_PATH = 6


class Paths(NamedTuple):
    values: Array  # (paths, unknowns)
    variances: Array  # (paths, unknowns)
    #: How each value's error follows that of a spherical wave's curvature, as it does on an asymmetric array.
    couplings: Array
    #: Each path's part of the channel, before the last step: (paths, entries).
    parts: Array
    #: The evidence that the last step was expected to gain.
    gain: float

    @property
    def energies(self) -> Array:
        return np.sum(np.abs(self.parts) ** 2, axis=1)


class Denoised(NamedTuple):
    channel: Array
    #: How many entries' worth of the noise it keeps.
    noise_kept: float
    #: Whether anything in it stands above the noise.
    significant: bool


def without(vectors: Array, nulls: Array) -> Array:
    """Vectors (..., entries), less their parts along `nulls`."""
    return vectors - (vectors @ nulls.conj().T) @ nulls if len(nulls) else vectors


def energy_of(vector: Array) -> float:
    return float(np.vdot(vector, vector).real)


class PathFitter:
    def __init__(self, beams: Beams) -> None:
        self._beams, self._waves, scene = beams, beams.waves, beams.scene
        self._entries, self._threshold = scene.antennas * scene.pilots, path_threshold(scene.resolution_cells)
        self._sharpest = 1 / scene.keep_out_m

    def responses(self, values: Array) -> Array:
        """Each path's response, then its derivative by each of its values: (paths, 1 + unknowns, entries)."""
        response = self._waves.response(values)[:, None] / math.sqrt(self._entries)
        slopes = self._waves.tapers(values)[..., None] + 1j * self._waves.slopes(values)
        basis = np.concatenate([response, slopes * response], axis=1)
        return basis.reshape(len(values), -1, self._entries)

    def _reach(self, values: Array) -> Array:
        reach = np.tile(TUNING.step_reach * self._waves.cells, (len(values), 1))
        if self._waves.spherical and self._waves.rank == 1:  # curvature hardly shows along the array's own line
            reach[:, -1] /= np.maximum(1 - values[:, 1] ** 2, 0.1)
        return reach

    def step(self, channel: Array, nulls: Array, values: Array, stride: float = 1.0) -> Paths:
        """The least-squares amplitudes at `values`, and one Gauss-Newton step from there, times `stride`."""
        count, reach, basis = len(values), self._reach(values), without(self.responses(values), nulls)
        atoms, cosines = basis[:, 0], self._waves.cosines
        ridge = 1 / max(energy_of(channel), 1)  # keeps two close paths from growing to cancel each other
        amplitudes = np.linalg.solve(atoms.conj() @ atoms.T + ridge / 10 * np.eye(count), atoms.conj() @ channel)
        parts = amplitudes[:, None] * atoms
        jacobian = np.concatenate([basis[:, :1], 1j * basis[:, :1], amplitudes[:, None, None] * basis[:, 1:]], axis=1)
        jacobian = jacobian.reshape(-1, self._entries).view(float)
        normal = jacobian @ jacobian.T
        damping = np.column_stack([np.full((count, 2), ridge), 0.5 / reach**2]).ravel()
        inverse = np.linalg.inv(normal + np.diag(damping + 1e-6 * normal.diagonal()))
        move = stride * (inverse @ jacobian @ (channel - parts.sum(axis=0)).view(float)).reshape(count, -1)[:, 2:]
        move = np.clip(move, -reach, reach)
        values, variances = values + move, inverse.diagonal().reshape(count, -1)[:, 2:] / 2
        couplings, own = np.zeros_like(values), np.arange(count)
        if self._waves.spherical:  # such a wave must come from a real place
            values[:, cosines] /= np.maximum(np.linalg.norm(values[:, cosines], axis=1, keepdims=True), 1)
            values[:, -1] = np.clip(values[:, -1], -self._sharpest / 2, 2 * self._sharpest)
            with_curvature = inverse.reshape(count, len(inverse) // count, count, -1)[own, 2:, own, -1]
            couplings[:, :-1] = with_curvature[:, :-1] / with_curvature[:, -1:]
        return Paths(values, variances, couplings, parts, float(np.sum(move**2 / variances)) / 2)

    def refine(
        self, channel: Array, nulls: Array, values: Array, steps: int, settled: float = TUNING.settled_gain
    ) -> Paths:
        """Up to `steps` steps, until one gains less than `settled`."""
        found = self.step(channel, nulls, values)
        for _ in range(steps - 1):
            if found.gain < settled:
                break
            found = self.step(channel, nulls, found.values)
        return found

    def strongest(self, channel: Array) -> tuple[Array, float]:
        """The beam, in or out of the region, that takes most energy from a channel: its path, and that energy."""
        power = np.abs(self._beams.spectrum(channel)).ravel() ** 2
        return self._beams.paths(np.array(power.argmax())), float(power.max())

    def resolve(self, channel: Array, nulls: Array, start: Array) -> Paths:
        """Every path that stands above the noise, beginning with the one at `start`."""
        found = self.refine(channel, nulls, start[None], TUNING.geometry_steps)
        least = max(self._threshold, TUNING.least_path_share * energy_of(channel))
        while len(found.values) < min(TUNING.most_paths, self._entries // ENTRIES_A_PATH):
            left = channel - found.parts.sum(axis=0)
            path, energy = self.strongest(left)
            if energy < least / 2:  # a path between beams shows at least half of its energy
                break
            values = np.vstack([found.values, self.step(left, nulls, path[None]).values])
            more = self.refine(channel, nulls, values, steps=3, settled=TUNING.settled_path_share * least)
            if energy_of(left) - energy_of(channel - more.parts.sum(axis=0)) < least:
                break
            found = more
        return self.refine(channel, nulls, found.values, steps=2) if len(found.values) > 1 else found

    def denoised(self, channel: Array) -> Denoised:
        """What stands above unit noise in a channel: its strong beams, and a share of the rest that grows with it."""
        beams, entries = self._beams, self._entries
        spectrum = beams.spectrum(channel)[: beams.planes]
        power = np.abs(spectrum) ** 2
        gains = 1 - TUNING.beam_threshold / np.maximum(power, TUNING.beam_threshold)
        strong = (beams.to_antenna @ (gains * spectrum) @ beams.to_pilot).ravel()
        excess = max(energy_of(channel - strong) - entries, 0)
        share = excess / (excess + entries)
        kept = entries * (share + (1 - share) * np.count_nonzero(gains) / gains.size)
        diffuse = energy_of(channel) > entries + TUNING.diffuse_deviations * math.sqrt(entries)
        return Denoised(strong + share * (channel - strong), kept, bool(diffuse or power.max() > self._threshold))
