"""A sighting: the paths by which one receiver saw a tag. It is complete without the receiver's scene."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError

#: The version of a sighting's JSON form.
FORMAT_VERSION = 1
#: The most paths that a sighting holds.
MOST_PATHS = 32
#: The most axes along which an array measures a direction cosine.
MOST_AXES = 3
#: The column of `Sighting.paths` that holds the probability that a path is the direct one.
CHANCE = 0
#: In the JSON form, the paths' numbers are rounded to this many decimals.
_DECIMALS = 5
#: Every number that is read must be smaller than this in magnitude.
_LARGEST = 1e8
#: The most that the chances which are read may sum to: 1, with an allowance for their rounding.
_MOST_TOTAL_CHANCE = 1.001

#: (x, y, z).
Point = tuple[float, float, float]


class Site(NamedTuple):
    """The source and the tag's region, which receivers must share for their sightings to be combined."""

    #: The source's place, in metres.
    source: Point
    #: The region's least and greatest x, in metres.
    region_x: tuple[float, float]
    #: The region's least and greatest y, in metres.
    region_y: tuple[float, float]


class View(NamedTuple):
    """The geometry of the receiver that saw the paths: as much of its scene as turns a path into a position."""

    #: What it shares with the other receivers.
    site: Site
    #: The place of the array's middle, in metres.
    array: Point
    #: The unit vectors along which the array extends. A path has a direction cosine along each.
    axes: tuple[Point, ...]
    #: The lowest and the highest that the tag may be, in metres.
    tag_heights: tuple[float, float]
    #: How far the stated places and heights may be off.
    tolerance_m: float
    #: The path length at which the pilots' phases repeat, or 0 if the receiver measures no lengths.
    unambiguous_path_m: float


class NewerVersionError(InputError):
    """A sighting was written by a later release, in a form that this one cannot read."""

    def __init__(self, version: int) -> None:
        super().__init__(f"the sighting is of version {version}, and this reads {FORMAT_VERSION}: upgrade geoframe")


class Sighting:
    """The paths by which one receiver saw a tag, with that receiver's geometry.

    `paths` may be a function that gives them, so that they cost nothing until they are wanted.
    """

    def __init__(self, view: View, paths: Array | Callable[[], Array]) -> None:
        self.view = view
        self._paths = paths

    @cached_property
    def paths(self) -> Array:
        """A row for each path: (paths, 3 + 2 * axes).

        A row holds the probability that the path is the direct one, its length in metres, its direction cosine along
        each axis, and then the standard deviations of that length and of those cosines.
        """
        if callable(self._paths):
            self._paths = self._paths()  # this also frees whatever the function held
        return self._paths

    def __reduce__(self) -> tuple[type, tuple[View, Array]]:
        """Pickle the paths themselves, and not the function that gives them."""
        return Sighting, (self.view, self.paths)

    def __repr__(self) -> str:
        return f"Sighting(from the array at {self.view.array})"

    def as_dict(self) -> dict[str, Any]:
        """The sighting as one flat object for JSON, which `from_dict` reads."""
        view = self.view._asdict()
        site = view.pop("site")._asdict()
        paths = self.paths.round(_DECIMALS).tolist()
        return {"format_version": FORMAT_VERSION, **site, **view, "paths": paths}

    @staticmethod
    def from_dict(stored: object) -> "Sighting":
        """Read what `as_dict` gave. It may come from another machine, so anything amiss raises `InputError`."""
        if not isinstance(stored, dict):
            raise InputError("a sighting must be an object")
        _check_version(stored.get("format_version"))
        try:
            view = _checked(_read_view(stored))
            rows = stored["paths"]
            paths = np.array(rows, float).reshape(len(rows), 3 + 2 * len(view.axes))
        except KeyError as error:
            raise InputError(f"the sighting has no {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"the sighting is malformed: {error}") from None
        _check_paths(paths)
        return Sighting(view, paths)


def _check_version(version: object) -> None:
    if version == FORMAT_VERSION:
        return
    if type(version) is int and version > FORMAT_VERSION:
        raise NewerVersionError(version)
    raise InputError(f"a sighting needs format_version = {FORMAT_VERSION}")


def _read_view(stored: dict[str, Any]) -> View:
    """The view in a sighting's JSON form, with its lists as tuples. Its values are not yet checked."""
    source = tuple(stored["source"])
    region_x = tuple(stored["region_x"])
    region_y = tuple(stored["region_y"])
    array = tuple(stored["array"])
    axes = tuple(map(tuple, stored["axes"]))
    tag_heights = tuple(stored["tag_heights"])
    site = Site(source, region_x, region_y)
    return View(site, array, axes, tag_heights, stored["tolerance_m"], stored["unambiguous_path_m"])


@lru_cache(maxsize=256)
def _checked(view: View) -> View:
    """The view, or a `ValueError` if it is malformed. A receiver sends the same view each time, so it is cached."""
    site = view.site
    points = np.array([site.source, view.array, *view.axes], float)
    ranges = np.array([site.region_x, site.region_y, view.tag_heights], float)
    lengths = np.array([view.tolerance_m, view.unambiguous_path_m], float)
    if points.shape[1:] != (3,) or ranges.shape != (3, 2) or len(view.axes) > MOST_AXES:
        raise ValueError("a place needs three numbers, and a range two")

    # NumPy turns text such as "1.5" into a number, so the values are checked as they were given.
    numbers = [view.tolerance_m, view.unambiguous_path_m]
    for group in (site.source, view.array, *view.axes, site.region_x, site.region_y, view.tag_heights):
        numbers.extend(group)
    if not all(isinstance(each, int | float) and abs(each) < _LARGEST for each in numbers):
        raise ValueError("its places must be finite numbers")

    width, depth, height_span = ranges[:, 1] - ranges[:, 0]
    if lengths.min() < 0 or width <= 0 or depth <= 0 or height_span < 0:
        raise ValueError("a length is negative, or a range does not run from low to high")
    return view


def _check_paths(paths: Array) -> None:
    """Refuse paths that are too many or not finite, or whose chances are not probabilities."""
    are_finite = np.abs(paths).max(initial=0) < _LARGEST  # false for NaN too
    if len(paths) > MOST_PATHS or not are_finite:
        raise InputError(f"a sighting has at most {MOST_PATHS} paths, of finite numbers")
    chances = paths[:, CHANCE].tolist()
    if min(chances, default=0) < 0 or sum(chances) > _MOST_TOTAL_CHANCE:
        raise InputError("the chances of a sighting's paths must be positive, and sum to at most 1")
