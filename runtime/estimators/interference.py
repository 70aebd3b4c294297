"""A tag in noise that is not white, as a real radio leaves it after suppression.

Such noise has strong directions of its own, and they can be stronger than the tag. What tells a tag from them is that
its symbols lie at two points. So signs are proposed, the frame is whitened against what they leave, and the evidence is
how much nearer to two points the result lies than Gaussian noise of the same power would.
"""

import math
from dataclasses import replace

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.constellation import reversals
from runtime.estimators.symbols import Symbols
from runtime.estimators.tags import Findings, Tag, TagFinder
from runtime.estimators.whitening import Whitener

#: The strongest real directions of the frame that are searched for signs, with no help from geometry.
_BLIND_DIRECTIONS = (3, 6, 12)
_TRIED = 4
#: A radio's own changes of state come as steps and stray packets. A payload that looks so is not believed.
_MOST_LOPSIDED, _FEWEST_REVERSALS = 0.6, 0.2
#: Real noise is not Gaussian either, so the log Bayes factor is docked this much.
_CAUTION = 6.0
#: This much evidence ends the search.
_CERTAIN = 20.0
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
    energies = np.sum(np.abs(noise) ** 2, axis=1)
    return np.maximum(energies / max(1.2 * np.median(energies), 1e-30), 1)


def _blind_signs(frame: Array) -> list[tuple[float, Array]]:
    """Signs that the frame's strongest directions can reproduce, each with its evidence."""
    count, parts = len(frame), (frame / np.sqrt(_spread(frame))[:, None]).astype(complex).view(float)
    parts = parts - parts.mean(axis=0)
    directions, found = np.linalg.eigh(parts @ parts.T)[1][:, ::-1], []
    for size in (size for size in _BLIND_DIRECTIONS if size <= count // 4):
        basis = directions[:, :size]
        outputs = basis @ np.hstack([np.eye(size), np.random.default_rng(0).standard_normal((size, 4 * size))])
        for step in range(12):  # towards low kurtosis first, since signs alone soon stick
            signs = np.sign(outputs)
            outputs = basis @ (basis.T @ (signs if step > 7 else 3 * outputs / count - outputs**3))
            outputs /= np.maximum(np.linalg.norm(outputs, axis=0), 1e-30)
        variance = np.maximum(count * signs.var(axis=0), 1e-9)
        evidence = two_point_evidence(1 - np.sum((basis.T @ signs) ** 2, axis=0) / variance, count, size)
        evidence[np.abs(signs.mean(axis=0)) > _MOST_LOPSIDED] = -np.inf
        found += [(evidence[index], signs[:, index]) for index in evidence.argsort()[-2:]]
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
        change = np.outer(np.array([1, -1]) - signs[stray], channel * fit.rotation[stray].conj())
        left = (residual[stray] - change).reshape(2, *shape).transpose(1, 2, 0)  # (antennas, pilots, each sign)
        along = others.conj() @ left
        known = np.linalg.solve(gram.conj() + floor * np.eye(len(others[0])) + 1e-30, along)
        misfit = np.sum(np.abs(left) ** 2, axis=1) - np.sum(along.conj() * known, axis=1).real
        plus, minus = np.log(np.maximum(misfit, 1e-30)).sum(axis=0)
        signs[stray] = math.tanh(3 * (minus - plus))
    return signs


class InterferenceSearch:
    def __init__(self, finder: TagFinder) -> None:
        self._finder = finder

    def _starts(self, frame: Array, base: Whitener) -> list[Array]:
        """Distinct sets of signs: from the best beam, whitened against the whole frame and not, and found blind."""
        starts, levelled = [], base.levelled(frame)
        for whitener in (base.against(frame), levelled):
            white = whitener(frame)
            white /= np.sqrt(_spread(white)).astype(np.float32)[:, None]
            outputs = self._finder.scan(white, whitener)
            power = np.maximum(np.mean(np.abs(outputs) ** 2, axis=1, keepdims=True), 1e-30)
            # At equal power, the beams differ only in how like two points their outputs are.
            floor = np.maximum(power / 4, np.mean(np.abs(white) ** 2))
            starts.append(np.sign(self._finder.seed(outputs / np.sqrt(floor), whitener).symbols.signs))
        distinct: list[Array] = []
        blind = _blind_signs(levelled(frame))
        for signs in [each for evidence, each in blind if evidence > 0] + starts + [each for _, each in blind]:
            if all(abs(signs @ other) < 0.9 * len(signs) for other in distinct):
                distinct.append(signs)
        return distinct[:_TRIED]

    def _evidence(self, tag: Tag, spread: Array) -> float:
        errors, real = tag.symbols.errors(tag.matched).real, (tag.matched * tag.symbols.rotation).real
        unexplained = np.sum(errors**2 / spread) / max(np.sum(real**2 / spread), 1e-30)
        freedom = min(6 + tag.whitener.fitted, len(real) / 3)
        evidence = float(two_point_evidence(unexplained, len(real), freedom)) - _CAUTION
        believed = abs(tag.symbols.signs.mean()) <= _MOST_LOPSIDED and reversals(tag.symbols) >= _FEWEST_REVERSALS
        return evidence if believed else min(evidence, 0.0) - 100

    def _settle(self, frame: Array, base: Whitener, signs: Array) -> Findings:
        finder = self._finder
        tag = Tag(np.zeros((1, 4)), finder.with_signs(signs), base)
        for step in range(4):
            whitener = base.against(finder.separate(frame, [tag])[0])
            white = whitener(frame)
            spread = _spread(finder.separate(white, [tag])[0])
            if not step:
                tag.start = finder.best_beam(tag.channel, whitener)
            before, evidence = np.sign(tag.symbols.signs), tag.log_evidence
            finder.refit(white, whitener, [tag], spread)
            tag.log_evidence = self._evidence(tag, spread)
            if abs(before @ np.sign(tag.symbols.signs)) == len(frame) or tag.log_evidence < min(evidence + 5, -10):
                break
        plain = replace(tag, whitener=base)
        if tag.log_evidence > -15:
            residual = finder.separate(frame, [plain])[0]
            signs = _strays_read_apart(residual, plain.channel * plain.scale, tag.symbols, base.shape)
            tag.symbols = plain.symbols = replace(tag.symbols, signs=signs)
        finder.separate(white, [tag])
        tag.unwhitened = plain
        return Findings([tag], finder.separate(frame, [plain])[0], coloured=True)

    def may_hold_a_tag(self, frame: Array, base: Whitener) -> bool:
        """A quick test, which misses weak tags."""
        return any(evidence > 0 for evidence, _ in _blind_signs(base.levelled(frame)(frame)))

    def __call__(self, frame: Array, base: Whitener) -> Findings:
        """The likeliest tag in a suppressed frame (symbols, entries), whether or not its evidence is enough."""
        tried = []
        for signs in self._starts(frame, base):
            tried.append(self._settle(frame, base, signs))
            if tried[-1].tags[0].log_evidence > _CERTAIN:
                break
        return max(tried, key=lambda each: each.tags[0].log_evidence)
