"""The self-test of suppression and separation on a GPU, and of the graphs that follow them there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from runtime.backends.gpu.check_graphs import GraphCheck, Parts
from runtime.backends.self_test import SelfTestError
from runtime.common.arrays import Array
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.separate.from_device import FirstPass
from runtime.estimators.separate.symbols import agreement
from runtime.estimators.separate.tags import Placed
from runtime.polish.gpu.separation import GpuSeparator
from runtime.polish.gpu.trial_frames import ONE_PATH, SCATTERED, Trials

#: Suppression takes two entries' worth of a channel with it, which is much of a small one.
_LEAST_LIKENESS, _ENTRIES_LOST = 0.98, 8
#: In metres, or as a share. A random channel's posterior is broad, so half precision moves it.
_PLACING_ERROR = 0.1
#: In the share of a frame's energy that its mean over the symbols holds.
_MEAN_ERROR = 0.1
#: For a site's model, how the host goes on from channels.
Place = Callable[[Array], list[Placed]]


def _nothing(outputs: dict[str, Array]) -> dict[str, Array]:
    return {}


def _require(holds: ArrayLike, fault: str, cases: Array) -> None:
    if not np.all(holds):
        raise SelfTestError(f"failed its self-test of separation at batch {len(cases)}: {fault}")


@dataclass(frozen=True)
class SeparationCheck:
    """`confidence` and `place` are for a site's model, which always polishes. `cases` numbers a batch's frames."""

    separator: GpuSeparator
    trials: Trials
    graph: GraphCheck
    confidence: GraphCheck | None
    place: Place | None

    def _run(self, cases: Array, polish: bool) -> FirstPass:
        (first,) = self.separator(iter([self.trials.frames[cases]]), polish=polish)
        return first

    def _known_tag(self, first: FirstPass, cases: Array) -> None:
        assert first.tags
        rows = np.flatnonzero(cases == SCATTERED)
        channels, bits = self.separator.channels(len(cases))[rows], first.tags.bit_logits[rows] > 0
        _require(first.mismatch is None or first.mismatch >= 0, "a frame was not suppressed", cases)
        _require(bits == (agreement(self.trials.signs) < 0), "its bits are wrong", cases)
        least = _LEAST_LIKENESS - _ENTRIES_LOST / channels.shape[1]
        _require([likeness(each, self.trials.channel) ** 2 > least for each in channels], "its channel is wrong", cases)
        if self.place and first.placed and len(rows):
            placed = [first.placed[row] for row in rows]
            alike = np.allclose(placed, self.place(channels), _PLACING_ERROR, _PLACING_ERROR)
            _require(alike, "its position, radius or fit is not the host's", cases)

    def _every_output(self, cases: Array) -> None:
        self.graph(cases.tolist(), self.trials.parts)
        if self.confidence:
            parts: list[Parts] = [dict if case == ONE_PATH else _nothing for case in range(len(self.trials.frames))]
            self.confidence(cases.tolist(), parts)

    def _without_polish(self, polished: FirstPass, cases: Array) -> None:
        first = self._run(cases, polish=False)
        alike = np.array_equal(first.plain, polished.plain) and np.allclose(first.level, polished.level)
        _require(alike, "it differs without polish", cases)
        frames = self.separator.frames(len(cases))[cases == SCATTERED].astype(complex)
        shares = np.mean(np.abs(frames.mean(axis=1)) ** 2, axis=(1, 2)) / np.mean(np.abs(frames) ** 2, axis=(1, 2, 3))
        _require(np.abs(shares - self.trials.signs.mean() ** 2) < _MEAN_ERROR, "the tag's mean was not put back", cases)

    def __call__(self, sizes: tuple[int, ...]) -> None:
        """Every case, in batches of each size."""
        count = len(self.trials.frames)
        for size in sizes:
            for start in range(0, count, size):
                cases = (start + np.arange(size)) % count
                polished = self._run(cases, polish=True)
                self._known_tag(polished, cases)
                self._every_output(cases)
                if SCATTERED in cases and not self.place:
                    self._without_polish(polished, cases)
