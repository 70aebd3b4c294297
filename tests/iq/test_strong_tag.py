"""A very strong tag that switches within OFDM symbols leaves a trace beside its own channel. That is no second tag."""

import numpy as np
import pytest

from runtime import Receiver, TagFormat
from runtime.iq import demodulate
from tests.iq.signals import SUBCARRIERS, WAVEFORM, noise
from tests.iq.test_changing_room import FORM, PLACE, RATE_HZ, SITE, path_by
from tests.support import data_sheets as sheet


def sounding_by(periods, *points):
    """(antennas, samples) of the sounding, from the source by way of these places."""
    spectrum = np.zeros((4, 64), complex)
    spectrum[:, SUBCARRIERS] = path_by(*points) * np.fft.fft(WAVEFORM)[SUBCARRIERS] / 8
    return np.tile(np.fft.ifft(spectrum), periods)


@pytest.mark.parametrize("crc", ["crc16", None])
@pytest.mark.parametrize("bit_rate_hz", [500, 2500])
def test_each_message_is_read_once_and_placed(bit_rate_hz, crc):
    rng = np.random.default_rng(0)
    sent = [rng.bytes(4) for _ in range(8)]
    halves = []
    for payload in sent:
        bits = sheet.with_crc16(payload) if crc else sheet.bits_of(payload)
        halves += [-1] * 21 + sheet.manchester([*map(int, FORM.preamble), *bits]) + [-1] * 10
    samples_a_half = RATE_HZ / (2 * bit_rate_hz)
    periods = int(len(halves) * samples_a_half / 64)
    is_on = np.array(halves)[(np.arange(periods * 64) / samples_a_half).astype(int)] > 0
    samples = sounding_by(periods) + 0.2 * is_on * sounding_by(periods, PLACE)
    samples += 3e-4 * noise(rng, *samples.shape)

    form = TagFormat(bit_rate_hz, "manchester", FORM.preamble, 32, crc)
    estimates = demodulate(samples.astype(np.complex64), "sounding", sample_rate_hz=RATE_HZ, sounding=WAVEFORM)
    with estimates, Receiver("grid", scene=estimates.scene(SITE), suppress=True) as receiver:
        found = list(receiver.messages(estimates, form))
    assert [np.packbits(message.bits).tobytes() for message in found] == sent
    for message in found:
        assert np.hypot(*(message.position - PLACE)) < 0.3
        assert message.radius95 < 1
