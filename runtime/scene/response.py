"""What one path looks like across the antennas and pilots, as a plane or a spherical wave, for any array."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.scene.site import Scene

#: An axis along which the array's phases spread by less than this, in radians RMS, tells nothing and is dropped.
_LEAST_SPREAD_RAD = 0.02
#: A value that the array hardly resolves is given a resolution cell of this many times its whole range.
_WIDEST_CELL = 3.0
_LEAST_RANGE_M = 1e-6


def centred(count: int) -> Array:
    """Indices about their middle, which makes a phase slope independent of the common phase."""
    return np.arange(count) - (count - 1) / 2


def centred_pilots(scene: Scene) -> Array:
    """The pilots' offsets about their mean: (pilots,)."""
    return scene.pilot_offsets - scene.pilot_offsets.mean()


def phasor(phase: Array) -> Array:
    """exp(j phase) as complex64. NumPy's real sine and cosine are several times faster than its complex exp."""
    phase = np.asarray(phase, np.float32)
    out = np.empty(phase.shape, np.complex64)
    out.real, out.imag = np.cos(phase), np.sin(phase)
    return out


def _principal_axes(scene: Scene) -> Array:
    """The directions in which the array extends: one for a line, two for a plane, and at most three."""
    if scene.antenna_positions is None:
        return np.array([[*scene.axis, 0.0]])[: scene.antennas - 1]
    _, sizes, axes = np.linalg.svd(scene.antenna_offsets, full_matrices=False)
    return axes[2 * math.pi * sizes / (scene.wavelength_m * math.sqrt(scene.antennas)) > _LEAST_SPREAD_RAD]


