"""The subcarriers that a recording gives estimates on, and a scene for them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.scene import SPEED_OF_LIGHT, Scene
from runtime.scene.file import load_scene

#: With no geometry, tags are looked for on paths up to about this long, or this share of the longest that can be told.
_REACH_M, _REACH_SHARE = 300.0, 0.8


@dataclass(frozen=True)
class _Unplaced(Scene):
    """Its geometry is made up, and only bounds the search for tags."""

    @property
    def locates(self) -> bool:
        return False


class Tones(NamedTuple):
    #: Their numbers, which rise, and count from the carrier.
    subcarriers: Array
    spacing_hz: float

    @property
    def frequencies_hz(self) -> Array:
        return self.subcarriers * self.spacing_hz

    @property
    def step(self) -> int:
        return math.gcd(*np.diff(self.subcarriers).tolist()) or 1

    @property
    def step_hz(self) -> float:
        return self.step * self.spacing_hz

    @property
    def span(self) -> int:
        return int(np.ptp(self.subcarriers)) // self.step + 1

    def _settings(self) -> dict[str, Any]:
        """As a scene's fields."""
        is_even = self.span == len(self.subcarriers)
        listed = None if is_even else tuple(self.subcarriers.tolist())
        counts = {"pilots": len(self.subcarriers), "pilot_step": self.step}
        return counts | {"subcarrier_spacing_hz": self.spacing_hz, "pilot_subcarriers": listed}

    def scene(self, antennas: int | None, geometry: Scene | PathLike | None = None) -> Scene:
        """With these pilots. With no geometry it gives no positions."""
        settings, offsets = self._settings(), (self.subcarriers - self.subcarriers[0]) // self.step
        if geometry is None:
            side = min(_REACH_M, _REACH_SHARE * SPEED_OF_LIGHT / self.step_hz) / 3
            places: dict[str, Any] = {"source": (0, 0), "receiver": (side / 100, 0), "keep_out_m": side / 1000}
            return _Unplaced(**places, region_x=(-side, side), region_y=(0, side), antennas=antennas or 1, **settings)
        if not isinstance(geometry, Scene):
            scene = load_scene(geometry, settings, {"antennas": antennas} if antennas else {})
        elif geometry.pilot_spacing_hz == self.step_hz and np.array_equal(geometry.pilot_offsets, offsets):
            scene = geometry
        else:
            scene = replace(geometry, **settings)
        if antennas not in (None, scene.antennas):
            raise InputError(f"the recording has {antennas} antennas, and the scene {scene.antennas}")
        return scene
