"""Hold a source's channel estimates to one phase, timing and gain, and leave out those in which it is absent.

The estimates are cut into segments at their jumps. In each segment the drift is fitted against the static response, and
undone. The gain is measured again only after a jump. The source is present where the corrected estimates add up
coherently. The demodulator's clocks are then corrected, so that little drift is left for the next estimates.

An antenna that is noisier than the others, or disturbed, counts for less in all of this.

An estimate is settled only once those around it have come, so the tracker holds some back.
"""

import math
from typing import NamedTuple, TypeGuard

import numpy as np

from runtime.common.arrays import Array, middle_of, row_energies
from runtime.common.sources import TagPace
from runtime.estimators.antenna_noise import changes_of, weights_for
from runtime.estimators.drift import Drift, Rates, fit_drift, moving_mean, steady_rates
from runtime.estimators.lock import SymbolLock
from runtime.estimators.tuning import TUNING
from runtime.iq.clocks import Clocks
from runtime.iq.jumps import JumpTest, runs_of, touched_by_jumps
from runtime.iq.source import Source

#: Drift is averaged over this many estimates, which is many of a tag's states.
_WIDTH_ESTIMATES = 128
#: It is averaged over at least this long, unless the tag is known to spend equal times in its states.
_WIDTH_S = 8e-3
#: To spread the cost of a fit, estimates are settled this long or this many at a time, whichever comes first.
_SETTLING_S = 0.08
_SETTLING_ESTIMATES = 1000
#: The source is present where the mean of the estimates has this share of their power.
_COHERENT_SHARE = 0.3
#: Noise passes for the source with a chance of about exp(-this). That asks a larger share of a short segment.
_FALSE_ALARM_EXPONENT = 12.0
#: A segment with fewer estimates than this is left out.
_FEWEST_ESTIMATES = 6
#: A short segment whose level differs by this factor is a dip, such as an RFID reader's command, or a burst of noise.
_DIP_FACTOR = 2.0
#: A tag that starts to switch moves the level by one standard deviation of the estimates. This many is not the tag.
_TAG_SPREADS = 2.0
#: A response has kept its shape if the static one explains this share of it, noise apart.
_SAME_SHAPE = 0.99
#: A balanced code never holds one state for this many of its shortest. FM0's violation holds it for three.
_LONGEST_TAG_STATES = 3.5
#: What is left below this level may be only a spur. It is the source only once a search has found that it is.
_LEAST_LEVEL = 0.1
#: The static response is learned over about this many widths.
_LEARNING_WIDTHS = 4
#: Each time, its level is drawn back by this share, so that the errors of weeks of gain changes cannot add up.
_LEVEL_LEAK = 0.01
#: The fewest estimates on each side of a step.
_FEWEST_A_SIDE = 2
#: With more estimates than this in a state of the tag's, its edges are too rare among them to be told from jumps.
_MOST_A_STATE = 16
#: Where the tag is known, a smaller share of the estimates' size than this is no jump.
_LEAST_JUMP = 1e-3
#: Where it is not, a step could be its edge unless it is about as large as the estimates themselves.
_LEAST_JUMP_OF_ANY_TAG = 0.75


class Settled(NamedTuple):
    #: (count, antennas, pilots)
    estimates: Array
    #: (count,) each one's number.
    numbers: Array


