"""The site: `Scene`, its file, the lattice, and the array's response."""

from runtime.common.arguments import is_finite_number
from runtime.common.arrays import Array
from runtime.scene.site import EDGE_TOLERANCE_M, SPEED_OF_LIGHT, Scene
from runtime.scene.values import Pair

__all__ = ["EDGE_TOLERANCE_M", "SPEED_OF_LIGHT", "Array", "Pair", "Scene", "is_finite_number"]
