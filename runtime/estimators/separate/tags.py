"""What separation finds, and the passes over a frame that it is built from.

After suppression a frame is a sum over tags of waveform[n] times channel, plus noise. That is the whole model.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Proposal
from runtime.estimators.separate.symbols import Constellation, Symbols
from runtime.estimators.separate.whitening import Colour
from runtime.estimators.tuning import TUNING


@dataclass
class Tag:
    """One tag in one frame."""

    symbols: Symbols
    #: Its strongest path, as `Waves` lays it out. It is NaN until one has been looked for.
    path: Array
    #: Its channel by least squares (entries,), and its matched filter's output (symbols,), both with unit noise.
    channel: Array
    matched: Array
    #: The noise's RMS in one entry, in the corrected frame's units.
    noise_rms: float = 1.0
    #: What `channel` is multiplied by to give the channel of one symbol, in those units.
    scale: float = 1.0
    #: Over noise alone, with the search that found it allowed for.
    log_evidence: float = -np.inf
    constellation: Constellation = Constellation.TWO_POINTS

    @classmethod
    def starting_from(cls, symbols: Symbols, unknowns: int) -> "Tag":
        return cls(symbols, np.full(unknowns, np.nan), np.zeros(0), np.zeros(0))

    def scaled(self, factor: float) -> "Tag":
        """The same tag in a frame that has been multiplied by `factor`."""
        return replace(self, noise_rms=self.noise_rms * factor, scale=self.scale * factor)

    @property
    def points(self) -> Array:
        return self.symbols.points(self.matched)

    @property
    def power(self) -> float:
        """Its energy in one symbol, in the corrected frame's units."""
        return (self.symbols.amplitude * self.noise_rms) ** 2


#: The columns of a peak's row. Its path follows them, and then that path's variances.
PEAK_EVIDENCE, PEAK_AMPLITUDE, PEAK_PATH = 0, 1, 2


class Acquired(NamedTuple):
    """The strongest tag of a group of frames, which is usually one frame."""

    #: The tag in each frame, or none if the frames are empty.
    tags: list[Tag]
    #: Peaks of the likelihood, a row each. The tag's own is first. A weak frame has rivals, with other signs.
    peaks: Array
    #: Over all the peaks: (frames, symbols - 1).
    bit_logits: Array
    #: Of all the peaks together, over noise alone.
    log_evidence: float
    #: Whether a beam holds more than this tag and white noise.
    more: bool
    #: Each frame's RMS after correction. It is not finite if the frame is not, and then the rest means nothing.
    levels: list[float]
    #: Whether the scan alone may have missed the tag.
    in_doubt: bool
    #: After suppression, that of each frame's noise.
    colours: list[Colour]


class Placed(NamedTuple):
    """What a site's network makes of one channel."""

    x: float
    y: float
    #: Of its own posterior, at 95%.
    radius: float
    #: The share of the tag's `energy`, which is in units of the noise, that the survey explains.
    fit: float
    energy: float


class TagChannel(NamedTuple):
    """What is handed to a locator: one tag's channel, from a frame, a group of frames or a message."""

    #: (entries,) with unit noise.
    channel: Array
    #: (count, entries) complex64: orthonormal directions in which the channel says nothing.
    nulls: Array
    #: As `Acquired.peaks`. The first is the channel's own, and its path may be NaN.
    peaks: Array
    #: The mean square of the soft signs that summed the channel.
    certainty: float = 1.0
    #: The noise's RMS in one entry in the scene's units, and how many symbols the amplitude was measured over.
    noise_rms: float = 1.0
    symbols: int = 1
    #: Standard deviations of the radio's own errors: in normalised delay, and in a direction's cosine.
    delay_error: float = 0.0
    direction_error: float = 0.0
    #: (valid sites,): a network's posterior, which says where a tag that is too weak to see would be.
    proposal: Array | None = None
    #: Where a GPU has run a site's network already. The channel is then left on the device.
    placed: Placed | None = None

    @property
    def amplitude(self) -> float:
        return float(self.peaks[0, PEAK_AMPLITUDE])

    @property
    def is_sure(self) -> bool:
        """Whether noise alone could never have given it."""
        return bool(self.peaks[0, PEAK_EVIDENCE] > TUNING.sure_evidence)


def lone_peak(log_evidence: float, amplitude: float, path: Array) -> Array:
    """The `peaks` of a tag that has no rivals."""
    return np.array([[log_evidence, amplitude, *path, *np.zeros(len(path))]])


def combined(channels: list[Array]) -> Array:
    """Channels (entries,) of one tag with unit noise and a phase each, as one such channel."""
    if len(channels) == 1:
        return channels[0]
    stacked = np.array(channels)
    values, vectors = np.linalg.eigh((stacked.conj() @ stacked.T).astype(complex))
    # A frame that is given twice brings its noise twice, which shows as too little of it in the other directions.
    missing = max(len(channels) - 1 - 2 * values[:-1].sum() / stacked.shape[1], 0)
    return (vectors[:, -1] @ stacked / np.sqrt(1 + missing)).astype(np.complex64)


class Gate(IntEnum):
    """Which frames are searched. The others cost only the scan, and give no tag."""

    EVERY_FRAME = 0
    ABOVE_NOISE = 1
    BEYOND_DOUBT = 2


class Search(NamedTuple):
    """What a search is told, beside the frames."""

    #: (antennas, pilots) complex64, multiplied into every symbol.
    correction: Array
    #: (frames, count, entries) complex64: the orthonormal directions that suppression took out of each frame.
    nulls: Array
    #: A network's, with a posterior for each group, whose peaks seed the search where the scan leaves doubt.
    proposal: Proposal | None = None
    #: How many consecutive frames share a tag.
    group: int = 1
    gate: Gate = Gate.EVERY_FRAME


class FrameKernels(Protocol):
    """The work that touches a whole frame. Frames are C-contiguous complex64, and calls must not overlap."""

    def acquire(self, frames: Array, search: Search) -> list[Acquired]:
        """The strongest tag of each group of frames (count, symbols, antennas, pilots)."""

    def refit(self, frame: Array, nulls: Array, tags: list[Tag]) -> list[Tag]:
        """One round for all the tags of a corrected frame: channels from the signs, then signs from the channels."""

    def cancel(self, frame: Array, tags: list[Tag]) -> Array:
        """A corrected frame less its tags. Sets each one's channel, by least squares from all their waveforms."""

    def nearby(self, frame: Array, nulls: Array, tags: list[Tag]) -> Array:
        """A corrected frame on orthonormal beams at and about some tags' main paths: (symbols, beams)."""

    def nulls(self, statics: Array) -> Array:
        """`fitted_away`, for corrected static responses (count, antennas, pilots)."""

    def signs_in_colour(self, frame: Array, taken: Array) -> tuple[Array, float]:
        """`whitening.signs_in_colour`, for a corrected frame."""

    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        """The scan alone: each frame's level, and its energy at unit RMS on the region's beams (frames, beams)."""

    def close(self) -> None: ...
