"""Checks of the values that a `Scene` is given. Each returns the value in the form that the scene keeps."""

import math
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.errors import InputError

Pair = tuple[float, float]
Point = tuple[float, float, float]

COUNT_LIMITS = {"antennas": (1, 256), "pilots": (1, 1024), "symbols": (2, 1024), "pilot_step": (1, 65536)}
_WIDEST_SPAN = 4096
#: Antennas nearer to each other than this are at the same place.
_SAME_ANTENNA_M = 1e-4
_MOST_TOLERANCE_M = 100.0


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _are_numbers(value: Any, count: int) -> bool:
    return _is_list(value) and len(value) == count and all(map(is_finite_number, value))


def pair(name: str, value: Any) -> Pair:
    if not _are_numbers(value, 2):
        raise InputError(f"{name} must be two finite numbers, not {value!r}")
    return float(value[0]), float(value[1])


def count(name: str, value: Any) -> int:
    low, high = COUNT_LIMITS[name]
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def positive(name: str, value: Any) -> float:
    if not is_finite_number(value) or value <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)


def height(name: str, value: Any) -> float:
    if not is_finite_number(value) or value < 0:
        raise InputError(f"{name} must be a height above the floor in metres, 0 or more, not {value!r}")
    return float(value)


def height_or_range(name: str, value: Any) -> float | Pair:
    if not _is_list(value):
        return height(name, value)
    low, high = (height(name, each) for each in pair(name, value))
    if low > high:
        raise InputError(f"{name} must run from the lowest height to the highest, but is [{low:g}, {high:g}]")
    return low, high


def subcarriers(value: Any) -> tuple[int, ...]:
    if not _is_list(value) or not all(is_finite_number(each) and each == int(each) for each in value):
        raise InputError(f"pilot_subcarriers must be a list of whole numbers, not {value!r}")
    numbers, most = tuple(map(int, value)), COUNT_LIMITS["pilots"][1]
    if not 2 <= len(numbers) <= most:
        raise InputError(f"pilot_subcarriers must list 2 to {most} pilots, not {len(numbers)}")
    for before, after in pairwise(numbers):
        if after <= before:
            raise InputError(
                f"pilot_subcarriers must be in increasing order, but {after} follows {before}. If the capture is in "
                "FFT order, list them increasing here and pass --fft-order"
            )
    if (numbers[-1] - numbers[0]) // math.gcd(*(each - numbers[0] for each in numbers)) >= _WIDEST_SPAN:
        raise InputError(f"pilot_subcarriers must span fewer than {_WIDEST_SPAN} of their common steps")
    return numbers


def antenna_positions(value: Any) -> tuple[Point, ...]:
    most = COUNT_LIMITS["antennas"][1]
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


def tolerance(name: str, value: Any) -> float:
    if not is_finite_number(value) or not 0 <= value <= _MOST_TOLERANCE_M:
        raise InputError(f"{name} must be from 0 to {_MOST_TOLERANCE_M:g} metres, not {value!r}")
    return float(value)
