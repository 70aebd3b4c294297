"""A tag in noise that is not white, as a real radio leaves it after suppression.

Such noise has strong directions of its own, and they can be stronger than the tag. What tells a tag from them is that
its symbols lie at two points. So signs are proposed, the frame is whitened against what they leave, and the evidence is
how much nearer to two points the result lies than Gaussian noise of the same power would.
"""

import math
from functools import cache

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.estimators.beams import Beams
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.separate.symbols import Symbols, agreement, with_signs
from runtime.estimators.separate.tags import FrameKernels, Tag
from runtime.estimators.separate.whitening import Whitener
from runtime.estimators.tuning import DETECTED, TUNING

#: The strongest real directions of the frame that are searched for signs, with no help from geometry.
_BLIND_DIRECTIONS = (3, 6, 12)
_KURTOSIS_STEPS, _SIGN_STEPS = 8, 3
_TRIED = 4
#: A radio's own changes of state come as steps and stray packets. A payload that looks so is not believed.
_MOST_LOPSIDED, _FEWEST_REVERSALS = 0.6, 0.2
#: Real noise is not Gaussian either, so the log Bayes factor is docked this much.
_CAUTION = 6.0
#: The first evidence ends the search. Below the second, signs are given up, and not refined.
_CERTAIN, _HOPELESS = 20.0, -10.0
#: The most rounds that refine one set of signs, and the evidence that a round must gain while they are hopeless.
_ROUNDS, _PROGRESS = 4, 5.0
#: The real weights that a beam's filter has, beside those of the whitener.
_BEAM_FREEDOM = 6
#: The RMS that each beam is brought to, before its symbols are fitted.
_BEAM_AMPLITUDE = 2.0
#: A packet with this many times the usual noise is a stray.
_STRAY = 2.5


def two_point_evidence(unexplained: Array | float, symbols: int, freedom: float) -> Array:
    """The log Bayes factor for signs over Gaussian noise, when they leave this share of a filter's output.

    Under noise the share has a beta distribution, for a filter of `freedom` real weights. Any signs would do.
    """
    a, b = max((symbols - 1 - freedom) / 2, 0.5), freedom / 2
    share = np.clip(unexplained, 1e-6, 1 - 1e-6)
    log_beta = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
    return -(a * np.log(share) + (b - 1) * np.log1p(-share) - math.log(a) - log_beta) - (symbols - 1) * math.log(2)


def _spread(noise: Array) -> Array:
    """Each symbol's noise power over the usual one, where it is clearly more."""
    energies = row_energies(noise)
    return np.maximum(energies / max(1.2 * middle_of(energies), 1e-30), 1)


