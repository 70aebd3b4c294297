"""Sources with a tag on them, summed by formula and apart from the simulator, and a way to read them."""

from dataclasses import dataclass, replace

import numpy as np

from runtime import Receiver, TagFormat
from runtime.iq import demodulate
from tests.support import data_sheets as sheet
from tests.support import lte_standard
from tests.support.common import ROOT

SLOW = TagFormat.load(ROOT / "examples/slow_tag.toml")
#: A message and the rest before it, in bits.
ROUND_BITS = 100
REST_BITS = ROUND_BITS - SLOW.message_bits
SUBCARRIERS = np.r_[-26:0, 1:27]
WAVEFORM = np.exp(2j * np.pi * (np.outer(np.arange(64), SUBCARRIERS) / 64 + np.random.default_rng(0).random(52))).sum(1)
#: For each kind of source: the sample rate, the tag's bit rate, its level in dB, and the antennas.
USUAL = {
    "tone": (2e5, 1e3, -24, 1),
    "sounding": (5e6, 4e3, -30, 2),
    "lte": (1.92e6, 500, -12, 1),
    "any": (5e5, 1e3, -24, 2),
    "envelope": (5e5, 1e3, -24, 1),
}


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def carrier(count, cycles_a_sample):
    return np.exp(2j * np.pi * cycles_a_sample * np.arange(count)).astype(np.complex64)


@dataclass
class Air:
    """`samples` (antennas, count) have no noise, and the source has a power of about 1."""

    kind: str
    samples: np.ndarray
    rate_hz: float
    form: TagFormat
    sent: list
    rng: np.random.Generator

    def at(self, message, bit=40):
        """The sample at this bit of a message. A negative bit is in the rest before it."""
        return round((message * ROUND_BITS + REST_BITS + bit) / (1.01 * self.form.bit_rate_hz) * self.rate_hz)

    def noisy(self, level=0.03):
        return self.samples + np.float32(level) * noise(self.rng, *self.samples.shape)

    def open(self, samples, **settings):
        kind = "any" if self.kind == "envelope" else self.kind
        waveform = WAVEFORM if kind == "sounding" else None
        return demodulate(samples, kind, sample_rate_hz=self.rate_hz, sounding=waveform, **settings)

    def read(self, samples, **settings):
        """The numbers of the messages that were read. One that was never sent is an error."""
        estimates = self.open(samples, **settings)
        with estimates, Receiver("grid", scene=estimates.scene(), suppress=True) as receiver:
            found = [each for each in receiver.messages(estimates, self.form) if each.crc_ok]
        return [self.sent.index(np.packbits(each.bits).tobytes()) for each in found]


def on_air(kind, messages=6, seed=0, offset_hz=11e3, coding="manchester", frames=None, **changes):
    """`frames` are an LTE cell's, which repeat. `changes` are to the usual rate_hz, bit_rate_hz, tag_db or antennas."""
    rng = np.random.default_rng(seed)
    usual = dict(zip(("rate_hz", "bit_rate_hz", "tag_db", "antennas"), USUAL[kind], strict=True))
    rate_hz, bit_rate_hz, tag_db, antennas = (usual | changes).values()
    sent, chips = [rng.bytes(4) for _ in range(messages)], []
    for payload in sent:
        bits = [*map(int, SLOW.preamble), *sheet.with_crc16(payload)]
        chips += [-1] * 2 * REST_BITS + (
            sheet.manchester(bits) if coding == "manchester" else [2 * b - 1 for b in np.repeat(bits, 2)]
        )
    count = round((messages * ROUND_BITS + 10) / bit_rate_hz * rate_hz)
    states = np.take(
        np.float32([*chips, -1]), (np.arange(count) * 2.02 * bit_rate_hz / rate_hz).astype(int), mode="clip"
    )

    if kind == "sounding":
        source = np.resize(np.roll(WAVEFORM, 9) / 52**0.5, count)
    elif kind == "lte":
        source = np.resize(np.roll(np.concatenate(frames or [lte_standard.frame(rng, 211)]), 4321), count)
    elif kind == "any":
        source = noise(rng, count)
    else:
        source = np.exp(0.3j * np.cumsum(rng.normal(size=count))) if kind == "envelope" else np.ones(count)
    direct, tag = (
        np.exp(1j * (turn * np.arange(antennas) + first))[:, None] for turn, first in ((0.9, 0), (-1.3, 0.6))
    )
    direct, tag = direct.astype(np.complex64), tag.astype(np.complex64)
    samples = (direct + 10 ** (tag_db / 20) * tag * states) * (
        source.astype("c8") * carrier(count, offset_hz / rate_hz)
    )
    return Air(kind, samples, rate_hz, replace(SLOW, bit_rate_hz=bit_rate_hz, coding=coding), sent, rng)
