"""The statistical limit: the posterior mean for the paper's model, by numerical integration, with the SNR unknown.

It judges the polish, and so shares no search code with it. Nodes cover sine and delay: the whole region for a weak
frame, and five standard deviations about the peak for a strong one. At the best nodes, the signs are summed out over a
grid of amplitudes and phases. Each node's cell is then spread over the floor, where the prior is uniform.
"""

import math

import numpy as np
from scipy.special import logsumexp

from runtime import Scene
from runtime.common.arrays import Array

_BEST_NODES, _FINE_NODES, _AMPLITUDES, _PHASES = 250, 25, 10, 8
#: Points within a node's cell, along angle and along range.
_WITHIN = (3, 16)
#: Above this energy in a frame, in units of the noise, there is one peak, too sharp for the coarse grid.
_STRONG = 150.0
#: The fine grid moves until the peak is in its middle.
_MOST_MOVES = 40


def _midpoints(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


class Limit:
    def __init__(self, scene: Scene) -> None:
        self._scene, self._direct = scene, scene.baseline_m / scene.unambiguous_path_m
        low, high = scene.sine_range
        self._sines = low + (high - low) * _midpoints(math.ceil(128 * (high - low)))
        self._delays = np.arange(self._direct + 1 / 512, scene.normalised_delay(scene.corners).max() + 1 / 256, 1 / 256)

    def _matched(self, frame: Array, sines: Array, delays: Array) -> Array:
        """(sines, delays, symbols), with the noise power unchanged."""
        scene = self._scene
        by_sine, by_delay = (
            each.conj().astype(np.complex64) for each in (scene.antenna_response(sines), scene.pilot_response(delays))
        )
        beams = (by_delay @ frame.transpose(1, 2, 0)).reshape(scene.antennas, -1)
        return (by_sine @ beams).reshape(len(sines), len(delays), -1) / np.float32(math.sqrt(frame[0].size))

    def _nodes(self, frame: Array) -> tuple[Array, Array, Array, float]:
        """The best nodes (nodes, 2), the grid's steps (2,), the nodes' outputs at unit noise, and that noise's RMS."""
        scene, sines, delays = self._scene, self._sines, self._delays
        for moves in range(_MOST_MOVES + 1):
            matched = self._matched(frame, sines, delays)
            energy = np.einsum("ijk,ijk->ij", *[matched.view(np.float32)] * 2)
            noise = (np.sum(np.abs(frame) ** 2, dtype=float) - energy.max()) / (frame.size - len(frame))
            row, column = np.unravel_index(energy.argmax(), energy.shape)
            centred = moves and max(abs(row - _FINE_NODES // 2), abs(column - _FINE_NODES // 2)) <= 3
            if (signal := energy.max() / noise - len(frame)) < _STRONG or centred or moves == _MOST_MOVES:
                break
            cycle = 2 * math.pi * math.sqrt(2 * signal / 12)
            reach = 5 / (cycle * scene.antennas * scene.spacing_wavelengths), 5 / (cycle * scene.pilots)
            fine = 2 * _midpoints(_FINE_NODES) - 1
            sines, delays = sines[row] + reach[0] * fine, delays[column] + reach[1] * fine
        strength = energy + np.abs(np.einsum("ijk,ijk->ij", matched, matched))
        rows, columns = np.unravel_index(strength.argsort(axis=None)[-_BEST_NODES:], strength.shape)
        steps = np.array([sines[1] - sines[0], delays[1] - delays[0]])
        return (
            np.column_stack([sines[rows], delays[columns]]),
            steps,
            matched[rows, columns] / math.sqrt(noise),
            math.sqrt(noise),
        )

    def _floor(self, nodes: Array, steps: Array) -> tuple[Array, Array]:
        """Points (nodes, points, 2) over each node's cell, and the area that each stands for where a tag may be."""
        scene = self._scene
        edges = np.arcsin(np.clip(nodes[:, :1] + steps[0] * np.array([-0.5, 0.5]), -1, 1))
        sine = np.sin(edges[:, :1] + np.diff(edges) * _midpoints(_WITHIN[0]))
        ends = (np.maximum(nodes[:, 1:] + side * steps[1] / 2, self._direct) for side in (-1, 1))
        near, far = (scene.position(sine, np.broadcast_to(delay, sine.shape), 60.0)[:, :, None] for delay in ends)
        points = near + (far - near) * _midpoints(_WITHIN[1])[:, None]
        area = (
            np.linalg.norm(points - scene.receiver, axis=-1)
            * np.linalg.norm(far - near, axis=-1)
            * np.diff(edges)[..., None]
        )
        return points.reshape(len(nodes), -1, 2), (area * scene.admits(points)).reshape(len(nodes), -1)

    def __call__(self, frame: Array) -> dict[bool, tuple[Array, Array]]:
        """The position and the bits: under True with the gain known, and under False with it unknown."""
        scene, count = self._scene, len(frame)
        nodes, steps, matched, noise_rms = self._nodes(frame)
        # Amplitudes are even in psi = (sqrt(1 + 4 a^2) - 1) / 2, in which the likelihood is as wide at any SNR.
        peak = math.sqrt(max(np.mean(np.abs(matched[-1]) ** 2) - 1, 0.05))
        middle, width = (math.sqrt(1 + 4 * peak**2) - 1) / 2, 4.5 / math.sqrt(2 * count)
        psi = np.linspace(max(middle - width, 0.01), middle + width, _AMPLITUDES)
        amplitudes = np.sqrt(psi * (1 + psi)).astype(np.float32)
        reach = min(math.pi / 2, 4 / (peak * math.sqrt(2 * count)))
        phases = np.angle(np.sum(matched**2, axis=1))[:, None] / 2 + reach * (2 * _midpoints(_PHASES) - 1)
        real = (matched[:, None] * np.exp(-1j * phases)[..., None]).real.astype(np.float32)
        argument = np.abs(real)[:, None] * (2 * amplitudes[:, None, None])  # (nodes, amplitudes, phases, symbols)
        tails = np.log(np.prod(1 + np.exp(-2 * np.minimum(argument, 20)), axis=-1))
        logs = argument.sum(axis=-1, dtype=float) + tails - count * amplitudes[:, None].astype(float) ** 2
        by_amplitude, (points, area) = logsumexp(logs, axis=2), self._floor(nodes, steps)

        # With the gain known, each point has its own amplitude, read from a parabola through the three nearest.
        with np.errstate(divide="ignore"):
            own = scene.amplitude(points) * math.sqrt(frame[0].size) / noise_rms
        place = np.minimum(((np.sqrt(1 + 4 * own**2) - 1) / 2 - psi[0]) / (psi[1] - psi[0]), 1e3)
        centre = np.clip(np.round(place), 1, _AMPLITUDES - 2).astype(int)
        before, at, after = (np.take_along_axis(by_amplitude, centre + shift, axis=1) for shift in (-1, 0, 1))
        bend = np.minimum(before - 2 * at + after, -count * (psi[1] - psi[0]) ** 2)
        known = at + (after - before) / 2 * (place - centre) + bend / 2 * (place - centre) ** 2
        prior = np.log((1 + 2 * psi) / amplitudes**2)  # uniform in log a, per step of psi
        found = {}
        for gain_known, log_mass in ((True, known), (False, logsumexp(by_amplitude + prior, axis=1)[:, None])):
            with np.errstate(divide="ignore"):
                mass = np.exp((log_mass := log_mass + np.log(area)) - log_mass.max())
            weights = np.exp(logs - logsumexp(logs, axis=(1, 2), keepdims=True)) * mass.sum(axis=1)[:, None, None]
            node, amplitude, phase = np.unravel_index(
                best := weights.argpartition(-400, axis=None)[-400:], weights.shape
            )
            signs = np.tanh(2 * amplitudes[amplitude, None] * real[node, phase])
            bits = weights.ravel()[best] @ (signs[:, 1:] * signs[:, :-1]) < 0
            found[gain_known] = np.tensordot(mass, points, 2) / mass.sum(), bits
        return found
