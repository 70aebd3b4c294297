"""A tag that sends messages on its own clock, as channel estimates see it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.messages.codes import sampled
from runtime.messages.format import TagFormat
from runtime.scene import Scene
from runtime.scene.response import tag_channel
from runtime.simulate.radio import through_radio
from runtime.simulate.signal import at_random_heights, generator, random_positions

#: A simulated clock is off by up to this share of the format's tolerance.
_USED_TOLERANCE = 0.9
#: A tag rests for between these shares of a message's length, before each.
_REST = (0.2, 0.8)
#: A tone's phase is followed in this many steps to its shortest state.
_STEPS_A_STATE = 16


class Sent(NamedTuple):
    start_s: float
    bits: Array
    bit_rate_hz: float


def tag_states(form: TagFormat, rng: np.random.Generator, sent: Sent, rate_hz: float, count: int) -> Array:
    """The tag's mean state, from -1 at rest to 1, in each of `count` estimates that start at time 0."""
    bits, period = form.message(sent.bits), rate_hz / sent.bit_rate_hz
    if form.tones_hz:
        steps = math.ceil(_STEPS_A_STATE / (form.shortest_state_s * form.bit_rate_hz))
        cycles = np.cumsum(np.array(form.tones_hz)[bits].repeat(steps) / (form.bit_rate_hz * steps)) + rng.random()
        states = np.where(cycles % 1 < 0.5, 1.0, -1.0)
    else:
        states = form.code.states(bits)
    return sampled(states + 1, sent.start_s * rate_hz + np.linspace(0, len(bits) * period, len(states) + 1), count) - 1


def random_clock(form: TagFormat, rng: np.random.Generator) -> float:
    """One tag's true bit rate."""
    return form.bit_rate_hz * (1 + _USED_TOLERANCE * form.clock_tolerance * rng.uniform(-1, 1))


def random_payload(form: TagFormat, rng: np.random.Generator) -> Array:
    """With a length field, of any length that the format allows."""
    payload = rng.integers(0, 2, form.payload_bits, np.uint8)
    if field := form.length:
        units = field.units_within(form.payload_bits)
        count = int(rng.integers(units.start, units.stop))
        payload[field.first_bit : field.end] = [count >> place & 1 for place in reversed(range(field.bits))]
        return payload[: field(payload)]
    return payload


def one_message(form: TagFormat, rng: np.random.Generator, rate_hz: float, bit_rate_hz: float) -> tuple[Sent, Array]:
    """A rest, and a message with a random payload; and its states, up to a few bits after its end."""
    rest, payload = rng.uniform(*_REST), random_payload(form, rng)
    length_s = len(form.message(payload)) / bit_rate_hz
    sent = Sent(length_s * rest, payload, bit_rate_hz)
    return sent, tag_states(form, rng, sent, rate_hz, math.ceil((sent.start_s + length_s + 4 / bit_rate_hz) * rate_hz))


def in_noise(states: Array, channel: Array, snr_db: float, rng: np.random.Generator) -> Array:
    """Estimates (count, antennas, pilots) of a tag in these states. `snr_db` is that of one entry."""
    noise = rng.standard_normal((len(states), *channel.shape, 2), np.float32).view(np.complex64)[..., 0]
    noise *= np.float32(math.sqrt(np.mean(np.abs(channel) ** 2) / 2) * 10 ** (-snr_db / 20))
    return noise + states.astype(np.float32)[:, None, None] * channel.astype(np.complex64)


class MessageSimulation:
    """Frames, one after another, of one tag that stays still and sends message after message."""

    def __init__(
        self,
        form: TagFormat,
        scene: Scene,
        rate_hz: float,
        seed: int,
        position: tuple[float, float] | None,
        receiver: int | None = None,
    ) -> None:
        """Receivers of different numbers, with one seed and position, hear the same messages in noise of their own."""
        form.check_rate(rate_hz)
        self._form, self._scene, self._rate_hz, self._rng = form, scene, rate_hz, generator("test", seed, 1 << 17)
        where = random_positions(scene, self._rng, 1) if position is None else np.array([position], float)
        if not scene.admits(where).all():
            raise InputError(f"position {position} is outside the scene's region, or too close to an endpoint")
        self.position, self._channel = where[0], tag_channel(scene, at_random_heights(scene, self._rng, where))[0]
        self._noise = self._rng if receiver is None else generator("test", seed, 1 << 17, receiver)
        self._bit_rate_hz = random_clock(form, self._rng)
        #: The messages so far that lie whole in the frames.
        self.sent: list[Sent] = []

    def _states(self, count: int) -> Iterator[Array]:
        first = 0
        while first < count:
            sent, states = one_message(self._form, self._rng, self._rate_hz, self._bit_rate_hz)
            if first + len(states) > count:
                states = -np.ones(count - first)
            else:
                self.sent.append(sent._replace(start_s=sent.start_s + first / self._rate_hz))
            first += len(states)
            yield states

    def frames(self, count: int, snr_db: float, radio: bool) -> Iterator[Array]:
        symbols, waiting = self._scene.symbols, np.zeros(0)
        for states in self._states(count * symbols):
            waiting = np.concatenate([waiting, states])
            while len(waiting) >= symbols:
                frame, waiting = in_noise(waiting[:symbols], self._channel, snr_db, self._noise), waiting[symbols:]
                yield through_radio(self._scene, self._noise, frame[None])[0] if radio else frame
