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

#: The floor of a divisor that may be zero, within float32's range.
_TINY = 1e-30
#: The same, for a divisor in double precision.
_TINY_DOUBLE = 1e-300
#: The coarse search for a delay tries at least this many.
_FEWEST_TRIALS = 16
#: In radians.
QUARTER_TURN = math.pi / 2


class Locked(NamedTuple):
    """A frame whose symbols have been brought to one gain and one timing."""

    #: (symbols, antennas, pilots): X[n] with g[n] and tau[n] undone. A symbol that was lost is replaced by `static`.
    symbols: Array
    #: (antennas, pilots): the static response S, which is the mean of those symbols.
    static: Array
    #: (symbols,) complex: each symbol's fitted gain g, relative to the static response that it was fitted against.
    gains: Array
    #: The share of the frame's energy that is static, from 0 to 1.
    share: float
    #: (antennas,) bool: the antennas that were given a gain of their own in each symbol.
    own_gains: Array
    #: Whether antennas jumped, which leaves each one's phase in doubt by quarter turns.
    jumped: bool = False


def trial_delays(scene: Scene) -> Array:
    """The normalised delays of the coarse search, in FFT order: from -1/2 to 1/2, at least two to a resolution cell."""
    return np.fft.fftfreq(max(2 * scene.pilot_span, _FEWEST_TRIALS))


def aligned_mean(estimates: Array) -> tuple[Array, float]:
    """Average channel estimates (count, entries) coherently, after undoing a constant carrier frequency offset.

    The offset is the phase of their autocorrelation at a lag of one estimate. Returns the mean (entries,), and that
    autocorrelation's normalised magnitude: from 0 to 1, the share of their energy that turns at this steady rate.
    """
    estimates = estimates.astype(complex)
    earlier = estimates[:-1]
    later = estimates[1:]
    correlation = np.vdot(earlier, later)
    energy = math.sqrt(row_energies(later).sum() * row_energies(earlier).sum())
    derotation = np.exp(-1j * np.angle(correlation) * np.arange(len(estimates)))
    mean = derotation @ estimates / len(estimates)
    return mean, abs(correlation) / max(energy, _TINY_DOUBLE)


def _first_present(frame: Array) -> int:
    """The index of the first symbol that is not all zeros, or 0 if there is none."""
    return int(frame.any(axis=(1, 2)).argmax())


def _antenna_gains(locked: Locked) -> Array:
    """Each antenna's least-squares gain in each locked symbol, which is 1 if it did not jump: (symbols, antennas)."""
    along_static = np.sum((locked.symbols - locked.static) * locked.static.conj(), axis=2)
    return 1 + along_static / np.maximum(row_energies(locked.static), _TINY)


def _jumping(locked: Locked) -> Array:
    """Which antennas' gains ever leave the others' by more than a tag or noise could make them: (antennas,) bool."""
    symbols, _, pilots = locked.symbols.shape
    static_energy = row_energies(locked.static)
    # An antenna's residual in each symbol has two parts: what a change of its gain explains, and the rest. The rest
    # has pilots - 1 degrees of freedom, and gives the noise power.
    jump_energy = np.abs(_antenna_gains(locked) - 1) ** 2 * static_energy
    other_energy = row_energies(locked.symbols - locked.static) - jump_energy
    noise_power = np.sum(other_energy, axis=0) / (symbols * max(pilots - 1, 1))
    most_from_tag = TUNING.jump**2 * static_energy
    most_from_noise = TUNING.jump_deviations**2 * noise_power
    return jump_energy.max(axis=0) > np.maximum(most_from_tag, most_from_noise)


def _without_quarter_turns(frame: Array) -> Array:
    """Undo the quarter turns by which each antenna's phase has jumped since the first symbol.

    Phases are measured against the strongest antenna's, which cancels each symbol's common gain and delay.
    """
    first = _first_present(frame)
    strongest = row_energies(frame[first]).argmax()
    relative = frame * frame[:, strongest, None].conj()
    phase_changes = np.angle(np.sum(relative * relative[first].conj(), axis=2))  # (symbols, antennas)
    quarters = np.round(phase_changes / QUARTER_TURN)
    return frame * phasor(-QUARTER_TURN * quarters)[..., None]


def _equalised(locked: Locked, own_gains: Array) -> Array:
    """The locked symbols, with each antenna that `own_gains` marks brought to the gain that the others share."""
    gains = _antenna_gains(locked)
    weights = np.where(own_gains, 0, row_energies(locked.static))
    # In each symbol, the mean gain of the steady antennas, weighted by their energy. It is 1 if none is steady.
    shared_gain = gains @ weights / weights.sum() if weights.any() else np.ones(len(gains))

    # An antenna that was lost in a symbol has no gain to divide by, and is replaced there by its static response.
    present = (np.abs(gains) > TUNING.least_gain)[..., None]
    divisors = np.where(present, gains[..., None], 1)
    at_unit_gain = np.where(present, locked.symbols / divisors, locked.static)
    return np.where(own_gains[:, None], at_unit_gain * shared_gain[:, None, None], locked.symbols)


