"""The site: `Scene`, its file, the lattice, and the array's response."""

from runtime.scene.site import EDGE_TOLERANCE_M, SPEED_OF_LIGHT, Array, Pair, Scene, is_finite_number

__all__ = ["EDGE_TOLERANCE_M", "SPEED_OF_LIGHT", "Array", "Pair", "Scene", "is_finite_number"]
