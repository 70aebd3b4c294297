"""The settings that tell one GeoFrameNet from another, and how its input is scaled."""

from dataclasses import dataclass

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
