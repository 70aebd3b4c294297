"""Tell a tag that switches in step with the source's symbols from one that has a clock of its own.

A tag that switches during a symbol causes intersymbol interference (ISI). With signs c and a timing offset of t
symbols, the matched filter gives

    y[n] = a ((1 - t) c[n] + t c[n - 1]) + noise.

A symbol with a reversal in it then falls between the two BPSK points. So the symbols still lie on a line, but are
spread more along it than across it, and are weaker beside a reversal than elsewhere.

`points` (symbols,) are those y, turned so that the tag is on the real axis. Their noise has unit power, half of it on
each axis, and `amplitude` is the tag's a in the same unit.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import energy_of
from runtime.estimators.separate.symbols import AXIS_NOISE, Constellation
from runtime.estimators.separate.tags import Tag
from runtime.estimators.tuning import TUNING

#: In one frame, a tag that is out of step leaves neighbouring symbols correlated by more than this.
_SMEARED = 0.2
#: Over several frames, its symbols are weaker beside a reversal by more than this share. On average it is a quarter.
_WEAKENED = 0.1
#: A tag may spread across its line by this share of its power.
_ACROSS = 0.01
#: Two channels may be one if more than this share of one's energy is along the other.
_SAME_CHANNEL = 0.3
#: `StepWatch` looks at each of this many first frames.
FIRST_FRAMES = 32
#: After those, it looks at one frame in this many.
_EVERY = 16
#: Its forgetting factor: the running sums are multiplied by this for each frame that is added to them.
_FADING = 0.97
#: It needs a symbol with a neighbour on each side, and so at least this many.
_FEWEST_SYMBOLS = 3


def _is_on_a_line(points: Array, amplitude: float) -> bool:
    """Whether the power across the tag's axis is little more than the noise's."""
    power_across = energy_of(points.imag) / len(points)
    by_chance = TUNING.deviations / math.sqrt(2 * len(points))
    return bool(power_across < AXIS_NOISE + by_chance + _ACROSS * amplitude**2)


def is_out_of_step(tag: Tag) -> bool:
    """Whether one frame shows ISI: its symbols are on a line but not at two points, and neighbours are correlated."""
    along = (tag.matched * tag.symbols.carrier.conj()).real
    signal_energy = energy_of(along) - AXIS_NOISE * len(along)
    smeared = along[1:] @ along[:-1] > _SMEARED * signal_energy
    irregular = tag.constellation == Constellation.IRREGULAR
    return bool(irregular and smeared and _is_on_a_line(tag.points, tag.symbols.amplitude))


def may_be_part_of(part: Tag, whole: Tag) -> bool:
    """Whether a second tag may be only the ISI of `whole`, which looks like another tag with its channel and phase."""
    shared_energy = abs(np.vdot(whole.channel, part.channel)) ** 2 / energy_of(whole.channel)
    own_energy = energy_of(part.channel) - len(part.channel)  # less the unit noise of each entry
    is_alike = shared_energy > _SAME_CHANNEL * own_energy
    return bool(is_alike) and _is_on_a_line(whole.points, whole.symbols.amplitude)


class StepWatch:
    """Detects, over many frames, the ISI of a weak or slow tag that is out of step, which one frame does not show.

    Two tests must both pass. A regression of each symbol's magnitude on whether its neighbours share its sign must have
    a positive slope. And the magnitudes must vary more than the symbols do across the tag's axis.
    """

    def __init__(self) -> None:
        self._frames = 0
        # The running sums of the five `_statistics`.
        self._sums = np.zeros(5)

    def is_due(self) -> bool:
        """Count one more frame, and say whether it is to be looked at."""
        self._frames += 1
        return self._frames <= FIRST_FRAMES or self._frames % _EVERY == 0

    @staticmethod
    def _statistics(points: Array, amplitude: float) -> tuple[float, float, float, float, float]:
        """One frame's terms of the two tests. The regression's slope is `weakening` over `weight`."""
        signs = np.sign(points.real)
        # This is 1 where both neighbours have the symbol's own sign, and -1 where neither has.
        like_neighbours = signs[1:-1] * (signs[2:] + signs[:-2]) / 2
        like_neighbours -= like_neighbours.sum() / len(like_neighbours)
        # Magnitudes are in units of the tag's amplitude, so that one strong frame does not outweigh the rest.
        magnitudes = np.abs(points.real[1:-1]) / amplitude
        magnitudes -= magnitudes.sum() / len(magnitudes)
        variance_along = energy_of(magnitudes) / len(magnitudes)
        variance_across = energy_of(points.imag) / (len(points) * amplitude**2)

        weakening = like_neighbours @ magnitudes
        weight = energy_of(like_neighbours)
        weakening_variance = variance_along * weight
        spread = variance_along - variance_across
        spread_variance = 4 * variance_across**2 / len(magnitudes)
        return weakening, weight, weakening_variance, spread, spread_variance

    def __call__(self, points: Array, amplitude: float) -> bool:
        """Add a frame's `Symbols.points`, and say whether the frames so far are of a tag that is out of step."""
        if len(points) < _FEWEST_SYMBOLS or not _is_on_a_line(points, amplitude):
            return False
        self._sums = _FADING * self._sums + self._statistics(points, amplitude)
        weakening, weight, weakening_variance, spread, spread_variance = self._sums
        least_weakening = max(_WEAKENED * weight, TUNING.deviations * math.sqrt(weakening_variance))
        return bool(weakening > least_weakening and spread > TUNING.deviations * math.sqrt(spread_variance))
