"""Checks of the values that a `Scene` is given. Each returns the value in the form that the scene keeps."""

import math
from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeGuard

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.errors import InputError

Pair = tuple[float, float]
Point = tuple[float, float, float]

#: The least and the most that each of a scene's counts may be.
COUNT_LIMITS = {
    "antennas": (1, 256),
    "pilots": (1, 1024),
    "symbols": (2, 1024),
    "pilot_step": (1, 65536),
}
#: The last pilot must be fewer than this many pilot steps from the first.
_WIDEST_SPAN = 4096
#: Antennas nearer to each other than this are at the same place.
_SAME_ANTENNA_M = 1e-4
#: The greatest `tolerance_m` that a scene may have.
_MOST_TOLERANCE_M = 100.0


def _is_list(value: object) -> TypeGuard[Sequence[Any]]:
    """Whether the value is a list, a tuple, a range, or an array with at least one axis."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range)


def _are_numbers(value: object, count: int) -> TypeGuard[Sequence[float]]:
    """Whether the value is a list of exactly `count` finite numbers."""
    return _is_list(value) and len(value) == count and all(map(is_finite_number, value))


def _is_whole(value: object) -> bool:
    return is_finite_number(value) and value == int(value)


def pair(name: str, value: object) -> Pair:
    """Two finite numbers."""
    if not _are_numbers(value, 2):
        raise InputError(f"{name} must be two finite numbers, not {value!r}")
    return float(value[0]), float(value[1])


def count(name: str, value: object) -> int:
    """A whole number within `COUNT_LIMITS[name]`."""
    low, high = COUNT_LIMITS[name]
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def positive(name: str, value: object) -> float:
    """A finite number above 0."""
    if not is_finite_number(value) or value <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def height(name: str, value: object) -> float:
    """A height above the floor, in metres."""
    if not is_finite_number(value) or value < 0:
        raise InputError(f"{name} must be a height above the floor in metres, 0 or more, not {value!r}")
    return float(value)


def height_or_range(name: str, value: object) -> float | Pair:
    """One height, or the (lowest, highest) of a range of heights."""
    if not _is_list(value):
        return height(name, value)
    low, high = (height(name, each) for each in pair(name, value))
    if low > high:
        raise InputError(f"{name} must run from the lowest height to the highest, but is [{low:g}, {high:g}]")
    return low, high


def subcarriers(value: object) -> tuple[int, ...]:
    """The pilots' subcarrier numbers: two or more whole numbers, in increasing order."""
    if not _is_list(value) or not all(map(_is_whole, value)):
        raise InputError(f"pilot_subcarriers must be a list of whole numbers, not {value!r}")
    numbers = tuple(map(int, value))
    _, most = COUNT_LIMITS["pilots"]
    if not 2 <= len(numbers) <= most:
        raise InputError(f"pilot_subcarriers must list 2 to {most} pilots, not {len(numbers)}")
    for before, after in pairwise(numbers):
        if after <= before:
            raise InputError(
                f"pilot_subcarriers must be in increasing order, but {after} follows {before}. If the capture is in "
                "FFT order, list them increasing here and pass --fft-order"
            )
    offsets = [each - numbers[0] for each in numbers]
    common_step = math.gcd(*offsets)
    if offsets[-1] // common_step >= _WIDEST_SPAN:
        raise InputError(f"pilot_subcarriers must span fewer than {_WIDEST_SPAN} of their common steps")
    return numbers


def antenna_positions(value: object) -> tuple[Point, ...]:
    """Each antenna's (x, y, z) in metres, with no two at the same place."""
    _, most = COUNT_LIMITS["antennas"]
    if not _is_list(value) or not 1 <= len(value) <= most:
        raise InputError(f"antenna_positions must be a list of 1 to {most} positions [x, y, z], not {value!r}")
    points: list[Point] = []
    for index, each in enumerate(value):
        if not _are_numbers(each, 3):
            raise InputError(
                f"antenna_positions: antenna {index} (counting from 0) must be three finite numbers [x, y, z] in "
                f"metres, not {each!r}"
            )
        point = float(each[0]), float(each[1]), float(each[2])
        for earlier, other in enumerate(points):
            if math.dist(point, other) < _SAME_ANTENNA_M:
                raise InputError(
                    f"antenna_positions: antennas {earlier} and {index} (counting from 0) coincide, at {list(point)}"
                )
        points.append(point)
    return tuple(points)


def tolerance(name: str, value: object) -> float:
    """How far a stated place may be off, in metres."""
    if not is_finite_number(value) or not 0 <= value <= _MOST_TOLERANCE_M:
        raise InputError(f"{name} must be from 0 to {_MOST_TOLERANCE_M:g} metres, not {value!r}")
    return float(value)
