"""A floor plan of several receivers, with the tags that they placed."""

from collections import deque
from pathlib import Path

import numpy as np

from runtime.cli.figures import new_figure, save_figure
from runtime.common.sighting import View
from runtime.sightings.joiner import Joined
from runtime.sightings.position import Combined

#: The latest so many tags are drawn, and so many receivers.
_MOST_TAGS, _MOST_RECEIVERS = 500, 256


class MapPlot:
    def __init__(self, path: Path) -> None:
        self._path, self._figure = path, new_figure(path, 6.5, 4.2)
        self._views: dict[str, View] = {}
        self._fixes: deque[Combined] = deque(maxlen=_MOST_TAGS)

    def add(self, joined: Joined) -> None:
        if len(self._views) < _MOST_RECEIVERS:
            self._views |= {heard.name: heard.sighting.view for heard in joined.records if heard.sighting}
        if np.isfinite(joined.fix.radius95):
            self._fixes.append(joined.fix)

    def save(self) -> None:
        from matplotlib.patches import Circle, Rectangle

        axes = self._figure.subplots()
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        if self._fixes:
            site, last = next(iter(self._views.values())).site, self._fixes[-1].position
            source, arrays = np.array(site.source[:2]), np.array([view.array[:2] for view in self._views.values()])
            corner, sides = (site.region_x[0], site.region_y[0]), np.ptp([site.region_x, site.region_y], axis=1)
            axes.add_patch(Rectangle(corner, *sides, color="0.94", zorder=0))
            for name, array in zip(self._views, arrays, strict=True):
                axes.annotate(name, array, xytext=(7, 7), textcoords="offset points", parse_math=False)
                direct = axes.plot(*np.transpose([source, array]), ":", color="0.6")
                echo = axes.plot(*np.transpose([source, last, array]), color="C0", linewidth=0.8)
            direct[0].set_label("direct path")
            echo[0].set_label("path by the tag")
            for fix in self._fixes:
                circle = axes.add_patch(Circle(tuple(fix.position), fix.radius95, fill=False, color="C3", alpha=0.5))
            circle.set_label("95% radius")
            axes.plot(*source, "*", color="C1", markersize=16, label="source")
            axes.plot(*arrays.T, "s", color="k", label="receiver")
            axes.plot(*np.transpose([fix.position for fix in self._fixes]), ".", color="C3", label="tag")
            axes.margins(0.1)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        save_figure(self._figure, self._path)
