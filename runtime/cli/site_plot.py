"""A picture of the site, the posterior and the estimates."""

from collections import deque
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch

from runtime.cli.figures import draw_site, new_figure, save_figure
from runtime.common.arrays import Array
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
        self._path, self._scene, self._title = path, scene, title
        self._lattice = Lattice(scene) if scene.has_lattice and scene.is_flat else None
        self._figure = new_figure(path, 7.5, 6.6)
        self._total, self._count = np.zeros(self._lattice.full_shape if self._lattice else 0), 0
        self._estimates: deque[tuple[float, float, bool, int]] = deque(maxlen=MOST_ESTIMATES)

    def add(self, result: Result) -> None:
        if self._lattice:
            self._total += result.posterior
        self._count += not result.tag
        self._estimates.append((result.position[0], result.position[1], result.detected is not False, result.tag or 0))

    def _draw_posterior(self, axes: Axes, lattice: Lattice, outline: Patch) -> None:
        mean = self._total.ravel()[lattice.valid] / max(self._count, 1)
        top = mean.max() or 1.0
        cells = PolyCollection(
            list(_cells(lattice)), cmap="Blues", norm=LogNorm(top / 1e3, top), edgecolors="0.88", lw=0.3
        )
        cells.set_array(np.maximum(mean, top / 1e3))
        axes.add_collection(cells)
        cells.set_clip_path(outline)
        self._figure.colorbar(cells, ax=axes, shrink=0.8, label="posterior of each lattice cell, mean over frames")

    def save(self) -> None:
        scene, axes = self._scene, self._figure.subplots()
        outline = draw_site(axes, scene)
        if self._lattice:
            self._draw_posterior(axes, self._lattice, outline)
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
        shown = f", the last {len(x)} shown" if len(x) < self._count else ""
        axes.set_title(f"{self._title}: {self._count} frames{shown}", parse_math=False)
        self._figure.legend(loc="outside lower center", ncols=4, frameon=False)
        save_figure(self._figure, self._path)
