"""The one record of a tag, from separation to its result. Each stage fills in its part.

Evidence is the natural logarithm of a Bayes factor over noise alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from runtime.common.arrays import Array
from runtime.estimators.locate.fix import NO_POSITION, Fix
from runtime.estimators.separate.tags import Tag, TagChannel


@dataclass(slots=True)
class Reading:
    """One tag in a frame, a group of frames, a track or a message. With no tag, it is the best guess at one."""

    # From separation.
    #: (frames, symbols - 1): each bit's log-likelihood ratio (LLR), which is positive for a 1. A track and a message
    #: keep their own bits elsewhere.
    bit_logits: Array
    #: The evidence that there is a tag.
    log_evidence: float = -math.inf
    #: The tag's channel, for a locator. None if there is no likely tag.
    channel: TagChannel | None = None
    #: The tag's fit in each frame that showed it. It is empty unless the host did the separation.
    parts: Sequence[Tag] = ()
    #: (symbols,): its constellation in the frame, as `Symbols.points`. None unless a GPU did the separation.
    points: Array | None = None
    #: Whether the noise was not white.
    coloured: bool = False
    #: Whether the scan of the beams, without a network's help, may have missed the tag.
    in_doubt: bool = False
    #: Notices of what else the frame holds, such as a second tag.
    beside: tuple[str, ...] = ()
    #: Whether a preamble and a format have shown it to be a tag.
    is_message: bool = False

    # From conditioning and the network.
    #: Each frame's RMS after correction.
    levels: Sequence[float] = ()
    #: The share of the static response that its anchor does not explain, from 0 to 1, averaged over the frames.
    mismatch: float = 0.0
    #: (valid sites,): a network's posterior over the tag's position, if there is one to use.
    posterior: Array | None = None

    # From the judge.
    #: The tag's position, with its 95% radius.
    fix: Fix = NO_POSITION
    #: Whether it is reported as a tag.
    detected: bool = False

    def constellation(self) -> tuple[Array, float] | None:
        """Its constellation (symbols,) in one frame and its amplitude, both at unit noise. None if it has none."""
        if self.parts:
            first = self.parts[0]
            return first.points, first.symbols.amplitude
        if self.channel and self.points is not None:
            return self.points, self.channel.amplitude
        return None
