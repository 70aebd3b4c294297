"""The one record of a tag, from separation to its result. Each stage fills in its part."""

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
    #: (frames, symbols - 1). A track and a message keep their own bits.
    bit_logits: Array
    log_evidence: float = -math.inf
    #: None if there is no likely tag.
    channel: TagChannel | None = None
    #: Its part in each frame that showed it, where the host separated it.
    parts: Sequence[Tag] = ()
    #: Where a GPU did: its symbols in the frame, as `Symbols.points`.
    points: Array | None = None
    #: Whether the noise was not white, and whether the scan alone may have missed the tag.
    coloured: bool = False
    in_doubt: bool = False
    #: The notices of what else the frame holds.
    beside: tuple[str, ...] = ()
    #: Whether a preamble and a format have shown it to be a tag.
    is_message: bool = False

    # From conditioning and the network.
    #: Each frame's RMS after correction, and its `StaticChannel.mismatch`.
    levels: Sequence[float] = ()
    mismatch: float = 0.0
    posterior: Array | None = None

    # From the judge.
    fix: Fix = NO_POSITION
    detected: bool = False

    def constellation(self) -> tuple[Array, float] | None:
        """Its symbols in one frame, as `Symbols.points`, and their amplitude."""
        if self.parts:
            return self.parts[0].points, self.parts[0].symbols.amplitude
        return (self.points, self.channel.amplitude) if self.channel and self.points is not None else None
