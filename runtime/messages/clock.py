"""Following a tag's clock through a message: a Kalman filter over blocks of bits, and then a smoother."""

import numpy as np

from runtime.common.arrays import Array
from runtime.messages.codes import Demodulator

_BLOCK_BITS = 12
#: A block is tried this far early and late, in bits.
_TRIALS = np.linspace(-0.25, 0.25, 11)
#: Standard deviations: of the preamble's timing in bits, and of the change in rate from one block to the next.
_FIRST_TIMING, _WANDER = 0.12, 6e-4
#: A bit's log-likelihood ratio is taken as at most this, since its noise is never quite Gaussian.
_MOST_RATIO = 30.0


def likelihood_gain(strength: Array) -> float:
    """What turns a bit's strength into its log-likelihood, from the strengths of some bits."""
    mean = max(float(strength.mean()), 1e-30)
    return min(mean / max(float(strength.var()), 1e-60), _MOST_RATIO / mean)


def _smoothed(times: Array, variances: Array, period: float) -> Array:
    """The blocks' times that best fit both their measurements and a rate that wanders slowly."""
    bends = np.diff(np.eye(len(times)), 2, axis=0) / (_WANDER * _BLOCK_BITS * period)
    line = times[0] + np.arange(len(times)) * _BLOCK_BITS * period
    return line + np.linalg.solve(np.diag(1 / variances) + bends.T @ bends, (times - line) / variances)


def follow_clock(demodulate: Demodulator, edges: Array, count: int, rate_error: float) -> Array:
    """The edges of `count` bits, from those of the preamble, whose rate is off by about `rate_error`."""
    period, gain = edges[1] - edges[0], likelihood_gain(demodulate(edges).strength)
    blocks, within, trials = -(-count // _BLOCK_BITS), np.arange(_BLOCK_BITS + 1) - _BLOCK_BITS / 2, _TRIALS * period
    # The state is the time of a block's middle, and the bit's period.
    state = np.array([edges[0] + _BLOCK_BITS / 2 * period, period])
    covariance, step = np.diag([_FIRST_TIMING, rate_error]) ** 2 * period**2, np.array([[1.0, _BLOCK_BITS], [0, 1]])
    times, variances = np.empty(blocks), np.empty(blocks)
    for block in range(blocks):
        tried = state[0] + trials[:, None] + state[1] * within[: count - block * _BLOCK_BITS + 1]
        soft = demodulate(tried)
        logs = gain * soft.strength.sum(axis=1)
        weights = np.exp(logs - logs.max())
        late = weights @ trials / weights.sum()
        times[block] = state[0] + late
        variances[block] = weights @ (trials - late) ** 2 / weights.sum() + (trials[1] - trials[0]) ** 2
        if not demodulate.self_clocking and not np.ptp(np.sign(soft.values[len(trials) // 2])):
            late, times[block], variances[block] = 0.0, state[0], (_BLOCK_BITS * period) ** 2  # it shows only noise
        kalman = covariance[0] / (covariance[0, 0] + variances[block])
        state = step @ (state + kalman * late)
        covariance = step @ (covariance - np.outer(kalman, covariance[0])) @ step.T
        covariance[1, 1] += (_WANDER * period) ** 2
    if blocks < 3:
        return edges[0] + np.arange(count + 1) * period
    times = _smoothed(times, variances, period)
    times = np.concatenate([[2 * times[0] - times[1]], times, [2 * times[-1] - times[-2]]])
    return np.interp(np.arange(count + 1), (np.arange(-1, blocks + 1) + 0.5) * _BLOCK_BITS, times)
