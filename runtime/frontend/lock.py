"""Lock a frame's symbols to one another, by the response that they share.

A radio that is not locked to the source measures symbol n as X[n] = g[n] d(tau[n]) (S + tag + noise). S is the static
response of the direct path and the room, g a complex gain, and d the pilots' response to a timing offset. S is far the
strongest term, so g and tau are fitted against it, and S is then the mean of the corrected symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

#: An antenna jumps if its gain ever leaves the others' by this share, and by this many standard deviations.
JUMP, _JUMP_DEVIATIONS = 0.15, 6.0
_MOST_ROUNDS = 8
_NEWTON_STEPS = 3


class Locked(NamedTuple):
    symbols: Array  # (symbols, antennas, pilots), corrected
    static: Array  # (antennas, pilots), their mean
    gains: Array  # (symbols,) g
    #: The share of a typical symbol's power that is static.
    share: float
    own_gains: Array  # (antennas,) bool
    #: Whether antennas were turned by multiples of pi/2, which leaves the static response in doubt by as much.
    turned: bool = False


def trial_delays(scene: Scene) -> Array:
    """Normalised delays over one period, two to a resolution cell."""
    count = max(2 * scene.pilot_span, 16)
    return np.arange(count) / count


class Lock:
    def __init__(self, scene: Scene) -> None:
        self._turns = 2 * math.pi * centred_pilots(scene)
        self._trials = trial_delays(scene)
        self._offsets = scene.pilot_offsets

    def advance(self, delay: Array) -> Array:
        """What undoes each normalised delay (...): (..., pilots)."""
        return phasor(np.multiply.outer(delay, self._turns))

    def delays(self, products: Array) -> Array:
        """For (count, rows, pilots), the delays that give the sums over pilots most power, in all rows together."""
        spectra = np.zeros((*products.shape[:2], len(self._trials)), products.dtype)
        spectra[..., self._offsets] = products
        spectra = np.fft.ifft(spectra)
        delay = self._trials[np.sum(spectra.real**2 + spectra.imag**2, axis=1).argmax(axis=1)]
        moments, limit = np.vander(self._turns, 3, increasing=True).astype(products.dtype), self._trials[1] / 2
        for _ in range(_NEWTON_STEPS):
            turned = (products * self.advance(delay)[:, None]).reshape(-1, len(self._turns))
            plain, first, second = (turned @ moments).T.reshape(3, *products.shape[:2])
            slope = -(plain.conj() * first).imag.sum(axis=1)
            bend = ((plain.conj() * second).real - np.abs(first) ** 2).sum(axis=1)
            delay = delay + np.clip(slope / np.maximum(bend, 1e-30), -limit, limit)
        return delay

    def _antenna_gains(self, frame: Array, static: Array) -> Array:
        """Each antenna's gain in each symbol, at the delay that they share: (symbols, antennas)."""
        products = frame * static.conj()
        sums = (products * self.advance(self.delays(products))[:, None]).sum(axis=2)
        return sums / np.maximum(np.sum(np.abs(static) ** 2, axis=1), 1e-30)

    def _fit(self, frame: Array, static: Array, own: Array) -> Locked:
        """Alternate between the symbols' gains and the static response. `own` antennas have a gain each."""
        groups = np.vstack([~own, np.eye(len(own), dtype=bool)[own]]).astype(np.float32)
        groups, share = groups[groups.any(axis=1)], 0.0
        for done in range(_MOST_ROUNDS):
            products = groups @ (frame * static.conj())
            advance = self.advance(self.delays(products))[:, None]
            gains = (products * advance).sum(axis=2) / np.maximum(groups @ np.sum(np.abs(static) ** 2, axis=1), 1e-30)
            each = gains @ groups
            heard = np.abs(each) > 1e-6  # a symbol that was lost, and filled with zeros, is taken to be static
            symbols = np.where(heard[..., None], frame * advance * (1 / np.where(heard, each, 1))[..., None], static)
            weights = np.abs(each[..., None]) ** 2 if not done else np.ones((len(frame), 1, 1), np.float32)
            static = (weights * symbols).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-30)
            power = middle_of(row_energies(symbols).sum(axis=1))
            before, share = share, float(np.sum(np.abs(static) ** 2) / max(power, 1e-30))
            if done and abs(share - before) < 0.01 * share:
                break
        return Locked(symbols, static, gains[:, 0], min(share, 1.0), own)

    def _jumping(self, frame: Array, static: Array, gains: Array) -> Array:
        """Which antennas' `gains` (symbols, antennas) leave the others': (antennas,) bool."""
        power = row_energies(static)
        anchor = gains[:, power.argmax(), None]
        heard = np.abs(anchor[:, 0]) > 1e-6
        left = row_energies(frame) - np.abs(gains) ** 2 * power
        noise = np.median(left[heard] / np.abs(anchor[heard]) ** 2) / max(frame.shape[2] - 1, 1)
        gains = gains[heard] / anchor[heard]
        gains /= np.where((usual := _complex_median(gains, 0)) == 0, 1, usual)
        gains /= np.where((common := _complex_median(gains, 1)) == 0, 1, common)
        deviation = np.sqrt(2 * max(noise, 0) / np.maximum(power, 1e-30))
        return (np.abs(gains - 1).max(axis=0) > np.maximum(JUMP, _JUMP_DEVIATIONS * deviation)) & (power > 0)

    def __call__(self, frame: Array) -> Locked:
        """`frame` is (symbols, antennas, pilots), finite, and of about unit power."""
        energies = row_energies(frame).sum(axis=1)
        heard = np.flatnonzero(energies) if energies.any() else np.arange(1)
        first, none = frame[heard[energies[heard].argsort()[len(heard) // 2]]], np.zeros(frame.shape[1], bool)
        locked = self._fit(frame, first, none)
        if not energies.any():
            return locked
        # Jumps blur a common fit's static response, so one with a gain for each antenna is the better judge of them.
        static = self._fit(frame, first, ~none).static if locked.share < 0.9 else locked.static
        gains = self._antenna_gains(frame, static)
        if not self._jumping(frame, static, gains).any():
            return locked
        relative = gains * gains[:, np.abs(static).sum(axis=1).argmax(), None].conj()
        quarters = np.round((np.angle(relative) - np.angle(np.sum(relative**4, axis=0)) / 4) / (math.pi / 2))
        turns = phasor(-math.pi / 2 * quarters)
        locked = self._fit(frame * turns[..., None], static, self._jumping(frame, static, gains * turns))
        return locked._replace(turned=bool(np.ptp(quarters, axis=0).any()))


def _complex_median(values: Array, axis: int) -> Array:
    parts, count = np.sort([values.real, values.imag], axis + 1), values.shape[axis]
    real, imaginary = parts.take([(count - 1) // 2, count // 2], axis + 1).mean(axis + 1, keepdims=True)
    return real + 1j * imaginary
