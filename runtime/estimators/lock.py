"""Lock a frame's symbols to one another, by the response that they share.

A radio that is not locked to the source measures symbol n as X[n] = g[n] d(tau[n]) (S + tag + noise). S is the static
response of the direct path and the room, g a complex gain, and d the pilots' response to a timing offset. S is far the
strongest term, so g and tau are fitted against it, and S is then the mean of the corrected symbols.

On some radios each antenna's phase also jumps by quarter turns, or its gain steps. If the locked symbols show that, the
quarter turns are undone and they are locked again. Any antenna that still jumps is then given a gain of its own.

This is the reference for `lock.h` and `suppress.cu`, which take the same steps.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene
from runtime.scene.response import centred_pilots, phasor

_TINY = 1e-30
#: Each lag that measures a drift is this many times the one before.
_LAG_FACTOR = 4


class Locked(NamedTuple):
    symbols: Array  # (symbols, antennas, pilots), corrected. One that was lost is taken to be static.
    static: Array  # (antennas, pilots), their mean
    gains: Array  # (symbols,) g
    #: The share of the frame's energy that is static.
    share: float
    own_gains: Array  # (antennas,) bool
    #: Whether antennas jumped, which leaves each one's phase in doubt by quarter turns.
    jumped: bool = False


def trial_delays(scene: Scene) -> Array:
    """Normalised delays over one period about 0, two to a resolution cell."""
    return np.fft.fftfreq(max(2 * scene.pilot_span, 16))


def aligned_mean(estimates: Array) -> tuple[Array, float]:
    """The mean of (count, entries) on a carrier that turns evenly, and the share of their energy that turns so."""
    estimates = estimates.astype(complex)
    step, energy = (
        np.vdot(estimates[:-1], estimates[1:]),
        math.sqrt(row_energies(estimates[1:]).sum() * row_energies(estimates[:-1]).sum()),
    )
    return np.exp(-1j * np.angle(step) * np.arange(len(estimates))) @ estimates / len(estimates), abs(step) / max(
        energy, 1e-300
    )


def _first_heard(frame: Array) -> int:
    return int(frame.any(axis=(1, 2)).argmax())


def _antenna_gains(locked: Locked) -> Array:
    """Each antenna's gain in each symbol, over the common one: (symbols, antennas)."""
    along = np.sum((locked.symbols - locked.static) * locked.static.conj(), axis=2)
    return 1 + along / np.maximum(row_energies(locked.static), _TINY)


def _jumping(locked: Locked) -> Array:
    """Which antennas' gains leave the others' by more than a tag or their own noise could make them."""
    (symbols, _, pilots), power = locked.symbols.shape, row_energies(locked.static)
    along = np.abs(_antenna_gains(locked) - 1) ** 2 * power
    noise = np.sum(row_energies(locked.symbols - locked.static) - along, axis=0) / (symbols * max(pilots - 1, 1))
    return along.max(axis=0) > np.maximum(TUNING.jump**2 * power, TUNING.jump_deviations**2 * noise)


def _without_quarter_turns(frame: Array) -> Array:
    """Each antenna is held against the strongest one, in which the symbol's common gain and delay cancel."""
    first = _first_heard(frame)
    pairs = frame * frame[:, row_energies(frame[first]).argmax(), None].conj()
    quarters = np.round(np.angle(np.sum(pairs * pairs[first].conj(), axis=2)) / (math.pi / 2))
    return frame * phasor(-math.pi / 2 * quarters)[..., None]


def _equalised(locked: Locked, own: Array) -> Array:
    """The locked symbols, with each of the `own` antennas brought to the gain that the others share."""
    gains, weights = _antenna_gains(locked), row_energies(locked.static) * ~own
    shared = (gains @ weights / weights.sum() if weights.any() else np.ones(len(gains)))[:, None, None]
    heard = (np.abs(gains) > TUNING.least_gain)[..., None]
    equalised = np.where(heard, locked.symbols / np.where(heard, gains[..., None], 1), locked.static) * shared
    return np.where(own[:, None], equalised, locked.symbols)


class SymbolLock:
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
        return self._refined(products, self._trials[np.sum(spectra.real**2 + spectra.imag**2, axis=1).argmax(axis=1)])

    def _refined(self, products: Array, delay: Array) -> Array:
        moments, limit = np.vander(self._turns, 3, increasing=True).astype(products.dtype), self._trials[1] / 2
        for _ in range(TUNING.newton_steps):
            turned = (products * self.advance(delay)[:, None]).reshape(-1, len(self._turns))
            plain, first, second = (turned @ moments).T.reshape(3, *products.shape[:2])
            slope = -(plain.conj() * first).imag.sum(axis=1)
            bend = ((plain.conj() * second).real - np.abs(first) ** 2).sum(axis=1)
            delay = delay + np.clip(slope / np.maximum(bend, _TINY), -limit, limit)
        return delay * (len(self._turns) > 1)  # with one pilot, every trial is as good

    def undoing(self, phases: Array, delays: Array) -> Array:
        """What undoes a phase and a delay in each of some rows: (rows, pilots)."""
        return phasor(-(phases % (2 * math.pi)))[:, None] * self.advance(delays)

    def drift(self, products: Array, longest: int) -> tuple[float, float]:
        """The change of phase and of delay in each step along (count, rows, pilots), from lags up to `longest`."""
        phase, delay, lag = 0.0, 0.0, 1
        while lag <= min(longest, len(products) // 2):
            steps = np.einsum("nmk,nmk->k", products[lag:], products[:-lag].conj())
            steps = steps * self.undoing(np.array([phase * lag]), np.array([delay * lag]))
            more = self._refined(steps[None], np.zeros(1))
            phase += float(np.angle(np.sum(steps * self.advance(more)))) / lag
            delay, lag = delay + float(more[0]) / lag, lag * _LAG_FACTOR
        return phase, delay

    def _round(self, frame: Array, static: Array) -> Locked:
        """Each symbol's gain and delay against `static`, and then their mean."""
        products, power = np.sum(frame * static.conj(), axis=1), max(float(row_energies(static).sum()), _TINY)
        advance = self.advance(self.delays(products[:, None]))
        gains = np.sum(products * advance, axis=1) / power
        heard = np.abs(gains) > TUNING.least_gain
        symbols = frame * (advance * (heard / np.where(heard, gains, 1))[:, None])[:, None]
        symbols[~heard] = static = symbols.sum(axis=0) / max(int(heard.sum()), 1)
        share = power * float(row_energies(gains)) / max(float(row_energies(frame).sum()), _TINY)
        return Locked(symbols, static, gains, min(share, 1.0), np.zeros(len(static), bool))

    def _in_common(self, frame: Array) -> Locked:
        """With one gain for all the antennas. A noisy reference leaves a trace, which another round removes."""
        first = _first_heard(frame)
        locked, before = self._round(frame[first : first + TUNING.primer], frame[first]), 0.0
        for _ in range(TUNING.lock_rounds):
            locked = self._round(frame, locked.static)
            if min(1 - locked.share, locked.share - before) < TUNING.settled_share:
                break
            before = locked.share
        return locked

    def __call__(self, frame: Array) -> Locked:
        """`frame` is (symbols, antennas, pilots), finite, and of about unit power."""
        if not _jumping(locked := self._in_common(frame)).any():
            return locked
        locked = self._in_common(_without_quarter_turns(frame))
        own = _jumping(locked) & (frame.shape[2] >= TUNING.own_gain_pilots)
        if own.any():
            locked = self._in_common(_equalised(locked, own).astype(np.complex64))
        return locked._replace(own_gains=own, jumped=True)
