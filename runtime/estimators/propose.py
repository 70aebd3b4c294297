"""The proposal stage, cheapest first: the scan, and GeoFrameNet only for the frames that the scan leaves in doubt."""

from collections.abc import Callable

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Proposal
from runtime.estimators.reading import Reading
from runtime.estimators.separate.separator import Separator
from runtime.estimators.separate.tags import Gate
from runtime.estimators.suppress import StaticChannel
from runtime.frontend.checks import check_finite


class Proposer:
    """The network scans too. So after frames that were all in doubt it goes first, which changes no result."""

    def __init__(self, separator: Separator) -> None:
        self._separator, self._expects_doubt = separator, False

    def _with_network(
        self, frames: Array, room: StaticChannel | None, network: Callable[[Array], Proposal], group: int
    ) -> list[Reading]:
        proposal = network(frames)
        check_finite(proposal.level)
        return [tags[0] for tags in self._separator(frames, room, proposal, group)]

    def __call__(
        self, frames: Array, room: StaticChannel | None, network: Callable[[Array], Proposal] | None, group: int = 1
    ) -> list[Reading]:
        """The strongest tag of each frame, or of the one group that they make."""
        if not network:
            return [tags[0] for tags in self._separator(frames, room, group=group)]
        if self._expects_doubt:
            readings = self._with_network(frames, room, network, group)
        else:
            readings = [tags[0] for tags in self._separator(frames, room, group=group, gate=Gate.BEYOND_DOUBT)]
            if doubtful := [index for index, reading in enumerate(readings) if reading.in_doubt]:
                rows = np.array(doubtful) if len(doubtful) < len(readings) else slice(None)
                again = self._with_network(frames[rows], room and room.rows(rows), network, group)
                for index, reading in zip(doubtful, again, strict=True):
                    readings[index] = reading
        self._expects_doubt = all(reading.in_doubt for reading in readings)
        return readings
