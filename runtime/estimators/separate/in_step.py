"""Telling a tag that is in step with the symbols from one that has a clock of its own.

A tag that switches during a symbol leaves that symbol between its two points. So its symbols lie on a line, spread
more along it than across it, and are weaker beside a reversal than elsewhere.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import energy_of
from runtime.estimators.separate.symbols import Constellation
from runtime.estimators.separate.tags import Tag
from runtime.estimators.tuning import TUNING

#: In one frame, a tag that is out of step leaves neighbouring symbols correlated by more than this.
_SMEARED = 0.2
#: Over several, a symbol beside a reversal is weaker by more than this share. On average it is by a quarter.
_WEAKENED = 0.1
#: A tag may spread across its line by this share of its power.
_ACROSS = 0.01
#: Two channels may be one if this share of one's energy is along the other.
_SAME_CHANNEL = 0.3
#: So many frames are all looked at, and then one in so many. Earlier ones fade by this factor with each.
FIRST_FRAMES, _EVERY, _FADING = 32, 16, 0.97


def _is_on_a_line(points: Array, amplitude: float) -> bool:
    chance = TUNING.deviations / math.sqrt(2 * len(points))
    return bool(energy_of(points.imag) / len(points) < 0.5 + chance + _ACROSS * amplitude**2)


def is_out_of_step(tag: Tag) -> bool:
    """From one frame: its symbols are on a line but not at two points of it, and each is partly its neighbour."""
    along = (tag.matched * tag.symbols.carrier.conj()).real
    smeared = along[1:] @ along[:-1] > _SMEARED * (energy_of(along) - len(along) / 2)
    return bool(
        tag.constellation == Constellation.IRREGULAR and smeared and _is_on_a_line(tag.points, tag.symbols.amplitude)
    )


def may_be_part_of(part: Tag, whole: Tag) -> bool:
    """Whether a second tag may only be `whole` out of step, which is just like two tags with one channel and phase."""
    shared = abs(np.vdot(whole.channel, part.channel)) ** 2 / energy_of(whole.channel)
    is_alike = shared > _SAME_CHANNEL * (energy_of(part.channel) - len(part.channel))
    return bool(is_alike) and _is_on_a_line(whole.points, whole.symbols.amplitude)


class StepWatch:
    """Gathers the signs of a weak or slow tag that is out of step, which one frame does not show."""

    def __init__(self) -> None:
        self._frames, self._sums = 0, np.zeros(5)

    def is_due(self) -> bool:
        """Counts one more frame, and says whether it is to be looked at."""
        self._frames += 1
        return self._frames <= FIRST_FRAMES or not self._frames % _EVERY

    def __call__(self, points: Array, amplitude: float) -> bool:
        """Whether the frames so far are of a tag that is out of step, given the latest one's `Symbols.points`."""
        if len(points) < 3 or not _is_on_a_line(points, amplitude):
            return False
        signs = np.sign(points.real)
        like_neighbours = signs[1:-1] * (signs[2:] + signs[:-2]) / 2
        like_neighbours -= like_neighbours.sum() / len(like_neighbours)
        # In units of the tag's amplitude, so that one strong frame does not outweigh the rest.
        size = np.abs(points.real[1:-1]) / amplitude
        size -= size.sum() / len(size)
        along, across = energy_of(size) / len(size), energy_of(points.imag) / (len(points) * amplitude**2)
        contrast = energy_of(like_neighbours)
        news = like_neighbours @ size, contrast, along * contrast, along - across, 4 * across**2 / len(size)
        self._sums = _FADING * self._sums + news
        weakening, weight, its_variance, spread, spreads_variance = self._sums
        weakened = weakening > max(_WEAKENED * weight, TUNING.deviations * math.sqrt(its_variance))
        return bool(weakened and spread > TUNING.deviations * math.sqrt(spreads_variance))
