"""Resolve a channel into paths, by Newtonised orthogonal matching pursuit (NOMP).

A channel is a vector over the entries, and an entry is one antenna at one pilot. The model is

    h = sum over paths i of alpha[i] a(path[i]) + noise of unit power,

where alpha is a complex amplitude and a is the array manifold. A path is a row of `unknowns` values, as `Waves` lays
them out: its delay, its direction cosines and, for a spherical wave, its curvature.

Paths are added one at a time, on the beam (a matched filter on a grid) where most energy is left. Each takes one damped
Gauss-Newton step alone, which costs little, and then all take such steps together. That is the estimator's one
optimiser.

`nulls` (count, entries) are orthonormal directions that have been taken out of the channel, as suppression does. They
are taken out of each path's response too.

This is the reference for `paths.h`, which takes the same steps.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.tuning import TUNING, path_threshold

#: Each path needs this many entries of the channel.
ENTRIES_A_PATH = 6
#: A path's complex amplitude is this many real parameters. They come before its values in a Gauss-Newton step.
_AMPLITUDE_PARTS = 2
#: The ridge in the fit of the amplitudes alone is this many times smaller than in a Gauss-Newton step.
_AMPLITUDE_RIDGE_DIVISOR = 10
#: The Levenberg-Marquardt damping, as a share of the normal matrix's diagonal.
_MARQUARDT_DAMPING = 1e-6
#: Towards endfire, a step in curvature may be longer, by 1 / (1 - cosine^2). That divisor is at least this.
_LEAST_BROADSIDE = 0.1
#: A fitted curvature is at least this many times that of a tag at the keep-out distance. Noise can make it negative.
_LEAST_CURVATURE = -0.5
#: It is at most this many times that curvature.
_MOST_CURVATURE = 2
#: A path that lies between beams shows at least this share of its energy on the best of them.
_LEAST_SHARE_ON_BEAM = 0.5
#: The most joint steps after a path has been added.
_STEPS_AFTER_ADDING = 3
#: The most joint steps once all the paths have been found.
_FINAL_STEPS = 2


class Paths(NamedTuple):
    """Some paths, after a Gauss-Newton step."""

    #: (paths, unknowns): each path's values.
    values: Array
    #: (paths, unknowns): the variance of each value, from the inverse of the damped Fisher information.
    variances: Array
    #: (paths, unknowns): how far each value's error moves with a unit error in the same path's curvature, as it does on
    #: an asymmetric array. It is zero for the curvature itself, and for plane waves.
    couplings: Array
    #: (paths, entries): each path's part of the channel, as it was before the step.
    parts: Array
    #: The log-likelihood that the step was expected to gain.
    gain: float

    @property
    def energies(self) -> Array:
        """Each path's energy, over the noise power of one entry: (paths,)."""
        return np.sum(np.abs(self.parts) ** 2, axis=1)


class Denoised(NamedTuple):
    """A channel with most of its noise removed."""

    #: (entries,): what remains, in the same units.
    channel: Array
    #: How many entries' worth of the noise it keeps: the estimator's degrees of freedom.
    noise_kept: float
    #: Whether anything in it stands above the noise.
    significant: bool


def without(vectors: Array, nulls: Array) -> Array:
    """Project vectors (..., entries) on the orthogonal complement of the orthonormal `nulls` (count, entries)."""
    if len(nulls) == 0:
        return vectors
    return vectors - (vectors @ nulls.conj().T) @ nulls


def energy_of(vector: Array) -> float:
    """The sum of |x|^2 over a whole array."""
    return float(np.vdot(vector, vector).real)


def _jacobian(basis: Array, amplitudes: Array) -> Array:
    """The derivatives of the model by each path's parameters, as real rows: (paths * (2 + unknowns), 2 * entries).

    The parameters are its amplitude's real and imaginary parts, and then its values. `basis` is from `responses`.
    """
    by_real_part = basis[:, :1]
    by_imaginary_part = 1j * by_real_part
    by_values = amplitudes[:, None, None] * basis[:, 1:]
    derivatives = np.concatenate([by_real_part, by_imaginary_part, by_values], axis=1)
    return derivatives.reshape(-1, basis.shape[2]).view(float)


