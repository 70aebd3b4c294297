"""Following a tag's clock through a message: a Kalman filter over blocks of bits, and then a smoother."""

import numpy as np

from runtime.common.arrays import Array
from runtime.messages.codes import Demodulator

#: A block has up to so many bits and states. It is also at most these shares of the preamble and of the message, since
#: a short preamble says little of the rate.
_BLOCK_BITS, _BLOCK_STATES, _PREAMBLE_SHARE, _MESSAGE_SHARE = 12, 24, 2 / 3, 1 / 4
#: A block is tried this far early and late, in half bits or in states if those are shorter.
_TRIALS = np.linspace(-0.5, 0.5, 11)
#: Standard deviations: of the preamble's timing in that unit, and of the change in rate from one block to the next.
_FIRST_TIMING, _WANDER = 0.24, 6e-4
#: A bit's log-likelihood ratio is taken as at most this, since its noise is never quite Gaussian.
_MOST_RATIO = 30.0


def likelihood_gain(strength: Array) -> float:
    """What turns a bit's strength into its log-likelihood, from the strengths of some bits."""
    mean = max(float(strength.mean()), 1e-30)
    return min(mean / max(float(strength.var()), 1e-60), _MOST_RATIO / mean)


def _smoothed(times: Array, variances: Array, length: float) -> Array:
    """The times of blocks of this `length` that best fit both their measurements and a rate that wanders slowly."""
    from scipy.linalg import solveh_banded  # only here, since a receiver of frames starts without SciPy

    bends, line = np.full(len(times) - 2, (_WANDER * length) ** -2), times[0] + np.arange(len(times)) * length
    bands = np.array([np.convolve(bends, taps) for taps in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])])
    bands[0] += 1 / variances
    return line + solveh_banded(bands, (times - line) / variances, lower=True)


def follow_clock(demodulate: Demodulator, edges: Array, count: int, rate_error: float, state_bits: float) -> Array:
    """The edges of `count` bits, from those of the preamble, whose rate is off by about `rate_error`."""
    period, gain = edges[1] - edges[0], likelihood_gain(demodulate(edges).strength)
    limits = _BLOCK_BITS, _BLOCK_STATES * state_bits, _PREAMBLE_SHARE * (len(edges) - 1), _MESSAGE_SHARE * count
    bits, unit = max(int(min(limits)), 1), min(state_bits, 0.5) * period
    blocks, within, trials = -(-count // bits), np.arange(bits + 1) - bits / 2, _TRIALS * unit
    # The state is the time of a block's middle, and the bit's period.
    state = np.array([edges[0] + bits / 2 * period, period])
    covariance, step = np.diag([_FIRST_TIMING * unit, rate_error * period]) ** 2, np.array([[1.0, bits], [0, 1]])
    times, variances = np.empty(blocks), np.empty(blocks)
    for block in range(blocks):
        soft = demodulate(state[0] + trials[:, None] + state[1] * within[: count - block * bits + 1], block * bits)
        logs = gain * soft.strength.sum(axis=1)
        weights = np.exp(logs - logs.max())
        late = weights @ trials / weights.sum()
        times[block] = state[0] + late
        variances[block] = weights @ (trials - late) ** 2 / weights.sum() + (trials[1] - trials[0]) ** 2
        if not demodulate.self_clocking and not np.ptp(np.sign(soft.values[len(trials) // 2])):
            late, times[block], variances[block] = 0.0, state[0], (bits * period) ** 2  # it shows only noise
        kalman = covariance[0] / (covariance[0, 0] + variances[block])
        state = step @ (state + kalman * late)
        covariance = step @ (covariance - np.outer(kalman, covariance[0])) @ step.T
        covariance[1, 1] += (_WANDER * period) ** 2
    times = _smoothed(times, variances, bits * period)
    times = np.concatenate([[2 * times[0] - times[1]], times, [2 * times[-1] - times[-2]]])
    return np.interp(np.arange(count + 1), (np.arange(-1, blocks + 1) + 0.5) * bits, times)
