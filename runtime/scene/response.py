"""What one path looks like across the antennas and pilots, as a plane or a spherical wave."""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.scene.site import SPEED_OF_LIGHT, Scene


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


class Waves:
    """A path is a row (spatial sine, normalised delay, curvature).

    Curvature is 1 / range from the array's middle, in 1/m. A scene with no `carrier_hz` ignores it.
    """

    def __init__(self, scene: Scene) -> None:
        self.scene, self.spherical = scene, scene.carrier_hz is not None
        #: How many of a path's three values matter.
        self.unknowns = 3 if self.spherical else 2
        self._by_delay = -2 * math.pi * centred_pilots(scene)
        carrier_hz = scene.carrier_hz or SPEED_OF_LIGHT
        #: Each antenna's place along the array, in metres. With no carrier, in wavelengths.
        self._places = centred(scene.antennas) * scene.spacing_wavelengths * SPEED_OF_LIGHT / carrier_hz
        above_carrier_hz = (scene.pilot_offsets - scene.pilot_offsets[-1] / 2) * scene.pilot_spacing_hz
        self._wavenumbers = 2 * math.pi * (carrier_hz + self.spherical * above_carrier_hz) / SPEED_OF_LIGHT

    def direct_paths(self, position: Array) -> Array:
        """The source-tag-array paths of tags at (..., 2): (..., 3)."""
        scene = self.scene
        columns = scene.spatial_sine(position), scene.normalised_delay(position), 1 / scene.link_lengths(position)[1]
        return np.stack(columns, axis=-1)

    def range_ratios(self, paths: Array) -> Array:
        """Each antenna's distance from the wave's origin, over that of the array's middle: (..., antennas)."""
        place = self._places * paths[..., 2:] * self.spherical
        return np.sqrt(np.maximum(1 - 2 * place * paths[..., :1] + place**2, 1e-6))

    def phases(self, paths: Array) -> Array:
        """In radians, about the middle of the array and of the pilots: (..., antennas, pilots)."""
        sine, delay, curvature = paths[..., :1], paths[..., 1:2], paths[..., 2:] * self.spherical
        farther = self._places * (self._places * curvature - 2 * sine) / (1 + self.range_ratios(paths))
        return (delay * self._by_delay)[..., None, :] - farther[..., None] * self._wavenumbers

    def slopes(self, paths: Array) -> Array:
        """The derivatives of `phases` by each value of a path that matters: (..., unknowns, antennas, pilots)."""
        ratio, place = self.range_ratios(paths), self._places
        slopes = np.empty((*paths.shape[:-1], self.unknowns, len(place), len(self._by_delay)), np.float32)
        slopes[..., 0, :, :], slopes[..., 1, :, :] = (place / ratio)[..., None] * self._wavenumbers, self._by_delay
        if self.spherical:
            sine, curvature = paths[..., :1], paths[..., 2:]
            bend = place**2 * (1 - sine**2) / (ratio * np.maximum(1 + ratio - place * sine * curvature, 1e-3))
            slopes[..., 2, :, :] = -bend[..., None] * self._wavenumbers
        return slopes

    def response(self, paths: Array) -> Array:
        """Each path's channel, 1 at the array's middle, with each antenna's path loss: (..., antennas, pilots)."""
        loss = self.range_ratios(paths) ** (-self.scene.path_loss_exponent / 2)
        return loss[..., None] * np.exp(1j * self.phases(paths))

    def source_channel(self) -> Array:
        """The direct path from source to array in free space: (antennas, pilots)."""
        scene = self.scene
        amplitude = math.sqrt(scene.reference_gain * scene.baseline_m**-scene.path_loss_exponent)
        return amplitude * self.response(self.direct_paths(np.array(scene.source)))