def _curvature_couplings(inverse: Array, count: int) -> Array:
    """The regression of each other value's error on the curvature's, for `count` paths: (paths, unknowns - 1).

    `inverse` is that of the normal matrix, and so is in proportion to the covariance of all the parameters.
    """
    each = np.arange(count)
    blocks = inverse.reshape(count, len(inverse) // count, count, -1)  # (path, parameter, path, parameter)
    with_curvature = blocks[each, _AMPLITUDE_PARTS:, each, -1]
    return with_curvature[:, :-1] / with_curvature[:, -1:]


class PathFitter:
    """Fits paths to channels (entries,) that have unit noise, for one scene's array and pilots."""

    def __init__(self, beams: Beams) -> None:
        scene = beams.scene
        self._beams = beams
        self._waves = beams.waves
        self._entries = scene.antennas * scene.pilots
        # The energy that a path needs in order to count.
        self._threshold = path_threshold(scene.resolution_cells)
        # The curvature of the wave from a tag that is as near as one may be, in 1/m.
        self._sharpest = 1 / scene.keep_out_m

    def responses(self, values: Array) -> Array:
        """Each path's normalised response, then its derivative by each value: (paths, 1 + unknowns, entries)."""
        response = self._waves.response(values)[:, None] / math.sqrt(self._entries)
        log_derivatives = self._waves.tapers(values)[..., None] + 1j * self._waves.slopes(values)
        basis = np.concatenate([response, log_derivatives * response], axis=1)
        return basis.reshape(len(values), -1, self._entries)

    def _reach(self, values: Array) -> Array:
        """The trust region: the longest step in each of the values (paths, unknowns)."""
        reach = np.tile(TUNING.step_reach * self._waves.cells, (len(values), 1))
        if self._waves.spherical and self._waves.rank == 1:  # curvature hardly shows along the array's own line
            reach[:, -1] /= np.maximum(1 - values[:, 1] ** 2, _LEAST_BROADSIDE)
        return reach

    def _keep_physical(self, values: Array) -> None:
        """Bound spherical waves' values in place, since such a wave must come from a real direction and range."""
        cosines = self._waves.cosines
        values[:, cosines] /= np.maximum(np.linalg.norm(values[:, cosines], axis=1, keepdims=True), 1)
        values[:, -1] = np.clip(values[:, -1], _LEAST_CURVATURE * self._sharpest, _MOST_CURVATURE * self._sharpest)

    def step(self, channel: Array, nulls: Array, values: Array, stride: float = 1.0) -> Paths:
        """Fit the amplitudes at `values` (paths, unknowns), then take one damped Gauss-Newton step, times `stride`."""
        count = len(values)
        reach = self._reach(values)
        basis = without(self.responses(values), nulls)

        # The amplitudes, by least squares. The ridge keeps two close paths from growing to cancel each other.
        atoms = basis[:, 0]
        ridge = 1 / max(energy_of(channel), 1)
        gram = atoms.conj() @ atoms.T + ridge / _AMPLITUDE_RIDGE_DIVISOR * np.eye(count)
        amplitudes = np.linalg.solve(gram, atoms.conj() @ channel)
        parts = amplitudes[:, None] * atoms
        residual = (channel - parts.sum(axis=0)).view(float)

        # The step is (J J' + damping)^-1 J residual. Each real part of the noise has variance 1/2. So the covariance
        # is half that inverse, and a value's damping is that of a Gaussian prior with its reach as standard deviation.
        jacobian = _jacobian(basis, amplitudes)
        normal = jacobian @ jacobian.T
        damping = np.column_stack([np.full((count, _AMPLITUDE_PARTS), ridge), 0.5 / reach**2]).ravel()
        inverse = np.linalg.inv(normal + np.diag(damping + _MARQUARDT_DAMPING * normal.diagonal()))
        full_step = (inverse @ jacobian @ residual).reshape(count, -1)
        move = np.clip(stride * full_step[:, _AMPLITUDE_PARTS:], -reach, reach)
        values = values + move
        variances = inverse.diagonal().reshape(count, -1)[:, _AMPLITUDE_PARTS:] / 2

        couplings = np.zeros_like(values)
        if self._waves.spherical:
            self._keep_physical(values)
            couplings[:, :-1] = _curvature_couplings(inverse, count)
        gain = float(np.sum(move**2 / variances)) / 2
        return Paths(values, variances, couplings, parts, gain)

    def refine(
        self, channel: Array, nulls: Array, values: Array, steps: int, settled: float = TUNING.settled_gain
    ) -> Paths:
        """Take up to `steps` Gauss-Newton steps from `values`, until one gains less than `settled`."""
        found = self.step(channel, nulls, values)
        for _ in range(steps - 1):
            if found.gain < settled:
                break
            found = self.step(channel, nulls, found.values)
        return found

    def strongest(self, channel: Array) -> tuple[Array, float]:
        """The beam, in or out of the region, that takes most energy from a channel: its path, and that energy."""
        power = np.abs(self._beams.spectrum(channel)).ravel() ** 2
        best_beam = np.array(power.argmax())
        return self._beams.paths(best_beam), float(power.max())

    def resolve(self, channel: Array, nulls: Array, start: Array) -> Paths:
        """NOMP: find every path that stands above the noise, beginning with the one at `start` (unknowns,)."""
        found = self.refine(channel, nulls, start[None], TUNING.geometry_steps)
        least_energy = max(self._threshold, TUNING.least_path_share * energy_of(channel))
        settled_gain = TUNING.settled_path_share * least_energy
        most_paths = min(TUNING.most_paths, self._entries // ENTRIES_A_PATH)
        while len(found.values) < most_paths:
            residual = channel - found.parts.sum(axis=0)
            path, energy = self.strongest(residual)
            if energy < _LEAST_SHARE_ON_BEAM * least_energy:
                break
            new_path = self.step(residual, nulls, path[None])
            values = np.vstack([found.values, new_path.values])
            with_new_path = self.refine(channel, nulls, values, _STEPS_AFTER_ADDING, settled_gain)
            new_residual = channel - with_new_path.parts.sum(axis=0)
            if energy_of(residual) - energy_of(new_residual) < least_energy:
                break
            found = with_new_path
        if len(found.values) > 1:
            found = self.refine(channel, nulls, found.values, _FINAL_STEPS)
        return found

    def denoised(self, channel: Array) -> Denoised:
        """Denoise a channel by shrinkage in beamspace, which keeps both its specular and its diffuse multipath.

        Each plane-wave beam is shrunk by the non-negative garrote, which keeps the strong ones. What that leaves is
        scaled by one Wiener gain: the share of its energy that is not noise.
        """
        beams = self._beams
        entries = self._entries
        spectrum = beams.spectrum(channel)[: beams.planes]
        power = np.abs(spectrum) ** 2
        gains = 1 - TUNING.beam_threshold / np.maximum(power, TUNING.beam_threshold)
        specular = (beams.to_antenna @ (gains * spectrum) @ beams.to_pilot).ravel()

        rest = channel - specular
        diffuse_energy = max(energy_of(rest) - entries, 0)
        wiener_gain = diffuse_energy / (diffuse_energy + entries)
        noise_kept = entries * (wiener_gain + (1 - wiener_gain) * np.count_nonzero(gains) / gains.size)

        above_noise = energy_of(channel) > entries + TUNING.diffuse_deviations * math.sqrt(entries)
        significant = bool(above_noise or power.max() > self._threshold)
        return Denoised(specular + wiener_gain * rest, noise_kept, significant)
