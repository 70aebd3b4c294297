"""The paths in a tag's channel.

Summed with the tag's signs, a frame is one channel h = sum of alpha[i] a(path[i]), plus unit noise. Paths are added one
at a time where most energy is left, and all are then refined together by Gauss-Newton steps.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.leftover import path_threshold
from runtime.estimators.whitening import Whitener
from runtime.scene.response import phasor

MOST_PATHS = 8
#: A path weaker than this share of the whole channel is left in the residual.
_LEAST_SHARE = 0.01
#: In `denoised`, a cell of the angle-delay spectrum counts above this energy.
_CELL_THRESHOLD = 3.5


class Paths(NamedTuple):
    #: (paths, 4): sine, normalised delay, curvature, and the exponent of the amplitude's taper along the array.
    values: Array
    #: (paths,) complex. Each path's response has unit norm before it is whitened.
    amplitudes: Array
    #: (paths, entries): each path's part of the whitened channel.
    parts: Array
    #: (paths, 2, 2): of each path's sine and delay.
    covariances: Array

    @property
    def energies(self) -> Array:
        return np.sum(np.abs(self.parts) ** 2, axis=1)


class PathFinder:
    def __init__(self, beams: Beams) -> None:
        self._beams, self._waves, scene = beams, beams.waves, beams.waves.scene
        self._threshold, self._shape = path_threshold(scene), scene.frame_shape[1:]
        # A step goes at most this far in each value: about a third of a resolution cell.
        slopes = np.abs(self._waves.slopes(np.zeros(3))).max(axis=(1, 2))
        self._reach = np.array([*1 / slopes, *[1.0] * self._waves.spherical])
        self._highest = np.array([1, np.inf, 2 / scene.keep_out_m, 4] if self._waves.spherical else [np.inf] * 4)
        self._lowest = np.array([-1, -np.inf, -1, -1] if self._waves.spherical else [-np.inf] * 4)
        self._taper = scene.path_loss_exponent / 2
        self._transforms = [
            phasor(2 * math.pi * np.outer(np.arange(2 * size), np.arange(size)) / (2 * size)) / math.sqrt(size)
            for size in self._shape
        ]

    def start(self, path: Array) -> Array:
        """A beam's (sine, delay, curvature) as the values of one path."""
        return np.array([[*path, self._taper]])

    def strongest(self, channel: Array, whitener: Whitener) -> Array:
        """A start at the beam that takes most energy from a whitened channel (entries,)."""
        return self.start(self._beams.strongest(whitener.adjoint(channel.astype(np.complex64)))[0])

    def responses(self, values: Array) -> Array:
        """Each path's response, then its derivative by each value that matters: (paths, 1 + values, entries)."""
        waves, paths = self._waves, values[:, :3]
        out = np.empty((len(values), 1 + len(self._reach), *self._shape), np.complex64)
        out[:, 0] = phasor(waves.phases(paths)) / math.sqrt(math.prod(self._shape))
        if waves.spherical:  # antennas have patterns, so the taper is fitted and not taken from the path loss
            log_ratio = np.log(waves.range_ratios(paths)).astype(np.float32)[..., None]
            out[:, 0] *= np.exp(-values[:, 3, None, None] * log_ratio)
            out[:, -1] = -log_ratio * out[:, 0]
        out[:, 1 : 1 + waves.unknowns] = waves.slopes(paths) * (1j * out[:, :1])
        return out.reshape(*out.shape[:2], -1)

    def refine(self, channel: Array, whitener: Whitener, values: Array, steps: int) -> Paths:
        """Least squares for a whitened channel (entries,) with unit noise, from the starting `values`."""
        count, free, values = len(values), len(self._reach), values.copy()
        ridge = 1 / max(
            float(np.vdot(channel, channel).real), 1
        )  # keeps two close paths from growing to cancel each other
        reach = np.tile(self._reach, (count, 1))
        reach[:, 2:3] /= np.maximum(1 - values[:, :1] ** 2, 0.05)  # curvature hardly shows along the array's line
        damping = np.column_stack([np.full((count, 2), ridge), 0.5 / reach**2]).ravel()
        for step in range(steps + 1):
            basis = whitener(self.responses(values))
            atoms = basis[:, 0].astype(complex)
            amplitudes = np.linalg.solve(atoms.conj() @ atoms.T + ridge / 10 * np.eye(count), atoms.conj() @ channel)
            parts = amplitudes[:, None] * atoms
            basis[:, 1:] *= amplitudes[:, None, None].astype(np.complex64)
            jacobian = np.concatenate([1j * basis[:, :1], basis], axis=1).reshape(-1, len(channel)).view(np.float32)
            normal = (jacobian @ jacobian.T).astype(float)
            inverse = np.linalg.inv(normal + np.diag(damping + 1e-6 * normal.diagonal()))
            if step < steps:
                move = (inverse @ (jacobian @ (channel - parts.sum(axis=0)).view(float))).reshape(count, -1)[:, 2:]
                values[:, :free] += np.clip(move, -reach, reach)
                values = np.clip(values, self._lowest, self._highest)
                if np.sum(normal.diagonal().reshape(count, -1)[:, 2:] * move**2) < 0.02:
                    break
        own, geometry = np.arange(count), slice(2, 4)
        return Paths(
            values, amplitudes, parts, inverse.reshape(count, free + 2, count, -1)[own, geometry, own, geometry] / 2
        )

    def __call__(self, channel: Array, whitener: Whitener, start: Array) -> Paths:
        """Every path that stands above the noise, beginning with the one at `start`."""
        found = self.refine(channel, whitener, start, steps=4)
        least = max(self._threshold, _LEAST_SHARE * np.vdot(channel, channel).real)
        left = channel - found.parts.sum(axis=0)
        while len(found.values) < min(MOST_PATHS, len(channel) // 6):
            beam, energy = self._beams.strongest(whitener.adjoint(left.astype(np.complex64)))
            if energy < 0.5 * least:
                break
            more = self.refine(channel, whitener, np.vstack([found.values, self.start(beam)]), steps=2)
            rest = channel - more.parts.sum(axis=0)
            if np.vdot(left, left).real - np.vdot(rest, rest).real < least:
                break
            found, left = more, rest
        return self.refine(channel, whitener, found.values, steps=2) if len(found.values) > 1 else found

    def denoised(self, rest: Array) -> tuple[Array, float]:
        """What stands above unit noise in a channel (entries,), and how many of its entries' noise that keeps.

        Strong cells of the angle-delay spectrum are kept, and of the others a share that grows with their energy.
        """
        by_antenna, by_pilot = self._transforms
        spectrum = by_antenna @ rest.reshape(self._shape).astype(np.complex64) @ by_pilot.T
        gains = np.maximum(1 - _CELL_THRESHOLD / np.maximum(np.abs(spectrum) ** 2, _CELL_THRESHOLD), 0)
        strong = (by_antenna.conj().T @ (gains * spectrum) @ by_pilot.conj()).ravel() / 4
        entries, weak = len(rest), rest - strong
        excess = max(np.vdot(weak, weak).real - entries - 2 * math.sqrt(entries), 0)
        share = excess / (excess + entries)
        return strong + share * weak, share * entries + (1 - share) * np.count_nonzero(gains) / 4
