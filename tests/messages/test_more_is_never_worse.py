"""A stronger tag, another antenna or another tag loses no message."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from runtime import Receiver, Scene, TagFormat
from runtime.iq import demodulate
from runtime.simulate import tag_channel
from tests.support import data_sheets as sheet

RATE_HZ = 1e6
FORMS = {
    "fm0": TagFormat(RATE_HZ / 10, "fm0", "1010v1", 16),
    "miller": TagFormat(RATE_HZ / 40, "miller", "010111", 16, subcarrier_cycles=4),
}
LONG = TagFormat(RATE_HZ / 8, "manchester", "1111100110100100001010111011000", 32, "crc16")


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def payloads_of(messages):
    return [np.packbits(each.bits).tobytes() for each in messages if each.crc_ok is not False]


def exchange(rng, coding, count=4):
    """A reader's envelope and a tag's state of 0 or 1, with five samples to a state; and the tag's 16-bit replies."""
    replies = [rng.bytes(2) for _ in range(count)]
    encode, pulse = (sheet.gen2_fm0, 1) if coding == "fm0" else (sheet.gen2_miller, 4)
    states = []
    for reply in replies:
        states += sheet.command(rng, pulse) + encode(reply, protect=sheet.bits_of) + [sheet.REST] * 60
    states = np.repeat(states, 5)
    return np.where(states == sheet.READER_OFF, 0.05, 1.0), states > 0, replies


@settings(max_examples=30)
@example(seed=1, coding="fm0", depth_db=-8, turns=0, noise_db=None, is_raw=False)
@example(seed=1, coding="miller", depth_db=8, turns=0, noise_db=None, is_raw=True)
@example(seed=1, coding="fm0", depth_db=-1, turns=0.5, noise_db=None, is_raw=False)
@example(seed=1, coding="fm0", depth_db=-30, turns=0, noise_db=30, is_raw=True)
@given(
    seed=st.integers(0, 1000),
    coding=st.sampled_from(list(FORMS)),
    depth_db=st.floats(-34, -1),
    turns=st.floats(0, 1),
    noise_db=st.none() | st.floats(-60, 30),
    is_raw=st.booleans(),
)
def test_neither_a_stronger_tag_nor_a_noisy_antenna_loses_a_reply(seed, coding, depth_db, turns, noise_db, is_raw):
    rng = np.random.default_rng(seed)
    envelope, states, sent = exchange(rng, coding)
    antennas = [envelope * (1 + 10 ** (depth_db / 20) * np.exp(2j * np.pi * turns) * states)]
    if noise_db is not None:
        antennas.append(envelope + 10 ** (noise_db / 20) * noise(rng, len(states)))
    samples = (antennas + 0.002 * noise(rng, len(antennas), len(states))).astype(np.complex64)
    if is_raw:
        estimates = demodulate(samples, "tone", sample_rate_hz=RATE_HZ)
        with estimates, Receiver("grid", scene=estimates.scene(), suppress=True) as receiver:
            assert payloads_of(receiver.messages(estimates, FORMS[coding])) == sent
    else:
        with Receiver("grid", scene=Scene(antennas=len(samples), pilots=1)) as receiver:
            assert payloads_of(receiver.messages(samples.T[..., None], FORMS[coding], rate_hz=RATE_HZ)) == sent


def test_the_carrier_that_holds_the_tag_is_followed_though_another_antenna_has_a_tone_of_its_own():
    rng = np.random.default_rng(0)
    envelope, states, sent = exchange(rng, "miller")
    own_tone = 0.3 * envelope * np.exp(0.03j * np.arange(len(states)))
    samples = [own_tone, envelope * (1 + 0.03 * states)] + 0.002 * noise(rng, 2, len(states))
    estimates = demodulate(samples.astype(np.complex64), "tone", sample_rate_hz=RATE_HZ)
    with estimates, Receiver("grid", scene=estimates.scene(), suppress=True) as receiver:
        assert payloads_of(receiver.messages(estimates, FORMS["miller"])) == sent


def sending(payload, start_bits, clock=1.0):
    """The tag's state, of 0 or 1, in each of 1,280 estimates."""
    halves = np.array(sheet.manchester([*map(int, LONG.preamble), *sheet.with_crc16(payload)])) > 0
    numbers = np.floor((np.arange(1280) * clock / 8 - start_bits) * 2).astype(int)
    return np.where((numbers >= 0) & (numbers < len(halves)), halves[numbers.clip(0, len(halves) - 1)], 0)


def at(scene, x, y):
    channel = tag_channel(scene, np.array([x, y], float))
    return channel / np.sqrt(np.mean(np.abs(channel) ** 2))


@pytest.mark.parametrize(("antennas", "pilots"), [(2, 16), (32, 16)])
@pytest.mark.parametrize("seed", [0, 33])
def test_a_weak_tag_is_read_beside_an_antenna_with_far_more_noise_and_is_placed_by_the_others(antennas, pilots, seed):
    rng = np.random.default_rng(seed)
    scene = Scene(antennas=antennas, pilots=pilots)
    level = np.sqrt(20 / ((antennas - 1) * pilots))
    estimates = level * sending(b"weak", 20)[:, None, None] * at(scene, 7, 12) + noise(rng, 1280, antennas, pilots)
    estimates[:, 0] += 300 * noise(rng, 1280, pilots)
    with Receiver("grid", scene=scene) as receiver:
        (message,) = receiver.messages(estimates, LONG, rate_hz=RATE_HZ)
    assert payloads_of([message]) == [b"weak"]
    assert np.hypot(*(message.position - (7, 12))) < message.radius95
    assert (message.radius95 < 1) == (antennas > 2)


@pytest.mark.parametrize("ratio", [1, 3, 20])
@pytest.mark.parametrize(("later_bits", "clock"), [(0, 1), (0, 1.03), (0.5, 1), (1, 0.98), (30, 1.01)])
def test_two_tags_are_both_read_and_placed_whenever_they_start(later_bits, clock, ratio):
    scene = Scene(antennas=8, pilots=8)
    places = {b"east": (15, 13), b"west": (5, 8)}
    first = ratio * sending(b"east", 20)[:, None, None] * at(scene, *places[b"east"])
    second = sending(b"west", 20 + later_bits, clock)[:, None, None] * at(scene, *places[b"west"])
    estimates = first + second + noise(np.random.default_rng(0), 1280, 8, 8)
    with Receiver("grid", scene=scene) as receiver:
        found = list(receiver.messages(estimates, LONG, rate_hz=RATE_HZ))
    assert sorted(payloads_of(found)) == list(places)
    assert len(found) == 2
    for payload, message in zip(payloads_of(found), found, strict=True):
        assert np.hypot(*(message.position - places[payload])) < 0.5
