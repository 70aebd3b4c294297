"""Every message in a run of channel estimates, a window at a time."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from typing_extensions import Self

from runtime.common.arrays import Array, unbuffered
from runtime.common.blas import one_blas_thread
from runtime.common.sighting import Sighting
from runtime.common.sources import SteadySource, TagPace
from runtime.common.timing import usual_interval
from runtime.errors import InputError
from runtime.estimators.paths import PathFitter, energy_of, without
from runtime.estimators.reading import Reading
from runtime.estimators.separate.nulls import orthonormal
from runtime.estimators.separate.tags import TagChannel, lone_peak
from runtime.estimators.suppress import StaticChannel
from runtime.messages.carrier import Carrier
from runtime.messages.decode import Decoded, Decoder, Stretch
from runtime.messages.fields import hex_of
from runtime.messages.format import TagFormat
from runtime.messages.preamble import Candidate, PreambleSearch, searched_bits
from runtime.messages.rivals import Heard, Rivals
from runtime.messages.run import RunSuppressor, Steady, restoring, timed
from runtime.messages.subspace import subspace
from runtime.messages.window import Window, Windows
from runtime.polish.polisher import MessageStages

#: A slow tag's estimates are averaged down to about this many samples in its shortest state.
_SAMPLES_A_STATE = 4
#: A demodulator averages by whole numbers of periods, and may leave as few as this, which is nearly as good.
_FEWEST_A_STATE = 3.5
#: Preambles are looked for in up to this many directions.
_MOST_BEAMS = 16
#: Each beam needs this many samples of the preamble, to learn its weight from.
_SAMPLES_A_BEAM = 4
#: A window is moved on by two messages, but by no more than this many entries unless one message is longer.
_HOP_ENTRIES = 1 << 21
#: The most values that a message's samples may have, which is 2 GiB.
_MOST_VALUES = 1 << 28
#: A preamble of fewer states than this is searched for in every sample.
_LONG_PREAMBLE = 24
#: The samples before the first, and around a message, in bits.
_MARGIN_BITS = 2.0
#: The clock may drift by this share beyond its tolerance during a message.
_DRIFT = 0.02


@dataclass(frozen=True, eq=False)
class Message:
    #: When its preamble began, on the clock of the estimates.
    start_s: float
    #: The payload, as uint8.
    bits: Array
    #: None if the format has no CRC.
    crc_ok: bool | None
    #: As measured over this message.
    bit_rate_hz: float
    #: Of one entry of one estimate.
    snr_db: float
    #: As in `Result`. They are None where the scene cannot give a position.
    position: Array | None
    radius95: float | None
    fit: float | None
    outside: bool | None = None
    #: The paths that `runtime.combine` needs. A scene that gives no position may still give a bearing.
    sighting: Sighting | None = None
    #: The value of each of the format's fields, by its name.
    fields: dict[str, int | float | None] = field(default_factory=dict)

    @property
    def hex(self) -> str:
        """The payload as a hexadecimal number in lower case, with its first bit highest."""
        return hex_of(self.bits)


class Listener:
    """Reads the windows of a run, whose estimates are `interval_s` apart. A position needs `has_timing`."""

    def __init__(
        self, stages: MessageStages, form: TagFormat, first_s: float, interval_s: float, has_timing: bool
    ) -> None:
        form.check_rate(1 / interval_s)
        scene, self._form = stages.beams.scene, form
        state = form.shortest_state_s / interval_s + 1e-6
        self._sample_s = interval_s * max(state // _SAMPLES_A_STATE, 1)
        period, entries = 1 / (form.bit_rate_hz * self._sample_s), scene.antennas * scene.pilots
        is_long = len(form.preamble) / form.code.state_bits >= _LONG_PREAMBLE
        #: The search adds samples up in runs of this many, which is one or two.
        self._stride, self._margin = 1 + (state >= _FEWEST_A_STATE and is_long), math.ceil(_MARGIN_BITS * period)
        self._origin_s = first_s - interval_s / 2 - self._margin * self._sample_s
        self._interval_s, self._search = interval_s, PreambleSearch(form, period / self._stride)
        self._most_beams = int(np.clip(len(form.preamble) * period / self._stride / _SAMPLES_A_BEAM, 1, _MOST_BEAMS))
        self._decoder = Decoder(form, PathFitter(stages.beams), self._search.rate_step)
        span = math.ceil(form.message_bits * period / (1 - form.clock_tolerance - _DRIFT)) + 2 * self._margin
        if span * entries > _MOST_VALUES:
            raise InputError(
                f"a message of this format spans {span} samples of {entries} entries, and {_MOST_VALUES} values are "
                "the most that are held: lower payload_bits, or use fewer antennas or pilots"
            )
        hop = max(min(2 * span, _HOP_ENTRIES // entries), span)
        self.windows = Windows(self._origin_s, self._sample_s, span, hop, entries)
        self._buffer = np.zeros(((hop + span) // self._stride + scene.symbols, entries), np.complex64)
        self._carrier, self._has_timing = Carrier.under(scene, form, period), has_timing
        self._searched_bits = len(searched_bits(form))
        self._restored: tuple[Array, Array, StaticChannel | None] | None = None
        self.rivals = Rivals(form, self._margin, span)

    def _restoring(self, stages: MessageStages, static: Array) -> tuple[Array, StaticChannel | None]:
        """As `restoring`, for the entries in a row. It is kept, since the messages of a window share their static."""
        if self._restored is None or not np.array_equal(self._restored[0], static):
            correction = stages.conditioning.correction
            turns, room = restoring(stages.beams.scene, stages.condition, static.reshape(correction.shape) / correction)
            self._restored = static, turns.ravel(), room
        return self._restored[1:]

    def _message(self, stages: MessageStages, heard: Heard) -> Message:
        decoded, (nulls, room, static) = heard.decoded, heard.radio
        assert decoded
        channel, entries, energy = decoded.channel, len(decoded.channel), energy_of(decoded.channel)
        power = max(energy - entries, 1) * decoded.scale**2 * self._interval_s / self._sample_s / entries
        start_s = self._origin_s + self._interval_s / 2 + heard.start * self._sample_s
        rate_hz = (len(decoded.edges) - 1) / ((heard.end - heard.start) * self._sample_s)
        found = float(start_s), decoded.payload, decoded.crc_ok, float(rate_hz), 10 * math.log10(power)
        if entries == 1:
            return Message(*found, None, None, None)
        interference = decoded.interference[: entries // 4]
        if static is not None and stages.conditioning.suppressed:
            turns, room = self._restoring(stages, static)
            channel, interference = channel * turns, interference * turns
        nulls = orthonormal(nulls) if len(nulls := np.vstack([nulls, interference])) else nulls
        # The level is left out, since how deeply this tag switches is not known.
        peak = lone_peak(energy - entries, 0.0, np.full(stages.beams.waves.unknowns, np.nan))
        reading = Reading(np.zeros(0), math.inf, TagChannel(without(channel, nulls), nulls, peak), is_message=True)
        reading.mismatch = float(room.mismatch.mean()) if room else 0.0
        locates = stages.beams.scene.locates and (self._has_timing or stages.beams.scene.pilots == 1)
        if self._has_timing or locates:
            stages.judge([reading])
        assert reading.channel
        fix, sighting = reading.fix, stages.sighter(reading.channel, self._has_timing)
        if not locates:
            return Message(*found, None, None, None, None, sighting)
        return Message(*found, fix.position.astype(np.float32), fix.radius95, fix.fit, fix.outside, sighting)

    def settled(self, until: float, stages: MessageStages) -> list[Message]:
        """The messages that nothing which starts after sample `until` can displace."""
        messages = [self._message(stages, heard) for heard in self.rivals.settled(until)]
        return [replace(message, fields=self._form.values_in(message.bits)) for message in messages]

    def _stretch(self, whole: Stretch, mean: Array, rows: slice) -> Stretch:
        samples, heard = whole.samples[rows], whole.heard[rows]
        outputs = samples @ whole.beams.conj().T - np.outer(heard, whole.beams.conj() @ mean)
        return whole._replace(samples=samples, heard=heard, outputs=outputs)

    def _read(self, window: Window, whole: Stretch, mean: Array, candidate: Candidate) -> Heard | None:
        begins, period = candidate.start * self._stride, candidate.period * self._stride
        first, tones = (
            max(int(begins) - self._margin, 0),
            None if candidate.tones is None else candidate.tones / self._stride,
        )

        def stretch(bits: int) -> Stretch:
            return self._stretch(
                whole, mean, slice(first, int(begins + bits * period * (1 + _DRIFT)) + 2 * self._margin)
            )

        start = self._decoder.start(
            stretch(self._searched_bits), Candidate(begins - first, period, candidate.score, tones)
        )
        if not start or self.rivals.is_known(window.first + begins, start.channel):
            return None
        latest = window.latest
        if not (outcome := self._decoder.finish(stretch(self._form.message_bits), start, latest.nulls)):
            return None
        radio = latest.nulls, latest.room, None if latest.static is None else latest.static + mean
        begins, ends = window.first + first + outcome.edges[[0, -1]]
        self.rivals.add(
            heard := Heard(begins, ends, start.channel, outcome if isinstance(outcome, Decoded) else None, radio)
        )
        return heard

    @unbuffered()
    def _summed(self, samples: Array, heard: Array, count: int, padded: int) -> tuple[Array, Array]:
        """The first `count` runs of samples, each added up, less their mean; and that mean. Zeros pad them."""
        summed, end = self._buffer[:count], count * self._stride
        np.add(samples[: end : self._stride], samples[1:end:2] if self._stride == 2 else 0, out=summed)
        present = heard[:end].reshape(count, -1).sum(axis=1)
        mean = np.full(count, 1 / max(present.sum(), 1), np.complex64) @ summed
        summed -= self._stride * mean
        short = present < self._stride
        summed[short] += np.outer(self._stride - present[short], mean)
        self._buffer[count:padded] = 0
        return summed, mean

    def _search_window(self, window: Window, stages: MessageStages) -> list[Heard]:
        """What it reads, which it has given to `rivals`."""
        heard = (window.counts > 0).astype(np.float32)
        if not (count := len(heard) // self._stride):
            return []
        padded = count + -count % stages.beams.scene.symbols
        summed, mean = self._summed(window.samples, heard, count, padded)
        energies = stages.beam_energies(self._buffer[:padded])
        beams, searched = subspace(stages.beams, summed, energies, window.latest, self._most_beams)
        powers, directions = np.linalg.eigh(searched.T @ searched.conj() * self._stride / max(heard.sum(), 1))
        whitener = (directions.conj() / np.sqrt(np.maximum(powers, 1e-6 * powers[-1] + 1e-30))).astype(np.complex64)
        whole = Stretch(window.samples, heard, searched, beams, whitener)
        # A start on the edge between two windows is tried in both, and read once.
        candidates = (
            each
            for each in self._search(searched @ whitener)
            if each.start * self._stride < window.starts + self._margin
        )
        return list(filter(None, (self._read(window, whole, mean, candidate) for candidate in candidates)))

    @one_blas_thread()
    def __call__(self, window: Window, stages: MessageStages) -> list[Message]:
        """A tag that switches its whole signal off looks like a source that pauses, so both are tried."""
        paused = self._carrier.without_pauses(window)
        read = self._search_window(self._carrier.followed(paused), stages) if paused else []
        if (cut_off := [heard for heard in read if not heard.decoded]) or not read:
            self.rivals.withdraw(cut_off)
            self._search_window(self._carrier.followed(window), stages)
        return self.settled(window.first + window.starts, stages)


class Messages:
    """An iterator of `Message`s in order of their starts, from `Receiver.messages`.

    `run` calls a function on the stages while it holds the receiver's lock.
    """

    def __init__(
        self,
        run: Callable[[Callable[[MessageStages], Any]], Any],
        estimates: Any,
        form: TagFormat,
        rate_hz: Any,
        times_s: Any,
    ) -> None:
        scene, conditioning = run(lambda stages: (stages.beams.scene, stages.conditioning))

        def suppress(frames: Array) -> tuple[Array, StaticChannel | None]:
            return run(lambda stages: stages.condition(frames))

        source = estimates if isinstance(estimates, SteadySource) else None
        self._has_timing = source.has_timing if source else True
        if source:
            if source.has_timing and scene.antennas * scene.pilots > 1 and not conditioning.suppressed:
                raise InputError(
                    "estimates from raw IQ hold the direct path, which sets their timing: pass suppress=True"
                )
            if rate_hz is not None or times_s is not None:
                raise InputError("estimates from raw IQ have times of their own: leave rate_hz and times_s out")
            source.at_least(_FEWEST_A_STATE / form.shortest_state_s)
            form.check_rate(source.rate_hz)
            longest_quiet_s = 0.0 if form.is_balanced else form.message_bits / form.bit_rate_hz
            source.expect_tag(TagPace(form.shortest_state_s, longest_quiet_s))
        self._source = source
        suppresses = conditioning.suppressed and self._has_timing
        suppressor = RunSuppressor(scene, conditioning.correction, suppress if suppresses else None, bool(source))
        self._run, self._form, self._finished = run, form, False
        self._rate_hz = source.rate_hz if source else rate_hz
        self._items = self._listen(suppressor(timed(estimates, scene, rate_hz, times_s)))
        #: Messages that were given, and messages that a gap in the estimates, or their end, cut off.
        self.received = self.cut_off = 0

    def _until_finished(self, runs: Iterator[Steady]) -> Iterator[Steady]:
        for run in runs:
            yield run
            if self._finished:
                return

    def _listen(self, runs: Iterator[Steady]) -> Iterator[Message]:
        if not (first := next(runs, None)):
            return
        steps = np.diff(first.times_s)
        if not self._rate_hz and not steps.any():
            raise InputError("the estimates all have the same time, so their rate cannot be told: give rate_hz")
        interval_s = 1 / self._rate_hz if self._rate_hz else usual_interval(steps)
        listener = self._run(
            lambda stages: Listener(stages, self._form, first.times_s[0], interval_s, self._has_timing)
        )
        for window in listener.windows(self._until_finished(chain([first], runs))):
            yield from self._run(partial(listener, window))
            self.cut_off = listener.rivals.cut_off
        yield from self._run(partial(listener.settled, math.inf))
        self.cut_off = listener.rivals.cut_off
        if self.cut_off:
            logging.getLogger("geoframe").warning("messages cut off where the estimates end or pause: %d", self.cut_off)

    def finish(self) -> None:
        """Stop reading. The iteration ends once the estimates that are waiting have been searched."""
        self._finished = True
        if self._source:
            self._source.stop()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        message = next(self._items)
        self.received += 1
        return message
