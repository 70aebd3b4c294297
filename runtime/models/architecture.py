"""The sizes and settings of the networks: GeoFrameNet, the scaling of its input, and a site's own network."""

from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.scene import Scene

#: The width of the hidden layers of the evidence encoder, which reads one lattice site in one symbol.
EVIDENCE_HIDDEN = 32
#: The number of that encoder's outputs.
EVIDENCE_CHANNELS = 12
#: Each evidence channel is pooled over the symbols four ways: mean, second moment, maximum and standard deviation.
STATISTICS = 4 * EVIDENCE_CHANNELS
#: The number of groups in an axial block's group normalisation.
NORM_GROUPS = 8
#: The length of an axial block's depthwise convolution along spatial sine.
SINE_TAPS = 7
#: The length of its depthwise convolution along delay.
DELAY_TAPS = 5
#: The length of the bit detector's convolutions along time.
TEMPORAL_TAPS = 5
#: The number of residual blocks in the bit detector.
TEMPORAL_BLOCKS = 2
#: The width of those blocks.
DETECTOR_CHANNELS = 32
#: The number of best-scoring sites that CFGC-Net takes as candidates when it fuses frames.
FUSION_CANDIDATES = 16

#: Added to the variance in a layer or group normalisation. It is PyTorch's default.
NORM_EPSILON = 1e-5
#: Added to an evidence channel's variance before its square root is taken.
VARIANCE_FLOOR = 1e-8
#: The least magnitude by which the product of two successive symbols is divided, to leave its phase.
MAGNITUDE_FLOOR = 1e-8
#: The RMS that a self-normalising model gives every frame; it keeps |r|^2 moderate at high SNR.
NORMALISED_RMS = 0.25


@dataclass(frozen=True)
class Architecture:
    """The settings that tell one GeoFrameNet from another. The defaults are the paper's network."""

    #: The number of features at each lattice site.
    channels: int = 64
    #: The number of axial blocks, each of which convolves along spatial sine and along delay.
    blocks: int = 4
    #: The number of best-scoring sites at which bits are detected.
    candidates: int = 16
    #: Work on the lattice window around the valid support instead of the whole lattice.
    window: bool = False
    #: Scale each frame by its own level, and take the absolute level as an optional input.
    self_normalising: bool = False

    @property
    def power_floor(self) -> float:
        """The least mean power that a scaled frame is taken to have."""
        return 1e-66 if self.self_normalising else 1e-12


#: The architecture of each shipped model, by its name.
ARCHITECTURES = {
    "paper": Architecture(),
    "edge": Architecture(channels=32, blocks=3, candidates=8, window=True, self_normalising=True),
}


@dataclass(frozen=True)
class Scaler:
    """The standardisation of a network's input: (frame - mean) / deviation, for the real and imaginary parts apart."""

    #: The training set's mean, as (real part, imaginary part).
    mean: tuple[float, float]
    #: The training set's standard deviation, as (real part, imaginary part).
    deviation: tuple[float, float]


#: A site's `radius_scale` must be below this.
_RADIUS_SCALE_LIMIT = 1e3


@dataclass(frozen=True)
class Site:
    """The settings of a network trained on a survey of one site, and its scores on positions held out from training."""

    #: The widths of the hidden layers.
    widths: tuple[int, ...]
    #: The region is cut into this many cells along x and y. The network scores each, and places the tag within it.
    cells: tuple[int, int]
    #: The network's own 95% radius is multiplied by this, and the result holds 95% of the held-out tags.
    radius_scale: float = 1.0
    #: The median fit of the held-out tags. A fit is the share of a tag's energy that the survey explains.
    usual_fit: float = 1.0
    #: The fit that 1 held-out tag in 200 falls below.
    poor_fit: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        object.__setattr__(self, "cells", tuple(self.cells))
        if not self._is_valid():
            raise ValueError(f"{self} is not a site's network")

    def _is_valid(self) -> bool:
        if not self.widths or len(self.cells) != 2:
            return False
        if not all(type(size) is int and size > 0 for size in (*self.widths, *self.cells)):
            return False
        return 0 < self.radius_scale < _RADIUS_SCALE_LIMIT and 0 <= self.poor_fit <= self.usual_fit <= 1

    def cell_size(self, scene: Scene) -> Array:
        """The sides of one cell along x and y, in metres: (2,)."""
        return np.ptp(scene.corners, axis=0) / self.cells

    def centres(self, scene: Scene) -> Array:
        """The centre of each cell, in metres, with y running fastest: (cells, 2)."""
        indices = np.indices(self.cells).reshape(2, -1).T
        return scene.corners[0] + (indices + 0.5) * self.cell_size(scene)
