"""Find and decode the messages in one window. Each reading is handed to `Rivals`, which settles overlaps.

Where something else was strong during a message, the message's time is searched again with its tag's channel nulled.
That is successive interference cancellation, in space. It finds a tag that started at the same time, or a weaker one.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, unbuffered
from runtime.estimators.paths import PathFitter, without
from runtime.estimators.separate.nulls import orthonormal
from runtime.messages.beamformer import Stretch, fit_entries, regress
from runtime.messages.carrier import Carrier
from runtime.messages.checks import Cause, rest_bits
from runtime.messages.decode import Decoded, Decoder, Rejected
from runtime.messages.equalise import antenna_weights, unweighting, weighted
from runtime.messages.format import TagFormat
from runtime.messages.fsk import ToneSearch
from runtime.messages.message import Measurement
from runtime.messages.preamble import Candidate, PreambleSearch, Search, searched_bits
from runtime.messages.rivals import Reading, Rivals
from runtime.messages.subspace import subspace, unwhitened, whitener_for
from runtime.messages.window import Window
from runtime.polish.polisher import MessageStages

#: Preambles are looked for in up to this many beams.
_MOST_BEAMS = 16
#: Each beam needs this many samples of the preamble, to learn its weight from.
_SAMPLES_A_BEAM = 4
#: The search adds the samples up in pairs, where the shortest state has this many of them and the preamble is long.
FEWEST_A_STATE = 3.5
#: A preamble is long if it has this many states.
_LONG_PREAMBLE_STATES = 24
#: At most this share of a channel's entries is given up to null interference, when its tag is located.
_MOST_NULLED = 0.25
#: The clock may drift by this share beyond its tolerance during a message.
_DRIFT = 0.02


class _View(NamedTuple):
    """A window, made ready to be searched."""

    window: Window
    #: (samples,) 1 for each that was received, and 0 for each that was erased.
    received: Array
    #: (entries,) the mean of those that were received.
    mean: Array
    #: (entries,) what the samples were multiplied by to even out the antennas' noise, if anything.
    weights: Array | None
    #: (beams, entries) orthonormal.
    beams: Array
    #: (steps, beams) the search's samples on those beams. Each step is the sum of one or two of the window's samples.
    outputs: Array
    #: (beams, beams) the covariance of the outputs, and what whitens them.
    covariance: Array
    whitener: Array
    #: Whether it has stretches that look like the source's pauses, and that are being tried as a tag's own switching.
    has_pauses: bool

    def stretch(self, first: int, end: int) -> Stretch:
        samples = self.window.samples[first:end]
        received = self.received[first:end]
        filters = self.beams.conj().T
        outputs = samples @ filters - received[:, None] * (self.mean @ filters)
        return Stretch(samples, received, outputs, self.beams, self.whitener)


class WindowReader:
    """For a tag whose bit is nominally `period` samples long."""

    def __init__(self, stages: MessageStages, form: TagFormat, period: float) -> None:
        scene = stages.beams.scene
        self._form = form
        #: The samples that are kept on each side of a message, to see whether the tag rests there.
        self.margin = math.ceil((rest_bits(form.code) + 1.5) * period)
        #: The most samples that a message and its margins can take.
        self.span = math.ceil(form.message_bits * period / (1 - form.clock_tolerance - _DRIFT)) + 2 * self.margin
        self.rivals = Rivals(form, period, self.span)

        samples_a_state = form.shortest_state_s * form.bit_rate_hz * period
        is_long = len(form.preamble) / form.code.state_bits >= _LONG_PREAMBLE_STATES
        #: The window's samples in each of the search's steps.
        self._stride = 2 if is_long and samples_a_state >= FEWEST_A_STATE - 1e-6 else 1
        steps_a_bit = period / self._stride
        self._search: Search = ToneSearch(form, steps_a_bit) if form.tones_hz else PreambleSearch(form, steps_a_bit)
        self._searched_bits = len(searched_bits(form))
        #: The most samples that those bits can take, with a margin.
        self._preamble_span = self._searched_bits * period / (1 - form.clock_tolerance) + self.margin
        self._most_beams = int(np.clip(len(form.preamble) * steps_a_bit / _SAMPLES_A_BEAM, 1, _MOST_BEAMS))
        self._carrier = Carrier.under(scene, form, period)
        self._decoder = Decoder(form, PathFitter(stages.beams))
        #: Holds the search's steps, and is kept from one window to the next.
        self._buffer = np.zeros((0, scene.antennas * scene.pilots), np.complex64)
        #: The number of the last window's first sample.
        self._last_first: int | None = None

    @unbuffered()
    def _in_steps(self, window: Window, received: Array, symbols: int) -> tuple[Array, Array]:
        """The search's steps, less their mean and padded with zeros to whole frames; and the mean of a sample."""
        stride = self._stride
        count = len(received) // stride
        padded = count + -count % symbols
        if len(self._buffer) < padded:
            self._buffer = np.zeros((padded, self._buffer.shape[1]), np.complex64)
        steps = self._buffer[:count]
        samples = window.samples[: count * stride]
        np.add(samples[::stride], samples[1::2] if stride == 2 else 0, out=steps)

        present = received[: count * stride].reshape(count, stride).sum(axis=1)
        mean = np.full(count, 1 / max(present.sum(), 1), np.complex64) @ steps
        steps -= stride * mean
        has_erasures = present < stride  # those took no part in the sum, so their share of the mean is put back
        steps[has_erasures] += np.outer(stride - present[has_erasures], mean)
        self._buffer[count:padded] = 0
        return self._buffer[:padded], mean

    def _view(self, window: Window, weights: Array | None, has_pauses: bool, stages: MessageStages) -> _View:
        window = self._carrier.followed(window)
        received = (window.counts > 0).astype(np.float32)
        padded, mean = self._in_steps(window, received, stages.beams.scene.symbols)
        steps = padded[: len(received) // self._stride]
        energies = stages.beam_energies(padded) if steps.shape[1] > self._most_beams else np.zeros(0)
        beams, outputs = subspace(stages.beams, steps, energies, window.latest, self._most_beams)
        precise = outputs.astype(complex)
        covariance = precise.T @ precise.conj() * self._stride / max(received.sum(), 1)
        whitener = whitener_for(covariance, np.zeros((0, len(beams))))
        return _View(window, received, mean, weights, beams, outputs, covariance, whitener, has_pauses)

    def _measurement(self, view: _View, stretch: Stretch, decoded: Decoded, is_beside_another: bool) -> Measurement:
        """What locating needs, with the antennas' weights undone."""
        latest = view.window.latest
        interference = decoded.interference.directions
        if not is_beside_another:  # what follows the tag's waveform is then the tag itself, and must not be nulled
            interference = interference[~decoded.interference.follows_tag]
        interference = interference[: int(_MOST_NULLED * len(view.mean))]
        samples = without(stretch.samples, interference)  # or it would be counted as noise
        nulls = latest.nulls
        static = (
            None
            if latest.static is None
            else latest.static + regress(decoded.waveform, stretch.samples, decoded.used).constant
        )
        if view.weights is not None:
            factors = unweighting(view.weights)
            samples = samples * factors
            interference = interference * factors
            nulls = nulls / factors
            static = None if static is None else static / view.weights
        channel, snr = fit_entries(samples, decoded.waveform, decoded.used)
        return Measurement(channel, snr, interference, nulls, latest.room, static)

    def _read(self, view: _View, candidate: Candidate, whitener: Array, nulled: Array) -> Reading | None:
        """Decode one candidate, whose times are in the window's samples."""
        window_first = view.window.first
        if candidate.channel is not None:
            rough_channel = unwhitened(candidate.channel, whitener) @ view.beams
            if self.rivals.is_known(window_first + candidate.start, rough_channel):
                return None
        first = max(int(candidate.start) - self.margin, 0)

        def stretch_of(bits: int) -> Stretch:
            return view.stretch(first, int(candidate.start + bits * candidate.period * (1 + _DRIFT)) + 2 * self.margin)

        within = candidate._replace(start=candidate.start - first)
        start = self._decoder.start(stretch_of(self._searched_bits), within, whitener)
        if not start or self.rivals.is_known(window_first + first + start.edges[0], start.channel @ view.beams):
            return None
        stretch = stretch_of(self._form.message_bits)
        outcome = self._decoder.finish(stretch, start, view.window.latest.nulls)
        if not outcome:
            return None
        if view.has_pauses and isinstance(outcome, Decoded) and not (outcome.is_clean or outcome.crc_ok):
            return None  # the pauses are the source's after all, and have spoilt it

        begins, ends = window_first + first + outcome.edges[[0, -1]]
        if isinstance(outcome, Rejected):
            reading = Reading(begins, ends, outcome.channel @ view.beams, outcome.has_company, cause=outcome.cause)
        else:
            # Over a shared preamble a strong tag leaks into a weak one's channel, and would make the two look alike.
            channel = (without(outcome.channel, nulled) if outcome.is_clean else outcome.channel) @ view.beams
            reading = Reading(begins, ends, channel, outcome.interference.is_there, outcome)
        is_kept = self.rivals.add(reading)
        if reading.decoded:
            if not is_kept:  # it repeats a message
                return None
            reading.measurement = self._measurement(view, stretch, reading.decoded, is_beside_another=len(nulled) > 0)
        return reading

    def _read_between(self, view: _View, earliest: float, latest: float, nulled: Array) -> list[Reading]:
        """Read what starts between two of the window's samples, beside the orthonormal channels (count, beams)."""
        whitener = whitener_for(view.covariance, nulled) if len(nulled) else view.whitener
        stride = self._stride
        first_step = max(int(earliest - self.margin) // stride, 0)
        readings = []
        for found in self._search(view.outputs[first_step : int(latest + self._preamble_span) // stride] @ whitener):
            tones = None if found.tones is None else found.tones / stride
            candidate = Candidate((first_step + found.start) * stride, found.period * stride, tones, found.channel)
            reading = self._read(view, candidate, whitener, nulled) if earliest <= candidate.start < latest else None
            if reading:
                readings.append(reading)
        return readings

    def _read_beside(self, view: _View, reading: Reading, latest: float, known: Array) -> None:
        """Search a reading's time again with its channel nulled, and those (count, beams) of the tags that are `known`.

        A reading that failed may be a mix of two tags. Nulling it can free one of them, and nulling that one the other.
        """
        if not reading.has_company or len(known) + 1 >= len(view.beams):
            return
        nulled = orthonormal(np.vstack([known, view.beams.conj() @ reading.channel]))
        if len(nulled) == len(known):  # a very strong tag was read once more, through what its null let pass
            return
        begins = reading.start - view.window.first
        ends = reading.end - view.window.first
        for other in self._read_between(view, begins - self._preamble_span, min(ends, latest), nulled):
            if other.is_sound:
                self._read_beside(view, other, latest, nulled if reading.is_sound else known)

    def _read_view(self, view: _View) -> list[Reading]:
        window = view.window
        # A message is read in the window that holds its margin. One on the edge between two is tried in both.
        earliest = self.margin / 2 if self._last_first == window.first - window.starts else 0
        latest = window.starts + self.margin
        no_channels = np.zeros((0, len(view.beams)))
        readings = self._read_between(view, earliest, latest, no_channels)
        for reading in readings:
            self._read_beside(view, reading, latest, no_channels)
        return readings

    def __call__(self, window: Window, stages: MessageStages) -> None:
        if len(window.counts) < self._stride:
            return
        weights = antenna_weights(window, stages.beams.scene.antennas)
        if weights is not None:
            window = weighted(window, weights)
        # A tag that switches most of the signal off looks like a source that pauses, so both are tried.
        unpaused = self._carrier.without_pauses(window)
        readings = self._read_view(self._view(unpaused, weights, False, stages)) if unpaused else []
        if not any(each.decoded for each in readings) or any(each.cause is Cause.CUT_OFF for each in readings):
            self._read_view(self._view(window, weights, bool(unpaused), stages))
        self._last_first = window.first
