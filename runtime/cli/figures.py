"""What the commands' pictures share."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.scene import Scene

_ARRAY_COLOUR = "#1b7837"


def new_figure(path: Path, width: float, height: float) -> Figure:
    """Refuses, before any work, a name that it could not be saved under."""
    figure = Figure(figsize=(width, height), layout="constrained")
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise InputError(f"cannot tell the picture's format from {path}: end its name with .png, .svg or .pdf")
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)


def draw_site(axes: Axes, scene: Scene) -> Patch:
    """The source, the array and the region, whose outline is returned."""
    (outline,) = axes.fill(*scene.corners[[0, 1, 3, 2]].T, fill=False, edgecolor="0.3")
    axes.plot(*scene.source, "k^", markersize=10, label="source")
    if scene.has_lattice:
        array = scene.receiver + np.outer([-0.06, 0.06], scene.axis) * scene.half_extent_m
        axes.plot(*array.T, color=_ARRAY_COLOUR, linewidth=5, label="receiver array")
    else:
        axes.plot(*scene.receiver, "s", color=_ARRAY_COLOUR, markersize=9, label="receiver array")
    points, margin = np.vstack([scene.corners, scene.source, scene.receiver]), 0.12 * scene.half_extent_m
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x (m)", ylabel="y (m)")
    return outline
