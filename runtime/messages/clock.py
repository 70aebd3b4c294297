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


def _smoothed(states: Array, covariances: Array, step: Array, wander: Array) -> Array:
    """The Rauch-Tung-Striebel smoother: each block's time, given all the blocks, from the Kalman filter's results."""
    predicted = step @ covariances @ step.T + wander
    gains = covariances @ step.T @ np.linalg.inv(predicted)
    smoothed = states.copy()
    for block in reversed(range(len(states) - 1)):
        smoothed[block] += gains[block] @ (smoothed[block + 1] - step @ states[block])
    return smoothed[:, 0]


def follow_clock(demodulate: Demodulator, edges: Array, count: int, rate_error: float, state_bits: float) -> Array:
    """The edges of `count` bits, from those of the preamble, whose rate is off by about `rate_error`."""
    period, gain = edges[1] - edges[0], likelihood_gain(demodulate(edges).strength)
    limits = _BLOCK_BITS, _BLOCK_STATES * state_bits, _PREAMBLE_SHARE * (len(edges) - 1), _MESSAGE_SHARE * count
    bits, unit = max(int(min(limits)), 1), min(state_bits, 0.5) * period
    blocks, within, trials = -(-count // bits), np.arange(bits + 1) - bits / 2, _TRIALS * unit
    # The state is the time of a block's middle, and the bit's period.
    state = np.array([edges[0] + bits / 2 * period, period])
    covariance, step = np.diag([_FIRST_TIMING * unit, rate_error * period]) ** 2, np.array([[1.0, bits], [0, 1]])
    wander = np.diag([0, _WANDER * period]) ** 2
    states = np.empty((blocks, 2))
    covariances = np.empty((blocks, 2, 2))
    for block in range(blocks):
        soft = demodulate(state[0] + trials[:, None] + state[1] * within[: count - block * bits + 1], block * bits)
        logs = gain * soft.strength.sum(axis=1)
        weights = np.exp(logs - logs.max())
        late = weights @ trials / weights.sum()
        variance = weights @ (trials - late) ** 2 / weights.sum() + (trials[1] - trials[0]) ** 2
        if not demodulate.self_clocking and not np.ptp(np.sign(soft.values[len(trials) // 2])):
            late = 0.0  # a block with no edge shows only noise
            variance = (bits * period) ** 2
        kalman = covariance[0] / (covariance[0, 0] + variance)
        states[block] = state + kalman * late
        covariances[block] = covariance - np.outer(kalman, covariance[0])
        state = step @ states[block]
        covariance = step @ covariances[block] @ step.T + wander
    times = _smoothed(states, covariances, step, wander)
    times = np.concatenate([[2 * times[0] - times[1]], times, [2 * times[-1] - times[-2]]])
    return np.interp(np.arange(count + 1), (np.arange(-1, blocks + 1) + 0.5) * bits, times)
