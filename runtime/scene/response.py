"""The channel of one path across the antennas and pilots, as a plane or a spherical wave, for any array.

A wave comes from range r in direction u, both taken at the array's middle, and its curvature is c = 1 / r. An antenna
at offset p from the middle is then rho r from the wave's origin, where

    rho = sqrt(1 - 2 c (u . p) + c^2 |p|^2).

Its path is longer than the middle's by (rho - 1) / c = (c |p|^2 - 2 u . p) / (1 + rho). The second form holds for a
plane wave too, where c = 0 and it gives -u . p.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.scene.site import Scene

#: An axis along which the array's phases spread by less than this, in radians RMS, tells nothing and is dropped.
_LEAST_SPREAD_RAD = 0.02
#: A value that the array hardly resolves is given a resolution cell of at most this many times its whole range.
_WIDEST_CELL = 3.0
#: A range is taken to be at least this, so that its inverse is finite.
_LEAST_RANGE_M = 1e-6
#: The least rho^2, for a wave whose origin is at an antenna.
_LEAST_SQUARED_RATIO = 1e-6
#: The least value of 1 + rho - c (u . p), which divides the slope by curvature.
_LEAST_BEND_DIVISOR = 1e-3
#: Keeps a division by zero finite.
_TINY = 1e-30


def centred(count: int) -> Array:
    """The indices 0 to count - 1, less their mean. A phase slope over these is independent of the common phase."""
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
    """Unit vectors (rank, 3) along which the array extends: none for one antenna, one for a line, two for a plane."""
    if scene.antenna_positions is None:
        if scene.antennas == 1:
            return np.zeros((0, 3))
        return np.array([[*scene.axis, 0.0]])
    _, sizes, axes = np.linalg.svd(scene.antenna_offsets, full_matrices=False)
    spread_rad = 2 * math.pi * sizes / (scene.wavelength_m * math.sqrt(scene.antennas))
    return axes[spread_rad > _LEAST_SPREAD_RAD]


class Waves:
    """The array manifold of a scene: the response to a path over the antennas and pilots, and its derivatives.

    A path is a row of values: its normalised delay, its direction cosine along each of `axes`, and its curvature. For a
    line the one cosine is the paper's spatial sine. Curvature is 1 / range from the array's middle, in 1/m, and only a
    spherical wave's row has it.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        #: (rank, 3) the unit vectors along which the array extends.
        self.axes = _principal_axes(scene)
        #: The number of direction cosines that the array measures, from 0 to 3.
        self.rank = len(self.axes)
        #: Whether paths have a curvature.
        self.spherical = scene.carrier_hz is not None and self.rank > 0

        # The whole range of each of a path's values: the delay, the cosines, and the curvature.
        ranges = [1.0] + [2.0] * self.rank
        if self.spherical:
            ranges.append(2 / scene.keep_out_m)
        #: The number of values in a path's row.
        self.unknowns = len(ranges)
        #: Where the cosines are in a path's row.
        self.cosines = slice(1, 1 + self.rank)

        #: (antennas, rank) each antenna's offset from the middle along `axes`, in the unit of `scene.wavelength_m`.
        self.places = scene.antenna_offsets @ self.axes.T
        #: (pilots,) the phase that a normalised delay of 1 gives, in radians.
        self.by_delay = -2 * math.pi * centred_pilots(scene)
        # Beam squint: each pilot has its own wavelength. With no carrier they are all taken to have the same.
        squint = np.zeros(scene.pilots)
        if scene.carrier_hz is not None:
            above_carrier_hz = (scene.pilot_offsets - scene.pilot_offsets[-1] / 2) * scene.pilot_spacing_hz
            squint = above_carrier_hz / scene.carrier_hz
        #: (pilots,) the phase that a unit of `places` gives, in radians.
        self.wavenumbers = 2 * math.pi / scene.wavelength_m * (1 + squint)

        # A cell is the change that turns the phases by one cycle from end to end. Slopes that are spread evenly span
        # sqrt(12) times their standard deviation.
        spread = self.slopes(np.zeros(self.unknowns)).std(axis=(1, 2), dtype=float)
        cells = 2 * math.pi / (math.sqrt(12) * np.maximum(spread, _TINY))
        #: (unknowns,) the width of a resolution cell in each value of a path, at broadside.
        self.cells = np.minimum(cells, _WIDEST_CELL * np.array(ranges))

    def direct_paths(self, position: Array) -> Array:
        """The source-tag-array paths of tags at positions (..., 2) or points (..., 3): (..., unknowns)."""
        scene = self.scene
        _, to_receiver = scene.link_lengths(position)
        distance = np.maximum(to_receiver, _LEAST_RANGE_M)[..., None]
        cosines = (scene.in_space(position) - scene.receiver_point) @ self.axes.T / distance
        columns = [scene.normalised_delay(position)[..., None], cosines]
        if self.spherical:
            columns.append(1 / distance)
        return np.concatenate(columns, axis=-1)

    def _geometry(self, paths: Array) -> tuple[Array, Array, Array, Array]:
        """The terms of the module's equations, for paths (..., unknowns).

        Returns:
            along: u . p (..., antennas), each antenna's offset towards the wave's origin.
            squares: |p|^2 (antennas,), its squared distance from the array's middle.
            curvature: c (..., 1), which is 0 for a plane wave.
            ratio: rho (..., antennas), its distance from the wave's origin over that of the middle.
        """
        along = paths[..., self.cosines] @ self.places.T
        squares = np.sum(self.places**2, axis=1)
        last_value = paths[..., -1:]
        curvature = last_value if self.spherical else 0 * last_value
        squared_ratio = 1 - 2 * curvature * along + curvature**2 * squares
        ratio = np.sqrt(np.maximum(squared_ratio, _LEAST_SQUARED_RATIO))
        return along, squares, curvature, ratio

    def phases(self, paths: Array) -> Array:
        """Each path's phases in radians, about the middle of the array and of the pilots: (..., antennas, pilots)."""
        along, squares, curvature, ratio = self._geometry(paths)
        extra_length = (curvature * squares - 2 * along) / (1 + ratio)
        delay_phases = paths[..., :1] * self.by_delay
        return delay_phases[..., None, :] - extra_length[..., None] * self.wavenumbers

    def slopes(self, paths: Array) -> Array:
        """The derivatives of `phases` by each value of a path: (..., unknowns, antennas, pilots)."""
        along, squares, curvature, ratio = self._geometry(paths)
        slopes = np.empty((*paths.shape[:-1], self.unknowns, self.scene.antennas, self.scene.pilots), np.float32)
        slopes[..., 0, :, :] = self.by_delay
        slopes[..., self.cosines, :, :] = (self.places.T / ratio[..., None, :])[..., None] * self.wavenumbers
        if self.spherical:
            # The derivative of each antenna's extra path length by the curvature.
            bend = (squares - along**2) / (ratio * np.maximum(1 + ratio - curvature * along, _LEAST_BEND_DIVISOR))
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
        _, _, _, ratio = self._geometry(paths)
        loss = ratio ** (-self.scene.path_loss_exponent / 2)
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
        path = self.direct_paths(scene.source_point)
        return amplitude[:, None] * np.exp(1j * self.phases(path))


def path_response(scene: Scene, sine: Array, delay: Array) -> Array:
    """v d^T: the channel of a plane wave at a uniform line, for sines and delays (...): (..., antennas, pilots)."""
    return scene.antenna_response(sine)[..., :, None] * scene.pilot_response(delay)[..., None, :]


def tag_channel(scene: Scene, position: Array) -> Array:
    """The free-space channel of tags at (..., 2) or (..., 3): (..., antennas, pilots). Far off, it is |alpha| v d^T."""
    waves = Waves(scene)
    if waves.spherical or not scene.has_lattice:
        response = waves.response(waves.direct_paths(position))
    else:
        response = path_response(scene, scene.spatial_sine(position), scene.normalised_delay(position))
    return scene.amplitude(position)[..., None, None] * response
