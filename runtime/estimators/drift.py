"""Follow the drift of a radio's carrier and sample clock, by the static response that its estimates share.

Channel estimate n is X[n] = g[n] d(tau[n]) (S + tag + noise), as in `lock.py`. Here the phase of g and the delay tau
change slowly. They are fitted to a moving mean over many estimates, and never to one estimate alone, so that a tag
which looks just like a change of gain is kept. This is feedforward carrier and timing recovery, in three steps:

1. A steady rate of change is found from the autocorrelation, and taken out, so that a moving mean does not smear.
2. At a few knots in time, the moving mean's delay and gain are fitted against S.
3. Phase and delay are interpolated between the knots.

Everything that follows drift does so here: the demodulator of raw IQ, and the search for messages, both within a steady
radio's estimates and from one suppressed frame to the next.

All the functions take `products`: estimates times the conjugate of S, with zeros in the place of those not heard.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.lock import SymbolLock

#: Each lag that measures a steady rate is at most this many times the one before.
_LAG_FACTOR = 8
#: The normalised delay that a lag may add. Farther off, noise could pick an alias, which LTE's pilots have at 1/3.
_FARTHEST_RESIDUAL = 0.125


class Rates(NamedTuple):
    """The steady change from one estimate to the next, which the offsets of the carrier and the sample clock cause."""

    #: In radians.
    phase: float
    #: Normalised, as in `SymbolLock`.
    delay: float


class Drift(NamedTuple):
    #: (count,) each estimate's phase in radians, and its normalised delay, against the static response.
    phases: Array
    delays: Array
    rates: Rates
    #: (knots,) the magnitude of the moving mean's gain at each knot.
    levels: Array


def moving_mean(values: Array, heard: Array, width: int, at: Array) -> Array:
    """The mean of the rows (count, size) that were heard, over `width` rows about each of the rows `at`.

    The rows that were not heard must be zeros.
    """
    first = (at - width // 2).clip(0)
    last = (at + width - width // 2).clip(max=len(heard))
    sums = np.zeros((len(heard) + 1, values.shape[1]), values.dtype)
    np.cumsum(values, axis=0, out=sums[1:])
    counts = np.concatenate([[0], np.cumsum(heard)])
    means = sums[last] - sums[first]
    means *= (1 / np.maximum(counts[last] - counts[first], 1)).astype(np.float32)[:, None]
    return means


def delays_and_gains(lock: SymbolLock, products: Array) -> tuple[Array, Array]:
    """Fit successive responses (count, rows, pilots): their delays (count,), and their rows' gains (count, rows)."""
    delays = np.unwrap(lock.delays(products), period=1)
    return delays, np.sum(products * lock.advance(delays)[:, None], axis=2)


def _growing_lags(longest: int) -> list[int]:
    """From 1 to `longest`, in equal ratios."""
    if longest < 1:
        return []
    steps = math.ceil(math.log(longest, _LAG_FACTOR))
    return np.geomspace(1, longest, steps + 1).round().astype(int).tolist()


def _best_heard_lag(heard: Array, least: int) -> int:
    """A lag of up to 3 * `least`. Where erasures repeat, as TDD's do, few pairs may be just `least` apart."""
    if least == 1 or heard.all():
        return least
    lags = np.arange(least, min(3 * least, len(heard) // 2) + 1)
    spectrum = np.fft.rfft(heard, 2 * len(heard))
    pairs = np.fft.irfft(np.abs(spectrum) ** 2).round()
    return int(lags[pairs[lags].argmax()])


def steady_rates(lock: SymbolLock, products: Array, heard: Array, longest_lag: int) -> Rates:
    """From the autocorrelation of `products` (count, rows, pilots). Estimates themselves will do, where S is not known.

    A long lag is precise but ambiguous, so the lags grow, and each measures only what the shorter ones have left.
    """
    phase_rate = 0.0
    delay_rate = 0.0
    conjugates = products.conj()
    for least_lag in _growing_lags(min(longest_lag, len(products) // 2)):
        lag = _best_heard_lag(heard, least_lag)
        correlation = np.sum(products[lag:] * conjugates[:-lag], axis=(0, 1))
        residual = correlation * lock.undoing(np.array([phase_rate * lag]), np.array([delay_rate * lag]))
        if residual.any():
            delay = lock.delays(residual[None] / np.abs(residual).max(), _FARTHEST_RESIDUAL)
            phase_rate += float(np.angle(np.sum(residual * lock.advance(delay)))) / lag
            delay_rate += float(delay[0]) / lag
    return Rates(phase_rate, delay_rate)


def undoing_steadily(lock: SymbolLock, rates: Rates, count: int) -> Array:
    """The phasors (count, pilots) that undo a steady drift, from none at the first estimate.

    Each is the product of one for a whole number of strides and one for the rest, which spares most of the sines.
    """
    stride = math.isqrt(count) + 1
    within = np.arange(stride)
    fine = lock.undoing(rates.phase * within, rates.delay * within)
    coarse = lock.undoing(rates.phase * stride * within, rates.delay * stride * within)
    return (coarse[:, None] * fine).reshape(stride**2, -1)[:count]


def fit_drift(lock: SymbolLock, products: Array, heard: Array, width: int) -> Drift:
    """From evenly spaced `products` (count, pilots), summed over the antennas, with a moving mean of `width`."""
    times = np.arange(len(heard))
    rates = steady_rates(lock, products[:, None], heard, width // 2)
    slowed = products * undoing_steadily(lock, rates, len(heard))

    # The knots are half a width apart: each is the first estimate that was heard in its stretch.
    heard_times = times[heard]
    _, firsts = np.unique(heard_times // max(width // 2, 1), return_index=True)
    knots = heard_times[firsts]
    delays, gains = delays_and_gains(lock, moving_mean(slowed, heard, width, knots)[:, None])
    phases = np.unwrap(np.angle(gains[:, 0]))
    return Drift(
        phases=rates.phase * times + np.interp(times, knots, phases),
        delays=rates.delay * times + np.interp(times, knots, delays),
        rates=rates,
        levels=np.abs(gains[:, 0]),
    )
