"""Every message in a run of channel estimates, a window at a time."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import Self

from runtime.common.arrays import Array, unbuffered
from runtime.common.blas import one_blas_thread
from runtime.common.timing import usual_interval
from runtime.errors import InputError
from runtime.estimators.paths import PathFitter, energy_of, without
from runtime.estimators.reading import Reading
from runtime.estimators.separate.acquire import likeness
from runtime.estimators.separate.nulls import orthonormal
from runtime.estimators.separate.tags import TagChannel, lone_peak
from runtime.messages.decode import Decoded, Decoder, Stretch
from runtime.messages.format import TagFormat
from runtime.messages.preamble import Candidate, PreambleSearch
from runtime.messages.run import RunSuppressor, Steady, timed
from runtime.messages.subspace import subspace
from runtime.messages.window import Window, Windows
from runtime.pipeline import Pipeline

#: A slow tag's estimates are averaged down to about this many samples in its shortest state.
_SAMPLES_A_STATE = 4
#: Preambles are looked for in up to this many directions.
_MOST_BEAMS = 16
#: Each beam needs this many samples of the preamble, to learn its weight from.
_SAMPLES_A_BEAM = 4
#: Two messages that overlap in time are one if their channels are more alike than this.
_SAME_TAG = 0.75
#: A window is moved on by two messages, but by no more than this many entries unless one message is longer.
_HOP_ENTRIES = 1 << 21
#: The samples before the first, and around a message, in bits. A message may lack this much of its last bit.
_MARGIN_BITS, _SHORT_BITS = 2.0, 0.5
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


class _Heard(NamedTuple):
    """A message that has been read. Times are numbers of samples."""

    start: float
    end: float
    channel: Array


class Listener:
    """Reads the windows of one run, whose estimates are `interval_s` apart."""

    def __init__(self, pipeline: Pipeline, form: TagFormat, first_s: float, interval_s: float) -> None:
        form.check_rate(1 / interval_s)
        scene, self._form = pipeline.scene, form
        state = form.shortest_state_s / interval_s + 1e-6
        self._sample_s = interval_s * max(state // _SAMPLES_A_STATE, 1)
        period, entries = 1 / (form.bit_rate_hz * self._sample_s), scene.antennas * scene.pilots
        #: The search adds samples up in runs of this many, which is one or two.
        self._stride, self._margin = 1 + (state >= _SAMPLES_A_STATE), math.ceil(_MARGIN_BITS * period)
        self._origin_s = first_s - interval_s / 2 - self._margin * self._sample_s
        self._interval_s, self._search = interval_s, PreambleSearch(form, period / self._stride)
        self._most_beams = int(np.clip(len(form.preamble) * period / self._stride / _SAMPLES_A_BEAM, 1, _MOST_BEAMS))
        self._decoder = Decoder(form, PathFitter(pipeline.beams), self._search.rate_step)
        span = math.ceil(form.message_bits * period / (1 - form.clock_tolerance - _DRIFT)) + 2 * self._margin
        hop = max(min(2 * span, _HOP_ENTRIES // entries), span)
        self.windows = Windows(self._origin_s, self._sample_s, span, hop, entries)
        self._buffer = np.zeros(((hop + span) // self._stride + scene.symbols, entries), np.complex64)
        self._recent: list[_Heard] = []
        self.cut_off = 0

    def _message(self, pipeline: Pipeline, window: Window, decoded: Decoded, first: int) -> Message:
        entries, edges, energy = len(decoded.channel), decoded.edges, energy_of(decoded.channel)
        power = max(energy - entries, 1) * decoded.scale**2 * self._interval_s / self._sample_s / entries
        start_s = self._origin_s + self._interval_s / 2 + (first + edges[0]) * self._sample_s
        rate_hz = (len(edges) - 1) / ((edges[-1] - edges[0]) * self._sample_s)
        found = float(start_s), decoded.payload, decoded.crc_ok, float(rate_hz), 10 * math.log10(power)
        if not pipeline.scene.locates:
            return Message(*found, None, None, None)
        nulls = np.vstack([window.latest.nulls, decoded.interference[: entries // 4]])
        # The level is left out, since how deeply this tag switches is not known.
        peak = lone_peak(energy - entries, 0.0, np.full(pipeline.beams.waves.unknowns, np.nan))
        nulls, room = orthonormal(nulls) if len(nulls) else nulls, window.latest.room
        reading = Reading(
            np.zeros(0), math.inf, TagChannel(without(decoded.channel, nulls), nulls, peak), is_message=True
        )
        reading.mismatch = float(room.mismatch.mean()) if room else 0.0
        fix = pipeline.judge([reading])[0].fix
        return Message(*found, fix.position.astype(np.float32), fix.radius95, fix.fit, fix.outside)

    def _is_known(self, start: float, channel: Array) -> bool:
        return any(
            each.start - self._margin < start < each.end - self._margin / 2
            and likeness(each.channel, channel) > _SAME_TAG
            for each in self._recent
        )

    def _stretch(self, whole: Stretch, mean: Array, rows: slice) -> Stretch:
        samples, heard = whole.samples[rows], whole.heard[rows]
        outputs = samples @ whole.beams.conj().T - np.outer(heard, whole.beams.conj() @ mean)
        return whole._replace(samples=samples, heard=heard, outputs=outputs)

    def _read(
        self, pipeline: Pipeline, window: Window, whole: Stretch, mean: Array, candidate: Candidate
    ) -> Message | None:
        begins, period = candidate.start * self._stride, candidate.period * self._stride
        first, length = max(int(begins) - self._margin, 0), self._form.message_bits * period
        stretch = self._stretch(whole, mean, slice(first, int(begins + length * (1 + _DRIFT)) + self._margin))
        tones = None if candidate.tones is None else candidate.tones / self._stride
        start = self._decoder.start(stretch, Candidate(begins - first, period, candidate.score, tones))
        if not start or self._is_known(window.first + begins, start.channel):
            return None
        decoded = self._decoder.finish(stretch, start, window.latest.nulls)
        last = np.flatnonzero(stretch.heard)[-1] + 1
        ends = decoded.edges[-1] if decoded else start.edges[0] + length
        is_cut = ends > last + _SHORT_BITS * period and not (decoded and decoded.crc_ok)
        if decoded or is_cut:
            self._recent.append(_Heard(window.first + begins, window.first + first + ends, start.channel))
        self.cut_off += is_cut
        return self._message(pipeline, window, decoded, window.first + first) if decoded and not is_cut else None

    @unbuffered()
    def _summed(self, samples: Array, heard: Array, count: int) -> tuple[Array, Array]:
        """The first `count` runs of samples, each added up, less their mean; and that mean. Zeros fill the buffer."""
        summed, end = self._buffer[:count], count * self._stride
        np.add(samples[: end : self._stride], samples[1:end:2] if self._stride == 2 else 0, out=summed)
        present = heard[:end].reshape(count, -1).sum(axis=1)
        mean = np.full(count, 1 / max(present.sum(), 1), np.complex64) @ summed
        summed -= self._stride * mean
        short = present < self._stride
        summed[short] += np.outer(self._stride - present[short], mean)
        self._buffer[count:] = 0
        return summed, mean

    @one_blas_thread()
    def __call__(self, window: Window, pipeline: Pipeline) -> list[Message]:
        heard = (window.counts > 0).astype(np.float32)
        if not (count := len(heard) // self._stride):
            return []
        summed, mean = self._summed(window.samples, heard, count)
        energies = pipeline.beam_energies(self._buffer[: count + -count % pipeline.scene.symbols])
        beams, searched = subspace(pipeline.beams, summed, energies, window.latest.nulls, self._most_beams)
        powers, directions = np.linalg.eigh(searched.T @ searched.conj() * self._stride / max(heard.sum(), 1))
        whitener = (directions.conj() / np.sqrt(np.maximum(powers, 1e-6 * powers[-1] + 1e-30))).astype(np.complex64)
        self._recent = [each for each in self._recent if each.end > window.first]
        whole = Stretch(window.samples, heard, searched, beams, whitener)
        # A start on the edge between two windows is tried in both, and read once.
        candidates = (
            each
            for each in self._search(searched @ whitener)
            if each.start * self._stride < window.starts + self._margin
        )
        return list(filter(None, (self._read(pipeline, window, whole, mean, each) for each in candidates)))


class Messages:
    """An iterator of `Message`s in order of their starts, from `Receiver.messages`.

    `run` gives some work its turn on the receiver's stages.
    """

    def __init__(
        self,
        run: Callable[[Callable[[Pipeline], Any]], Any],
        estimates: Any,
        form: TagFormat,
        rate_hz: Any,
        times_s: Any,
    ) -> None:
        scene, conditioning = run(lambda pipeline: (pipeline.scene, pipeline.conditioning))
        if conditioning.suppressed and scene.antennas * scene.pilots == 1:
            raise InputError("with one antenna and one pilot, suppress would take the tag too: leave it off")
        suppressor = RunSuppressor(
            scene, conditioning.correction, lambda frames: run(lambda each: each.condition(frames))
        )
        self._run, self._form, self._rate_hz, self._finished = run, form, rate_hz, False
        self._items = self._listen(suppressor(timed(estimates, scene, rate_hz, times_s)))
        #: Messages that were given, and messages that the end of the estimates cut off.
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
        listener = self._run(lambda pipeline: Listener(pipeline, self._form, first.times_s[0], interval_s))
        for window in listener.windows(self._until_finished(chain([first], runs))):
            yield from self._run(partial(listener, window))
            self.cut_off = listener.cut_off
        if self.cut_off:
            logging.getLogger("geoframe").warning("messages cut off where the estimates end: %d", self.cut_off)

    def finish(self) -> None:
        """Stop reading. The iteration ends once the estimates that are waiting have been searched."""
        self._finished = True

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Message:
        message = next(self._items)
        self.received += 1
        return message
