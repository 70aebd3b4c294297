"""A tracked stream: search to acquire a tag, follow it while it lasts, and search again when it is lost."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from runtime.backends.chain import Chain
from runtime.common.blas import one_blas_thread
from runtime.common.stages import Numbered
from runtime.estimators.follow import Followed, Track, entry_indices, shifts
from runtime.estimators.locate import Fix
from runtime.estimators.polish import Polished
from runtime.estimators.posterior import Level
from runtime.estimators.resolve import Seen
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import FrameError, on_host
from runtime.result import Result, row, rows
from runtime.stream.backlog import Waiting
from runtime.stream.batching import Outcome
from runtime.stream.intake import runs

_MOST_FRAMES = 128
#: A call costs as much as following several frames. So the tracker waits for this many from a fast source, for up to
#: this share of the latency bound.
_WORTH_A_CALL, _WAITING_SHARE = 32, 0.1
#: The position is solved for afresh after this many frames at first, and then after this many: alone, or in multipath.
_FIRST_SOLVE, _SOLVES = 48, {True: 512, False: 1024}
#: The filter averages this many times as long as the channel. In multipath the paths' phases soon move.
_PATIENCE = {True: 5.0, False: 1.5}
#: It is also solved for once the tag has moved this share of a resolution cell.
_FARTHEST_CELLS = {True: 0.05, False: 0.25}


class Lock:
    """One tag that is being followed. Between solves, its position moves in proportion to its sine and delay."""

    @one_blas_thread()
    def __init__(self, chain: Chain, seen: Seen, fix: Fix) -> None:
        scene, tag = chain.scene, seen.tags[0]
        self._chain, self._seen, self._tag, self._indices = chain, seen, tag, entry_indices(scene)
        self._correction = chain.conditioning.correction.ravel() / np.abs(chain.conditioning.correction).mean()
        self._per_step = np.array([1 / scene.spacing_wavelengths, -1]) / (2 * math.pi)
        self._cells = np.array([scene.antennas, scene.pilot_span]) / (2 * math.pi)
        main = chain.resolver.paths.refine(tag.channel, tag.whitener, tag.start, steps=0).parts[0]
        model = main + chain.resolver.paths.denoised(tag.channel - main)[0]
        channel, model = (each / self._correction for each in (tag.channel, model))
        norm = np.linalg.norm(model)
        state = np.array(
            [
                tag.symbols.amplitude,
                tag.symbols.offset,
                1,
                np.linalg.norm(model * self._correction) ** -2,
                0,
                0,
                _PATIENCE[fix.plain],
            ]
        )
        self.track = Track(state, *((each / norm).astype(np.complex64) for each in (channel, model, model)))
        self._take(fix, _FIRST_SOLVE)

    def _take(self, fix: Fix, frames: int) -> None:
        track = self.track
        if fix.template.size:
            track.template = (fix.template / self._correction / np.linalg.norm(fix.template)).astype(np.complex64)
        self._fix, self._variance, self.frames_left = fix, track.state[3], frames
        self._shift = shifts(self._indices, track.template, track.channel)[0]

    @one_blas_thread()
    def solve(self) -> None:
        """The position from the running channel, by the same search that one frame's channel would get."""
        amplitude, _, _, variance = self.track.state[:4]
        channel = self._tag.whitener(self.track.channel * self._correction).astype(complex) / math.sqrt(variance)
        resolver, whitener = self._chain.resolver, self._tag.whitener
        frames = max(round(1 / (variance * amplitude**2 * self._chain.scene.symbols)), 1)
        level = Level(amplitude, self._tag.noise_rms * self._seen.level, frames)
        start = resolver.paths.strongest(channel, whitener)
        fix = resolver.locate(channel, whitener, start, level, self._seen.timing, math.inf)
        self._take(self._chain.noted(fix), _SOLVES[fix.plain])

    def results(self, followed: Followed, numbers: list[int]) -> list[Result]:
        fix, measures = self._fix, followed.measures.astype(float)
        shift = measures[:, 2:] - self._shift
        moved = (shift * self._per_step) @ fix.jacobian.T
        # Averaging narrows the radius only where noise is all that sets it, and a fresh solve must confirm the rest.
        settled = fix.plain and not self._seen.timing and fix.radius95 < 1
        scale = np.sqrt(measures[:, 1] / self._variance)
        radius = fix.radius95 * (scale if settled else np.clip(scale, 1, 8 if fix.plain else 1)) + 0.1 * np.hypot(
            *moved.T
        )
        snr_db = 20 * np.log10(measures[:, 0]) - 10 * math.log10(len(self._correction))
        self.frames_left -= len(numbers)
        if np.abs(shift[-1] * self._cells).max() > _FARTHEST_CELLS[fix.plain]:
            self.frames_left = 0
        sure, fit = np.full(len(numbers), np.inf), np.full(len(numbers), fix.fit)
        position = (fix.position + moved).astype(np.float32)
        return rows(
            self._chain.result(None, Polished(position, followed.bit_logits, snr_db, sure, radius, fit, fit)), numbers
        )


class Tracker:
    """`run` gives some work its turn on the receiver's stages."""

    def __init__(self, run: Callable[[Callable[[Chain], Any]], Any], max_latency_s: float) -> None:
        self._run, self._misses = run, 0
        self._patience_s, self._source_is_fast = _WAITING_SHARE * max_latency_s, False
        self._lock: Lock | None = None
        self._taken: list[Numbered] = []

    def __call__(self, backlog: Waiting) -> list[Outcome]:
        """The next outcomes, or none at the end."""
        if not self._taken:
            if self._lock and self._source_is_fast:
                backlog.linger(_WORTH_A_CALL, self._patience_s)
            self._taken = backlog.take(_MOST_FRAMES if self._lock else 1)
            self._source_is_fast = len(self._taken) > 1
        if not self._taken:
            return []
        bad = isinstance(self._taken[0].frame, str)
        outcomes = [FrameError(*self._taken[0])] if bad else self._run(self._advance)
        del self._taken[: len(outcomes)]
        return outcomes

    def _advance(self, chain: Chain) -> list[Outcome]:
        if lock := self._lock:
            if lock.frames_left <= 0:
                lock.solve()
            items = self._taken[: lock.frames_left]
            items = items[: next((at for at, item in enumerate(items) if isinstance(item.frame, str)), None)]
            followed = chain.follow(lock.track, [on_host(batch) for batch in runs([item.frame for item in items])])
            if count := len(followed.measures):
                self._misses = 0
                return [*lock.results(followed, [item.number for item in items[:count]])]
            # One odd frame does not end the track. It is searched, and the next one decides.
            self._misses += 1
            self._lock = lock if self._misses < 2 else None
        number, slot = self._taken[0]
        try:
            return [row(self._search(chain, runs([slot])[0]), 0, number)]
        except FrameError as error:
            return [FrameError(number, error.cause)]

    def _search(self, chain: Chain, frame: Any) -> Result:
        result = chain.receive(frame, polish=True)
        amplitude_squared = 10 ** (result.snr_db[0] / 10) * chain.scene.antennas * chain.scene.pilots
        if (
            self._lock is None
            and result.detected[0]
            and amplitude_squared * chain.scene.symbols > 2 * TUNING.sure_evidence
        ):
            (seen,) = chain.last_seen or chain.search(*chain.checked(frame))
            if seen.tags and not seen.findings.coloured:
                self._lock, self._misses = Lock(chain, seen, chain.resolver.strongest([seen]).fix), 0
        return result
