"""A tag's symbols, from the output of a filter that is matched to its channel.

That output is y[n] = c[n] a exp(j (phi + omega n)) plus unit noise, with signs c[n], amplitude a, phase phi and carrier
offset omega. Summed over the unknown signs, the log-likelihood over noise alone is
sum log cosh(2 a Re(y[n] exp(-j (phi + omega n)))) - N a^2.

Suppression takes the frame's mean away, and the mean m of the signs with it. It is then fitted, and put back.
"""

import math
from dataclasses import dataclass

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.tuning import TUNING
from runtime.scene.response import centred

#: Bounds a bit logit at about 12, beyond which float32 signs carry no more information.
_SURE = 1e-5
#: The prior odds of a payload that is mostly one sign, with the cost of fitting its balance.
_LOPSIDED_ODDS = 0.01


def index_variance(count: int) -> float:
    return (count**2 - 1) / 12


def offset_grid(symbols: int) -> tuple[Array, Array]:
    """Trial carrier offsets, and the (symbols, trials) matrix that tests squared symbols against them."""
    offsets = np.linspace(-TUNING.offset_limit, TUNING.offset_limit, 2 * symbols)
    return offsets, np.exp(-2j * np.outer(centred(symbols), offsets))


def stabilised(amplitude: Array | float) -> Array:
    """An amplitude on a scale where its error is the same at any SNR, so that amplitudes can be compared.

    psi(a) = (sqrt(1 + 4 a^2) - 1) / 2. Over N symbols the log-likelihood is nearly -N (psi - best psi)^2.
    """
    return (np.sqrt(1 + 4 * np.square(amplitude)) - 1) / 2


def log_slope(amplitude: Array | float) -> Array:
    """How fast `stabilised` grows with the amplitude's logarithm."""
    return 2 * np.square(amplitude) / np.sqrt(1 + 4 * np.square(amplitude))


def bit_logits(same: Array) -> Array:
    """From the posterior mean of each product of neighbouring signs. A reversal is a 1, and its logit is positive."""
    same = np.clip(same, -1, 1)
    return np.log((1 - same + _SURE) / (1 + same + _SURE))


@dataclass(frozen=True)
class Symbols:
    """One frame's fit. Arrays are (symbols,)."""

    amplitude: float
    #: The posterior mean of each sign, and the rotation that brings each symbol to the real axis.
    signs: Array
    rotation: Array
    #: Fisher information about the common phase.
    information: float
    #: Log-likelihood, with the phase, the offset and the amplitude integrated out.
    log_evidence: float
    #: The mean of the signs, where suppression took it away, and otherwise 0.
    lost_mean: float = 0.0
    #: The carrier offset, in radians a symbol.
    offset: float = 0.0

    @property
    def waveform(self) -> Array:
        """What multiplies the tag's channel in each symbol of the frame."""
        return (self.signs - self.lost_mean) * self.rotation.conj()

    def errors(self, matched: Array) -> Array:
        """What the nearest constellation points leave of `matched`, with the tag on the real axis."""
        return matched * self.rotation - self.amplitude * (np.sign(self.signs) - self.lost_mean)


class SymbolFit:
    """Fits a steady carrier, a drifting one and, after suppression, a payload that is mostly one sign."""

    def __init__(self, symbols: int, mean_removed: bool, lopsided: bool = False) -> None:
        self._time, (self._offsets, self._offset_tests) = centred(symbols), offset_grid(symbols)
        #: A value for each hypothesis.
        self._drifts = np.array([0.0, 1.0, 0.0][: 2 + (lopsided and mean_removed)])
        self._leans, self._removed = np.arange(len(self._drifts)) == 2, (1 - self._drifts) * mean_removed
        self._log_odds = np.log([1, TUNING.offset_odds, _LOPSIDED_ODDS][: len(self._drifts)])

    def __call__(self, matched: Array) -> Symbols:
        return self.best_of(matched[None])[1]

    def from_offset(self, matched: Array, offset: float) -> Symbols:
        """With the carrier offset known closely, or known to be 0."""
        return self.best_of(matched[None], offset)[1]

    def _first_guess(self, real: Array) -> tuple[Array, Array]:
        """Amplitudes and lost means, from the variance and the skewness of the real parts."""
        count, squares = real.shape[-1], real * real
        variance = np.maximum(squares.sum(axis=-1) / count - 0.5, TUNING.least_amplitude**2)
        skewness = self._leans * (squares * real).sum(axis=-1) / count / variance**1.5
        mean = np.clip(-skewness / np.sqrt(4 + skewness**2), 2 / count - 1, 1 - 2 / count)
        return np.sqrt(variance / (1 - mean**2)), mean

    def best_of(self, matched: Array, known_offset: float | None = None) -> tuple[int, Symbols]:
        """The likeliest row of (candidates, symbols), and its fit. Squaring removes the signs, to give a start."""
        time, count, squares = self._time, matched.shape[1], matched**2
        offset = self._offsets[np.abs(squares @ self._offset_tests).argmax(axis=1), None] * self._drifts
        if known_offset is not None:
            offset[:] = known_offset * self._drifts
        ramp = np.exp(-1j * offset[..., None] * time)  # (candidates, hypotheses, symbols), as the arrays below
        phase = np.angle((squares[:, None] * ramp * ramp).sum(axis=-1)) / 2
        for step in range(TUNING.symbol_steps + 1):
            rotation = np.exp(-1j * (phase[..., None] + offset[..., None] * time))
            aligned = matched[:, None] * rotation
            if step == 0:
                amplitude, mean = self._first_guess(aligned.real)
            lean = np.arctanh(mean) * self._leans
            argument = 2 * amplitude[..., None] * aligned.real + (2 * amplitude**2 * mean + lean)[..., None]
            signs = np.tanh(argument)
            certainty = (signs * signs).sum(axis=-1) / count
            if step < TUNING.symbol_steps:
                mean = np.clip(signs.sum(axis=-1) / count, 2 / count - 1, 1 - 2 / count) * self._removed
                left, turns = 1 - mean**2, signs * aligned.imag
                amplitude = np.maximum((signs * aligned.real).sum(axis=-1) / (count * left), TUNING.least_amplitude)
                curvature = count * amplitude * np.maximum(certainty, 0.3) * left
                phase = phase + turns.sum(axis=-1) / curvature
                offset = offset + self._drifts * (turns @ time) / (curvature * index_variance(count))
        magnitude = np.abs(argument)
        log_evidence = (magnitude + np.log1p(np.exp(-2 * magnitude))).sum(axis=-1) + self._log_odds
        log_evidence -= count * (np.log(2 * np.cosh(lean)) + amplitude**2 * (1 + mean**2))
        information = 2 * count * amplitude**2 * np.maximum(certainty, 0.1) * (1 - mean**2)
        width = np.sqrt(2 * math.pi / information)
        share = np.minimum(width / math.pi, 1)
        share *= np.minimum(math.sqrt(math.pi / count) / log_slope(amplitude) / TUNING.log_amplitude_span, 1)
        share *= np.minimum(width / math.sqrt(index_variance(count)) / (2 * TUNING.offset_limit), 1) ** self._drifts
        log_evidence += np.log(share)
        best = divmod(int(log_evidence.argmax()), len(self._drifts))
        best = best if known_offset is None else (0, int(known_offset != 0))
        fitted = float(information[best]), float(log_evidence[best]), float(mean[best]), float(offset[best])
        return best[0], Symbols(float(amplitude[best]), signs[best], rotation[best], *fitted)
