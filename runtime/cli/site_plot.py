"""A picture of the site, the posterior and the estimates."""

from collections import deque
from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.result import Result
from runtime.scene import Scene
from runtime.scene.lattice import Lattice

#: Only the latest estimates are kept, so that a long run takes no more memory.
MOST_ESTIMATES = 5000


def _cells(lattice: Lattice) -> Array:
    """Each valid site's cell as an outline in metres: (sites, points, 2)."""
    edge, ones = np.linspace(-0.5, 0.5, 5), np.full(5, 0.5)
    by_sine, by_delay = np.concatenate([edge, ones, -edge, -ones]), np.concatenate([-ones, edge, ones, -edge])
    sine = np.clip(lattice.spatial_sine[lattice.valid, None] + by_sine * lattice.sine_step, -1, 1)
    delay = np.clip(lattice.delay[lattice.valid, None] + by_delay * lattice.delay_step, *lattice.delay_limits)
    return lattice.scene.position(sine, delay)


class SitePlot:
    def __init__(self, path: Path, scene: Scene, title: str) -> None:
        self._path, self._lattice, self._title = path, Lattice(scene), title
        self._figure = Figure(figsize=(7.5, 6.6), layout="constrained")
        if path.suffix[1:].lower() not in self._figure.canvas.get_supported_filetypes():
            raise InputError(f"cannot tell the picture's format from {path}: end its name with .png, .svg or .pdf")
        self._total, self._count = np.zeros(self._lattice.full_shape), 0
        self._estimates: deque[tuple[float, float, bool, int]] = deque(maxlen=MOST_ESTIMATES)

    def add(self, result: Result) -> None:
        self._total += result.posterior
        self._count += not result.tag
        self._estimates.append((result.position[0], result.position[1], result.detected is not False, result.tag or 0))

    def save(self) -> None:
        lattice, scene, axes = self._lattice, self._lattice.scene, self._figure.subplots()
        mean = self._total.ravel()[lattice.valid] / max(self._count, 1)
        top = mean.max() or 1.0
        cells = PolyCollection(
            list(_cells(lattice)), cmap="Blues", norm=LogNorm(top / 1e3, top), edgecolors="0.88", lw=0.3
        )
        cells.set_array(np.maximum(mean, top / 1e3))
        axes.add_collection(cells)
        (outline,) = axes.fill(*scene.corners[[0, 1, 3, 2]].T, fill=False, edgecolor="0.3")
        cells.set_clip_path(outline)
        self._figure.colorbar(cells, ax=axes, shrink=0.8, label="posterior of each lattice cell, mean over frames")

        x, y, detected, rank = np.array(self._estimates).reshape(-1, 4).T
        found = detected > 0
        kinds = (
            {"strongest tag": (rank == 0, "#d95f02"), "other tags": (rank > 0, "#7570b3")}
            if rank.any()
            else {"estimate": (found, "#d95f02")}
        )
        for label, (chosen, colour) in kinds.items():
            axes.scatter(x[chosen], y[chosen], s=16, c=colour, edgecolors="white", lw=0.4, label=label, zorder=3)
        if not found.all():
            axes.scatter(x[~found], y[~found], s=14, c="0.4", marker="x", lw=0.8, label="no tag detected")
        axes.plot(*scene.source, "k^", markersize=10, label="source")
        array = scene.receiver + np.outer([-0.06, 0.06], scene.axis) * scene.half_extent_m
        axes.plot(*array.T, color="#1b7837", linewidth=5, label="receiver array")

        points, margin = np.vstack([scene.corners, scene.source, scene.receiver]), 0.12 * scene.half_extent_m
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x (m)", ylabel="y (m)")
        shown = f", the last {len(x)} shown" if len(x) < self._count else ""
        axes.set_title(f"{self._title}: {self._count} frames{shown}", parse_math=False)
        self._figure.legend(loc="outside lower center", ncols=4, frameon=False)
        with atomic_path(self._path) as scratch:
            self._figure.savefig(scratch, format=self._path.suffix[1:].lower(), dpi=130)
