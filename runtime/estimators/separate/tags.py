"""The records of what separation finds, and the protocol of the passes over a frame that it is built from.

A frame Y is (symbols, entries), where an entry is one antenna at one pilot. Once the static response is suppressed,

    Y[n] = sum over tags i of w[i, n] h[i] + noise,

where w[i] is a tag's waveform (its BPSK signs times its carrier) and h[i] is its channel. That is the whole model.

A corrected frame is one that has been multiplied by the calibration's correction. Evidence is the natural logarithm of
a Bayes factor over noise alone. A beam is the matched filter for one direction and one delay.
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

#: Combined channels are taken to share their noise if they differ by this many times less than independent ones would.
_NOISE_MARGIN = 2


@dataclass
class Tag:
    """One tag in one frame."""

    #: Its soft signs, amplitude and carrier.
    symbols: Symbols
    #: (unknowns,): its strongest path's delay, direction cosines and curvature, as `Waves` lays them out. They are NaN
    #: until a path has been looked for.
    path: Array
    #: (entries,): its least-squares channel, scaled to have unit noise in each entry.
    channel: Array
    #: (symbols,): its matched filter's output, with unit noise. It is empty for a tag found in coloured noise.
    matched: Array
    #: The noise's RMS in one entry, in the corrected frame's units.
    noise_rms: float = 1.0
    #: What `channel` is multiplied by to give the channel of one symbol, in those units.
    scale: float = 1.0
    #: Its evidence, less a charge for the search that found it.
    log_evidence: float = -np.inf
    #: Whether `matched` looks like BPSK.
    constellation: Constellation = Constellation.TWO_POINTS

    @classmethod
    def starting_from(cls, symbols: Symbols, unknowns: int) -> "Tag":
        """A tag of which only the symbols are known. Its path has `unknowns` values."""
        return cls(symbols, path=np.full(unknowns, np.nan), channel=np.zeros(0), matched=np.zeros(0))

    def scaled(self, factor: float) -> "Tag":
        """The same tag in a frame that has been multiplied by `factor`."""
        return replace(self, noise_rms=self.noise_rms * factor, scale=self.scale * factor)

    @property
    def points(self) -> Array:
        """Its constellation (symbols,), with unit noise and with the tag on the real axis."""
        return self.symbols.points(self.matched)

    @property
    def power(self) -> float:
        """Its energy in one symbol, in the corrected frame's units."""
        return (self.symbols.amplitude * self.noise_rms) ** 2


#: In the row that describes a peak of the likelihood, the column of its evidence.
PEAK_EVIDENCE = 0
#: The column of the tag's amplitude there, over the noise's RMS.
PEAK_AMPLITUDE = 1
#: The first column of its path. The path's values are followed by the variance of each.
PEAK_PATH = 2


class Acquired(NamedTuple):
    """The strongest tag of a group of frames, which is usually one frame."""

    #: The tag in each frame, or an empty list if the group was not searched.
    tags: list[Tag]
    #: (peaks, PEAK_PATH + 2 * unknowns): the peaks of the likelihood. The tag's own is first. A weak frame has rival
    #: peaks too, with other signs.
    peaks: Array
    #: (frames, symbols - 1): each bit's log-likelihood ratio (LLR) over all the peaks, which is positive for a 1.
    bit_logits: Array
    #: The evidence of all the peaks together.
    log_evidence: float
    #: Whether a beam holds more than this tag and white noise.
    more: bool
    #: Each frame's RMS after correction. It is not finite if the frame is not, and then the rest means nothing.
    levels: list[float]
    #: Whether the scan alone may have missed the tag.
    in_doubt: bool
    #: How far from white each frame's noise is. It is measured only after suppression.
    colours: list[Colour]


class Placed(NamedTuple):
    """What a site's network makes of one channel."""

    #: The tag's x coordinate, in metres.
    x: float
    #: Its y coordinate, in metres.
    y: float
    #: The radius that holds 95% of the network's own posterior, in metres.
    radius: float
    #: The share of the tag's energy that the survey explains, from 0 to 1.
    fit: float
    #: The tag's energy, over the noise power of one entry.
    energy: float


