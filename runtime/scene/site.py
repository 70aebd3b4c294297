"""The site and the radio: the one home of the physical constants."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array
from runtime.errors import InputError

SPEED_OF_LIGHT = 299_792_458.0
EDGE_TOLERANCE_M = 1e-9

Pair = tuple[float, float]

_COUNT_LIMITS = {"antennas": (2, 256), "pilots": (2, 256), "symbols": (2, 1024), "pilot_step": (1, 65536)}
_WIDEST_SPAN = 4096


@dataclass(frozen=True)
class Scene:
    """A source, a receiver with a uniform linear array, and the region that holds the tag.

    The defaults are the paper's. Positions are (x, y) in metres. `array_axis` points from the
    first antenna to the last. A link of length d has power gain
    `reference_gain * d ** -path_loss_exponent`.

    With `carrier_hz`, each antenna sees its own exact path length: `receiver` is then the array's middle, and the
    carrier is midway between the first and last pilots. Without it, waves are plane at the array.
    `pilot_subcarriers` lists the pilots' subcarrier numbers, and sets `pilots` and `pilot_step`.
    """

    source: Pair = (0.0, 0.0)
    receiver: Pair = (20.0, 0.0)
    array_axis: Pair = (1.0, 0.0)
    region_x: Pair = (0.0, 20.0)
    region_y: Pair = (0.0, 20.0)
    keep_out_m: float = 0.5
    antennas: int = 32
    spacing_wavelengths: float = 0.5
    pilots: int = 16
    pilot_step: int = 4
    subcarrier_spacing_hz: float = 1e6
    symbols: int = 64
    reference_gain: float = 1e-3
    path_loss_exponent: float = 2.0
    carrier_hz: float | None = None
    pilot_subcarriers: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.pilot_subcarriers is not None:
            self._take_subcarriers()
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name == "pilot_subcarriers" or (value is None and field.default is None):
                continue
            read = _pair if isinstance(field.default, tuple) else _count if field.type is int else _positive
            object.__setattr__(self, field.name, read(field.name, value))
        self._check_geometry()
        if self.carrier_hz is not None and self.carrier_hz <= self.pilot_offsets[-1] * self.pilot_spacing_hz:
            raise InputError(f"carrier_hz = {self.carrier_hz:g} is below the pilots' bandwidth: give it in Hz")

    def _take_subcarriers(self) -> None:
        numbers = _subcarriers(self.pilot_subcarriers)
        object.__setattr__(self, "pilot_subcarriers", numbers)
        for name, value in (("pilots", len(numbers)), ("pilot_step", math.gcd(*np.diff(numbers).tolist()))):
            if getattr(self, name) not in (value, getattr(Scene, name)):
                raise InputError(
                    f"{name} is {getattr(self, name)!r}, but pilot_subcarriers makes it {value}: leave it out"
                )
            object.__setattr__(self, name, value)

    def settings(self) -> dict[str, Any]:
        """The fields that are set, as files store them."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    @property
    def pilot_offsets(self) -> Array:
        """Each pilot's distance from the first, in whole steps of `pilot_spacing_hz`: (pilots,)."""
        if self.pilot_subcarriers is None:
            return np.arange(self.pilots)
        return (np.array(self.pilot_subcarriers) - self.pilot_subcarriers[0]) // self.pilot_step

    @property
    def pilot_span(self) -> int:
        """The number of pilots that there would be with no gaps. Its inverse is the resolution in normalised delay."""
        return int(self.pilot_offsets[-1]) + 1

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return (self.symbols, self.antennas, self.pilots)

    @property
    def baseline_m(self) -> float:
        """Distance from source to receiver."""
        return math.dist(self.source, self.receiver)

    @property
    def pilot_spacing_hz(self) -> float:
        return self.pilot_step * self.subcarrier_spacing_hz

    @property
    def unambiguous_path_m(self) -> float:
        """The path length at which the pilots' phases repeat; a normalised delay of 1."""
        return SPEED_OF_LIGHT / self.pilot_spacing_hz

    @property
    def axis(self) -> Array:
        return np.array(self.array_axis) / math.hypot(*self.array_axis)

    @property
    def broadside(self) -> Array:
        """The unit normal of the array that faces the region."""
        normal = np.array([-self.axis[1], self.axis[0]])
        return normal if normal @ (self.centre - self.receiver) >= 0 else -normal

    @property
    def source_in_array_axes(self) -> Array:
        """The source as seen from the receiver: (along the array, broadside)."""
        return np.array([self.axis, self.broadside]) @ np.subtract(self.source, self.receiver)

    @property
    def corners(self) -> Array:
        return np.array([(x, y) for x in self.region_x for y in self.region_y])

    @property
    def centre(self) -> Array:
        return np.array([sum(self.region_x), sum(self.region_y)]) / 2

    @property
    def half_extent_m(self) -> float:
        return float(np.ptp(self.corners, axis=0).max() / 2)

    @property
    def sine_range(self) -> Pair:
        """The least and greatest spatial sine of a point in the region."""
        corners = self.corners[self.link_lengths(self.corners)[1] > 0]
        sines = self.spatial_sine(corners)
        return float(sines.min()), float(sines.max())

    def probe_points(self) -> Array:
        """An even spread of points over the region: (points, 2)."""
        steps = (np.arange(32) + 0.5) / 32
        unit = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        return self.corners[0] + unit * np.ptp(self.corners, axis=0)

    def link_lengths(self, position: Array) -> tuple[Array, Array]:
        """Source-to-tag and tag-to-receiver distances for positions (..., 2)."""
        return np.linalg.norm(position - self.source, axis=-1), np.linalg.norm(position - self.receiver, axis=-1)

    def spatial_sine(self, position: Array) -> Array:
        return (position - self.receiver) @ self.axis / self.link_lengths(position)[1]

    def normalised_delay(self, position: Array) -> Array:
        return np.add(*self.link_lengths(position)) / self.unambiguous_path_m

    def amplitude(self, position: Array) -> Array:
        """|alpha|: the magnitude of the source-tag-receiver channel."""
        return self.reference_gain * np.multiply(*self.link_lengths(position)) ** (-self.path_loss_exponent / 2)

    def position(self, sine: Array, delay: Array, limit_m: float = math.inf) -> Array:
        """Invert (spatial sine, normalised delay) to (..., 2): where the ray meets the ellipse.

        The range is kept within [0, limit_m], which also gives impossible pairs a finite answer.
        """
        sine = np.asarray(sine)[..., None]
        direction = sine * self.axis + np.sqrt(1 - sine**2) * self.broadside
        path = np.asarray(delay) * self.unambiguous_path_m
        denominator = 2 * (path + direction @ np.subtract(self.receiver, self.source))
        denominator = np.where(denominator < 0, -1, 1) * np.maximum(np.abs(denominator), 1e-9)
        distance = np.clip((path**2 - self.baseline_m**2) / denominator, 0, limit_m)
        return self.receiver + distance[..., None] * direction

    def admits(self, position: Array) -> Array:
        """Whether a tag may stand at each position: in the region and clear of both endpoints."""
        low, high = self.corners[0] - EDGE_TOLERANCE_M, self.corners[-1] + EDGE_TOLERANCE_M
        inside = np.all((position >= low) & (position <= high), axis=-1)
        return inside & (np.minimum(*self.link_lengths(position)) >= self.keep_out_m)

    def antenna_response(self, sine: Array) -> Array:
        """The array's response v to plane waves of spatial sines (...): (..., antennas)."""
        return np.exp(2j * np.pi * self.spacing_wavelengths * np.multiply.outer(sine, np.arange(self.antennas)))

    def pilot_response(self, delay: Array) -> Array:
        """The pilots' response d to normalised delays (...): (..., pilots)."""
        return np.exp(-2j * np.pi * np.multiply.outer(delay, self.pilot_offsets))

    def _check_geometry(self) -> None:
        for name in ("region_x", "region_y"):
            low, high = getattr(self, name)
            if low >= high:
                raise InputError(f"{name} must run from low to high, but is [{low:g}, {high:g}]")
        if self.array_axis == (0.0, 0.0):
            raise InputError("array_axis must be a direction, not [0, 0]")
        if self.baseline_m < 1e-3:
            raise InputError("source and receiver are at the same position; they must be apart")
        if ((self.corners - self.receiver) @ self.broadside).min() < -EDGE_TOLERANCE_M:
            raise InputError(
                "part of the region is behind the array, and a linear array cannot tell front from back: "
                "keep the region on one side of the line through receiver along array_axis"
            )
        longest = self.normalised_delay(self.corners).max() * self.unambiguous_path_m
        if longest >= self.unambiguous_path_m:
            raise InputError(
                f"delays wrap: the longest path through the region is {longest:.1f} m, but these pilots repeat "
                f"every {self.unambiguous_path_m:.1f} m. Lower pilot_step or subcarrier_spacing_hz, "
                "or shrink the region"
            )
        span = self.sine_range[1] - self.sine_range[0]
        if span * self.spacing_wavelengths > 1 + 1e-9:
            raise InputError(
                f"grating lobes fall inside the region: at spacing_wavelengths = {self.spacing_wavelengths:g} two of "
                f"its directions look alike. Use a spacing of at most {1 / span:.2f}, or a narrower region"
            )
        if self.admits(self.probe_points()).mean() < 0.05:
            raise InputError(f"keep_out_m = {self.keep_out_m:g} leaves almost none of the region for the tag")


