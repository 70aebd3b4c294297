"""A steady radio's carrier: where the source pauses, and what drifts more slowly than a tag switches.

A sample's gain is its projection on the static response, so it is 1 while nothing changes. The gain's phase, size and
timing are followed over several bits, and never from one sample to the next. So a tag that looks just like a change of
gain, as one beside the antenna does, is kept.
"""

import math

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.estimators.antenna_noise import noise_powers
from runtime.estimators.drift import fit_drift, moving_mean
from runtime.estimators.lock import SymbolLock
from runtime.estimators.paths import energy_of
from runtime.messages.format import TagFormat
from runtime.messages.window import Window
from runtime.scene import Scene

#: A balanced code loses nothing to a moving mean of this many bits. Plain NRZ needs one of a whole message.
_SLOW_BITS = 6
#: Drift is removed if that lowers the gain's variance by this factor.
_DRIFT_FACTOR = 1.5
#: The same for plain NRZ, whose own slow changes the moving mean takes too.
_NRZ_DRIFT_FACTOR = 4.0
#: A gain is only noise if its variance is less than this many times what its change from sample to sample shows.
_BEYOND_NOISE = 1.5
#: A gain that varies by less than this share of its power need not be turned back. A moving mean takes that off.
_SMALL_VARIANCE = 0.01
#: A carrier is there to be followed if nearly every moving mean holds this share of the power.
_CARRIER_SHARE = 0.3
#: The static response is the median of about this many samples.
_MEDIAN_SAMPLES = 48
#: The source has paused where its gain falls below this share of its upper quartile.
_PAUSE = 0.5
#: Pauses are looked for only if the carrier's power is this many times the noise's, which could not then fake one.
_CLEAR_CARRIER = 100.0
#: A pause is erased for twice its length on each side, since the source takes time to settle, up to so many states.
_SETTLING_STATES = 8


def _projector(window: Window, static: Array) -> Array:
    """(entries,) what gives a sample's gain, from the static response as it is now.

    That is the median of some samples, which bursts and pauses hardly move. `static` is the run's first, which has been
    taken off the samples. It serves in the median's place where the carrier turns too fast.
    """
    rows = np.flatnonzero(window.counts)
    some = (window.samples[rows[:: max(len(rows) // _MEDIAN_SAMPLES, 1)]] + static).astype(np.complex64)
    median = middle_of(some.view(np.float32)).view(np.complex64)
    reference = median if energy_of(median) > _CARRIER_SHARE * middle_of(row_energies(some)) else static
    return reference.conj() / np.float32(max(energy_of(reference), 1e-30))


def _gains(window: Window, static: Array) -> Array:
    projector = _projector(window, static)
    return window.samples @ projector + static @ projector


def _variance(values: Array, received: Array) -> float:
    return float(np.var(values[received]))


class Carrier:
    """It is followed over `width` samples. A pause may take up to `settling` of them to die away."""

    def __init__(self, scene: Scene, width: int, settling: int, is_balanced: bool) -> None:
        self._shape = scene.frame_shape[1:]
        self._lock = SymbolLock(scene)
        self._width = width
        self._settling = settling
        self._drift_factor = _DRIFT_FACTOR if is_balanced else _NRZ_DRIFT_FACTOR

    @classmethod
    def under(cls, scene: Scene, form: TagFormat, period: float) -> "Carrier":
        """For a tag whose bit is `period` samples long."""
        width = period * (_SLOW_BITS if form.is_balanced else form.message_bits)
        state = form.shortest_state_s * form.bit_rate_hz * period
        return cls(scene, math.ceil(width), math.ceil(_SETTLING_STATES * state), form.is_balanced)

    def without_pauses(self, window: Window) -> Window | None:
        """The window with the source's pauses erased, or None if it has none. An RFID reader's commands are such."""
        static = window.latest.static
        received = window.counts > 0
        if static is None or not received.any():
            return None
        sizes = np.abs(_gains(window, static))
        level = np.sort(sizes[received])[3 * received.sum() // 4]
        paused = received & (sizes < _PAUSE * level)
        if not paused.any():
            return None
        # A burst of noise can cancel the gain too, but it adds energy.
        energies = row_energies(window.samples + static)
        paused &= energies < middle_of(energies[received & ~paused])
        # The lower quartile of a squared difference of Gaussian noise is a fifth of the noise's variance.
        quartile = noise_powers(sizes[:, None, None], received)
        if not paused.any() or quartile is None or level**2 < _CLEAR_CARRIER * 5 * quartile[0]:
            return None

        starts, ends = np.flatnonzero(np.diff(paused, prepend=False, append=False)).reshape(-1, 2).T
        settling = np.minimum(2 * (ends - starts + 1), self._settling)
        changes = np.zeros(len(received) + 1)  # its running sum is the number of pauses that touch each sample
        np.add.at(changes, (starts - settling).clip(0), 1)
        np.add.at(changes, (ends + settling).clip(max=len(received)), -1)
        kept = np.cumsum(changes[:-1]) == 0
        return window._replace(samples=window.samples * kept[:, None], counts=window.counts * kept)

    def _undoing(self, products: Array, received: Array) -> Array | None:
        """(samples, pilots) what undoes the carrier's phase and timing, or None if there is no carrier."""
        drift = fit_drift(self._lock, products, received, self._width)
        factors = self._lock.undoing(drift.phases, drift.delays)
        power = np.mean(np.abs(np.sum(products * factors, axis=1)[received]) ** 2)
        return factors if np.quantile(drift.levels, 0.05) ** 2 > _CARRIER_SHARE * power else None

    def _turned_back(self, window: Window, static: Array) -> tuple[Array, Array]:
        """The samples with their static response, and with the carrier's drift undone; and their gains (samples, 1)."""
        received = window.counts > 0
        samples = ((window.samples + static) * received[:, None]).reshape(-1, *self._shape)
        weights = _projector(window, static).reshape(self._shape)
        products = np.einsum("nmk,mk->nk", samples, weights)
        factors = self._undoing(products, received)
        if factors is not None:
            products = products * factors
            samples = samples * factors[:, None]
        return samples.reshape(len(received), -1), products.sum(axis=1, keepdims=True, dtype=complex)

    def followed(self, window: Window) -> Window:
        """The window on a carrier that stands still. If it does so already, the window is left as it is."""
        static = window.latest.static
        received = window.counts > 0
        pairs = received[1:] & received[:-1]
        if static is None or not pairs.any():
            return window
        gains = _gains(window, static)
        variance = _variance(gains, received)
        if variance < _BEYOND_NOISE * _variance(np.diff(gains), pairs) / 2:
            return window

        samples = None
        gains = (gains * received)[:, None].astype(complex)
        if variance > _SMALL_VARIANCE * abs(gains[received].mean()) ** 2:
            samples, gains = self._turned_back(window, static)
        times = np.arange(len(received))
        fast_changes = gains - moving_mean(gains, received, self._width, times)
        if variance < self._drift_factor * _variance(fast_changes, received):
            return window

        if samples is None:
            samples = (window.samples + static) * received[:, None]
        # The whole mean is taken off first, or the running sums would lose a weak tag to rounding.
        static = (received / received.sum()).astype(np.float32) @ samples
        samples -= static * received[:, None]
        samples -= moving_mean(samples, received, self._width, times) * received[:, None]
        return window._replace(samples=samples, latest=window.latest._replace(static=static))