@cache
def _blind_starts(sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """Mixes of the strongest directions to start from (directions, starts), and how many of those each may use."""
    mixes = [np.hstack([np.eye(size), np.random.default_rng(0).standard_normal((size, 4 * size))]) for size in sizes]
    padded = [np.pad(each, ((0, sizes[-1] - len(each)), (0, 0))) for each in mixes]
    return np.hstack(padded).astype(np.float32), np.repeat(sizes, [each.shape[1] for each in mixes])


def _blind_signs(frame: Array) -> list[tuple[float, Array]]:
    """Signs that the frame's strongest directions can reproduce, each with its evidence."""
    count, found = len(frame), []
    if not (sizes := tuple(size for size in _BLIND_DIRECTIONS if size <= count // 4)):
        return []
    parts = (frame * _spread(frame).astype(np.float32)[:, None] ** -0.5).astype(np.complex64).view(np.float32)
    parts -= parts.mean(axis=0)
    basis = np.linalg.eigh(parts @ parts.T)[1][:, ::-1][:, : sizes[-1]].copy()
    mixes, used = _blind_starts(sizes)
    allowed = (np.arange(sizes[-1])[:, None] < used).astype(np.float32)
    for _ in range(_KURTOSIS_STEPS):  # towards low kurtosis first, since signs alone soon stick
        outputs = basis @ mixes
        mixes = allowed * (basis.T @ (outputs * (3 / count - outputs * outputs)))
        mixes /= np.sqrt(np.maximum(np.einsum("ij,ij->j", mixes, mixes), 1e-30))
    for _ in range(1 + _SIGN_STEPS):
        signs = np.sign(basis @ mixes)
        mixes = allowed * (basis.T @ signs)
    unexplained = 1 - np.sum(mixes**2, axis=0, dtype=float) / np.maximum(count * signs.var(axis=0), 1e-9)
    lopsided = np.abs(signs.mean(axis=0)) > _MOST_LOPSIDED
    for size in sizes:
        own = np.flatnonzero(used == size)
        evidence = np.where(lopsided[own], -np.inf, two_point_evidence(unexplained[own], count, size))
        found += [(evidence[index], signs[:, own[index]]) for index in evidence.argsort()[-2:]]
    return sorted(found, key=lambda each: -each[0])


def _strays_read_apart(residual: Array, channel: Array, fit: Symbols, shape: tuple[int, int]) -> Array:
    """The tag's signs, with each stray packet's decided again.

    Whitening learns a stray's direction from the stray itself, wrong sign and all. Here each is judged only by the
    other packets' noise, and each antenna by a level of its own, since a stray seldom spoils them all alike.
    """
    signs, spread = fit.signs.copy(), _spread(residual)
    noise = (residual / np.sqrt(spread)[:, None]).reshape(-1, *shape).astype(complex)
    for stray in np.flatnonzero(spread > _STRAY):
        others = np.delete(noise, stray, axis=0).swapaxes(0, 1)
        gram = others @ others.conj().swapaxes(1, 2)
        floor = np.trace(gram, axis1=1, axis2=2).real[:, None, None] / shape[1] / 2
        change = np.outer(np.array([1, -1]) - signs[stray], channel * fit.carrier[stray])
        left = (residual[stray] - change).reshape(2, *shape).transpose(1, 2, 0)  # (antennas, pilots, each sign)
        along = others.conj() @ left
        known = np.linalg.solve(gram.conj() + floor * np.eye(len(others[0])) + 1e-30, along)
        misfit = np.sum(np.abs(left) ** 2, axis=1) - np.sum(along.conj() * known, axis=1).real
        plus, minus = np.log(np.maximum(misfit, 1e-30)).sum(axis=0)
        signs[stray] = math.tanh(3 * (minus - plus))
    return signs


class InterferenceSearch:
    """Frames are suppressed, corrected and of about unit power: (symbols, entries)."""

    def __init__(self, beams: Beams, kernels: FrameKernels) -> None:
        self._beams, self._kernels = beams, kernels

    def _beam_signs(self, frame: Array, whitener: Whitener) -> Array:
        """Those of the region's beam whose output is most like two points."""
        beams, white = self._beams, whitener(frame)
        white /= np.sqrt(_spread(white)).astype(np.float32)[:, None]
        outputs = beams.scan(whitener.adjoint(white), slice(beams.region))
        # At equal power, the beams differ only in how like two points their outputs are.
        outputs *= _BEAM_AMPLITUDE / np.sqrt(np.maximum(np.mean(np.abs(outputs) ** 2, axis=1, keepdims=True), 1e-30))
        strength = np.abs(np.sum(outputs**2, axis=1))
        fits = [self._kernels.fit_symbols(outputs[beam]) for beam in strength.argsort()[-2 * TUNING.scanned_seeds :]]
        return np.sign(max(fits, key=lambda fit: fit.log_evidence).signs)

    def _starts(self, frame: Array, levelled: Whitener, coarse: Whitener) -> list[Array]:
        """Distinct sets of signs: from the best beam, whitened against the whole frame and not, and found blind."""
        blind = _blind_signs(levelled(frame))
        distinct: list[Array] = []
        beams = [self._beam_signs(frame, each) for each in (coarse.against(frame, ("entry",)), levelled)]
        for signs in [each for evidence, each in blind if evidence > 0] + beams + [each for _, each in blind]:
            if all(likeness(signs, other) < 0.9 for other in distinct):
                distinct.append(signs)
        return distinct[:_TRIED]

    def _rematch(self, white: Array, symbols: Symbols, fitted: int) -> Tag:
        """The tag that is matched to the channel which these symbols give, in a whitened frame."""
        tag = Tag.starting_from(symbols, self._beams.waves.unknowns)
        spread = _spread(self._kernels.cancel(white, [tag]))
        (tag,) = self._kernels.refit(white, np.zeros((0, white.shape[1]), np.complex64), [tag])
        fit = tag.symbols
        errors, real = fit.errors(tag.matched).real, (tag.matched * fit.carrier.conj()).real
        unexplained = np.sum(errors**2 / spread) / max(np.sum(real**2 / spread), 1e-30)
        evidence = float(two_point_evidence(unexplained, len(real), min(_BEAM_FREEDOM + fitted, len(real) / 3)))
        believed = abs(fit.signs.mean()) <= _MOST_LOPSIDED and np.mean(agreement(fit.signs) < 0) >= _FEWEST_REVERSALS
        tag.log_evidence = evidence - _CAUTION if believed else -math.inf
        return tag

    def _residual(self, frame: Array, symbols: Symbols) -> Array:
        return self._kernels.cancel(frame, [Tag.starting_from(symbols, self._beams.waves.unknowns)])

    def _settle(self, frame: Array, coarse: Whitener, symbols: Symbols) -> Tag:
        """Whiten against what the symbols leave, and decide them again, until they stay as they are.

        `frame` has been through `coarse` already.
        """
        plain, evidence = Whitener(coarse.shape), -math.inf
        for _ in range(_ROUNDS):
            whitener = plain.against(self._residual(frame, symbols), ("entry",))
            tag = self._rematch(whitener(frame), symbols, coarse.fitted + whitener.fitted)
            same = abs(np.sign(symbols.signs) @ np.sign(tag.symbols.signs)) == len(frame)
            if same or not tag.log_evidence > min(evidence + _PROGRESS, _HOPELESS):
                break
            symbols, evidence = tag.symbols, tag.log_evidence
        return tag

    def _coarse(self, base: Whitener, noise: Array) -> Whitener:
        return base.levelled(noise).against(noise, ("antenna", "pilot"))

    def _strongest(self, frame: Array, base: Whitener, coarse: Whitener) -> Tag:
        tried: list[Tag] = []
        white = coarse(frame)
        for signs in self._starts(frame, base.levelled(frame), coarse):
            tried.append(self._settle(white, coarse, with_signs(signs, mean_removed=True)))
            if tried[-1].log_evidence > _CERTAIN:
                break
        return max(tried, key=lambda tag: tag.log_evidence)

    def __call__(self, frame: Array, base: Whitener, most: int) -> tuple[list[Tag], Array, Whitener]:
        """The tags, or else a best guess; the residual; and its whitener. Tags not yet found are more noise."""
        tags: list[Tag] = []
        coarse = self._coarse(base, frame)
        while len(tags) < most:
            tag = self._strongest(frame, base, coarse)
            if tag.log_evidence > _HOPELESS:  # the tag was part of the noise that `coarse` was learned from
                coarse = self._coarse(base, self._residual(frame, tag.symbols))
                tag = self._settle(coarse(frame), coarse, tag.symbols)
            known = any(likeness(tag.symbols.signs, other.symbols.signs) > _MOST_LOPSIDED for other in tags)
            if tags and (known or tag.log_evidence < TUNING.further_evidence):
                break
            residual = self._kernels.cancel(frame, [tag])
            if tag.log_evidence > _HOPELESS:
                signs = _strays_read_apart(residual, tag.channel * tag.scale, tag.symbols, base.shape)
                tag.symbols = tag.symbols._replace(signs=signs)
            frame = self._kernels.cancel(frame, [tag])
            tags.append(tag)
            if tag.log_evidence < DETECTED or not any(evidence > 0 for evidence, _ in _blind_signs(coarse(frame))):
                break
        return sorted(tags, key=lambda tag: -tag.power), frame, coarse