class SymbolLock:
    """Estimates and undoes gains and timing offsets, for one scene's pilots. Calling it locks a frame.

    Delays are normalised: in units of 1 / the pilot spacing. `products` are measurements times the conjugate of a
    reference, so that their phase is a straight line over the pilots, whose slope is the delay between the two.
    """

    def __init__(self, scene: Scene) -> None:
        self._radians_per_delay = 2 * math.pi * centred_pilots(scene)
        self._trial_delays = trial_delays(scene)
        self._pilot_offsets = scene.pilot_offsets

    def advance(self, delay: Array) -> Array:
        """The phasors (..., pilots) that undo each delay of (...). They leave the pilots' mean phase as it is."""
        return phasor(np.multiply.outer(delay, self._radians_per_delay))

    def delays(self, products: Array, farthest: float = 0.5) -> Array:
        """Estimate a delay (count,) for each of `products` (count, rows, pilots), at the peak of its periodogram.

            P(tau) = sum over rows of |sum over pilots of products * advance(tau)|^2

        The rows share the delay, and each may have its own phase. A zero-padded inverse FFT gives P at the trial
        delays, and Newton's method refines the best of those within `farthest` of 0.
        """
        if products.shape[2] == 1:  # every delay fits one pilot equally well, so none is applied
            return np.zeros(len(products))
        padded = np.zeros((*products.shape[:2], len(self._trial_delays)), products.dtype)
        padded[..., self._pilot_offsets] = products
        profiles = np.fft.ifft(padded)
        periodogram = np.sum(profiles.real**2 + profiles.imag**2, axis=1)
        periodogram[:, np.abs(self._trial_delays) > farthest] = 0
        coarse = self._trial_delays[periodogram.argmax(axis=1)]
        return self._refined(products, coarse)

    def _refined(self, products: Array, delay: Array) -> Array:
        """Move each delay (count,) towards the peak of the periodogram P of `delays`, by Newton's method."""
        count, rows, pilots = products.shape
        if pilots == 1:
            return np.zeros(count)
        # The columns are 1, w and w^2, where w is each pilot's phase for a delay of 1.
        powers = np.vander(self._radians_per_delay, 3, increasing=True).astype(products.dtype)
        longest_step = self._trial_delays[1] / 2  # half the coarse search's spacing
        for _ in range(TUNING.newton_steps):
            advanced = products * self.advance(delay)[:, None]
            moments = advanced.reshape(-1, pilots) @ powers
            zeroth, first, second = moments.T.reshape(3, count, rows)
            slope = -(zeroth.conj() * first).imag.sum(axis=1)  # P' / 2
            curvature = ((zeroth.conj() * second).real - np.abs(first) ** 2).sum(axis=1)  # -P'' / 2
            step = slope / np.maximum(curvature, _TINY)
            delay = delay + np.clip(step, -longest_step, longest_step)
        return delay

    def undoing(self, phases: Array, delays: Array) -> Array:
        """The phasors (rows, pilots) that undo each row's phase (rows,), in radians, and its delay (rows,)."""
        wrapped = phases % (2 * math.pi)  # `phasor` works in float32, which would round a large phase
        turns = np.multiply.outer(delays.astype(np.float32), self._radians_per_delay.astype(np.float32))
        return phasor(turns - wrapped.astype(np.float32)[:, None])

    def _round(self, frame: Array, reference: Array) -> Locked:
        """One round of locking: fit each symbol's gain and delay against `reference`, undo them, and take the mean."""
        products = np.sum(frame * reference.conj(), axis=1)  # (symbols, pilots)
        reference_energy = max(float(row_energies(reference).sum()), _TINY)
        advance = self.advance(self.delays(products[:, None]))
        gains = np.sum(products * advance, axis=1) / reference_energy

        # A symbol with next to no gain was lost. It is left out of the mean, and then replaced by it.
        present = np.abs(gains) > TUNING.least_gain
        inverse_gains = np.divide(1, gains, out=np.zeros_like(gains), where=present)
        corrections = advance * inverse_gains[:, None]
        symbols = frame * corrections[:, None]
        static = symbols.sum(axis=0) / max(int(present.sum()), 1)
        symbols[~present] = static

        fitted_energy = reference_energy * float(row_energies(gains))
        frame_energy = max(float(row_energies(frame).sum()), _TINY)
        share = min(fitted_energy / frame_energy, 1.0)
        return Locked(symbols, static, gains, share, own_gains=np.zeros(len(static), bool))

    def _with_common_gain(self, frame: Array) -> Locked:
        """Lock a frame with one gain in each symbol for all the antennas, by fitting g and tau, and then S, in turn.

        The first reference is the mean of a few symbols that are locked to the first. Its noise leaves a trace in the
        fit, so each round's mean is the next round's reference, until the static share is near 1 or stops growing.
        """
        first = _first_present(frame)
        locked = self._round(frame[first : first + TUNING.primer], frame[first])
        previous_share = 0.0
        for _ in range(TUNING.lock_rounds):
            locked = self._round(frame, locked.static)
            unexplained = 1 - locked.share
            improvement = locked.share - previous_share
            if min(unexplained, improvement) < TUNING.settled_share:
                break
            previous_share = locked.share
        return locked

    def __call__(self, frame: Array) -> Locked:
        """Lock a frame (symbols, antennas, pilots), which must be finite and of about unit power."""
        locked = self._with_common_gain(frame)
        if not _jumping(locked).any():
            return locked

        locked = self._with_common_gain(_without_quarter_turns(frame))
        _, antennas, pilots = frame.shape
        # With few pilots, a gain of its own would take most of the tag from an antenna too.
        own_gains = _jumping(locked) if pilots >= TUNING.own_gain_pilots else np.zeros(antennas, bool)
        if own_gains.any():
            equalised = _equalised(locked, own_gains).astype(np.complex64)
            locked = self._with_common_gain(equalised)
        return locked._replace(own_gains=own_gains, jumped=True)
