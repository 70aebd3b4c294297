"""`Scene`: the geometry of a site and the layout of the radio's frames. The physical constants are all kept here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.scene import values
from runtime.scene.values import Pair

#: In metres a second.
SPEED_OF_LIGHT = 299_792_458.0
#: A point this near to a boundary counts as on it, which allows for rounding.
EDGE_TOLERANCE_M = 1e-9
#: The names of the fields of `Scene` that are heights.
HEIGHTS = ("source_height_m", "receiver_height_m", "tag_height_m")
#: With a uniform line, the source and the receiver must be at least this far apart.
_LEAST_BASELINE_M = 1e-3
#: The keep-out zones must leave at least this share of the region for the tag.
_LEAST_FREE_SHARE = 0.05
#: Keeps the divisor in `Scene.position` away from zero, in metres.
_LEAST_DIVISOR_M = 1e-9
#: The allowance for rounding in the test for grating lobes, in cycles of phase between neighbouring antennas.
_GRATING_TOLERANCE = 1e-9

#: For each field, the function that checks its value and returns it in the form that the scene keeps.
_CHECKS: dict[str, Callable[[str, object], object]] = {
    "source": values.pair,
    "receiver": values.pair,
    "array_axis": values.pair,
    "region_x": values.pair,
    "region_y": values.pair,
    "keep_out_m": values.positive,
    "antennas": values.count,
    "spacing_wavelengths": values.positive,
    "pilots": values.count,
    "pilot_step": values.count,
    "subcarrier_spacing_hz": values.positive,
    "symbols": values.count,
    "reference_gain": values.positive,
    "path_loss_exponent": values.positive,
    "carrier_hz": values.positive,
    "source_height_m": values.height,
    "receiver_height_m": values.height,
    "tag_height_m": values.height_or_range,
    "tolerance_m": values.tolerance,
}


@dataclass(frozen=True)
class Scene:
    """A source, a receiver with an array, and the region that holds the tag.

    The defaults are the paper's, whose array is a uniform line. A position is (x, y) on the floor and a point is
    (x, y, z), both in metres. A link of length d has power gain `reference_gain * d ** -path_loss_exponent`.

    With `carrier_hz`, each antenna sees its own exact path length: `receiver` is then the array's middle, and the
    carrier is midway between the first and last pilots. Without it, waves are plane at the array.
    """

    #: The position of the ambient transmitter.
    source: Pair = (0.0, 0.0)
    #: The position of the array.
    receiver: Pair = (20.0, 0.0)
    #: The direction (x, y) from the first antenna of a uniform line to the last. Its length does not matter.
    array_axis: Pair = (1.0, 0.0)
    #: The least and greatest x of the rectangle that holds the tag, in metres.
    region_x: Pair = (0.0, 20.0)
    #: The least and greatest y of that rectangle, in metres.
    region_y: Pair = (0.0, 20.0)
    #: The tag is at least this far from the source and from the receiver.
    keep_out_m: float = 0.5
    #: The number of antennas in the array.
    antennas: int = 32
    #: The distance between neighbouring antennas of a uniform line.
    spacing_wavelengths: float = 0.5
    #: The number of pilot subcarriers in a symbol.
    pilots: int = 16
    #: The number of subcarriers from one pilot to the next. For uneven pilots, the gaps' greatest common divisor.
    pilot_step: int = 4
    #: The distance between neighbouring OFDM subcarriers.
    subcarrier_spacing_hz: float = 1e6
    #: The number of OFDM symbols in a frame.
    symbols: int = 64
    #: The power gain of a link 1 m long, as a ratio.
    reference_gain: float = 1e-3
    #: Power falls as the length of a link to this power. It is 2 in free space.
    path_loss_exponent: float = 2.0
    #: The carrier frequency, or None for plane waves.
    carrier_hz: float | None = None
    #: The pilots' subcarrier numbers, in increasing order. If given, it sets `pilots` and `pilot_step`.
    pilot_subcarriers: Sequence[int] | None = None
    #: The height of the source above the floor.
    source_height_m: float = 0.0
    #: The height of the array's middle above the floor.
    receiver_height_m: float = 0.0
    #: The height of the tag above the floor, or the (lowest, highest) that it may have.
    tag_height_m: float | Pair = 0.0
    #: Each antenna's (x, y, z) in metres, for an array of any shape. It needs `carrier_hz`, and sets `receiver`,
    #: `receiver_height_m` and `antennas`.
    antenna_positions: Sequence[Sequence[float]] | None = None
    #: How far the stated places and heights of the source, the array and the tag may be off.
    tolerance_m: float = 0.0

    def __post_init__(self) -> None:
        derived = self._from_subcarriers() | self._from_antenna_positions()
        for field in fields(self):
            value = getattr(self, field.name)
            left_unset = value is None and field.default is None
            if field.name in derived:
                object.__setattr__(self, field.name, derived[field.name])
            elif not left_unset:
                check = _CHECKS[field.name]
                object.__setattr__(self, field.name, check(field.name, value))
        self._check_geometry()
        bandwidth_hz = self.pilot_offsets[-1] * self.pilot_spacing_hz
        if self.carrier_hz is not None and self.carrier_hz <= bandwidth_hz:
            raise InputError(f"carrier_hz = {self.carrier_hz:g} is below the pilots' bandwidth: give it in Hz")

    def _from_subcarriers(self) -> dict[str, Any]:
        """Check `pilot_subcarriers`, if it is given, and return it with the fields that follow from it."""
        if self.pilot_subcarriers is None:
            return {}
        numbers = values.subcarriers(self.pilot_subcarriers)
        gaps = np.diff(numbers).tolist()
        derived = {"pilots": len(numbers), "pilot_step": math.gcd(*gaps)}
        self._check_left_out(derived, "pilot_subcarriers")
        return derived | {"pilot_subcarriers": numbers}

    def _from_antenna_positions(self) -> dict[str, Any]:
        """Check `antenna_positions`, if it is given, and return it with the fields that follow from it."""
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
        """Refuse a field that is neither at its default nor at the value that the field `setter` gives it."""
        for name, value in derived.items():
            given = getattr(self, name)
            if not np.array_equal(given, value) and not np.array_equal(given, getattr(Scene, name)):
                raise InputError(f"{name} is {given!r}, but {setter} makes it {value}: leave it out")

    def settings(self) -> dict[str, Any]:
        """The fields as files store them: without those that are None, or a height or tolerance that is 0."""
        unset = [name for name in (*HEIGHTS, "tolerance_m") if not getattr(self, name)]
        return {name: value for name, value in asdict(self).items() if value is not None and name not in unset}

    @property
    def locates(self) -> bool:
        """Whether a channel can give a position."""
        return self.why_no_position is None

    @property
    def why_no_position(self) -> str | None:
        """Why a channel cannot give one, if it cannot."""
        if self.antennas == 1:
            return "one antenna gives no bearing"
        if self.pilots == 1 and self.carrier_hz is None:
            return "one pilot gives no delay, and the antennas' phases give no range unless the scene has carrier_hz"
        return None

    @property
    def has_lattice(self) -> bool:
        """Whether the array is a uniform line, which the paper's lattice and GeoFrameNet need."""
        return self.antenna_positions is None and self.antennas > 1 and self.pilots > 1

    @property
    def is_flat(self) -> bool:
        """Whether the source, the array and the tag are all at one height, as in the paper."""
        return len({self.source_height_m, self.receiver_height_m, *self.tag_heights}) == 1

    def flattened(self) -> "Scene":
        """The scene with the source, the array and the tag at one height. It is for scenes that have a lattice."""
        if self.is_flat:
            return self
        return replace(self, source_height_m=0, receiver_height_m=0, tag_height_m=0)

    @property
    def tag_heights(self) -> Pair:
        """The lowest and the highest that the tag may be, in metres."""
        if isinstance(self.tag_height_m, tuple):
            return self.tag_height_m
        return self.tag_height_m, self.tag_height_m

    @property
    def source_point(self) -> Array:
        """The source's (x, y, z), in metres."""
        return np.array([*self.source, self.source_height_m])

    @property
    def receiver_point(self) -> Array:
        """The array's (x, y, z), in metres."""
        return np.array([*self.receiver, self.receiver_height_m])

    def in_space(self, position: Array) -> Array:
        """Raise positions (..., 2) to points (..., 3), at the middle of the tag's heights. Points stay as they are."""
        position = np.asarray(position)
        if position.shape[-1] == 3:
            return position
        middle_height = sum(self.tag_heights) / 2
        heights = np.full_like(position[..., :1], middle_height, float)
        return np.concatenate([position, heights], axis=-1)

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength. With no carrier it is 1, so that lengths across the array are in wavelengths."""
        return SPEED_OF_LIGHT / self.carrier_hz if self.carrier_hz else 1.0

    @property
    def antenna_offsets(self) -> Array:
        """Each antenna's offset from the array's middle, in the unit of `wavelength_m`: (antennas, 3)."""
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
        """(symbols, antennas, pilots)."""
        return (self.symbols, self.antennas, self.pilots)

    @property
    def baseline_m(self) -> float:
        """The distance from the source to the receiver, which is the length of the direct path."""
        return math.dist(self.source_point, self.receiver_point)

    @property
    def pilot_spacing_hz(self) -> float:
        """The distance between neighbouring pilots. For uneven pilots, every gap is a multiple of it."""
        return self.pilot_step * self.subcarrier_spacing_hz

    @property
    def unambiguous_path_m(self) -> float:
        """The path length at which the pilots' phases repeat; a normalised delay of 1."""
        return SPEED_OF_LIGHT / self.pilot_spacing_hz

    @property
    def axis(self) -> Array:
        """The unit vector (x, y) along a uniform line, from its first antenna to its last."""
        return np.array(self.array_axis) / math.hypot(*self.array_axis)

    @property
    def broadside(self) -> Array:
        """The unit normal of the array that faces the region."""
        normal = np.array([-self.axis[1], self.axis[0]])
        faces_region = normal @ (self.centre - self.receiver) >= 0
        return normal if faces_region else -normal

    @property
    def source_in_array_axes(self) -> Array:
        """The source's offset from the receiver, in metres: (along the array, broadside)."""
        return np.array([self.axis, self.broadside]) @ np.subtract(self.source, self.receiver)

    @property
    def corners(self) -> Array:
        """The region's corners (4, 2). The first has the least x and y, and the last the greatest."""
        return np.array([(x, y) for x in self.region_x for y in self.region_y])

    @property
    def centre(self) -> Array:
        """The position (x, y) of the middle of the region."""
        return np.array([sum(self.region_x), sum(self.region_y)]) / 2

    @property
    def half_extent_m(self) -> float:
        """Half the length of the region's longer side."""
        return float(np.ptp(self.corners, axis=0).max() / 2)

    @property
    def sine_range(self) -> Pair:
        """The least and greatest spatial sine of a point in the region."""
        _, corner_ranges = self.link_lengths(self.corners)
        sines = self.spatial_sine(self.corners[corner_ranges > 0])  # a corner at the receiver has no direction
        return float(sines.min()), float(sines.max())

    def probe_points(self, across: int = 32) -> Array:
        """The centres of an `across` by `across` grid of cells over the region: (across^2, 2)."""
        steps = (np.arange(across) + 0.5) / across
        unit_square = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        return self.corners[0] + unit_square * np.ptp(self.corners, axis=0)

    def link_lengths(self, position: Array) -> tuple[Array, Array]:
        """The source-to-tag and tag-to-receiver distances (...), in metres, of positions (..., 2) or points."""
        point = self.in_space(position)
        from_source = np.linalg.norm(point - self.source_point, axis=-1)
        to_receiver = np.linalg.norm(point - self.receiver_point, axis=-1)
        return from_source, to_receiver

    def spatial_sine(self, position: Array) -> Array:
        """The sine (...) of the angle of arrival from broadside, for tags at positions (..., 2) or points."""
        along_array = (position[..., :2] - self.receiver) @ self.axis
        _, to_receiver = self.link_lengths(position)
        return along_array / to_receiver

    def normalised_delay(self, position: Array) -> Array:
        """The source-tag-receiver delay times the pilot spacing (...), for tags at positions (..., 2) or points."""
        from_source, to_receiver = self.link_lengths(position)
        return (from_source + to_receiver) / self.unambiguous_path_m

    def amplitude(self, position: Array) -> Array:
        """|alpha|: the magnitude (...) of the source-tag-receiver channel, which is the product of its two links'."""
        from_source, to_receiver = self.link_lengths(position)
        return self.reference_gain * (from_source * to_receiver) ** (-self.path_loss_exponent / 2)

    def position(self, sine: Array, delay: Array, limit_m: float = math.inf) -> Array:
        """The positions (..., 2) that have these spatial sines and normalised delays (...), in a flat scene.

        This is the bistatic range equation. The delay puts the tag on an ellipse whose foci are the source and the
        receiver, and the sine on a ray from the receiver with direction u. For a path of length L, they meet at

            range = (L^2 - baseline^2) / (2 (L + u . (receiver - source))).

        The range is kept within [0, limit_m], which also gives impossible pairs a finite answer.
        """
        sine = np.asarray(sine)[..., None]
        direction = sine * self.axis + np.sqrt(1 - sine**2) * self.broadside
        path = np.asarray(delay) * self.unambiguous_path_m
        divisor = 2 * (path + direction @ np.subtract(self.receiver, self.source))
        sign = np.where(divisor < 0, -1, 1)
        divisor = sign * np.maximum(np.abs(divisor), _LEAST_DIVISOR_M)
        distance = np.clip((path**2 - self.baseline_m**2) / divisor, 0, limit_m)
        return self.receiver + distance[..., None] * direction

    def admits(self, position: Array) -> Array:
        """Whether a tag may stand at each position (..., 2): in the region, and outside both keep-out zones."""
        low = self.corners[0] - EDGE_TOLERANCE_M
        high = self.corners[-1] + EDGE_TOLERANCE_M
        inside = np.all((position >= low) & (position <= high), axis=-1)
        from_source, to_receiver = self.link_lengths(position)
        return inside & (np.minimum(from_source, to_receiver) >= self.keep_out_m)

    def antenna_response(self, sine: Array) -> Array:
        """A uniform line's steering vector v[m] = exp(j 2 pi spacing m sine), for sines (...): (..., antennas)."""
        return np.exp(2j * np.pi * self.spacing_wavelengths * np.multiply.outer(sine, np.arange(self.antennas)))

    def pilot_response(self, delay: Array) -> Array:
        """The pilots' response d[k] = exp(-j 2 pi offset[k] delay), for normalised delays (...): (..., pilots)."""
        return np.exp(-2j * np.pi * np.multiply.outer(delay, self.pilot_offsets))

    def _check_geometry(self) -> None:
        """Refuse a geometry that is impossible, or in which two positions would give the same channel."""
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
        free_share = self.admits(self.probe_points()).mean()
        if free_share < _LEAST_FREE_SHARE:
            raise InputError(f"keep_out_m = {self.keep_out_m:g} leaves almost none of the region for the tag")

    def _check_delays(self) -> None:
        """Refuse a region with a path so long that the pilots' phases wrap."""
        corners = np.array([(*corner, height) for corner in self.corners for height in self.tag_heights])
        longest = self.normalised_delay(corners).max() * self.unambiguous_path_m
        if longest < self.unambiguous_path_m:
            return
        message = (
            f"delays wrap: the longest path through the region is {longest:.1f} m, but these pilots repeat "
            f"every {self.unambiguous_path_m:.1f} m. Lower pilot_step or subcarrier_spacing_hz, "
            "or shrink the region"
        )
        if not self.is_flat:
            heights = ", ".join(f"{name} = {getattr(self, name)}" for name in HEIGHTS)
            message += f". Check too that these are in metres: {heights}"
        raise InputError(message)

    def _check_uniform_line(self) -> None:
        """Refuse a uniform line with no baseline, with a front-back ambiguity, or with grating lobes in the region."""
        if math.dist(self.source, self.receiver) < _LEAST_BASELINE_M:
            raise InputError(
                "source and receiver are at the same position; they must be apart, unless the array is given by "
                "antenna_positions"
            )
        in_front_m = (self.corners - self.receiver) @ self.broadside
        if in_front_m.min() < -EDGE_TOLERANCE_M:
            raise InputError(
                "part of the region is behind the array, and a linear array cannot tell front from back: "
                "keep the region on one side of the line through receiver along array_axis"
            )
        least_sine, greatest_sine = self.sine_range
        span = greatest_sine - least_sine
        if span * self.spacing_wavelengths > 1 + _GRATING_TOLERANCE:
            raise InputError(
                f"grating lobes fall inside the region: at spacing_wavelengths = {self.spacing_wavelengths:g} two of "
                f"its directions look alike. Use a spacing of at most {1 / span:.2f}, or a narrower region"
            )
