"""Look for a tag in a run of estimates, at every rate and with no format known.

A tag adds a real waveform times its channel to the estimates. So each block of the pyramid in `scales.py` is reduced to
its few strongest principal components, and each of those is searched for bursts of a line code, for bursts of FSK, and
for a spectral line. One burst is found at several levels, and its best reading is kept.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.estimators.paths import without
from runtime.estimators.plausible import PathTest
from runtime.inspection.bursts import Burst, line_bursts
from runtime.inspection.cell_pattern import is_frame_harmonic, repeats_with_the_frame, without_cell_pattern
from runtime.inspection.commands import in_commands
from runtime.inspection.fsk import fsk_bursts
from runtime.inspection.lines import has_two_states, switching_line
from runtime.inspection.scales import Block, Pyramid
from runtime.messages.carrier import Carrier
from runtime.messages.run import Steady
from runtime.messages.window import Window
from runtime.scene import Scene

#: The principal components that are searched. Something that moves, or another tag, may be stronger than the tag.
_COMPONENTS = 6
#: They are found by this many rounds of subspace iteration.
_ITERATIONS = 4
#: A later component is searched only if its power is this many times the most that noise would give it.
_ABOVE_NOISE = 1.1
#: With the tag's rate not known, the carrier's drift is followed over this many samples.
_CARRIER_WIDTH = 256
#: The source is taken to settle within this many estimates of a pause.
_SETTLING = 128
#: A sample is erased if this share of its estimates fall in pauses.
_PAUSED_SHARE = 0.2
#: A waveform is smoothed over each of these numbers of samples, one of which is near to a matched filter for the chips.
_WIDTHS = (2, 3)
#: A block needs this many samples that have estimates.
_FEWEST_PRESENT = 32
#: The search ends once it has this many whole bursts.
_ENOUGH_BURSTS = 32
#: It also ends once it has this many chips from a tag that never rests.
_ENOUGH_CHIPS = 1 << 13
#: Chips that are this many times as long as others at the same time are only the rhythm of those others' bursts.
_FAR_SLOWER = 8
#: Whether to end is decided after at most this many estimates.
_PIECE_ESTIMATES = 1 << 15
#: FSK can pass for a line code, and outranks one if it has this eye. A line code passes for FSK only with a worse one.
_CLEAR_FSK_EYE = 16.0
#: The noise is measured on about this many values of each block.
_NOISE_VALUES = 1 << 14
#: A finding keeps at most this many samples of its waveform, for the picture.
_KEPT_SAMPLES = 1 << 13


class Trace(NamedTuple):
    """How some switching shows in the estimates."""

    #: (samples,) the tag's state, scaled to about -1 and 1.
    waveform: Array
    start_s: float
    sample_s: float
    #: (entries,) of unit norm.
    channel: Array
    #: Its energy in one estimate, over the noise's in one entry.
    strength: float


class FoundBurst(NamedTuple):
    #: Its times are in seconds, and its tones in hertz.
    burst: Burst
    trace: Trace
    #: Whether it was found with the source's pauses left in, so that it may be those.
    spans_pauses: bool


class FoundLine(NamedTuple):
    #: The most changes of state in a second.
    change_rate_hz: float
    is_square_wave: bool
    #: Its power over that of the spectrum near it.
    height: float
    trace: Trace


class Findings(NamedTuple):
    #: In order of time.
    bursts: list[FoundBurst]
    #: The clearest spectral line of something that switches, if there is no burst.
    line: FoundLine | None
    #: Whether the source is cut by pulses, as a reader's carrier is by its commands.
    has_commands: bool
    #: The time that was searched, and whether the estimates ended there.
    duration_s: float
    is_complete: bool
    #: Whether more bursts would add little.
    has_enough: bool


def _components(samples: Array) -> Array:
    """The orthonormal channels (count, entries) that stand above the noise, strongest first. There is at least one."""
    count, entries = samples.shape
    if entries == 1:
        return np.ones((1, 1), np.complex64)
    basis = samples[np.linspace(0, count - 1, min(_COMPONENTS, entries)).astype(int)]
    for _ in range(_ITERATIONS):
        _, energies, basis = np.linalg.svd((samples @ basis.conj().T).conj().T @ samples, full_matrices=False)
    if entries <= _COMPONENTS:
        return basis
    noise = (np.vdot(samples, samples).real - energies.sum()) / (entries - len(basis))
    noise_edge = noise * (1 + math.sqrt(entries / count)) ** 2  # of the Marchenko-Pastur law
    return basis[: max(int(np.sum(energies > _ABOVE_NOISE * noise_edge)), 1)]


def _energy(burst: Burst) -> float:
    return abs(burst.gain) ** 2 * (burst.end - burst.start)


def _outranks(one: Burst, other: Burst) -> bool:
    """Whether `one` is the better of two readings of the same time."""
    if bool(one.tones) != bool(other.tones):
        fsk, line = (one, other) if one.tones else (other, one)
        is_fsk = fsk.eye >= min(line.eye, _CLEAR_FSK_EYE)
        return is_fsk == bool(one.tones)
    if one.tones:  # an alias or a harmonic of the tones is as clear as they are, but weaker
        return _energy(one) > _energy(other)
    if max(one.period, other.period) > _FAR_SLOWER * min(one.period, other.period):
        return one.period < other.period
    return one.evidence > other.evidence


def _in_pieces(runs: Iterator[Steady]) -> Iterator[Steady]:
    """None is empty, and none is so long that the search could not end within it."""
    for run in runs:
        for first in range(0, len(run.times_s), _PIECE_ESTIMATES):
            rows = slice(first, first + _PIECE_ESTIMATES)
            yield run._replace(estimates=run.estimates[rows], times_s=run.times_s[rows])


class Search:
    """For estimates that are about `interval_s` apart.

    `locked_to` (antennas, pilots) is the static response, if each estimate had to be locked to it. A radio of that kind
    has changes of state of its own, so a tag's channel must then be one that paths could give. `is_lte` says that the
    estimates are a cell's slots, in which whatever repeats with the frame is no tag.
    """

    def __init__(self, scene: Scene, interval_s: float, locked_to: Array | None = None, is_lte: bool = False) -> None:
        self._interval_s = interval_s
        self._entries = scene.antennas * scene.pilots
        self._locked_to = locked_to
        self._is_lte = is_lte
        self._could_be_paths = PathTest(scene)
        self._carrier = Carrier(scene, _CARRIER_WIDTH, _SETTLING, is_balanced=False)
        self._bursts: list[FoundBurst] = []
        self._line: FoundLine | None = None
        self._has_commands = False
        #: The noise's power in one entry of one estimate, by the latest block of level 0.
        self._noise = 1.0
        #: The latest estimates, which say what static response has been taken off.
        self._latest: Steady

    def _window(self, block: Block, present: Array) -> Window:
        """The samples that are present, less their mean."""
        mean = (present / max(present.sum(), 1)).astype(np.float32) @ block.samples
        static = None if self._latest.static is None else self._latest.static + mean
        samples = (block.samples - mean) * present[:, None]
        return Window(samples, block.counts * present, 0, len(present), self._latest._replace(static=static))

    def _prepared(self, block: Block) -> Block:
        """New samples of level 0, with their noise measured and their pauses marked."""
        present = block.counts > 0
        if present.sum() < 2:
            return block
        if self._is_lte:
            block = block._replace(samples=without_cell_pattern(block.samples, present))
        differences = np.diff(block.samples[present][: _NOISE_VALUES // self._entries + 2], axis=0)
        self._noise = max(float(np.median(np.abs(differences) ** 2)) / (2 * math.log(2)), 1e-14)
        unpaused = self._carrier.without_pauses(self._window(block, present))
        is_paused = unpaused.counts == 0 if unpaused else np.zeros_like(present)
        static = self._latest.static
        if static is not None and not self._is_lte:
            # A demodulator leaves out the estimates in which the carrier is cut, so those count as cut.
            commands = in_commands(np.sqrt(row_energies(block.samples + static)) * present)
            if commands is not None:
                self._has_commands = True
                is_paused |= commands
        return block._replace(paused=block.counts * is_paused)

    def _trace(self, block: Block, waveform: Array, rows: slice, channel: Array, gain: complex) -> Trace | None:
        """Of the switching in some rows of a component's waveform. None if it is the radio's or the source's own."""
        states = (waveform[rows] / gain).real
        strength = abs(gain) ** 2 / self._noise
        if self._is_lte and repeats_with_the_frame(waveform[rows], block.sample_s):
            return None
        if self._locked_to is not None:
            with_unit_noise = channel * math.sqrt(strength * block.counts[rows].sum())
            if not self._could_be_paths(with_unit_noise, self._locked_to):
                return None
        start_s = block.start_s + rows.start * block.sample_s
        kept = states[:_KEPT_SAMPLES] - np.quantile(states, [0.03, 0.97]).mean()
        return Trace(kept.astype(np.float32), start_s, block.sample_s, channel, strength)

    def _keep(self, new: FoundBurst) -> None:
        """Unless a better reading of the same time is known."""
        burst = new.burst
        apart = []
        for known in self._bursts:
            overlap = min(burst.end, known.burst.end) - max(burst.start, known.burst.start)
            if overlap < 2 * min(burst.period, known.burst.period):
                apart.append(known)
            elif not _outranks(burst, known.burst):
                return
        self._bursts = [*apart, new]

    def _add_burst(self, burst: Burst, block: Block, waveform: Array, channel: Array, spans_pauses: bool) -> None:
        margin = 4 * burst.period
        rows = slice(max(int(burst.start - margin), 0), int(burst.end + margin))
        trace = self._trace(block, waveform, rows, channel, burst.gain)
        if not trace:
            return
        sample_s = block.sample_s
        tones_hz = (burst.tones[0] / sample_s, burst.tones[1] / sample_s) if burst.tones else None
        start_s = block.start_s + burst.start * sample_s
        in_seconds = burst._replace(start=start_s, period=burst.period * sample_s, tones=tones_hz)
        self._keep(FoundBurst(in_seconds, trace, spans_pauses))

    def _add_line(self, block: Block, waveform: Array, channel: Array, width: int) -> None:
        line = switching_line(waveform, width)
        trace = self._trace(block, waveform, slice(0, len(waveform)), channel, line.gain) if line else None
        if not line or not trace:
            return
        new = FoundLine(line.change_rate / block.sample_s, line.is_square_wave, line.height, trace)
        if self._is_lte and new.is_square_wave and is_frame_harmonic(new.change_rate_hz / 2):
            return
        known = self._line
        # A line at a lower rate of samples may be an alias, or the rhythm of the tag's messages.
        if not known or (trace.sample_s, -new.height) < (known.trace.sample_s, -known.height):
            self._line = new

    def _search_window(self, block: Block, window: Window, spans_pauses: bool) -> None:
        present = window.counts > 0
        if present.sum() < _FEWEST_PRESENT or not window.samples.any():
            return
        times = np.arange(len(present))
        widths = _WIDTHS if block.level else (1, *_WIDTHS)
        for channel in _components(window.samples):
            waveform = (window.samples @ channel.conj()).astype(complex)
            measured = waveform[present]
            # It is judged as the next level would have it, so that a clock is found here before its alias is there.
            is_two_state = has_two_states(measured[1::2] + measured[:-1:2])
            is_two_state = is_two_state or (block.level == 0 and has_two_states(measured))
            if not present.all():  # the edges of a gap must not be changes of state
                waveform = np.interp(times, times[present], waveform[present])
            found = fsk_bursts(waveform, present)
            # FSK outranks a line code, so where it fills the block there is nothing more to find.
            is_all_fsk = any(
                burst.eye >= _CLEAR_FSK_EYE and burst.end - burst.start > 0.9 * len(waveform) for burst in found
            )
            for width in () if is_all_fsk else widths:
                found += line_bursts(waveform, present, width, is_two_state)
            # Beside a reader, a line at a lower rate would be the rhythm of its commands.
            is_doubtful = spans_pauses or (self._has_commands and block.level > 0)
            # A weak tag shows two states only with about a sample to a chip, where its clock is aliased already.
            is_weak_two_state = has_two_states(measured[: len(measured) // 4 * 4].reshape(-1, 4).sum(axis=1))
            if (is_two_state or is_weak_two_state) and not (is_doubtful or found or self._bursts):
                for width in (1, *_WIDTHS):  # all of them, or a chip rate's harmonic could be found without it
                    self._add_line(block, waveform, channel, width)
            for burst in found:
                self._add_burst(burst, block, waveform, channel, spans_pauses)

    def _search_block(self, block: Block) -> None:
        """A tag that switches the whole signal off looks like a source that pauses, so both are tried."""
        present = block.counts > 0
        unpaused = block.paused < _PAUSED_SHARE * block.counts
        views = [(unpaused, False)]
        if not self._has_commands and (present != unpaused).any():
            views.append((present, True))
        for used, spans_pauses in views:
            window = self._window(block, used)
            followed = self._carrier.followed(window)
            self._search_window(block, window, spans_pauses)
            if followed is not window:
                self._search_window(block, followed, spans_pauses)

    def _has_enough(self) -> bool:
        bursts = [each.burst for each in self._bursts]
        whole = sum(burst.has_start and burst.has_end for burst in bursts)
        unbounded_chips = sum(len(burst.chips) for burst in bursts if not (burst.has_start or burst.has_end))
        return whole >= _ENOUGH_BURSTS or unbounded_chips >= _ENOUGH_CHIPS

    def __call__(self, runs: Iterator[Steady], patience_s: float = math.inf) -> Findings:
        """Read until the runs end, or there are enough bursts, or `patience_s` have passed on the wall clock."""
        deadline = time.monotonic() + patience_s
        pyramid = Pyramid(self._interval_s, self._entries, self._prepared)
        first_s = math.inf
        duration_s = 0.0
        is_complete = True
        for run in _in_pieces(runs):
            self._latest = run
            first_s = min(first_s, run.times_s[0])
            duration_s = float(run.times_s[-1] - first_s) + self._interval_s
            for block in pyramid.add(without(run.estimates, run.nulls), run.times_s):
                self._search_block(block)
            if self._has_enough() or time.monotonic() > deadline:
                is_complete = False
                break
        for block in pyramid.flush():
            self._search_block(block)
        bursts = [each for each in self._bursts if not (self._has_commands and each.spans_pauses)]
        bursts.sort(key=lambda each: each.burst.start)
        line = None if bursts else self._line
        return Findings(bursts, line, self._has_commands, duration_s, is_complete, self._has_enough())
