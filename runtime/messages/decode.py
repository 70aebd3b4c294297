"""From a candidate for a preamble to a message's bits and its tag's channel, by decision-directed beamforming.

The preamble gives a first matched filter. Its output gives the clock and the bits, and those give the tag's channel and
the noise around it over the whole message. Unless they are sure already, the bits are decided again through the MVDR
filter that those two make, until the eye opens no further. That also pulls apart two tags that share a preamble:
the first filter passes both, and each round leans further towards one.
"""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import PathFitter, without
from runtime.messages import checks
from runtime.messages.beamformer import BeamFit, Interference, Stretch, fit_entries, regress
from runtime.messages.checks import STRONG_CRC_BITS, Cause, PreambleMatch, Surroundings
from runtime.messages.clock import follow_clock
from runtime.messages.codes import Demodulator, Integral, LineDemodulator, Soft, sampled
from runtime.messages.format import TagFormat
from runtime.messages.fsk import ToneDemodulator, tone_channel
from runtime.messages.preamble import Candidate, rate_step, searched_bits
from runtime.messages.subspace import unwhitened

#: The most rounds of deciding the bits.
_MOST_ROUNDS = 6
#: The least eye of a message that no strong CRC vouches for.
_OPEN_EYE = 4.0
#: With an eye as wide as this, a better filter would change no bit.
_WIDE_EYE = 50.0
#: A candidate's start is tried up to this many states early and late.
_FARTHEST_SHIFT = 0.5
#: The same with a subcarrier, which matches almost as well a chip early or late.
_FARTHEST_SUBCARRIER_SHIFT = 1.25
_TRIAL_SHIFTS = 11
#: Its rate is tried off by these shares of the search's step.
_TRIAL_STRETCHES = np.linspace(-1, 1, 5)
#: A silence of up to this many bits may be damage, which is left to the CRC to show.
_LONGEST_GLITCH_BITS = 3
#: Only a preamble of this many bits vouches for a payload that looks just like the tag at rest.
_LONG_PREAMBLE_BITS = 24
#: Fewer equal bits than this are too common a payload to be taken for rest.
_FEWEST_REST_BITS = 8


class Start(NamedTuple):
    """A preamble that decodes."""

    #: (beams,) the matched filter, which gives the tag's state from the stretch's outputs.
    weights: Array
    #: The filter's output midway between the tag's states.
    middle: float
    #: Of the bits that were searched for.
    edges: Array
    tones: Array | None
    #: (beams,) the tag's channel.
    channel: Array


class Decoded(NamedTuple):
    """Bits that pass the checks."""

    payload: Array
    crc_ok: bool | None
    #: Whether the preamble has no wrong symbol.
    is_exact: bool
    #: A preamble of one repeated bit also fits one bit late, whenever the payload starts with that bit.
    may_be_late: bool
    #: Whether every bit is a valid one of the code, and clearly there.
    is_clean: bool
    surroundings: Surroundings
    edges: Array
    #: (samples,) the tag's state, and which samples are the message's.
    waveform: Array
    used: Array
    #: (beams,) the tag's channel.
    channel: Array
    interference: Interference


class Rejected(NamedTuple):
    """A preamble that gives no message."""

    cause: Cause
    #: As far as they are known.
    edges: Array
    #: (beams,)
    channel: Array
    #: Whether something else was strong at the same time.
    has_company: bool = False


class _Round(NamedTuple):
    """One decision of every bit."""

    demodulate: Demodulator
    edges: Array
    #: (bits,) the share of each that was not erased.
    received: Array
    soft: Soft
    #: With the preamble as it should be.
    bits: Array
    payload: Array
    crc_ok: bool | None
    waveform: Array
    used: Array
    fit: BeamFit

    @property
    def eye(self) -> float:
        """How open the eye is: the squared mean of the bits' strengths, over their variance. Noise alone gives 1.75."""
        strength = self.soft.strength
        return float(strength.mean() ** 2 / max(strength.var(), 1e-60))


