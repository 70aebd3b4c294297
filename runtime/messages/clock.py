"""Recover a tag's bit clock through a message, by a Kalman filter and a Rauch-Tung-Striebel smoother.

The message is cut into blocks of a few bits. The state is the time of a block's middle and the length of a bit, which
wanders a little from block to block. The measurement needs no known bits: a block is demodulated at several trial
timings, and the bits' strengths are taken as the log-likelihood of each.

A short preamble says little of the rate, and a filter that starts far off can slip by a bit. So the rate is first
searched for, in the same way, over the message's opening bits.
"""

import math

import numpy as np

from runtime.common.arrays import Array
from runtime.messages.codes import Demodulator

#: The most bits in a block, and the most of the tag's shortest states.
_BLOCK_BITS = 12
_BLOCK_STATES = 24
#: A block is at most this share of the message, so that there are several blocks.
_MESSAGE_SHARE = 1 / 3
#: A block is tried this far early and late. The unit is the shortest state, or half a bit if that is less.
_TRIALS = np.linspace(-0.5, 0.5, 11)
#: No measurement is trusted to better than this, in the same unit.
_FINEST_TIMING = 0.1
#: The standard deviation of the preamble's timing, in the same unit.
_FIRST_TIMING = 0.24
#: The standard deviation of the share by which the rate changes from one block to the next.
_WANDER = 6e-4
#: The opening, over which the rate is searched for, has at most this many bits.
_OPENING_BITS = 64
#: It is at most this many times as long as the preamble.
_OPENING_PREAMBLES = 5
#: It is searched only if it is at least this many times as long.
_FEWEST_OPENING_PREAMBLES = 2.5
#: From one trial rate to the next, its end moves by this much, in the unit of `_TRIALS`.
_OPENING_STEP = 0.25
#: At each rate, the preamble is tried this far early and late, in the same unit.
_OPENING_SHIFTS = np.array([-0.3, -0.1, 0.1, 0.3])
#: Half of a bit's log-likelihood ratio (LLR) is taken as at most this, since its noise is never quite Gaussian.
_MOST_HALF_LLR = 30.0


def likelihood_gain(strength: Array, noise: float = math.inf) -> float:
    """What turns a bit's strength into half of its LLR: the mean of some bits' strengths over the noise's variance.

    That is taken to be the strengths' own variance, or `noise` if that is less.
    """
    mean = max(float(strength.mean()), 1e-30)
    deviations = strength - mean
    variance = min(float(np.vdot(deviations, deviations)) / strength.size, noise)
    return min(mean / max(variance, 1e-60), _MOST_HALF_LLR / mean)


def _measured(demodulate: Demodulator, edges: Array, first: int, trials: Array, gain: float) -> tuple[float, float]:
    """How much later than `edges` a block is, and the variance of that. `first` is its first bit's number."""
    if not demodulate.self_clocking:  # the change from the bit before the block shows the timing too
        edges = np.concatenate([[2 * edges[0] - edges[1]], edges])
    soft = demodulate(edges + trials[:, None], first)
    if not demodulate.self_clocking:
        ones = soft.values[len(trials) // 2] > 0
        if ones.all() or not ones.any():
            return 0.0, np.inf
    log_likelihoods = gain * soft.strength.sum(axis=1)
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    weights /= weights.sum()
    late = weights @ trials
    return late, weights @ (trials - late) ** 2


def _smoothed_times(states: Array, covariances: Array, transition: Array, wander: Array) -> Array:
    """Each block's time, given all the blocks, from the Kalman filter's states and covariances."""
    predicted = transition @ covariances @ transition.T + wander
    gains = covariances @ transition.T @ np.linalg.inv(predicted)
    smoothed = states.copy()
    for block in reversed(range(len(states) - 1)):
        smoothed[block] += gains[block] @ (smoothed[block + 1] - transition @ states[block])
    return smoothed[:, 0]


def _searched_opening(
    demodulate: Demodulator, edges: Array, count: int, rate_error: float, unit: float, gain: float
) -> tuple[Array, float]:
    """The preamble's edges again, at the likeliest rate of the first `count` bits, and the error of that rate.

    `unit` is that of `_TRIALS`, in samples.
    """
    period = edges[1] - edges[0]
    from_middle = period * (np.arange(count + 1) - (len(edges) - 1) / 2)  # the preamble's middle is best known
    step = _OPENING_STEP * unit / from_middle[-1]
    steps = math.ceil(rate_error / step)
    stretches = step * np.arange(-steps, steps + 1)
    trials = edges.mean() + (1 + stretches[:, None, None]) * from_middle + unit * _OPENING_SHIFTS[:, None]
    log_priors = -0.5 * (stretches[:, None] / rate_error) ** 2
    strengths = demodulate(trials).strength.sum(axis=-1) / (1 + stretches[:, None])  # longer bits sum more samples
    log_posteriors = gain * strengths + log_priors
    rate, shift = np.unravel_index(log_posteriors.argmax(), log_posteriors.shape)
    return trials[rate, shift, : len(edges)], 2 * step


def follow_clock(demodulate: Demodulator, edges: Array, count: int, rate_error: float, state_bits: float) -> Array:
    """The edges of `count` bits, from the preamble's `edges`, whose rate is off by about the share `rate_error`."""
    gain = likelihood_gain(demodulate(edges).strength)
    unit = min(state_bits, 0.5) * (edges[1] - edges[0])
    preamble_bits = len(edges) - 1
    opening_bits = min(count, _OPENING_BITS, _OPENING_PREAMBLES * preamble_bits)
    if opening_bits >= _FEWEST_OPENING_PREAMBLES * preamble_bits:
        edges, rate_error = _searched_opening(demodulate, edges, opening_bits, rate_error, unit, gain)

    period = edges[1] - edges[0]
    block_bits = max(int(min(_BLOCK_BITS, _BLOCK_STATES * state_bits, _MESSAGE_SHARE * count)), 1)
    blocks = -(-count // block_bits)
    from_middle = np.arange(block_bits + 1) - block_bits / 2
    trials = _TRIALS * unit

    state = np.array([edges[0] + block_bits / 2 * period, period])
    covariance = np.diag([_FIRST_TIMING * unit, rate_error * period]) ** 2
    transition = np.array([[1.0, block_bits], [0, 1]])
    wander = np.diag([0, _WANDER * period]) ** 2
    states = np.empty((blocks, 2))
    covariances = np.empty((blocks, 2, 2))
    for block in range(blocks):
        first = block * block_bits
        predicted_edges = state[0] + state[1] * from_middle[: count - first + 1]
        late, variance = _measured(demodulate, predicted_edges, first, trials, gain)
        kalman_gain = covariance[0] / (covariance[0, 0] + variance + (_FINEST_TIMING * unit) ** 2)
        states[block] = state + kalman_gain * late
        covariances[block] = covariance - kalman_gain[:, None] * covariance[0]
        state = transition @ states[block]
        covariance = transition @ covariances[block] @ transition.T + wander

    # Edges are interpolated between the blocks' middles. One more block is extrapolated at each end.
    times = _smoothed_times(states, covariances, transition, wander)
    times = np.concatenate([[2 * times[0] - times[1]], times, [2 * times[-1] - times[-2]]])
    middles = (np.arange(-1, blocks + 1) + 0.5) * block_bits
    return np.interp(np.arange(count + 1), middles, times)