def _pair(name: str, value: Any) -> Pair:
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 2 or not all(map(is_finite_number, value)):
        raise InputError(f"{name} must be two finite numbers, not {value!r}")
    return float(value[0]), float(value[1])


def _subcarriers(value: Any) -> tuple[int, ...]:
    listed = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1)
    if not listed or not all(is_finite_number(each) and each == int(each) for each in value):
        raise InputError(f"pilot_subcarriers must be a list of whole numbers, not {value!r}")
    numbers = tuple(map(int, value))
    if not 2 <= len(numbers) <= _COUNT_LIMITS["pilots"][1]:
        raise InputError(f"pilot_subcarriers must list 2 to {_COUNT_LIMITS['pilots'][1]} pilots, not {len(numbers)}")
    for before, after in pairwise(numbers):
        if after <= before:
            raise InputError(
                f"pilot_subcarriers must be in increasing order, but {after} follows {before}. If the capture is in "
                "FFT order, list them increasing here and pass --fft-order"
            )
    if (numbers[-1] - numbers[0]) // math.gcd(*(each - numbers[0] for each in numbers)) >= _WIDEST_SPAN:
        raise InputError(f"pilot_subcarriers must span fewer than {_WIDEST_SPAN} of their common steps")
    return numbers


def _count(name: str, value: Any) -> int:
    low, high = _COUNT_LIMITS[name]
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def _positive(name: str, value: Any) -> float:
    if not is_finite_number(value) or value <= 0:
        raise InputError(f"{name} must be a positive number, not {value!r}")
    return float(value)
