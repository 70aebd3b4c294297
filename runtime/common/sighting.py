"""A sighting: the paths by which one receiver saw a tag. It is complete without the receiver's scene."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError

FORMAT_VERSION = 1
MOST_PATHS, MOST_AXES = 32, 3
#: A path's row holds its chance, then its values, then their standard deviations.
CHANCE = 0
_DECIMALS, _LARGEST = 5, 1e8
Point = tuple[float, float, float]


class Site(NamedTuple):
    """What receivers must share to be combined."""

    source: Point
    region_x: tuple[float, float]
    region_y: tuple[float, float]


class View(NamedTuple):
    """The array that saw the paths."""

    site: Site
    array: Point
    #: Unit vectors. A path has a direction cosine along each.
    axes: tuple[Point, ...]
    tag_heights: tuple[float, float]
    tolerance_m: float
    #: The path length at which the pilots' phases repeat, or 0 if the receiver measures no lengths.
    unambiguous_path_m: float


class Sighting:
    """`paths` may be a function that gives them, so that they cost nothing until they are wanted."""

    def __init__(self, view: View, paths: Array | Callable[[], Array]) -> None:
        self.view, self._paths = view, paths

    @cached_property
    def paths(self) -> Array:
        """A row for each: the chance that it is direct, its length in metres, its cosines, and their deviations."""
        self._paths = self._paths() if callable(self._paths) else self._paths
        return self._paths

    def __reduce__(self) -> tuple[type, tuple[View, Array]]:
        return Sighting, (self.view, self.paths)

    def __repr__(self) -> str:
        return f"Sighting(from the array at {self.view.array})"

    def as_dict(self) -> dict[str, Any]:
        """For JSON."""
        view = self.view._asdict()
        site = view.pop("site")._asdict()
        return {"format_version": FORMAT_VERSION, **site, **view, "paths": self.paths.round(_DECIMALS).tolist()}

    @staticmethod
    def from_dict(stored: Any) -> "Sighting":
        if not isinstance(stored, dict):
            raise InputError("a sighting must be an object")
        if (version := stored.get("format_version")) != FORMAT_VERSION:
            raise NewerVersionError(version) if type(version) is int and version > 1 else InputError(_NO_VERSION)
        try:
            site = Site(*(tuple(stored[name]) for name in Site._fields))
            places = tuple(stored["array"]), tuple(map(tuple, stored["axes"])), tuple(stored["tag_heights"])
            view = _checked(View(site, *places, stored["tolerance_m"], stored["unambiguous_path_m"]))
            paths = np.array(stored["paths"], float).reshape(len(stored["paths"]), 3 + 2 * len(view.axes))
        except KeyError as error:
            raise InputError(f"the sighting has no {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the sighting is malformed: {error}") from None
        chances = paths[:, CHANCE].tolist()
        if len(paths) > MOST_PATHS or not np.abs(paths).max(initial=0) < _LARGEST:
            raise InputError(f"a sighting has at most {MOST_PATHS} paths, of finite numbers")
        if min(chances, default=0) < 0 or sum(chances) > 1.001:
            raise InputError("the chances of a sighting's paths must be positive, and sum to at most 1")
        return Sighting(view, paths)


_NO_VERSION = f"a sighting needs format_version = {FORMAT_VERSION}"


class NewerVersionError(InputError):
    def __init__(self, version: int) -> None:
        super().__init__(f"the sighting is of version {version}, and this reads {FORMAT_VERSION}: upgrade geoframe")


@lru_cache(maxsize=256)
def _checked(view: View) -> View:
    points = np.array([view.site.source, view.array, *view.axes], float)
    ranges = np.array([view.site.region_x, view.site.region_y, view.tag_heights], float)
    lengths = np.array([view.tolerance_m, view.unambiguous_path_m], float)
    if points.shape[1:] != (3,) or ranges.shape != (3, 2) or len(view.axes) > MOST_AXES:
        raise ValueError("a place needs three numbers, and a range two")
    numbers = [*view.site.source, *view.array, *sum(view.axes, ()), *view.site.region_x, *view.site.region_y]
    numbers += [*view.tag_heights, view.tolerance_m, view.unambiguous_path_m]
    if not all(isinstance(each, int | float) and abs(each) < _LARGEST for each in numbers):
        raise ValueError("its places must be finite numbers")
    if lengths.min() < 0 or np.diff(ranges).min() < 0 or not np.diff(ranges[:2]).all():
        raise ValueError("a length is negative, or a range does not run from low to high")
    return view