class Decoder:
    def __init__(self, form: TagFormat, paths: PathFitter) -> None:
        self._form = form
        self._paths = paths
        self._code = form.code
        self._crc = form.check
        self._has_strong_crc = bool(self._crc and self._crc.width >= STRONG_CRC_BITS)
        self._preamble = form.preamble_bits
        self._searched = searched_bits(form)
        self._searched_states = self._code.states(self._searched)
        #: The share by which a preamble's rate may be off. FSK's energies time it less well than a line code's edges.
        self._rate_error = rate_step(form) * (2 if form.tones_hz else 1)
        farthest_bits = self._code.state_bits * (_FARTHEST_SUBCARRIER_SHIFT if self._code.cycles else _FARTHEST_SHIFT)
        shifts = np.linspace(-farthest_bits, farthest_bits, _TRIAL_SHIFTS)
        from_middle = np.arange(len(self._searched) + 1) - len(self._searched) / 2
        moves = shifts[:, None, None] + self._rate_error * _TRIAL_STRETCHES[:, None] * from_middle
        #: (trials, bits + 1) the trial timings of a preamble's edges, and of its chips' edges, in bits from its start.
        self._trial_edges = np.arange(len(from_middle)) + moves.reshape(-1, len(from_middle))
        self._trial_chip_edges = self._code.chip_edges(self._trial_edges)

    def _demodulator(self, samples: Array, start: Start) -> Demodulator:
        if start.tones is None:
            return LineDemodulator(self._code, samples)
        return ToneDemodulator(start.tones, samples, self._searched, start.edges)

    def _matched(self, stretch: Stretch, start: Start) -> Demodulator:
        states = (stretch.outputs @ start.weights).real - start.middle
        return self._demodulator(stretch.received * states, start)

    def _line_preamble(self, stretch: Stretch, white: Array, candidate: Candidate) -> tuple[Array, Array, Array]:
        """The edges, channel and constant of a line code's preamble, timed more finely than the search did."""
        states = self._searched_states

        def fitted(edges: Array) -> tuple[Array, Array]:
            waveform = sampled(states, self._code.chip_edges(edges), len(white))
            fit = regress(waveform, white, stretch.received_within(edges))
            return fit.channel, fit.constant

        channel, constant = fitted(candidate.start + candidate.period * np.arange(len(self._searched) + 1))
        output = stretch.received * ((white - constant) @ channel.conj())
        chips = Integral(output)(candidate.start + candidate.period * self._trial_chip_edges)
        lengths = self._trial_edges[:, -1] - self._trial_edges[:, 0]
        best = (np.abs(chips @ (states - states.mean())) ** 2 / lengths).argmax()
        edges = candidate.start + candidate.period * self._trial_edges[best]
        return edges, *fitted(edges)

    def start(self, stretch: Stretch, candidate: Candidate, whitener: Array) -> Start | None:
        """Check a candidate that was found through `whitener`. `stretch` need only hold the bits searched for."""
        white = stretch.outputs @ whitener
        if candidate.tones is None:
            edges, channel, constant = self._line_preamble(stretch, white, candidate)
            middle = float(np.vdot(channel, constant).real)
        else:
            edges = candidate.start + candidate.period * np.arange(len(self._searched) + 1)
            channel = tone_channel(white, self._searched, edges, candidate.tones)
            middle = 0.0
        start = Start(whitener @ channel.conj(), middle, edges, candidate.tones, unwhitened(channel, whitener))

        match = checks.match_preamble(self._matched(stretch, start), self._searched, edges)
        if match is PreambleMatch.ABSENT or (match is PreambleMatch.DAMAGED and not self._has_strong_crc):
            return None
        return start

    def _follow_clock(self, demodulate: Demodulator, start: Start, bits: int) -> Array:
        return follow_clock(demodulate, start.edges, bits, self._rate_error, self._code.state_bits)

    def _message_bits(self, demodulate: Demodulator, start: Start) -> int | None:
        """How many bits the message has, or None if its length field gives a length that it cannot have."""
        form = self._form
        if not form.length:
            return form.message_bits
        # One more bit is read than the field needs, since FM0 decides a bit by its neighbour too.
        edges = self._follow_clock(demodulate, start, len(self._preamble) + form.length.end + 1)
        payload_bits = form.length(demodulate(edges).values[len(self._preamble) :] > 0)
        if not form.length.end <= payload_bits <= form.payload_bits:
            return None
        return form.message_bits - form.payload_bits + payload_bits

    def _round(self, stretch: Stretch, demodulate: Demodulator, start: Start) -> _Round | Rejected:
        preamble_bits = len(self._preamble)
        count = self._message_bits(demodulate, start)
        if count is None:
            return Rejected(Cause.BAD_LENGTH, start.edges, start.channel)
        edges = self._follow_clock(demodulate, start, count)
        received = checks.received_shares(self._code, stretch.received, edges)
        used = stretch.received_within(edges)
        if not received[preamble_bits:].min() > checks.LEAST_RECEIVED or used.sum() <= len(stretch.beams) + 2:
            return Rejected(Cause.CUT_OFF, edges, start.channel)

        soft = demodulate(edges)
        bits = np.concatenate([self._preamble, soft.values[preamble_bits:] > 0]).astype(np.uint8)
        payload_end = count - (self._crc.width if self._crc else 0)
        payload = bits[preamble_bits:payload_end]
        crc_ok = self._crc(payload.tolist()) == bits[payload_end:].tolist() if self._crc else None
        waveform = demodulate.waveform(bits, edges)
        fit = BeamFit(stretch, waveform, used)
        return _Round(demodulate, edges, received, soft, bits, payload, crc_ok, waveform, used, fit)

    def _refiltered(self, stretch: Stretch, last: _Round, nulls: Array) -> Array:
        """The tag's state in each sample, through the best filter for the bits that were last decided."""
        if len(stretch.beams) + len(nulls) >= stretch.samples.shape[1]:
            return last.fit.mvdr_output(last.fit.channel @ stretch.beams).real
        channel = fit_entries(stretch.samples, last.waveform, last.used).channel
        denoised = self._paths.denoised(without(channel, nulls)).channel
        return last.fit.mvdr_output(without(denoised, nulls)).real

    def _looks_like_rest(self, last: _Round) -> bool:
        """In plain NRZ a tag at rest reads as equal bits, and many CRCs of zeros are zero."""
        if not self._code.is_plain or np.ptp(last.bits[len(self._preamble) :]):
            return False
        return len(self._preamble) < _LONG_PREAMBLE_BITS and len(last.bits) - len(self._preamble) >= _FEWEST_REST_BITS

    def _is_vouched_for(self, last: _Round) -> bool:
        """Whether a strong CRC holds. One whose bits are all alike proves nothing, since rest may read as that."""
        crc_bits = last.bits[len(self._preamble) + len(last.payload) :]
        return bool(last.crc_ok and self._has_strong_crc and np.ptp(crc_bits))

    def _fault(self, last: _Round) -> Cause | None:
        """Why bits that no CRC vouches for are no message, if they are none."""
        strength = last.soft.strength
        noise = last.demodulate.noise(last.edges)
        silent_bits = checks.silent_bits(strength, last.received, len(self._preamble), noise)
        if silent_bits > (_LONGEST_GLITCH_BITS if self._crc else 0) or self._looks_like_rest(last):
            return Cause.STOPS_EARLY
        return None if self._is_above_noise(last) and last.eye > _OPEN_EYE else Cause.UNCLEAR

    def _is_above_noise(self, last: _Round) -> bool:
        free_bits = len(last.bits) - len(self._preamble)
        return checks.is_above_noise(last.fit.log_likelihood_ratio(), len(last.fit.channel), free_bits)

    def _is_preamble_above_noise(self, stretch: Stretch, start: Start) -> bool:
        used = stretch.received_within(start.edges)
        if used.sum() <= len(stretch.beams) + 2:
            return False
        waveform = self._matched(stretch, start).waveform(self._searched, start.edges)
        free_bits = 0 if start.tones is None else len(self._searched)  # each bit's tone was given its own phase
        ratio = BeamFit(stretch, waveform, used).log_likelihood_ratio()
        return checks.is_above_noise(ratio, len(stretch.beams), free_bits)

    def _best_round(self, stretch: Stretch, start: Start, nulls: Array) -> _Round | Rejected:
        """Decide the bits again and again, until they are sure or the eye opens no further."""
        best = self._round(stretch, self._matched(stretch, start), start)
        for done in range(1, _MOST_ROUNDS):
            if isinstance(best, Rejected) or not self._could_improve(best, done):
                break
            searched = len(self._searched)
            start = start._replace(edges=np.linspace(best.edges[0], best.edges[searched], searched + 1))
            new = self._round(stretch, self._demodulator(self._refiltered(stretch, best, nulls), start), start)
            if isinstance(new, Rejected) or not (new.crc_ok or new.eye > best.eye):
                break
            best = new
        return best

    def _could_improve(self, last: _Round, rounds: int) -> bool:
        """Whether a better filter might change the bits, after this many rounds."""
        if last.crc_ok or last.eye > _WIDE_EYE or not self._is_above_noise(last):
            return False
        if len(last.fit.channel) == 1:  # the filter is then only a phase and a level, which cannot open a closed eye
            return rounds == 1 and last.eye > _OPEN_EYE
        return rounds == 1 or last.fit.interference().is_there  # against noise alone, one better filter is enough

    def _decoded(self, stretch: Stretch, start: Start, nulls: Array) -> Decoded | Rejected | None:
        last = self._best_round(stretch, start, nulls)
        if isinstance(last, Rejected):
            return last

        match = checks.match_preamble(last.demodulate, self._preamble, last.edges[: len(self._preamble) + 1])
        if not (self._is_vouched_for(last) and self._is_above_noise(last)):
            if match in (PreambleMatch.ABSENT, PreambleMatch.DAMAGED):
                return None
            fault = self._fault(last)
            if fault:
                return Rejected(fault, last.edges, last.fit.channel, last.fit.interference().is_there)

        around = checks.surroundings(self._code, last.demodulate, stretch.received, last.edges, last.soft)
        may_be_late = not np.ptp(self._preamble) and (around.repeats_first_bit or not around.is_received_before)
        usual_strength = last.soft.strength.mean()
        return Decoded(
            payload=last.payload,
            crc_ok=last.crc_ok,
            is_exact=match is PreambleMatch.EXACT,
            may_be_late=may_be_late,
            is_clean=bool(np.all(last.soft.strength > checks.RESTING_STRENGTH * last.received * usual_strength)),
            surroundings=around,
            edges=last.edges,
            waveform=last.waveform,
            used=last.used,
            channel=last.fit.channel,
            interference=last.fit.interference(),
        )

    def finish(self, stretch: Stretch, start: Start, nulls: Array) -> Decoded | Rejected | None:
        """Read the whole message. It gives None if there was no preamble after all, or one that noise could make.

        `nulls` (count, entries) are the directions in which the samples say nothing.
        """
        outcome = self._decoded(stretch, start, nulls)
        if isinstance(outcome, Rejected) and not self._is_preamble_above_noise(stretch, start):
            return None
        return outcome
