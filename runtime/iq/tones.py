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

#: With no geometry, tags are looked for on paths up to about this long.
_REACH_M = 300.0
#: Or up to this share of the longest path that the pilots' spacing can tell, if that is less.
_REACH_SHARE = 0.8


@dataclass(frozen=True)
class _Unplaced(Scene):
    """Its geometry is made up, and only bounds the search for tags."""

    @property
    def locates(self) -> bool:
        return False


class Tones(NamedTuple):
    #: Their numbers, which rise, and count from the carrier.
    subcarriers: Array
    #: From one number to the next.
    spacing_hz: float

    @property
    def frequencies_hz(self) -> Array:
        return self.subcarriers * self.spacing_hz

    @property
    def step(self) -> int:
        """The widest comb that holds them all, in subcarriers."""
        return math.gcd(*np.diff(self.subcarriers).tolist()) or 1

    @property
    def step_hz(self) -> float:
        return self.step * self.spacing_hz

    def _settings(self) -> dict[str, Any]:
        """As a scene's fields."""
        fills_its_comb = bool(np.all(np.diff(self.subcarriers) == self.step))
        return {
            "pilots": len(self.subcarriers),
            "pilot_step": self.step,
            "subcarrier_spacing_hz": self.spacing_hz,
            "pilot_subcarriers": None if fills_its_comb else tuple(self.subcarriers.tolist()),
        }

    def _unplaced(self, antennas: int) -> Scene:
        longest_path_m = min(_REACH_M, _REACH_SHARE * SPEED_OF_LIGHT / self.step_hz)
        side_m = longest_path_m / 3  # the way to a far corner and back is just under three sides
        return _Unplaced(
            source=(0, 0),
            receiver=(side_m / 100, 0),
            keep_out_m=side_m / 1000,
            region_x=(-side_m, side_m),
            region_y=(0, side_m),
            antennas=antennas,
            **self._settings(),
        )

    def _are_the_pilots_of(self, scene: Scene) -> bool:
        offsets = (self.subcarriers - self.subcarriers[0]) // self.step
        return scene.pilot_spacing_hz == self.step_hz and np.array_equal(scene.pilot_offsets, offsets)

    def scene(self, antennas: int | None, geometry: Scene | PathLike | None = None) -> Scene:
        """A scene with these pilots. With no geometry it gives no positions."""
        if geometry is None:
            return self._unplaced(antennas or 1)
        if not isinstance(geometry, Scene):
            scene = load_scene(geometry, self._settings(), {"antennas": antennas} if antennas else {})
        elif self._are_the_pilots_of(geometry):
            scene = geometry
        else:
            scene = replace(geometry, **self._settings())
        if antennas not in (None, scene.antennas):
            raise InputError(f"the recording has {antennas} antennas, and the scene {scene.antennas}")
        return scene
