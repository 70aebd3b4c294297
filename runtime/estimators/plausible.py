"""Test whether paths through a room could give a channel. A radio's own changes of state switch too, but are no tag.

A channel h is (antennas, pilots), and S is the static response. The channel is rejected in any of three cases:

- Much of its power delay profile lies at delays that no path through the region could have.
- It is S times a real gain for each pilot, as when the shape of a filter in the radio changes.
- It is almost all on one antenna, as the distortion of an antenna that clips is.
"""

import math

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.paths import energy_of
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

#: A channel is a filter's if more than this share of it is the static response times a real gain for each pilot.
_FILTER_SHARE = 0.8
#: Fading does not leave all the other antennas this far below their share of a channel, as a power ratio.
_DEEPEST_FADE = 1 / 20
#: That holds only with at least this many antennas in all, since one other antenna alone may fade deeply.
_FEWEST_ANTENNAS = 3
#: A tag has at most this share of its energy at delays that no path could have.
_MOST_ASTRAY = 0.4
#: A path may seem this many metres shorter than the direct one from the source to the receiver.
_EARLY_M = 10.0
#: A path may be this many times as long as the longest way through the region.
_LONGEST_WAYS = 2.0
#: The window of possible delays is widened at each end by this many resolution cells, for a path's main lobe.
_GUARD_CELLS = 1.5
#: The delays outside that window are sampled this many times in each resolution cell.
_SAMPLES_A_CELL = 2
#: Keeps a division by zero finite.
_TINY = 1e-30


def _impossible_delays(scene: Scene) -> Array:
    """Matched filters (pilots, delays) for the delays that no path could have.

    They are scaled so that the energies of their outputs sum to a channel's energy at those delays.
    """
    period_m = scene.unambiguous_path_m
    cell_m = period_m / scene.pilot_span
    longest_m = scene.normalised_delay(scene.corners).max() * period_m
    first_possible_m = scene.baseline_m - _EARLY_M - _GUARD_CELLS * cell_m
    last_possible_m = _LONGEST_WAYS * longest_m + _GUARD_CELLS * cell_m
    # Pilots that are mostly two steps apart show every path at a second delay, half a period away.
    aliases = int(np.median(np.diff(scene.pilot_offsets))) if scene.pilots > 1 else 1
    next_possible_m = first_possible_m + period_m / aliases

    delays = np.arange(last_possible_m, next_possible_m, cell_m / _SAMPLES_A_CELL) / period_m
    filters = phasor(2 * math.pi * np.outer(centred_pilots(scene), delays))
    filters *= np.float32(math.sqrt(aliases / (_SAMPLES_A_CELL * scene.pilot_span)))
    return filters


class PathTest:
    """Calling it tests a channel from suppressed frames, whose timing is therefore that of the static response."""

    def __init__(self, scene: Scene) -> None:
        self._shape = scene.frame_shape[1:]
        self._astray = _impossible_delays(scene)
        # The energy that unit noise has at those delays.
        self._noise_astray = scene.antennas * float(row_energies(self._astray).sum())

    def _energy_astray(self, channel: Array) -> float:
        """A channel's energy at the delays that no path could have, beyond the noise's."""
        if not self._astray.size:
            return 0.0
        return row_energies(channel @ self._astray).sum() - self._noise_astray

    def _is_a_filter(self, channel: Array, static: Array, excess: float) -> bool:
        """Whether most of a channel's `excess` energy over noise is the static response times real gains.

        With one antenna or one pilot, that cannot be told from a tag that is near the direct path.
        """
        if min(self._shape) <= 1:
            return False
        # At each pilot, the channel's component along the static response: (pilots,), with unit noise.
        gains = np.einsum("mk,mk->k", static.conj(), channel) / np.sqrt(row_energies(static.T) + _TINY)
        # Their energy along the best axis of the complex plane is (sum |g|^2 + |sum g^2|) / 2, less the noise's there.
        along_one_axis = (np.vdot(gains, gains).real + abs(gains @ gains) - len(gains)) / 2
        return bool(along_one_axis > _FILTER_SHARE * excess)

    def _is_one_antennas(self, channel: Array, static: Array) -> bool:
        """Whether the other antennas have far less of a channel, beside its strongest, than of the static response."""
        if len(channel) < _FEWEST_ANTENNAS:
            return False
        energies = row_energies(channel)
        static_energies = row_energies(static)
        strongest = energies.argmax()
        own = energies[strongest]
        own_static = static_energies[strongest]
        others = energies.sum() - own
        others_static = static_energies.sum() - own_static
        # This compares others / own with others_static / own_static, with no division by what may be zero.
        return bool(others * own_static < _DEEPEST_FADE * others_static * own)

    def __call__(self, channel: Array, static: Array) -> bool:
        """Whether a channel (antennas * pilots,) with unit noise could be a tag's. One too weak to tell passes."""
        excess = energy_of(channel) - len(channel)
        by_chance = TUNING.deviations * math.sqrt(len(channel))
        channel = channel.reshape(self._shape)
        static = static.reshape(self._shape)
        if excess < by_chance:
            return True
        if self._is_a_filter(channel, static, excess) or self._is_one_antennas(channel, static):
            return False
        return bool(self._energy_astray(channel) < _MOST_ASTRAY * excess + by_chance)
