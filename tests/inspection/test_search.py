"""What the search finds, at any rate and time, and what it must not take for a tag."""

import itertools
import tracemalloc

import numpy as np
import pytest

from runtime import Scene
from runtime.inspection import scales
from runtime.inspection.draft import tag_of
from runtime.inspection.radio import steadied
from runtime.inspection.scales import Pyramid
from runtime.inspection.search import Search
from tests.inspection import tags
from tests.inspection.tags import ONE, QUIET, RATE_HZ, in_turn, noise, search
from tests.support import data_sheets as sheet


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def messages(rng, count=3):
    return np.array(in_turn(sheet.manchester, [rng.bytes(4) for _ in range(count)]))


def crcs_that_hold(findings):
    return tag_of(findings.bursts).framing.crc_fits


def test_each_level_of_the_pyramid_holds_the_means_of_all_the_estimates(rng, monkeypatch):
    monkeypatch.setattr(scales, "_BLOCK_SAMPLES", 1024)
    estimates = noise(rng, 5003, 1).astype(np.complex64)
    pyramid = Pyramid(1.0, 1, lambda block: block)
    times_s = np.arange(len(estimates)) + 0.5
    blocks = [
        block for rows in np.array_split(np.arange(5003), 7) for block in pyramid.add(estimates[rows], times_s[rows])
    ]
    covered = {}
    for block in [*blocks, *pyramid.flush()]:
        size = 2**block.level
        first = round(block.start_s)
        end = first + size * len(block.counts)
        expected = estimates[first:end, 0].reshape(-1, size).mean(axis=1)
        np.testing.assert_allclose(block.samples[:, 0], expected, atol=1e-5)
        covered.setdefault(size, set()).update(range(first, end))
    assert {size: len(each) for size, each in covered.items()} == {2**k: 5003 // 2**k * 2**k for k in range(7)}


def test_a_long_silence_is_passed_over_and_the_times_hold(rng):
    estimates = sheet.on_air(rng, messages(rng, 1).tolist()).reshape(-1, 1, 1)
    times_s = np.arange(len(estimates)) / RATE_HZ
    runs = iter([(estimates, times_s), (estimates, times_s + 1e6)])
    found = Search(ONE, 1 / RATE_HZ)(steadied(runs, ONE, needs_locking=False))
    assert [each.burst.start for each in found.bursts] == pytest.approx([0.003, 1e6 + 0.003], abs=1e-4)


def test_a_slow_tag_below_the_noise_is_found_long_after_the_start(rng):
    states = np.concatenate([np.full(150_000, -1), messages(rng, 2).repeat(300)])
    found = search(1 + 0.01 * states + 0.04 * noise(rng, len(states)))
    assert crcs_that_hold(found) == 2
    assert found.bursts[0].burst.start == pytest.approx(1.68, abs=0.003)


def test_a_tag_with_two_estimates_in_a_state_is_found(rng):
    states = messages(rng).repeat(41)
    states = states[: len(states) // 20 * 20].reshape(-1, 20).mean(axis=1)
    assert crcs_that_hold(search(1 + 0.05j * states + 0.005 * noise(rng, len(states)))) == 3


def test_fsk_below_the_noise_is_found(rng):
    bits = np.array(tags.SYNC + sheet.with_crc16(b"weak")).repeat(400)
    states = np.pad(np.sign(np.sin(2 * np.pi * np.cumsum(np.where(bits, 0.31, 0.13)))), 4000)
    found = search(1 + 0.01 * states + 0.02 * noise(rng, len(states)))
    assert crcs_that_hold(found) == 1
    assert tag_of(found.bursts).tones_hz == pytest.approx((13e3, 31e3), abs=20)


def test_a_tag_that_switches_the_whole_signal_off_is_no_pause(rng):
    states = messages(rng).repeat(6)
    assert crcs_that_hold(search((states < 0) + 0.02 * noise(rng, len(states)))) == 3


def test_a_tag_is_found_beside_something_stronger_that_moves(rng):
    states = messages(rng).repeat(6)
    room, tag, mover = np.exp(1j * np.outer([0.3, -1.0, 1.5], np.arange(16)))
    moving = np.outer(np.exp(0.05j * np.arange(len(states))), mover)
    estimates = room + 0.01 * np.outer(states, tag) + 0.1 * moving + 0.02 * noise(rng, len(states), 16)
    assert crcs_that_hold(search(estimates, Scene(antennas=16, pilots=1))) == 3


def test_a_square_wave_is_named_by_its_frequency(rng):
    states = np.sign(np.sin(2 * np.pi * 0.17 * np.arange(20_000)))
    found = search(1 + 0.01 * states + 0.008 * noise(rng, len(states)))
    assert (found.bursts, found.line.is_square_wave) == ([], True)
    assert found.line.change_rate_hz == pytest.approx(2 * 17e3, rel=1e-3)


def test_a_tag_that_is_too_weak_to_read_still_shows_its_clock(rng):
    states = np.repeat(sheet.nrz(sheet.bits_of(rng.bytes(1500))), 10)
    found = search(1 + 0.01 * states + 0.034 * noise(rng, len(states)))
    assert (found.bursts, found.line.is_square_wave) == ([], False)
    assert found.line.change_rate_hz == pytest.approx(RATE_HZ / 10, rel=1e-3)


COUNT = 30_000
NO_TAG = {
    "noise": lambda rng: np.ones(COUNT),
    "drift": lambda rng: np.exp(1e-2j * np.cumsum(rng.normal(size=COUNT))),
    "two states with no clock": lambda rng: 1 + 0.1 * (np.cumsum(rng.random(COUNT) < 0.1) % 2),
    "bursts of noise": lambda rng: 1 + 0.1 * (np.arange(COUNT) % 3000 < 400) * noise(rng, COUNT),
    "two spurs": lambda rng: 1 + 0.05 * np.exp(1j * np.outer(np.arange(COUNT), [0.3, 0.7])).sum(axis=1),
}


@pytest.mark.parametrize("name", NO_TAG)
def test_what_is_no_tag_is_not_claimed(name, rng):
    found = search(NO_TAG[name](rng) + 0.007 * noise(rng, COUNT))
    assert (found.bursts, found.line, found.has_commands) == ([], None, False)


def test_a_readers_commands_alone_are_named_and_are_no_tag(rng):
    found = search(sheet.on_air(rng, [state for _ in range(30) for state in sheet.command(rng, 2) + 3 * QUIET]))
    assert (found.bursts, found.line, found.has_commands) == ([], None, True)


def test_what_repeats_with_an_lte_frame_is_no_tag(rng):
    pattern = np.tile(np.repeat(sheet.nrz(sheet.bits_of(b"\x4d\x8b\x2e\x93\x65")), 2), 25)  # of 40 ms
    estimates = 1 + 0.1 * pattern + 0.005 * noise(rng, len(pattern))
    assert search(estimates, rate_hz=2e3).bursts
    found = search(estimates, rate_hz=2e3, is_lte=True)
    assert (found.bursts, found.line) == ([], None)


@pytest.mark.parametrize(("frequency_hz", "is_tag"), [(199.2, False), (170, True)])
def test_a_weak_square_wave_beside_a_cell_is_a_tag_unless_it_keeps_time_with_the_frame(frequency_hz, is_tag, rng):
    wave = np.sign(np.sin(2 * np.pi * frequency_hz * (np.arange(4000) + 0.5) / 2e3))
    found = search(1 + 0.01 * wave + 0.012 * noise(rng, len(wave)), rate_hz=2e3, is_lte=True)
    assert (found.bursts, bool(found.line)) == ([], is_tag)


def test_a_tag_is_found_under_a_stronger_pattern_of_each_lte_frame(rng):
    states = messages(rng, 6).repeat(3)
    estimates = 1 + 0.02 * states + 0.1 * np.resize(noise(rng, 20), len(states)) + 0.003 * noise(rng, len(states))
    assert crcs_that_hold(search(estimates, rate_hz=2e3, is_lte=True)) == 6


def endless(estimates):
    for first in itertools.count(0, len(estimates)):
        yield estimates.reshape(-1, 1, 1), (first + np.arange(len(estimates))) / RATE_HZ


def test_an_endless_source_is_left_once_there_are_enough_bursts(rng):
    states = messages(rng, 8).repeat(16)
    runs = endless((1 + 0.03 * states + 0.003 * noise(rng, len(states))).astype(np.complex64))
    found = Search(ONE, 1 / RATE_HZ)(steadied(runs, ONE, needs_locking=False), patience_s=20)
    assert (found.has_enough, found.is_complete) == (True, False)
    assert crcs_that_hold(found) >= 32


def test_an_endless_source_with_no_tag_is_left_in_time_and_in_bounded_memory(rng):
    runs = endless((1 + 0.01 * noise(rng, 1 << 14)).astype(np.complex64))
    tracemalloc.start()
    try:
        found = Search(ONE, 1 / RATE_HZ)(steadied(runs, ONE, needs_locking=False), patience_s=0.3)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert (found.bursts, found.is_complete) == ([], False)
