"""Cheap watches for frames that a network was not trained for: a strange level, or a direct path that is still in.

A network gives a position for any frame at all, so without these warnings such a mistake would go unnoticed.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from runtime.common import notices
from runtime.common.arrays import Array, Frames
from runtime.frontend.checks import on_host

#: 1 dB. A model's trained range comes from a sample of frames, so a true frame can lie just outside it.
_LEVEL_SLACK = 1.12
#: A frame is looked at for a static response whenever the level has changed by this share.
_LEVEL_CHANGE = 0.03
#: With a locked radio, a static response shows as a mean of the products that holds this share of their power...
_LEAST_MEAN_SHARE = 0.3
#: ...and that is this many standard deviations beyond what noise would give.
_MEAN_DEVIATIONS = 5
#: With an unlocked radio, it shows as products with this many times the noise's power...
_LEAST_OVER_NOISE = 4
#: ...of which less than this share lies along one axis of the complex plane.
_MOST_AXIAL_SHARE = 0.5


class LevelWatch:
    """Warns of a frame whose RMS is outside `trained_range`. That is None for a model that takes any level."""

    def __init__(self, trained_range: tuple[float, float] | None, warnings: notices.Notices) -> None:
        self._warnings = warnings
        self._limits: tuple[float, float] | None = None
        if trained_range:
            low, high = trained_range
            self._limits = (low / _LEVEL_SLACK, high * _LEVEL_SLACK)

    def check(self, levels: Iterable[float]) -> None:
        if not self._limits:
            return
        low, high = self._limits
        for level in levels:
            if not low <= level <= high:
                self._warnings.add(notices.LEVEL, level=level, low=low, high=high)


class RoomWatch:
    """Warns of frames that the static response rules: the direct path and the room, which hide a tag.

    `may_hold_the_room` is quick, but a tag can set it off too. So `is_ruled_by_room` has the last word. It takes a
    batch of one frame, and is the polisher's full search.
    """

    def __init__(self, is_ruled_by_room: Callable[[Array], bool], warnings: notices.Notices) -> None:
        self._is_ruled_by_room = is_ruled_by_room
        self._warnings = warnings
        self._last_level = 0.0

    def check(self, frames: Frames, levels: Array) -> None:
        """Look at the strongest of the frames, if its level differs from that of the last one that was looked at."""
        strongest = int(levels.argmax())
        has_changed = abs(levels[strongest] - self._last_level) > _LEVEL_CHANGE * self._last_level
        if not has_changed or notices.ROOM in self._warnings:
            return
        self._last_level = levels[strongest]
        batch_of_one = on_host(frames[strongest : strongest + 1])
        if may_hold_the_room(batch_of_one[0]) and self._is_ruled_by_room(batch_of_one):
            self._warnings.add(notices.ROOM)


def may_hold_the_room(frame: Array) -> bool:
    """Whether a frame (symbols, antennas, pilots) may hold a static response, by its lag-one correlation.

    Take the inner product of each symbol with the one before it. For a tag alone these products are real, and of
    either sign, since the tag only reverses. For a static response they are all alike if the radio is locked to the
    source, and of any phase if it is not.
    """
    symbols = frame.reshape(len(frame), -1)
    entries = symbols.shape[1]
    with np.errstate(all="ignore"):
        products = (symbols[1:, None] @ symbols[:-1, :, None].conj()).ravel().astype(complex)
        count = len(products)
        power = np.vdot(products, products).real / count
        symbol_energy = float(np.vdot(symbols[0], symbols[0]).real)
        noise_power = symbol_energy**2 / entries  # what the products' power would be if the frame were all noise
    if not math.isfinite(power):
        return False
    excess_power = power - noise_power

    power_of_mean = abs(products.sum() / count) ** 2
    by_chance = _MEAN_DEVIATIONS**2 * noise_power / count
    if power_of_mean > max(_LEAST_MEAN_SHARE * excess_power, by_chance):
        return True

    axial_power = abs(products @ products) / count
    return bool(power > _LEAST_OVER_NOISE * noise_power and axial_power < _MOST_AXIAL_SHARE * excess_power)
