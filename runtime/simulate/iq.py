"""Raw IQ of a source, the direct path and a tag, as a radio with clocks of its own records it.

Every source is OFDM symbols one after another, and each is made at the receiver's own sample times.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.iq import lte_signals as lte
from runtime.messages.format import TagFormat
from runtime.scene import SPEED_OF_LIGHT, Scene
from runtime.scene.response import phasor
from runtime.simulate.messages import Sent, random_clock, random_payload, tag_states

#: The carrier of a scene that states none.
CARRIER_HZ = 2.4e9
#: The sounding waveform: so many samples, and the subcarriers of Wi-Fi's.
_PERIOD, _FILLED = 64, np.r_[-26:0, 1:27]
_BLOCK_SAMPLES = 1 << 17
#: A tag rests for this share of a message's length before each.
_REST = 0.25


class Source(NamedTuple):
    """Symbols repeat in groups, as LTE's do in slots."""

    #: Samples in a symbol, without its prefix.
    length: int
    #: In samples: a group's length, when each of its symbols begins, and when its useful part does.
    group: float
    begins: Array
    useful: Array
    #: From symbols' numbers to their subcarriers, in FFT order, with a mean power of about 1 a sample.
    spectra: Callable[[Array], Array]


def sounding_waveform() -> Array:
    """One period, with Schroeder's phases, which keep its peaks low."""
    spectrum = np.zeros(_PERIOD, complex)
    spectrum[_FILLED] = np.exp(1j * math.pi * np.arange(len(_FILLED)) ** 2 / len(_FILLED))
    period = np.fft.ifft(spectrum)
    return (0.7 * period / np.abs(period).max()).astype(np.complex64)


def periodic(period: Array) -> Source:
    spectrum = np.fft.fft(period) / math.sqrt(np.mean(np.abs(period) ** 2))
    return Source(
        len(period), len(period), np.zeros(1), np.zeros(1), lambda numbers: np.tile(spectrum, (len(numbers), 1))
    )


