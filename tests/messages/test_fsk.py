"""FSK from a timer that rounds each tone by itself."""

import numpy as np
import pytest

from runtime import Receiver, Scene, TagFormat

ONE = Receiver("grid", scene=Scene(antennas=1, pilots=1))
SYNC = "1111100110101"


def read(form, payloads, rate_hz, clock, tone_errors, rest_bits=9, sizes=(1, 1), seed=0):
    """The payloads that are read from a square wave whose phase runs on from bit to bit."""
    row = [2] * 20
    for payload in payloads:
        row += [int(bit) for bit in SYNC + payload] + [2] * rest_bits
    row = np.array(row + [2] * 20)
    bits_a_sample = clock * form.bit_rate_hz / rate_hz
    bits = row[(np.arange(int((len(row) - 1) / bits_a_sample)) * bits_a_sample).astype(int)]
    tones = np.append(np.multiply(form.tones_hz, tone_errors), 0)
    states = np.sign(np.sin(2 * np.pi * np.cumsum(tones[bits]) / rate_hz)) * np.append(sizes, 0)[bits]
    noise = np.random.default_rng(seed).normal(size=(len(states), 2)) @ [1, 1j]
    estimates = 1 + 0.05j * states + 0.02 * noise
    return ["".join(map(str, each.bits)) for each in ONE.messages(estimates, form, rate_hz=rate_hz)]


@pytest.mark.parametrize(("clock", "tone_errors"), [(1.04, (1, 1.016)), (0.96, (1.045, 0.955)), (1, (0.96, 1.04))])
def test_each_tone_has_its_own_error(clock, tone_errors):
    form = TagFormat(100, "fsk", SYNC, 16, tones_hz=(3000, 7000))
    sent = ["0110100010011101", "1110001011010000"]
    assert read(form, sent, 20e3, clock, tone_errors) == sent


@pytest.mark.parametrize("clock", [0.97, 0.985, 1.02, 1.035])
@pytest.mark.parametrize("bit", "01")
def test_a_long_run_of_equal_bits_after_a_short_preamble_does_not_slip_the_clock(bit, clock):
    form = TagFormat(40, "fsk", SYNC, 36, tones_hz=(70, 150))
    sent = [bit * 20 + "1001011101000110"] * 4
    assert read(form, sent, 1e3, clock, (1.02, 0.98), rest_bits=0) == sent


def test_one_tone_may_be_much_the_weaker():
    form = TagFormat(100, "fsk", SYNC, 24, tones_hz=(1000, 2300))
    sent = ["0" * 12 + "101101111111"] * 2
    assert read(form, sent, 20e3, 1.01, (1, 1), sizes=(0.6, 2)) == sent
