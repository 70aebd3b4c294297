"""The site and the radio: the one home of the physical constants."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene import values
from runtime.scene.values import Pair

SPEED_OF_LIGHT = 299_792_458.0
EDGE_TOLERANCE_M = 1e-9
#: An array that is this far above or below the tags gets their range from their elevation.
_LEAST_CLEARANCE_M = 1.0
HEIGHTS = ("source_height_m", "receiver_height_m", "tag_height_m")

_READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("source", "receiver", "array_axis", "region_x", "region_y"), values.pair),
    **dict.fromkeys(values.COUNT_LIMITS, values.count),
    **dict.fromkeys(("keep_out_m", "spacing_wavelengths", "subcarrier_spacing_hz", "carrier_hz"), values.positive),
    **dict.fromkeys(("reference_gain", "path_loss_exponent"), values.positive),
    **dict.fromkeys(("source_height_m", "receiver_height_m"), values.height),
    "tag_height_m": values.height_or_range,
    "tolerance_m": values.tolerance,
}


@dataclass(frozen=True)
class Scene:
    """A source, a receiver with an array, and the region that holds the tag.

    The defaults are the paper's, whose array is a uniform line. Positions are (x, y) in metres. `array_axis` points
    from the first antenna to the last. A link of length d has power gain `reference_gain * d ** -path_loss_exponent`.

    With `carrier_hz`, each antenna sees its own exact path length: `receiver` is then the array's middle, and the
    carrier is midway between the first and last pilots. Without it, waves are plane at the array.
    `pilot_subcarriers` lists the pilots' subcarrier numbers, and sets `pilots` and `pilot_step`.

    `tag_height_m` is a height, or the (lowest, highest) that it may have. `antenna_positions` lists each antenna's
    (x, y, z), for an array of any shape. It needs `carrier_hz`, and sets `receiver`, `receiver_height_m` and
    `antennas`.

    `tolerance_m` is how far the stated places and heights of the source, the array and the tag may be off.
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
    source_height_m: float = 0.0
    receiver_height_m: float = 0.0
    tag_height_m: float | Pair = 0.0
    antenna_positions: Sequence[Sequence[float]] | None = None
    tolerance_m: float = 0.0

    def __post_init__(self) -> None:
        derived = self._from_subcarriers() | self._from_antenna_positions()
        for field in fields(self):
            value = getattr(self, field.name)
            if field.name in derived:
                object.__setattr__(self, field.name, derived[field.name])
            elif value is not None or field.default is not None:
                object.__setattr__(self, field.name, _READERS[field.name](field.name, value))
        self._check_geometry()
        if self.carrier_hz is not None and self.carrier_hz <= self.pilot_offsets[-1] * self.pilot_spacing_hz:
            raise InputError(f"carrier_hz = {self.carrier_hz:g} is below the pilots' bandwidth: give it in Hz")

    def _from_subcarriers(self) -> dict[str, Any]:
        if self.pilot_subcarriers is None:
            return {}
        numbers = values.subcarriers(self.pilot_subcarriers)
        derived = {"pilots": len(numbers), "pilot_step": math.gcd(*np.diff(numbers).tolist())}
        self._check_left_out(derived, "pilot_subcarriers")
        return derived | {"pilot_subcarriers": numbers}

    def _from_antenna_positions(self) -> dict[str, Any]:
        if self.antenna_positions is None:
            return {}
        points = values.antenna_positions(self.antenna_positions)
        if self.carrier_hz is None:
            raise InputError("antenna_positions needs carrier_hz, which turns metres into phases")
        for name in ("array_axis", "spacing_wavelengths"):
            if not np.array_equal(getattr(self, name), getattr(Scene, name)):
                raise InputError(f"{name} describes a uniform line, but antenna_positions is given: leave it out")
        x, y, z = np.mean(points, axis=0).tolist()
        derived = {"antennas": len(points), "receiver": (x, y), "receiver_height_m": z}
        self._check_left_out(derived, "antenna_positions")
        return derived | {"antenna_positions": points}

    def _check_left_out(self, derived: dict[str, Any], setter: str) -> None:
        for name, value in derived.items():
            given = getattr(self, name)
            if not np.array_equal(given, value) and not np.array_equal(given, getattr(Scene, name)):
                raise InputError(f"{name} is {given!r}, but {setter} makes it {value}: leave it out")

    def settings(self) -> dict[str, Any]:
        """The fields that are set, as files store them."""
        unset = [name for name in (*HEIGHTS, "tolerance_m") if not getattr(self, name)]
        return {name: value for name, value in asdict(self).items() if value is not None and name not in unset}

    @property
    def locates(self) -> bool:
        """Whether a channel can give a position: one antenna gives no bearing, and one pilot no delay."""
        return self.antennas > 1 and (self.pilots > 1 or self._is_wide)

    @cached_property
    def _is_wide(self) -> bool:
        """Whether phases alone give a range: by the wavefront's curvature, or by looking down on the tags."""
        if self.carrier_hz is None:
            return False
        sides = np.linalg.svd(self.antenna_offsets, compute_uv=False) * math.sqrt(12 / self.antennas)
        clearance_m = np.abs(np.subtract(self.tag_heights, self.receiver_height_m)).min()
        looks_down = sides[1] > self.wavelength_m / 2 and clearance_m > _LEAST_CLEARANCE_M
        return bool(looks_down or sides[0] ** 2 / self.wavelength_m > self.link_lengths(self.corners)[1].max())

    @property
    def has_lattice(self) -> bool:
        """Whether the array is a uniform line, which the paper's lattice and GeoFrameNet need."""
        return self.antenna_positions is None and self.antennas > 1 and self.pilots > 1

    @property
    def is_flat(self) -> bool:
        """Whether the source, the array and the tag are all at one height, as in the paper."""
        return len({self.source_height_m, self.receiver_height_m, *self.tag_heights}) == 1

    def flattened(self) -> "Scene":
        """A scene with a lattice, with its heights left out."""
        return self if self.is_flat else replace(self, source_height_m=0, receiver_height_m=0, tag_height_m=0)

    @property
    def tag_heights(self) -> Pair:
        """The lowest and the highest."""
        return self.tag_height_m if isinstance(self.tag_height_m, tuple) else (self.tag_height_m, self.tag_height_m)

    @property
    def source_point(self) -> Array:
        return np.array([*self.source, self.source_height_m])

    @property
    def receiver_point(self) -> Array:
        return np.array([*self.receiver, self.receiver_height_m])

    def in_space(self, position: Array) -> Array:
        """Tags at (..., 2) as points (..., 3), at the middle of their heights. Points stay as they are."""
        position = np.asarray(position)
        if position.shape[-1] == 3:
            return position
        return np.concatenate([position, np.full_like(position[..., :1], sum(self.tag_heights) / 2, float)], axis=-1)

    @property
    def wavelength_m(self) -> float:
        """With no carrier this is 1, so that lengths across the array are in wavelengths."""
        return SPEED_OF_LIGHT / self.carrier_hz if self.carrier_hz else 1.0

    @property
    def antenna_offsets(self) -> Array:
        """Each antenna's place about the array's middle: (antennas, 3)."""
        if self.antenna_positions is not None:
            return np.array(self.antenna_positions) - self.receiver_point
        steps = np.arange(self.antennas) - (self.antennas - 1) / 2
        return np.outer(steps * self.spacing_wavelengths * self.wavelength_m, [*self.axis, 0])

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
    def resolution_cells(self) -> int:
        """How many paths the antennas and the band can tell apart."""
        return self.antennas * self.pilot_span

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return (self.symbols, self.antennas, self.pilots)

    @property
    def baseline_m(self) -> float:
        """Distance from source to receiver."""
        return math.dist(self.source_point, self.receiver_point)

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

    def probe_points(self, across: int = 32) -> Array:
        """An even spread of points over the region: (across^2, 2)."""
        steps = (np.arange(across) + 0.5) / across
        unit = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        return self.corners[0] + unit * np.ptp(self.corners, axis=0)

    def link_lengths(self, position: Array) -> tuple[Array, Array]:
        """Source-to-tag and tag-to-receiver distances for positions (..., 2) or points (..., 3)."""
        point = self.in_space(position)
        return np.linalg.norm(point - self.source_point, axis=-1), np.linalg.norm(point - self.receiver_point, axis=-1)

    def spatial_sine(self, position: Array) -> Array:
        return (position[..., :2] - self.receiver) @ self.axis / self.link_lengths(position)[1]

    def normalised_delay(self, position: Array) -> Array:
        return np.add(*self.link_lengths(position)) / self.unambiguous_path_m

    def amplitude(self, position: Array) -> Array:
        """|alpha|: the magnitude of the source-tag-receiver channel."""
        return self.reference_gain * np.multiply(*self.link_lengths(position)) ** (-self.path_loss_exponent / 2)

    def position(self, sine: Array, delay: Array, limit_m: float = math.inf) -> Array:
        """In a flat scene, invert (spatial sine, normalised delay) to (..., 2): where the ray meets the ellipse.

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
        if self.has_lattice:
            self._check_uniform_line()
        if self.locates and self.pilots > 1:
            self._check_delays()
        if self.admits(self.probe_points()).mean() < 0.05:
            raise InputError(f"keep_out_m = {self.keep_out_m:g} leaves almost none of the region for the tag")

    def _check_delays(self) -> None:
        corners = np.array([(*corner, height) for corner in self.corners for height in self.tag_heights])
        longest = self.normalised_delay(corners).max() * self.unambiguous_path_m
        if longest < self.unambiguous_path_m:
            return
        heights = ", ".join(f"{name} = {getattr(self, name)}" for name in HEIGHTS)
        raise InputError(
            f"delays wrap: the longest path through the region is {longest:.1f} m, but these pilots repeat "
            f"every {self.unambiguous_path_m:.1f} m. Lower pilot_step or subcarrier_spacing_hz, "
            "or shrink the region" + ("" if self.is_flat else f". Check too that these are in metres: {heights}")
        )

    def _check_uniform_line(self) -> None:
        if math.dist(self.source, self.receiver) < 1e-3:
            raise InputError(
                "source and receiver are at the same position; they must be apart, unless the array is given by "
                "antenna_positions"
            )
        if ((self.corners - self.receiver) @ self.broadside).min() < -EDGE_TOLERANCE_M:
            raise InputError(
                "part of the region is behind the array, and a linear array cannot tell front from back: "
                "keep the region on one side of the line through receiver along array_axis"
            )
        span = self.sine_range[1] - self.sine_range[0]
        if span * self.spacing_wavelengths > 1 + 1e-9:
            raise InputError(
                f"grating lobes fall inside the region: at spacing_wavelengths = {self.spacing_wavelengths:g} two of "
                f"its directions look alike. Use a spacing of at most {1 / span:.2f}, or a narrower region"
            )
