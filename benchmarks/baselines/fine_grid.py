"""The posterior mean on a fine grid, for any array, with the tag's bits given: a bound for one path in free space.

Its responses come from each antenna's own distance, and share no code with the receiver's.
"""

import numpy as np

from runtime import Scene
from runtime.common.arrays import Array
from runtime.scene import SPEED_OF_LIGHT

_ACROSS, _HEIGHTS, _HALVINGS = 150, 3, 4
#: Cells whose log-likelihood is this far below the best are dropped, and at most this many are halved.
_MARGIN, _MOST_HALVED = 25.0, 3000


def responses(scene: Scene, points: Array) -> Array:
    """Of unit norm, for tags at (count, 3): (count, entries). The scene must have a carrier."""
    to_source = np.linalg.norm(points - scene.source_point, axis=1)[:, None]
    to_antennas = np.linalg.norm(points[:, None] - scene.receiver_point - scene.antenna_offsets, axis=2)
    frequency_hz = scene.carrier_hz + (scene.pilot_offsets - scene.pilot_offsets[-1] / 2) * scene.pilot_spacing_hz
    turns = ((to_source + to_antennas)[..., None] * frequency_hz / SPEED_OF_LIGHT % 1).astype(np.float32)
    waves = (np.cos(2 * np.pi * turns) - 1j * np.sin(2 * np.pi * turns)) / to_antennas[..., None].astype(np.float32)
    return (waves := waves.reshape(len(points), -1)) / np.linalg.norm(waves, axis=1, keepdims=True)


class FineGrid:
    def __init__(self, scene: Scene) -> None:
        self._scene, places = scene, scene.probe_points(_ACROSS)
        heights = np.unique(np.interp(np.arange(_HEIGHTS) + 0.5, (0, _HEIGHTS), scene.tag_heights))
        self._points = np.vstack([np.insert(places[scene.admits(places)], 2, each, axis=1) for each in heights])
        self._responses = responses(scene, self._points)

    def __call__(self, channel: Array) -> Array:
        """The position, from a channel (entries,) with unit noise."""
        points, size = self._points, np.append(np.ptp(self._scene.corners, axis=0) / _ACROSS, 0)
        logs = np.abs(self._responses @ channel.conj()) ** 2
        for _ in range(_HALVINGS):
            kept = logs > logs.max() - _MARGIN
            if kept.sum() > _MOST_HALVED:
                break
            quarters = np.array([(x, y, 0) for x in (-1, 1) for y in (-1, 1)]) * size / 4
            points, size = (points[kept, None] + quarters).reshape(-1, 3), size / 2
            logs = np.abs(responses(self._scene, points) @ channel.conj()) ** 2
        return np.average(points[:, :2], axis=0, weights=np.exp(logs - logs.max()))