class Waves:
    """A path is a row: its normalised delay, its direction cosine along each of `axes`, and its curvature.

    For a line the one cosine is the paper's spatial sine. Curvature is 1 / range from the array's middle, in 1/m, and
    only a spherical wave has it. Waves are spherical in a scene with `carrier_hz`.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.axes = scene, _principal_axes(scene)
        self.rank = len(self.axes)
        self.spherical = scene.carrier_hz is not None and self.rank > 0
        #: The length of a path's row, and where its cosines are.
        self.unknowns, self.cosines = 1 + self.rank + self.spherical, slice(1, 1 + self.rank)
        #: Each antenna's place along `axes`: (antennas, rank).
        self.places = scene.antenna_offsets @ self.axes.T
        #: For each pilot: the phase that a normalised delay of 1 gives, and the phase that a metre gives.
        self.by_delay = -2 * math.pi * centred_pilots(scene)
        above_carrier_hz = (scene.pilot_offsets - scene.pilot_offsets[-1] / 2) * scene.pilot_spacing_hz
        squint = above_carrier_hz / (scene.carrier_hz or math.inf)
        self.wavenumbers = 2 * math.pi / scene.wavelength_m * (1 + squint)
        #: A resolution cell in each value of a path, at broadside.
        spread = self.slopes(np.zeros(self.unknowns)).std(axis=(1, 2), dtype=float)
        ranges = np.array([1.0, *[2.0] * self.rank, *[2 / scene.keep_out_m] * self.spherical])
        self.cells = np.minimum(2 * math.pi / (math.sqrt(12) * np.maximum(spread, 1e-30)), _WIDEST_CELL * ranges)

    def direct_paths(self, position: Array) -> Array:
        """The source-tag-array paths of tags at positions (..., 2) or points (..., 3): (..., unknowns)."""
        scene = self.scene
        distance = np.maximum(scene.link_lengths(position)[1], _LEAST_RANGE_M)[..., None]
        cosines = (scene.in_space(position) - scene.receiver_point) @ self.axes.T / distance
        columns = [scene.normalised_delay(position)[..., None], cosines, *[1 / distance] * self.spherical]
        return np.concatenate(columns, axis=-1)

    def _geometry(self, paths: Array) -> tuple[Array, Array, Array, Array]:
        """Per antenna: its place along the wave, its squared distance from the middle, the curvature, and its distance
        from the wave's origin over that of the middle."""
        along, squares = paths[..., self.cosines] @ self.places.T, np.sum(self.places**2, axis=1)
        curvature = paths[..., -1:] * self.spherical
        return along, squares, curvature, np.sqrt(np.maximum(1 - 2 * curvature * along + curvature**2 * squares, 1e-6))

    def phases(self, paths: Array) -> Array:
        """In radians, about the middle of the array and of the pilots: (..., antennas, pilots)."""
        along, squares, curvature, ratio = self._geometry(paths)
        farther = (curvature * squares - 2 * along) / (1 + ratio)
        return (paths[..., :1] * self.by_delay)[..., None, :] - farther[..., None] * self.wavenumbers

    def slopes(self, paths: Array) -> Array:
        """The derivatives of `phases` by each value of a path: (..., unknowns, antennas, pilots)."""
        along, squares, curvature, ratio = self._geometry(paths)
        slopes = np.empty((*paths.shape[:-1], self.unknowns, *self.scene.frame_shape[1:]), np.float32)
        slopes[..., 0, :, :] = self.by_delay
        slopes[..., self.cosines, :, :] = (self.places.T / ratio[..., None, :])[..., None] * self.wavenumbers
        if self.spherical:
            bend = (squares - along**2) / (ratio * np.maximum(1 + ratio - curvature * along, 1e-3))
            slopes[..., -1, :, :] = -bend[..., None] * self.wavenumbers
        return slopes

    def tapers(self, paths: Array) -> Array:
        """The derivatives of each antenna's log amplitude by a path's values: (..., unknowns, antennas)."""
        along, squares, curvature, ratio = self._geometry(paths)
        tapers = np.zeros((*paths.shape[:-1], self.unknowns, self.scene.antennas))
        if self.spherical:
            tapers[..., self.cosines, :] = curvature[..., None] * self.places.T
            tapers[..., -1, :] = along - curvature * squares
        return tapers * (self.scene.path_loss_exponent / 2 / ratio**2)[..., None, :]

    def response(self, paths: Array) -> Array:
        """Each path's channel, 1 at the array's middle, with each antenna's path loss: (..., antennas, pilots)."""
        loss = self._geometry(paths)[3] ** (-self.scene.path_loss_exponent / 2)
        return loss[..., None] * np.exp(1j * self.phases(paths))

    def source_channel(self) -> Array:
        """The direct path from source to array in free space: (antennas, pilots).

        A source that stands at the array is taken to be no nearer to an antenna than half a wavelength.
        """
        scene = self.scene
        distance = np.full(scene.antennas, max(scene.baseline_m, _LEAST_RANGE_M))
        if self.spherical:
            distance = np.linalg.norm(scene.source_point - scene.receiver_point - scene.antenna_offsets, axis=1)
            distance = np.maximum(distance, scene.wavelength_m / 2)
        amplitude = np.sqrt(scene.reference_gain * distance**-scene.path_loss_exponent)
        return amplitude[:, None] * np.exp(1j * self.phases(self.direct_paths(scene.source_point)))


def path_response(scene: Scene, sine: Array, delay: Array) -> Array:
    """v d^T: (..., antennas, pilots)."""
    return scene.antenna_response(sine)[..., :, None] * scene.pilot_response(delay)[..., None, :]


def tag_channel(scene: Scene, position: Array) -> Array:
    """The free-space channel of tags at (..., 2) or (..., 3): (..., antennas, pilots). Far off, it is |alpha| v d^T."""
    if (waves := Waves(scene)).spherical or not scene.has_lattice:
        response = waves.response(waves.direct_paths(position))
    else:
        response = path_response(scene, scene.spatial_sine(position), scene.normalised_delay(position))
    return scene.amplitude(position)[..., None, None] * response
