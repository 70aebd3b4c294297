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

_FINE_NODES, _AMPLITUDES, _PHASES = 25, 10, 8
#: How many of the best nodes are kept. It takes more for a faint frame, in which noise has peaks as high as the tag's.
_BEST_NODES, _FAINT_BEST_NODES, _FAINT = 250, 1200, 50.0
#: The most distance between points in a node's cell. Beside the source-receiver line, a cell is many metres long.
_ANGLE_STEP_RAD, _RANGE_STEP_M = 0.004, 0.05
#: Above this energy in a frame, in units of the noise, there is one peak, too sharp for the coarse grid.
_STRONG = 80.0
#: No tag is taken to be weaker than this. The networks learn the same bound from their training frames.
_LEAST_SNR_DB = -32.0
#: The fine grid moves until the peak is in its middle.
_MOST_MOVES = 40


def _midpoints(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def _subdivided(widths: Array, step: float) -> tuple[Array, Array, Array]:
    """Parts no wider than `step`, of each interval: each part's interval, its middle from 0 to 1, and its width."""
    counts = np.maximum(np.ceil(widths / step).astype(int), 2)
    owner = np.repeat(np.arange(len(widths)), counts)
    place = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return owner, (place + 0.5) / counts[owner], (widths / counts)[owner]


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
        kept = _FAINT_BEST_NODES if signal < _FAINT else _BEST_NODES
        rows, columns = np.unravel_index(strength.argsort(axis=None)[-kept:], strength.shape)
        steps = np.array([sines[1] - sines[0], delays[1] - delays[0]])
        return (
            np.column_stack([sines[rows], delays[columns]]),
            steps,
            matched[rows, columns] / math.sqrt(noise),
            math.sqrt(noise),
        )

    def _floor(self, nodes: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Points (points, 2) over the nodes' cells where a tag may be, with each one's node and area."""
        scene = self._scene
        edges = np.arcsin(np.clip(nodes[:, :1] + steps[0] * np.array([-0.5, 0.5]), -1, 1))
        node, along, angle = _subdivided(edges[:, 1] - edges[:, 0], _ANGLE_STEP_RAD)
        sine = np.sin(edges[node, 0] + along * (edges[node, 1] - edges[node, 0]))
        delays = (np.maximum(nodes[node, 1] + side * steps[1] / 2, self._direct) for side in (-1, 1))
        near, far = (scene.position(sine, delay, 60.0) for delay in delays)
        ray, along, length = _subdivided(np.linalg.norm(far - near, axis=1), _RANGE_STEP_M)
        points = near[ray] + (far - near)[ray] * along[:, None]
        area = np.linalg.norm(points - scene.receiver, axis=1) * length * angle[ray]
        kept = scene.admits(points) & (area > 0)
        return points[kept], node[ray][kept], area[kept]

    def __call__(self, frame: Array) -> dict[bool, tuple[Array, Array]]:
        """The position and the bits: under True with the gain known, and under False with it unknown."""
        scene, count = self._scene, len(frame)
        nodes, steps, matched, noise_rms = self._nodes(frame)
        # Amplitudes are even in psi = (sqrt(1 + 4 a^2) - 1) / 2, in which the likelihood is as wide at any SNR.
        peak = math.sqrt(max(np.mean(np.abs(matched[-1]) ** 2) - 1, 0.05))
        middle, width = (math.sqrt(1 + 4 * peak**2) - 1) / 2, 4.5 / math.sqrt(2 * count)
        weakest = (math.sqrt(1 + 4 * frame[0].size * 10 ** (_LEAST_SNR_DB / 10)) - 1) / 2
        psi = np.linspace(lowest := max(middle - width, weakest), max(middle, lowest) + width, _AMPLITUDES)
        amplitudes = np.sqrt(psi * (1 + psi)).astype(np.float32)
        reach = min(math.pi / 2, 4 / (peak * math.sqrt(2 * count)))
        phases = np.angle(np.sum(matched**2, axis=1))[:, None] / 2 + reach * (2 * _midpoints(_PHASES) - 1)
        real = (matched[:, None] * np.exp(-1j * phases)[..., None]).real.astype(np.float32)
        argument = np.abs(real)[:, None] * (2 * amplitudes[:, None, None])  # (nodes, amplitudes, phases, symbols)
        tails = np.log(np.prod(1 + np.exp(-2 * np.minimum(argument, 20)), axis=-1))
        logs = argument.sum(axis=-1, dtype=float) + tails - count * amplitudes[:, None].astype(float) ** 2
        by_amplitude, (points, owner, area) = logsumexp(logs, axis=2), self._floor(nodes, steps)

        # With the gain known, each point has its own amplitude, read from a parabola through the three nearest.
        own = scene.amplitude(points) * math.sqrt(frame[0].size) / noise_rms
        place = np.minimum(((np.sqrt(1 + 4 * own**2) - 1) / 2 - psi[0]) / (psi[1] - psi[0]), 1e3)
        centre = np.clip(np.round(place), 1, _AMPLITUDES - 2).astype(int)
        before, at, after = (by_amplitude[owner, centre + shift] for shift in (-1, 0, 1))
        bend = np.minimum(before - 2 * at + after, -count * (psi[1] - psi[0]) ** 2)
        known = at + (after - before) / 2 * (place - centre) + bend / 2 * (place - centre) ** 2
        known[np.sqrt(1 + 4 * own**2) - 1 < 2 * weakest] -= 50
        prior = np.log((1 + 2 * psi) / amplitudes**2)  # uniform in log a, per step of psi
        found = {}
        for gain_known, log_mass in ((True, known), (False, logsumexp(by_amplitude + prior, axis=1)[owner])):
            mass = area * np.exp(log_mass - log_mass.max())
            by_node = np.bincount(owner, mass, len(nodes))
            weights = np.exp(logs - logsumexp(logs, axis=(1, 2), keepdims=True)) * by_node[:, None, None]
            node, amplitude, phase = np.unravel_index(
                best := weights.argpartition(-400, axis=None)[-400:], weights.shape
            )
            signs = np.tanh(2 * amplitudes[amplitude, None] * real[node, phase])
            bits = weights.ravel()[best] @ (signs[:, 1:] * signs[:, :-1]) < 0
            found[gain_known] = mass @ points / mass.sum(), bits
        return found
