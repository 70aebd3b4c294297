"""The proposal stage, which decides where the search for a tag starts. It is a cascade, with the cheapest step first.

A bank of matched filters scans every frame, and a strong tag stands out on one of them. Only a frame whose best filter
leaves doubt goes to GeoFrameNet, whose posterior over position then gives the search more starting points.

Frames are (count, symbols, antennas, pilots). `room` is the static response that suppression took out of them, or None
without suppression. `group` is how many consecutive frames share a tag.
"""

from collections.abc import Callable

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Proposal
from runtime.estimators.reading import Reading
from runtime.estimators.separate.separator import Separator
from runtime.estimators.separate.tags import Gate
from runtime.estimators.suppress import StaticChannel
from runtime.frontend.checks import check_finite


def _strongest(groups: list[list[Reading]]) -> list[Reading]:
    """The first reading of each group, which is its strongest tag."""
    return [readings[0] for readings in groups]


class Proposer:
    """Runs the cascade.

    The network computes the scan too. So after a batch that was all in doubt, the next goes straight to the network.
    That saves a scan, and changes no result.
    """

    def __init__(self, separator: Separator) -> None:
        self._separator = separator
        self._expects_doubt = False

    def _with_network(
        self, frames: Array, room: StaticChannel | None, network: Callable[[Array], Proposal], group: int
    ) -> list[Reading]:
        """Run the network on all these frames, and search them with its proposal."""
        proposal = network(frames)
        check_finite(proposal.level)
        return _strongest(self._separator(frames, room, proposal, group))

    def _scan_first(
        self, frames: Array, room: StaticChannel | None, network: Callable[[Array], Proposal], group: int
    ) -> list[Reading]:
        """Search the frames that the scan leaves in no doubt, and run the network on just the others."""
        readings = _strongest(self._separator(frames, room, group=group, gate=Gate.BEYOND_DOUBT))
        doubtful = [index for index, reading in enumerate(readings) if reading.in_doubt]
        if not doubtful:
            return readings
        # If every reading is in doubt, every frame is taken. That covers a group, whose frames share one reading.
        rows = np.array(doubtful) if len(doubtful) < len(readings) else slice(None)
        doubtful_room = room.rows(rows) if room else None
        proposed = self._with_network(frames[rows], doubtful_room, network, group)
        for index, reading in zip(doubtful, proposed, strict=True):
            readings[index] = reading
        return readings

    def __call__(
        self, frames: Array, room: StaticChannel | None, network: Callable[[Array], Proposal] | None, group: int = 1
    ) -> list[Reading]:
        """The strongest tag of each frame, or of the one group that they make."""
        if not network:
            return _strongest(self._separator(frames, room, group=group))
        if self._expects_doubt:
            readings = self._with_network(frames, room, network, group)
        else:
            readings = self._scan_first(frames, room, network, group)
        self._expects_doubt = all(reading.in_doubt for reading in readings)
        return readings
