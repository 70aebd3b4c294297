"""Whether paths through a room could give a channel. A radio's own changes of state switch too, but are no tag."""

import math

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.paths import energy_of
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

#: A channel is a filter's if this share of it is the static response times a real gain for each pilot.
_FILTER_SHARE = 0.8
#: Fading does not leave all the other antennas, if they are two or more, this far below their share of a channel.
_DEEPEST_FADE = 1 / 20
#: A tag has at most this share of its energy at delays that no path could have.
_MOST_ASTRAY = 0.4
#: A path may be so many metres and resolution cells shorter than the static response, and this many times as long as
#: the longest way through the region.
_EARLY_M, _EARLY_CELLS, _LONGEST_WAYS = 10.0, 1.5, 2.0


class PathTest:
    """Channels are (entries,) with unit noise, from suppressed frames, whose timing is the static response's."""

    def __init__(self, scene: Scene) -> None:
        self._shape, period_m = scene.frame_shape[1:], scene.unambiguous_path_m
        cell_m, longest_m = period_m / scene.pilot_span, scene.normalised_delay(scene.corners).max() * period_m
        first_m = scene.baseline_m - _EARLY_M - _EARLY_CELLS * cell_m
        last_m = _LONGEST_WAYS * longest_m + _EARLY_CELLS * cell_m
        # Pilots that are mostly two steps apart show every path at a second delay, half a period away.
        aliases = int(np.median(np.diff(scene.pilot_offsets))) if scene.pilots > 1 else 1
        delays = np.arange(last_m, first_m + period_m / aliases, cell_m / 2) / period_m
        #: (pilots, delays): an even share of every delay that no path could have.
        self._astray = phasor(2 * math.pi * np.outer(centred_pilots(scene), delays))
        self._astray *= np.float32(math.sqrt(aliases / (2 * scene.pilot_span)))
        self._noise_astray = scene.antennas * float(row_energies(self._astray).sum())

    def _is_a_filter(self, channel: Array, static: Array, excess: float) -> bool:
        """One antenna cannot tell that from a tag that is near it."""
        gains = np.einsum("mk,mk->k", static.conj(), channel) / np.sqrt(row_energies(static.T) + 1e-30)
        real_part = (np.vdot(gains, gains).real + abs(gains @ gains) - len(gains)) / 2
        return bool(min(self._shape) > 1 and real_part > _FILTER_SHARE * excess)

    def _is_one_antennas(self, channel: Array, static: Array) -> bool:
        """As the distortion of an antenna that clips is."""
        energies, powers = row_energies(channel), row_energies(static)
        own, its_power = energies.max(), powers[energies.argmax()]
        return len(channel) > 2 and bool(
            (energies.sum() - own) * its_power < _DEEPEST_FADE * (powers.sum() - its_power) * own
        )

    def __call__(self, channel: Array, static: Array) -> bool:
        """A channel that is too weak to tell passes."""
        excess, chance = energy_of(channel) - len(channel), TUNING.deviations * math.sqrt(len(channel))
        channel, static = channel.reshape(self._shape), static.reshape(self._shape)
        if excess < chance:
            return True
        astray = row_energies(channel @ self._astray).sum() - self._noise_astray if self._astray.size else 0.0
        is_the_radio = self._is_a_filter(channel, static, excess) or self._is_one_antennas(channel, static)
        return bool(astray < _MOST_ASTRAY * excess + chance) and not is_the_radio