def lte_cell(rate_hz: float, cell: int, rng: np.random.Generator, duplex: str = "FDD") -> Source:
    """Fully loaded, and as wide as the rate allows. In TDD it is silent for a quarter of the time."""
    if not (length := rate_hz / lte.SPACING_HZ).is_integer() or length < 13 * lte.RESOURCE_BLOCKS[0]:
        raise InputError("to simulate this source, the sample rate must be a multiple of 15 kHz, such as 1.92e6")
    blocks = max(each for each in lte.RESOURCE_BLOCKS if 13 * each <= length)
    framing = lte.Framing(duplex)
    subcarriers, values = lte.crs(cell, blocks, framing)
    used = np.r_[-6 * blocks : 0, 1 : 6 * blocks + 1]
    group, sector = divmod(cell, lte.SECTORS)

    def spectra(numbers: Array) -> Array:
        slots, symbols = np.divmod(numbers % (7 * lte.SLOTS), 7)
        halves, within = np.divmod(slots, lte.SLOTS // 2)
        grid = np.zeros((len(numbers), int(length)), np.complex64)
        grid[:, used] = phasor(math.pi / 2 * (rng.integers(0, 4, (len(numbers), len(used)), np.uint8) + 0.5))
        for index, symbol in enumerate(framing.crs_symbols):
            rows = np.flatnonzero(symbols == symbol)
            grid[rows[:, None], subcarriers[index]] = values[slots[rows], index]
        first, second = (
            np.flatnonzero((within == slot) & (symbols == symbol))
            for slot, symbol in (framing.pss_place, framing.sss_place)
        )
        grid[first[:, None], lte.SYNC_SUBCARRIERS] = lte.pss(sector)
        grid[second[:, None], lte.SYNC_SUBCARRIERS] = lte.sss(sector)[group, halves[second]]
        grid[(duplex == "TDD") & (7 * within + symbols >= 24) & (within < 6)] = 0
        return grid * np.float32(length / math.sqrt(len(used)))

    useful = np.array([framing.start_s(0, symbol) for symbol in range(framing.symbols)]) * rate_hz
    return Source(int(length), lte.SLOT_S * rate_hz, np.concatenate([[0], useful[:-1] + length]), useful, spectra)


class IqSimulation:
    """One still tag that sends message after message."""

    def __init__(
        self,
        source: Source,
        rate_hz: float,
        scene: Scene,
        position: Array,
        form: TagFormat | None,
        rng: np.random.Generator,
    ) -> None:
        self._source, self._rate_hz, self._form, self._rng = source, rate_hz, form, rng
        self._carrier_hz = scene.carrier_hz or CARRIER_HZ
        antennas = scene.receiver_point + scene.antenna_offsets * SPEED_OF_LIGHT / self._carrier_hz / scene.wavelength_m
        tag = scene.in_space(position)
        paths_m = np.linalg.norm(antennas - np.array([scene.source_point, tag])[:, None], axis=2)
        paths_m += np.array([[0], [np.linalg.norm(tag - scene.source_point)]])
        #: The direct path's and the tag's: (2, antennas, subcarriers). Time counts from the direct path's arrival.
        frequencies_hz = self._carrier_hz + np.fft.fftfreq(source.length, 1 / rate_hz)
        self._channels = phasor(
            -2 * math.pi * (np.multiply.outer(paths_m - paths_m[0].mean(), frequencies_hz) / SPEED_OF_LIGHT % 1)
        )
        self.sent: list[Sent] = []

    def _plan(self, seconds: float) -> None:
        form, start_s = self._form, 0.0
        bit_rate_hz = random_clock(form, self._rng) if form else 0.0
        while form:
            payload = random_payload(form, self._rng)
            length_s = len(form.message(payload)) / bit_rate_hz
            if (start_s := start_s + _REST * length_s) + length_s > seconds:
                return
            self.sent.append(Sent(start_s, payload, bit_rate_hz))
            start_s += length_s

    def _states(self, first: int, count: int) -> Array:
        states, start_s = np.full(count, -1, np.float32), first / self._rate_hz
        for sent in self.sent if self._form else ():
            assert self._form
            if -self._form.message_bits / sent.bit_rate_hz < sent.start_s - start_s < count / self._rate_hz:
                rng = np.random.default_rng(0)  # so that FSK's phase is the same in every block
                states += 1 + tag_states(
                    self._form, rng, sent._replace(start_s=sent.start_s - start_s), self._rate_hz, count
                )
        return states

    def blocks(self, seconds: float, tag_db: float, snr_db: float, clock_ppm: float) -> Iterator[Array]:
        """(samples, antennas), with the source at an RMS of 1. Both of the receiver's clocks are `clock_ppm` fast."""
        source, stretch, total = self._source, 1 + clock_ppm * 1e-6, round(seconds * self._rate_hz)
        at_once, tones = len(source.begins) * math.ceil(_BLOCK_SAMPLES / source.group), np.fft.fftfreq(source.length)
        self._plan(seconds)
        number = done = 0
        while done < total:
            groups, within = np.divmod(numbers := number + np.arange(at_once + 1), len(source.begins))
            firsts = np.ceil((groups * source.group + source.begins[within]) * stretch).astype(int)
            useful = (groups * source.group + source.useful[within])[:-1] * stretch
            spectra = source.spectra(numbers[:-1]) * phasor(-2 * math.pi * np.outer(useful % 1, tones))
            at, which = (
                np.arange(done, min(firsts[-1], total)),
                np.repeat(np.arange(at_once), np.diff(firsts))[: total - done],
            )
            direct, tag = (
                np.fft.ifft(spectra.astype(np.complex64)[:, None] * channel)[
                    which, :, (at - useful.astype(int)[which]) % source.length
                ]
                for channel in self._channels
            )
            samples = direct + tag * (np.float32(10 ** (tag_db / 20)) * self._states(done, len(at)))[:, None]
            samples *= phasor(2 * math.pi * (-clock_ppm * 1e-6 * self._carrier_hz / self._rate_hz * at % 1))[:, None]
            noise = self._rng.standard_normal((*samples.shape, 2), np.float32).view(np.complex64)[..., 0]
            yield (samples + noise * np.float32(10 ** (-snr_db / 20) / math.sqrt(2))).astype(np.complex64)
            number, done = number + at_once, done + len(at)
