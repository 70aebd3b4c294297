"""A steady radio's carrier: where the source pauses, and what drifts more slowly than a tag switches.

Its gain, phase and timing are followed over several bits, and never from one estimate to the next. So a tag that looks
just like a change of gain, as one beside the antenna does, is kept.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.drift import fit_drift, moving_mean
from runtime.estimators.lock import SymbolLock
from runtime.estimators.paths import energy_of
from runtime.messages.format import TagFormat
from runtime.messages.window import Window
from runtime.scene import Scene

#: A code that is balanced within a few bits loses nothing to a moving mean of this many. NRZ needs a whole message.
_SLOW_BITS = 6
#: The carrier moves if following it leaves this many times less: for a balanced code, and for NRZ.
_MOVES = {True: 1.5, False: 4.0}
#: What varies by less than this many times its variation from one sample to the next is noise.
_BEYOND_NOISE = 1.5
#: A gain that varies by less than this share of its power need not be turned back. A moving mean takes that off.
_SMALL_VARIANCE = 0.01
#: A carrier is there to be followed if this share of the power is in each moving mean.
_CARRIER_SHARE = 0.3
#: A pause falls below this share of the level, and shows only if the level holds to within the second.
_PAUSE, _STEADY_LEVEL = 0.5, 0.2
#: A pause is erased for twice its length on each side, since the source takes time to settle, up to so many states.
_SETTLING_STATES = 8


def _variance(values: Array, heard: Array) -> float:
    return float(np.var(values[heard]))


class Carrier:
    """It is followed over `width` samples. A pause may take up to `settling` of them to die away."""

    def __init__(self, scene: Scene, width: int, settling: int, is_balanced: bool) -> None:
        self._shape, self._lock = scene.frame_shape[1:], SymbolLock(scene)
        self._width, self._settling, self._is_balanced = width, settling, is_balanced

    @classmethod
    def under(cls, scene: Scene, form: TagFormat, period: float) -> "Carrier":
        """For a tag whose bit is `period` samples long."""
        is_balanced = form.is_balanced
        width = math.ceil(period * (_SLOW_BITS if is_balanced else form.message_bits))
        return cls(
            scene, width, math.ceil(_SETTLING_STATES * form.shortest_state_s * form.bit_rate_hz * period), is_balanced
        )

    def _gains(self, window: Window, static: Array) -> Array:
        """Each sample's, along the static response."""
        return window.samples @ (static.conj() / np.float32(max(energy_of(static), 1e-30))) + 1

    def without_pauses(self, window: Window) -> Window | None:
        """The window with the source's pauses erased, or None if it has none."""
        static, heard = window.latest.static, window.counts > 0
        if static is None or not heard.any():
            return None
        sizes = np.abs(self._gains(window, static))
        lower, level, upper = np.quantile(sizes[heard], [0.6, 0.75, 0.9])
        paused = heard & (sizes < _PAUSE * level)
        if upper - lower > _STEADY_LEVEL * level or not paused.any():
            return None
        starts, ends = np.flatnonzero(np.diff(paused, prepend=False, append=False)).reshape(-1, 2).T
        reach, changes = np.minimum(2 * (ends - starts + 1), self._settling), np.zeros(len(heard) + 1)
        np.add.at(changes, (starts - reach).clip(0), 1)
        np.add.at(changes, (ends + reach).clip(max=len(heard)), -1)
        kept = np.cumsum(changes[:-1]) == 0
        return window._replace(samples=window.samples * kept[:, None], counts=window.counts * kept)

    def _following(self, products: Array, heard: Array) -> Array | None:
        """What undoes the carrier's phase and timing in each sample (samples, pilots), or None with no carrier."""
        drift = fit_drift(self._lock, products, heard, self._width)
        factors = self._lock.undoing(drift.phases, drift.delays)
        power = np.mean(np.abs(np.sum(products * factors, axis=1)[heard]) ** 2)
        return factors if np.quantile(drift.levels, 0.05) ** 2 > _CARRIER_SHARE * power else None

    def _turned_back(self, window: Window, static: Array) -> tuple[Array, Array]:
        """The whole samples, with the carrier's drift undone if it has one; and their gains (samples, 1)."""
        heard = window.counts > 0
        samples = ((window.samples + static) * heard[:, None]).reshape(-1, *self._shape)
        weights = static.conj().reshape(self._shape) / np.float32(max(energy_of(static), 1e-30))
        products = np.einsum("nmk,mk->nk", samples, weights)
        factors = self._following(products, heard)
        if factors is not None:
            products = products * factors
            samples = samples * factors[:, None]
        return samples.reshape(len(heard), -1), products.sum(axis=1, keepdims=True, dtype=complex)

    def followed(self, window: Window) -> Window:
        """The window on a carrier that stands still. If it does already, the window is left as it is."""
        static, heard = window.latest.static, window.counts > 0
        if static is None or not (heard[1:] & heard[:-1]).any():
            return window
        gains = self._gains(window, static)
        before = _variance(gains, heard)
        if before < _BEYOND_NOISE * _variance(np.diff(gains), heard[1:] & heard[:-1]) / 2:
            return window
        samples = None
        times = np.arange(len(heard))
        gains = (gains * heard)[:, None].astype(complex)
        if before > _SMALL_VARIANCE * abs(gains[heard].mean()) ** 2:
            samples, gains = self._turned_back(window, static)
        if before < _MOVES[self._is_balanced] * _variance(gains - moving_mean(gains, heard, self._width, times), heard):
            return window
        if samples is None:
            samples = (window.samples + static) * heard[:, None]
        weights = (heard / heard.sum()).astype(np.float32)
        samples -= (static := weights @ samples) * heard[
            :, None
        ]  # or the running sums would lose a weak tag to rounding
        samples -= moving_mean(samples, heard, self._width, times) * heard[:, None]
        return window._replace(samples=samples, latest=window.latest._replace(static=static))