class TagChannel(NamedTuple):
    """What is handed to a locator: one tag's channel, from a frame, a group of frames or a message."""

    #: (entries,): the channel, scaled to have unit noise in each entry.
    channel: Array
    #: (count, entries) complex64: the orthonormal directions that suppression took out of the channel.
    nulls: Array
    #: (peaks, columns), as `Acquired.peaks`. The first is the channel's own, and its path may be NaN.
    peaks: Array
    #: The mean square of the soft signs with which the channel was estimated, which is 1 when they are all sure.
    certainty: float = 1.0
    #: The noise's RMS in one entry of one symbol, in the scene's units.
    noise_rms: float = 1.0
    #: How many symbols the amplitude was measured over.
    symbols: int = 1
    #: The standard deviation of the radio's own error in delay, in units of 1 / the pilot spacing.
    delay_error: float = 0.0
    #: The standard deviation of its error in a direction cosine.
    direction_error: float = 0.0
    #: (valid sites,): a network's posterior, which says where a tag that is too weak to see would be.
    proposal: Array | None = None
    #: The result of a site's network, if a GPU has run it already. The channel is then left on the device.
    placed: Placed | None = None

    @property
    def amplitude(self) -> float:
        """The tag's amplitude after its matched filter, over the noise's RMS."""
        return float(self.peaks[0, PEAK_AMPLITUDE])

    @property
    def is_sure(self) -> bool:
        """Whether noise alone could never have given it."""
        return bool(self.peaks[0, PEAK_EVIDENCE] > TUNING.sure_evidence)


def lone_peak(log_evidence: float, amplitude: float, path: Array) -> Array:
    """The `peaks` (1, columns) of a tag that has no rival peaks. Its path's variances are given as zeros."""
    return np.array([[log_evidence, amplitude, *path, *np.zeros(len(path))]])


def combined(channels: list[Array]) -> Array:
    """Combine estimates (entries,) of one tag's channel, each with unit noise and its own phase, into one such.

    This is maximum-ratio combining, with the principal eigenvector of their Gram matrix as the weights.
    """
    if len(channels) == 1:
        return channels[0]
    stacked = np.array(channels)
    values, vectors = np.linalg.eigh((stacked.conj() @ stacked.T).astype(complex))
    # A frame that is given twice brings its noise twice, which shows as too little of it in the other directions.
    # Independent noise would put 1 in each of them. What is missing, with a margin, is taken to be in the result.
    noise_elsewhere = values[:-1].sum() / stacked.shape[1]
    missing_noise = max(len(channels) - 1 - _NOISE_MARGIN * noise_elsewhere, 0)
    weights = vectors[:, -1]
    return (weights @ stacked / np.sqrt(1 + missing_noise)).astype(np.complex64)


class Gate(IntEnum):
    """Which frames are searched. The others cost only the scan, and give no tag."""

    #: All of them.
    EVERY_FRAME = 0
    #: Those whose best beam is stronger than noise alone usually makes it.
    ABOVE_NOISE = 1
    #: Those whose best beam is so strong that a network's proposal could add nothing.
    BEYOND_DOUBT = 2


class Search(NamedTuple):
    """What a search is told, beside the frames."""

    #: (antennas, pilots) complex64: the calibration's correction, which multiplies every symbol.
    correction: Array
    #: (frames, count, entries) complex64: the orthonormal directions that suppression took out of each frame.
    nulls: Array
    #: A network's posterior for each group. Its peaks seed the search where the scan leaves doubt.
    proposal: Proposal | None = None
    #: How many consecutive frames share a tag.
    group: int = 1
    #: Which groups are searched.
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
        """What suppression takes out (count, 2, entries), for corrected static responses (count, antennas, pilots)."""

    def signs_in_colour(self, frame: Array, taken: Array) -> tuple[Array, float]:
        """The likeliest soft signs in a corrected frame's coloured noise, and their evidence. See `whitening`."""

    def energies(self, frames: Array, correction: Array) -> tuple[Array, Array]:
        """The scan alone: each frame's level, and its energy at unit RMS on the region's beams (frames, beams)."""

    def close(self) -> None:
        """Release whatever is held."""
