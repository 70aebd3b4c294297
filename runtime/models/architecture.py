"""The settings that tell one GeoFrameNet from another, and how its input is scaled."""

from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.scene import Scene

EVIDENCE_HIDDEN = 32
EVIDENCE_CHANNELS = 12
#: Mean, second moment, maximum and standard deviation of each evidence channel.
STATISTICS = 4 * EVIDENCE_CHANNELS
NORM_GROUPS = 8
SINE_TAPS = 7
DELAY_TAPS = 5
TEMPORAL_TAPS = 5
TEMPORAL_BLOCKS = 2
DETECTOR_CHANNELS = 32
FUSION_CANDIDATES = 16

NORM_EPSILON = 1e-5
VARIANCE_FLOOR = 1e-8
MAGNITUDE_FLOOR = 1e-8
#: The RMS that a self-normalising model gives every frame; it keeps |r|^2 moderate at high SNR.
NORMALISED_RMS = 0.25


@dataclass(frozen=True)
class Architecture:
    """The defaults are the paper's network."""

    channels: int = 64
    blocks: int = 4
    candidates: int = 16
    #: Work on the lattice window around the valid support instead of the whole lattice.
    window: bool = False
    #: Scale each frame by its own level, and take the absolute level as an optional input.
    self_normalising: bool = False

    @property
    def power_floor(self) -> float:
        """The least mean power that a scaled frame is taken to have."""
        return 1e-66 if self.self_normalising else 1e-12


ARCHITECTURES = {
    "paper": Architecture(),
    "edge": Architecture(channels=32, blocks=3, candidates=8, window=True, self_normalising=True),
}


@dataclass(frozen=True)
class Scaler:
    """The training set's mean and standard deviation, as (real part, imaginary part)."""

    mean: tuple[float, float]
    deviation: tuple[float, float]


@dataclass(frozen=True)
class Site:
    """The settings of a site's network, and what was measured on positions held out from its training."""

    #: The widths of the hidden layers.
    widths: tuple[int, ...]
    #: The region is cut into this many cells along x and y. The network scores each, and places the tag within it.
    cells: tuple[int, int]
    #: The network's own 95% radius is multiplied by this, and the result holds 95% of the held-out tags.
    radius_scale: float = 1.0
    #: The share of a held-out tag's energy that the survey explains: its median, and what 1 in 200 fall below.
    usual_fit: float = 1.0
    poor_fit: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        object.__setattr__(self, "cells", tuple(self.cells))
        whole = all(type(size) is int and size > 0 for size in (*self.widths, *self.cells)) and len(self.cells) == 2
        if not (whole and self.widths and 0 < self.radius_scale < 1e3 and 0 <= self.poor_fit <= self.usual_fit <= 1):
            raise ValueError(f"{self} is not a site's network")

    def cell_size(self, scene: Scene) -> Array:
        return np.ptp(scene.corners, axis=0) / self.cells

    def centres(self, scene: Scene) -> Array:
        """Of the cells, in metres: (cells, 2)."""
        return scene.corners[0] + (np.indices(self.cells).reshape(2, -1).T + 0.5) * self.cell_size(scene)
