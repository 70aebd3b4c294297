"""The self-test of suppression and separation on a GPU.

Trial frames of one tag, two tags and none go through at every warmed batch size. A known tag's bits and channel must
come out, and every output of the graph must be that of its reference on the CPU.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from runtime.backends.gpu.self_test import GraphCheck
from runtime.backends.self_test import SelfTestError
from runtime.common.arrays import Array
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.separate.from_device import FirstPass
from runtime.estimators.separate.symbols import agreement
from runtime.estimators.separate.tags import Placed
from runtime.polish.gpu.separation import GpuSeparator
from runtime.polish.gpu.trial_frames import SCATTERED, Trials

#: The squared correlation that a channel must have with the true one, if it has very many entries.
_LEAST_LIKENESS = 0.98
#: Suppression takes a few entries' worth of a channel with it, which is much of a small one. This many are allowed for.
_ENTRIES_LOST = 8
#: How far a site's position, radius and fit may be from the host's: in metres, plus this share. The known tag's channel
#: is random, so its posterior is broad, and half precision moves it.
_PLACING_ERROR = 0.1
#: The error allowed in the share of a frame's energy that its mean over the symbols holds.
_MEAN_ERROR = 0.1


def _require(holds: ArrayLike, fault: str, cases: Array) -> None:
    if not np.all(holds):
        raise SelfTestError(f"failed its self-test of separation at batch {len(cases)}: {fault}")


@dataclass(frozen=True)
class SeparationCheck:
    """In its methods, `cases` says which trial frame each row of a batch is."""

    separator: GpuSeparator
    trials: Trials
    every_output: GraphCheck
    #: For a site's model, how the host places tags from their channels. Such a model never runs without polish.
    place_on_host: Callable[[Array], list[Placed]] | None

    def __call__(self, sizes: tuple[int, ...]) -> None:
        """Run every trial frame, in batches of each size."""
        count = len(self.trials.frames)
        for size in sizes:
            for first in range(0, count, size):
                cases = (first + np.arange(size)) % count
                polished = self._run(cases, polish=True)
                self._check_known_tag(polished, cases)
                self.every_output(cases.tolist(), self.trials.parts)
                if SCATTERED not in cases:
                    continue
                if self.place_on_host:
                    self._check_placing(polished, cases)
                else:
                    self._check_without_polish(polished, cases)

    def _run(self, cases: Array, polish: bool) -> FirstPass:
        (first_pass,) = self.separator(iter([self.trials.frames[cases]]), polish=polish)
        return first_pass

    def _check_known_tag(self, polished: FirstPass, cases: Array) -> None:
        assert polished.tags
        if polished.mismatch is not None:
            _require(polished.mismatch >= 0, "a frame was not suppressed", cases)

        is_known = cases == SCATTERED
        true_bits = agreement(self.trials.signs) < 0
        _require((polished.tags.bit_logits[is_known] > 0) == true_bits, "its bits are wrong", cases)

        channels = self.separator.channels(len(cases))[is_known]
        least = _LEAST_LIKENESS - _ENTRIES_LOST / channels.shape[1]
        for channel in channels:
            _require(likeness(channel, self.trials.channel) ** 2 > least, "its channel is wrong", cases)

    def _check_placing(self, polished: FirstPass, cases: Array) -> None:
        assert self.place_on_host and polished.placed
        rows = np.flatnonzero(cases == SCATTERED)
        on_device = [polished.placed[row] for row in rows]
        on_host = self.place_on_host(self.separator.channels(len(cases))[rows])
        alike = np.allclose(on_device, on_host, rtol=_PLACING_ERROR, atol=_PLACING_ERROR)
        _require(alike, "its position, radius or fit is not the host's", cases)

    def _check_without_polish(self, polished: FirstPass, cases: Array) -> None:
        """The same frames must be plain, and GeoFrameNet must be given them with the tag's mean put back."""
        unpolished = self._run(cases, polish=False)
        alike = np.array_equal(unpolished.plain, polished.plain) and np.allclose(unpolished.level, polished.level)
        _require(alike, "it differs without polish", cases)

        frames = self.separator.frames(len(cases))[cases == SCATTERED].astype(complex)
        power_of_mean = np.mean(np.abs(frames.mean(axis=1)) ** 2, axis=(1, 2))
        power = np.mean(np.abs(frames) ** 2, axis=(1, 2, 3))
        true_share = self.trials.signs.mean() ** 2
        _require(np.abs(power_of_mean / power - true_share) < _MEAN_ERROR, "the tag's mean was not put back", cases)