class _Segment(NamedTuple):
    """The fit to the held estimates between two jumps."""

    #: Its first estimate's place among those that are held.
    start: int
    drift: Drift
    #: (count, pilots) what undoes it.
    factors: Array
    #: (count,) whether the source is there.
    present: Array

    @property
    def middle(self) -> int:
        """The middle one of the estimates that hold the source, where the fit is best."""
        rows = np.flatnonzero(self.present)
        return int(rows[len(rows) // 2])


def _is_sampled_sparingly(pace: TagPace | None, interval_s: float) -> TypeGuard[TagPace]:
    """Whether the tag is known, and each of its states has only a few estimates, as it does by default."""
    return pace is not None and pace.shortest_state_s <= _MOST_A_STATE * interval_s


def averaging_width(interval_s: float, pace: TagPace | None) -> int:
    """In estimates."""
    if _is_sampled_sparingly(pace, interval_s) and not pace.longest_quiet_s:
        return _WIDTH_ESTIMATES
    return max(_WIDTH_ESTIMATES, math.ceil(_WIDTH_S / interval_s))


def _is_coherent(gains: Array, heard: Array, width: int) -> Array:
    """For each of some estimates' complex gains, whether those around it add up."""
    times = np.arange(len(gains))
    moments = np.stack([gains, np.abs(gains) ** 2], axis=1).astype(complex)
    means, powers = moving_mean(moments, heard, width, times).T
    least_share = max(_COHERENT_SHARE, 1 - math.exp(-_FALSE_ALARM_EXPONENT / heard.sum()))
    return heard & (np.abs(means) ** 2 > least_share * powers.real)


def _in_pulses(estimates: Array, heard: Array, state: int, longest: int) -> Array:
    """Which estimates lie in or beside a cut in the source that is too long to be a tag's, and shorter than `longest`.

    An RFID reader's commands have very many such pulses, and its carrier goes on after each as it was before.
    """
    is_in_pulse = np.zeros(len(heard), bool)
    energies = row_energies(estimates.reshape(len(heard), -1))
    is_cut = heard & (energies < energies[heard].mean() / _DIP_FACTOR**2) if heard.any() else heard
    for low, high in runs_of(is_cut):
        if _LONGEST_TAG_STATES * state < high - low < longest:
            is_in_pulse[max(low - 1, 0) : high + 1] = True
    return is_in_pulse


class _Level(NamedTuple):
    """The mean of some gains' sizes, and their standard deviation, which the tag and the noise make."""

    mean: float
    spread: float


def _level_of(sizes: Array) -> _Level:
    """Those that a reader's command has cut are left out."""
    uncut = sizes[sizes >= middle_of(sizes) / _DIP_FACTOR]
    return _Level(float(uncut.mean()), float(uncut.std()))


class Untracked:
    """For estimates that have no carrier in them. Each is settled as it comes."""

    def __init__(self) -> None:
        #: The number of the first estimate that is not settled.
        self.settled = 0

    @property
    def wanted(self) -> int:
        return self.settled

    def restart(self, number: int) -> None:
        self.settled = number

    def add(self, estimates: Array, heard: Array, clocks: Clocks, is_last: bool) -> Settled:
        numbers = self.settled + np.flatnonzero(heard)
        self.settled += len(heard)
        return Settled(estimates[heard], numbers)


class CarrierTracker:
    """For a source's estimates, which are `interval_s` apart."""

    def __init__(self, source: Source, interval_s: float, pace: TagPace | None) -> None:
        self._tones = source.tones
        #: The normalised delay beyond which the source's estimates are spoilt.
        self._most_delay = source.timing_margin_s * source.tones.step_hz
        self._interval_s = interval_s
        self._lock = SymbolLock(source.tones.scene(1))
        self._width = averaging_width(interval_s, pace)
        self._test = self._jump_test(pace)
        self._tag_is_balanced = _is_sampled_sparingly(pace, interval_s) and not pace.longest_quiet_s
        #: So many estimates are held on each side of those that are being settled.
        self._context = max(self._width // 2, self._test.reach)
        self._fewest_settled = max(self._context, min(round(_SETTLING_S / interval_s), _SETTLING_ESTIMATES))
        #: (antennas, pilots), once the source has been present.
        self._static: Array | None = None
        self._first_level = 1.0
        #: What each antenna is multiplied by, to undo the changes of its gain.
        self._scales = np.ones(source.antennas, np.float32)
        #: The level at the end of the latest segment. The gain has jumped only if the next one opens at another.
        self._closing = _Level(1.0, 0.0)
        #: How much each antenna's amplitude counts for, by its noise. The estimates that are given are not weighted.
        self._weights = np.ones(source.antennas, np.float32)
        self.restart(0)

    def _jump_test(self, pace: TagPace | None) -> JumpTest:
        if not _is_sampled_sparingly(pace, self._interval_s):
            return JumpTest(_FEWEST_A_SIDE, self._width, _LEAST_JUMP_OF_ANY_TAG)
        state = round(pace.shortest_state_s / self._interval_s)
        reach = max(self._width // 2, math.ceil(pace.longest_quiet_s / self._interval_s))
        return JumpTest(state, reach, _LEAST_JUMP)

    @property
    def wanted(self) -> int:
        """The number of the estimate that `add` must be given next."""
        return self._first + len(self._heard)

    def restart(self, number: int) -> None:
        """Drop what is held. The next estimate has this number, and follows a jump."""
        #: The number of the first estimate that is not settled.
        self.settled = number
        self._first = number
        self._estimates = np.zeros((0, len(self._scales), len(self._tones.subcarriers)), np.complex64)
        self._heard = np.zeros(0, bool)
        #: For the held estimates that are settled, whether a jump touched them.
        self._touched = np.zeros(0, bool)
        #: False from a restart until the source is next present.
        self._gain_is_known = False

    def add(self, estimates: Array, heard: Array, clocks: Clocks, is_last: bool) -> Settled:
        """Take the next estimates, and give those that are now settled. It corrects `clocks`, which measured them."""
        self._estimates = np.concatenate([self._estimates, estimates])
        self._heard = np.concatenate([self._heard, heard])
        start = self.settled - self._first
        end = len(self._heard) if is_last else len(self._heard) - self._context
        if end - start < (1 if is_last else self._fewest_settled):
            return Settled(estimates[:0], np.zeros(0, int))

        weighted = self._weighted()
        if self._tag_is_balanced:
            self._heard &= ~_in_pulses(weighted, self._heard, self._test.side, self._width)
        touched = self._touched_by_jumps(weighted)
        between_jumps = [(low, high) for low, high in runs_of(~touched) if high > start and low < end]
        if self._static is None:
            self._find_static(between_jumps, weighted)
        has_just_restarted = not self._gain_is_known

        segments = []
        mistimed = None
        parts = [Settled(estimates[:0], np.zeros(0, int))]
        for low, high in between_jumps:
            segment = self._fitted(low, high, follows_jump=low >= start)
            if not segment:
                continue
            segments.append(segment)
            is_mistimed = abs(segment.drift.delays[segment.middle]) > self._most_delay
            # What follows a restart is taken as it is, or it could be measured again without end.
            if is_mistimed and (low > start or not has_just_restarted):
                mistimed = self._first + max(low, start)  # it is measured again, once the clocks have its delay
                break
            parts.append(self._corrected(segment, start, end))
        settled = parts[-1] if len(parts) <= 2 else Settled(*map(np.concatenate, zip(*parts, strict=True)))

        self._learn(settled.estimates)
        self._move_on(end, touched, segments, clocks)
        if mistimed is not None:
            self.restart(mistimed)
        return settled

    def _weighted(self) -> Array:
        """Weigh the antennas again, and give the held estimates with those weights."""
        changes = changes_of(self._estimates, self._heard) if len(self._weights) > 1 else None
        if changes is not None:
            # The median shows steady noise even beside a reader's commands, and the mean shows bursts of it.
            self._weights = np.minimum(weights_for(middle_of(changes)), weights_for(changes.mean(axis=0)))
        return self._estimates * self._weights[:, None] if self._weights.min() < 1 else self._estimates

    def _touched_by_jumps(self, estimates: Array) -> Array:
        """For each held estimate. What was decided for the settled ones stands."""
        heard = self._heard
        rows = estimates.reshape(len(heard), -1)
        # Estimates that were not heard are passed over, which leaves fewer in each of the tag's states.
        heard_share = np.trim_zeros(heard).mean() if heard.any() else 0.0
        side = max(round(self._test.side * heard_share), _FEWEST_A_SIDE)
        touched = np.zeros(len(heard), bool)
        touched[heard] = touched_by_jumps(rows if heard.all() else rows[heard], self._test._replace(side=side))
        touched[: len(self._touched)] = self._touched
        return touched

    def _products(self, estimates: Array, static: Array) -> Array:
        """(count, pilots), scaled so that the static response's own sum to 1."""
        trust = self._weights**2
        weights = static.conj() * (self._scales * trust / (trust @ row_energies(static)))[:, None]
        products = estimates[:, 0] * weights[0]
        for antenna in range(1, len(weights)):  # this is several times as fast as `einsum`
            products += estimates[:, antenna] * weights[antenna]
        return products

    def _coherent_mean(self, estimates: Array, heard: Array) -> Array | None:
        """The mean of some estimates without their steady drift, or None if they do not agree with one another."""
        rates = steady_rates(self._lock, estimates * self._weights[:, None], heard, self._width)
        times = np.flatnonzero(heard)[-2 * self._width :]
        steadied = estimates[times] * self._lock.undoing(rates.phase * times, rates.delay * times)[:, None]
        # Noise would agree with its own mean, so half of them are held to the mean of the other half.
        half_mean = steadied[::2].mean(axis=0)
        if not half_mean.any():
            return None
        gains = self._products(steadied[1::2], half_mean).sum(axis=1)
        agree = _is_coherent(gains, np.ones(len(gains), bool), 2 * len(gains))[0]
        return steadied.mean(axis=0) if agree else None

    def _find_static(self, stretches: list[tuple[int, int]], weighted: Array) -> None:
        """Take the static response from the strongest of these stretches of the held estimates that is coherent."""
        energies = row_energies(weighted.reshape(len(weighted), -1))
        for low, high in sorted(stretches, key=lambda stretch: -energies[slice(*stretch)].sum()):
            if self._heard[low:high].sum() >= _FEWEST_ESTIMATES:
                self._static = self._coherent_mean(self._estimates[low:high], self._heard[low:high])
            if self._static is not None:
                self._first_level = float(np.linalg.norm(self._static))
                return

    def _fitted(self, low: int, high: int, follows_jump: bool) -> _Segment | None:
        """The held estimates from `low` to `high`, or None if the source is not in them."""
        estimates = self._estimates[low:high]
        heard = self._heard[low:high]
        if self._static is None or heard.sum() < _FEWEST_ESTIMATES:
            return None

        products = self._products(estimates, self._static)
        drift = fit_drift(self._lock, products, heard, self._width)
        factors = self._lock.undoing(drift.phases, drift.delays)
        gains = np.sum(products * factors, axis=1)
        segment = _Segment(low, drift, factors, _is_coherent(gains, heard, self._width))
        if not segment.present.any():
            return None

        level = abs(gains[segment.present].mean())
        was_just_found = not self._gain_is_known and high == len(self._heard)
        if level < _LEAST_LEVEL and not was_just_found:
            return None
        if self._gain_is_known and high - low < self._width // 2:
            is_the_tag = abs(level - 1) < _TAG_SPREADS * gains[segment.present].std() < _TAG_SPREADS * level
            return segment if 1 / _DIP_FACTOR < level < _DIP_FACTOR or is_the_tag else None
        sizes = np.abs(gains[segment.present])
        if follows_jump or not self._gain_is_known:
            opening = _level_of(sizes[: self._width])
            before = self._closing if self._gain_is_known else _Level(1.0, 0.0)
            if abs(opening.mean - before.mean) > _TAG_SPREADS * max(opening.spread, before.spread):
                self._scales /= opening.mean
                sizes /= opening.mean
            self._measure_own_gains(segment, self._static)
            self._gain_is_known = True
        self._closing = _level_of(sizes[-self._width :])
        return segment

    def _measure_own_gains(self, segment: _Segment, static: Array) -> None:
        """One antenna's gain may change by itself, where each has its own automatic gain control.

        A change is taken up only if it is beyond the estimates' own spread, which the tag and the noise make.
        """
        rows = np.flatnonzero(segment.present)[: self._width]
        powers = row_energies(static)
        is_live = powers > 0
        steadied = self._steadied(segment, rows)
        products = np.einsum("nmk,mk->nm", steadied, static.conj())
        gains = products[:, is_live] / powers[is_live]
        levels = np.abs(gains.mean(axis=0))
        trust = (self._weights**2 * powers)[is_live]
        common_level = levels @ trust / trust.sum()
        spreads = _TAG_SPREADS * gains.std(axis=0)
        has_changed = (np.abs(levels - common_level) > np.maximum(spreads, TUNING.jump)) & (levels > spreads)
        # A change of gain keeps the response's shape over the pilots, and a change in the room does not.
        energies = row_energies(steadied.mean(axis=0)) - steadied.var(axis=0).sum(axis=1) / len(rows)
        has_changed &= levels**2 * powers[is_live] > _SAME_SHAPE * energies[is_live]
        self._scales[is_live] /= np.where(has_changed, levels, 1)

    def _steadied(self, segment: _Segment, rows: Array) -> Array:
        """Some of a segment's estimates, with their drift and gain undone."""
        estimates = self._estimates[segment.start + rows]
        estimates *= segment.factors[rows, None]
        if (self._scales != 1).any():
            estimates *= self._scales[:, None]
        return estimates

    def _corrected(self, segment: _Segment, start: int, end: int) -> Settled:
        """Those of a segment's estimates that hold the source, between two places among the held ones."""
        places = segment.start + np.flatnonzero(segment.present)
        places = places[(places >= start) & (places < end)]
        return Settled(self._steadied(segment, places - segment.start), self._first + places)

    def _learn(self, estimates: Array) -> None:
        if self._static is None or not len(estimates):
            return
        share = min(len(estimates) / self._width, 1) / _LEARNING_WIDTHS
        static = self._static + share * (estimates.mean(axis=0) - self._static)
        self._static = static * (self._first_level / float(np.linalg.norm(static))) ** _LEVEL_LEAK

    def _move_on(self, end: int, touched: Array, segments: list[_Segment], clocks: Clocks) -> None:
        """Keep only the context of what is still to be settled, and correct the clocks by the latest segment."""
        kept = max(end - self._context, 0)
        self._estimates = self._estimates[kept:].copy()
        self._heard = self._heard[kept:]
        self._touched = touched[kept:end]
        first_before = self._first
        self.settled = first_before + end
        self._first += kept
        if not segments:
            return

        # The variance of a rate that is fitted to n estimates falls as n cubed.
        weights = [float(segment.present.sum()) ** 3 for segment in segments]
        rates = Rates(*np.average([segment.drift.rates for segment in segments], axis=0, weights=weights).tolist())
        latest = segments[-1]
        middle = latest.middle
        number = first_before + latest.start + middle
        phase = float(latest.drift.phases[middle])
        delay = float(latest.drift.delays[middle])
        clocks.correct((number + 0.5) * self._interval_s, phase, delay, rates, self._tones, self._interval_s)

        # The estimates that are held become what the corrected clocks would have measured.
        since = self._first - number + np.arange(len(self._heard))
        self._estimates *= self._lock.undoing(phase + rates.phase * since, delay + rates.delay * since)[:, None]
