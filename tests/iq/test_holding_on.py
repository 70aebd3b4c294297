"""A source that starts late, pauses or jumps, beside a DC spike or a spur, costs only the messages that it must."""

import logging
import os
import threading

import numpy as np
import pytest

from runtime import Receiver
from runtime.common.sources import TagPace
from runtime.iq import demodulate
from tests.iq.signals import USUAL, carrier, noise, on_air

ALL = [0, 1, 2, 3]
every_kind = pytest.mark.parametrize("kind", USUAL)


def air_of(kind, **changes):
    return on_air(kind, messages=4, **({"tag_db": -18} if kind == "lte" else {}) | changes)


def line(air, size, offset_hz, count):
    return size * np.exp(2.2j * np.arange(len(air.samples)))[:, None] * carrier(count, offset_hz / air.rate_hz)


@every_kind
def test_a_source_that_starts_late_beside_a_dc_spike_and_a_weak_spur(kind):
    air = air_of(kind)
    air.samples[:, : air.at(2, -8)] = 0
    assert air.read(air.noisy() + 0.2 + line(air, 0.03, -47.3e3, air.samples.shape[1])) == [2, 3]


@every_kind
def test_a_source_that_pauses_beside_a_dc_spike(kind):
    air = air_of(kind)
    air.samples[:, air.at(1, 10) : air.at(2, -6)] = 0
    assert air.read(air.noisy() + 0.3j) == [0, 2, 3]


@pytest.mark.parametrize(("kind", "shift_hz"), [("tone", 1500), ("tone", -60e3), ("sounding", 90e3), ("lte", 0)])
def test_a_source_that_comes_back_with_other_clocks(kind, shift_hz):
    air = air_of(kind)
    back = air.at(2, -6)
    air.samples[:, air.at(1, 10) : back] = 0
    later = air.samples[:, back:]
    later[:] = np.roll(later, 37, axis=1) * carrier(later.shape[1], shift_hz / air.rate_hz)
    assert air.read(air.noisy()) == [0, 2, 3]


@pytest.mark.parametrize(("kind", "coding"), [*((kind, "manchester") for kind in USUAL), ("tone", "nrz")])
def test_jumps_of_phase_and_gain_within_messages_lose_none(kind, coding):
    air = air_of(kind, coding=coding)
    samples = air.noisy()
    for message, jump in enumerate([np.exp(3j), 0.25, np.exp(-1j), 8 * np.exp(2j)]):
        samples[:, air.at(message, 25 + 13 * message) :] *= jump
    assert air.read(samples) == ALL


@pytest.mark.parametrize(("kind", "buffer_bits"), [("tone", 6), ("sounding", 6), ("lte", 25)])
def test_three_samples_lost_in_each_buffer_lose_no_message(kind, buffer_bits):
    air = air_of(kind)
    buffer = air.at(0, buffer_bits) - air.at(0, 0)
    assert air.read(air.noisy()[:, np.arange(air.samples.shape[1]) % buffer > 2]) == ALL


def test_a_jump_costs_two_estimates_and_a_tags_edges_cost_none():
    air = air_of("sounding", tag_db=-20)
    samples = air.noisy()
    samples[0, air.at(1) :] *= 0.3  # one antenna's own gain control
    with air.open(samples, rate_hz=39e3) as estimates:
        estimates.expect_tag(TagPace(air.form.shortest_state_s, 0))
        runs = list(estimates.runs())
    numbers = np.concatenate([run.numbers for run in runs])
    missing = np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers)
    assert missing == pytest.approx(air.at(1) / 128 + np.array([-1, 0]), abs=1)
    levels = np.abs(np.concatenate([run.estimates for run in runs])).mean(axis=2)
    np.testing.assert_allclose(levels[-700:-100].mean(axis=0), levels[200:800].mean(axis=0), rtol=0.05)


def test_a_readers_short_dips_are_left_out_and_not_amplified():
    samples = np.ones((1, 40_000), np.complex64) * carrier(40_000, 0.1)
    samples[:, 20_000:20_400] *= 0.1
    with demodulate(samples, "tone", sample_rate_hz=2e5, rate_hz=2e4) as estimates:
        estimates.expect_tag(TagPace(2e-4, 0))
        numbers = np.concatenate([run.numbers for run in estimates.runs()])
    assert np.setdiff1d(np.arange(4000), numbers).tolist() == list(range(1999, 2041))


@every_kind
@pytest.mark.parametrize("offset_hz", [0, -47.3e3])
def test_a_dc_spike_or_a_spur_that_is_stronger_than_the_source(kind, offset_hz):
    air = air_of(kind)
    wanted = {"tone_hz": 10e3} if kind == "tone" and offset_hz else {}
    assert air.read(air.noisy() + line(air, 4, offset_hz, air.samples.shape[1]), **wanted) == ALL


def test_a_stronger_spur_that_comes_later_is_named_and_not_followed(caplog):
    air = air_of("tone")
    samples = air.noisy()
    samples[:, air.at(1, -10) :] += line(air, 3, 32.3e3, samples.shape[1] - air.at(1, -10))
    assert air.read(samples) == ALL
    assert "--tone-hz=32300" in caplog.text


@pytest.mark.parametrize("kind", ["tone", "any"])
def test_a_spur_that_was_there_first_gives_way_to_the_source(kind):
    air = air_of(kind)
    air.samples[:, : air.at(2, -8)] = 0
    assert air.read(air.noisy() + line(air, 0.3, -47.3e3, air.samples.shape[1])) == [2, 3]


def test_a_spur_that_is_born_in_a_pause_is_left_when_the_source_is_back():
    air = on_air("tone", messages=6)
    air.samples[:, air.at(1, -8) : air.at(4, -8)] = 0
    samples = air.noisy()
    samples[:, air.at(2) :] += line(air, 2, -47.3e3, samples.shape[1] - air.at(2))
    assert air.read(samples) == [0, 4, 5]


def test_a_passing_interferer_is_left_though_no_tag_had_been_seen():
    air = air_of("tone")
    lead = np.ones((1, 100_000)) * carrier(100_000, 11e3 / air.rate_hz)
    lead[:, 30_000:70_000] += line(air, 12, -47.3e3, 40_000)
    air.samples = np.hstack([lead, air.samples])
    assert air.read(air.noisy()) == ALL


def test_a_strong_tag_is_no_pause_of_an_unknown_source():
    air = air_of("any", tag_db=-3, antennas=4)
    assert air.read(air.noisy()) == ALL


def test_a_strong_tags_own_lines_are_no_spurs():
    square = np.sign(np.sin(2 * np.pi * 0.021 * np.arange(50_000) + 0.1))
    samples = (1 + 0.7j * square) * carrier(50_000, 0.1) + 0.01 * noise(np.random.default_rng(0), 50_000)
    with demodulate(samples, "tone", sample_rate_hz=2e5, tone_hz=23e3) as estimates:
        assert (round(estimates.source.clocks.offset_hz), estimates.recording.notches) == (20_000, [])


@pytest.mark.parametrize("kind", ["tone", "sounding", "lte", "any"])
def test_a_source_that_has_gone_is_never_found_again(kind, caplog):
    air = air_of(kind)
    air.samples[:, air.at(1) :] = 0
    samples = air.noisy() + 0.3 + line(air, 0.01 * (kind != "any"), -47.3e3, air.samples.shape[1])
    with caplog.at_level(logging.INFO, "geoframe"), air.open(samples) as estimates:
        estimates.at_least(8 * air.form.bit_rate_hz)
        last_s = max(run.times_s[-1] for run in estimates.runs())
    assert last_s == pytest.approx(air.at(1) / air.rate_hz, abs=1 / air.form.bit_rate_hz)
    assert ("lost the source" in caplog.text, "again" in caplog.text) == (True, False)


def test_a_faint_spur_is_not_amplified_into_a_source_that_has_paused():
    samples = carrier(100_000, 0.05)
    samples[30_000:70_000] = 0
    samples += 0.01 * carrier(100_000, 0.052) + 0.02 * noise(np.random.default_rng(0), 100_000)
    with demodulate(samples, "tone", sample_rate_hz=2e5, rate_hz=4e3) as estimates:
        numbers = np.concatenate([run.numbers for run in estimates.runs()])
    assert np.setdiff1d(np.arange(2000), numbers).tolist() == list(range(599, 1401))


def test_a_lone_line_at_dc_is_doubted():
    with demodulate(0.1 + 0.01 * noise(np.random.default_rng(0), 50_000), "tone", sample_rate_hz=2e5) as estimates:
        assert "may be the radio's own DC spike" in estimates.hints[0]


@pytest.mark.parametrize("kind", ["sounding", "lte"])
def test_swapped_i_and_q_are_named_and_cured(kind):
    air = air_of(kind)
    swapped = 1j * air.noisy().conj()
    with pytest.raises(ValueError, match="--conjugate"):
        air.open(swapped[:, :200_000])
    assert air.read(swapped, conjugate=True) == ALL


@pytest.mark.parametrize("part", [np.real, np.abs])
def test_a_tone_is_read_from_i_alone_or_from_its_envelope(part):
    air = air_of("tone")
    assert air.read(part(air.noisy())) == ALL


def test_a_slow_tag_on_a_fast_radio_whose_clock_slips():
    air = on_air("sounding", messages=1, bit_rate_hz=15, rate_hz=4.5e6, antennas=1)
    slipping = np.delete(air.samples, np.s_[::100_000], axis=1)  # 10 ppm
    assert air.read(slipping) == [0]


def test_finishing_ends_a_search_that_waits_for_samples(tmp_path):
    air = air_of("tone")
    os.mkfifo(pipe := tmp_path / "pipe")
    done = threading.Event()

    def send():
        with pipe.open("wb") as file:
            file.write(air.noisy().T.astype("c8").tobytes() * 2)
            file.flush()
            done.wait(20)

    (sender := threading.Thread(target=send)).start()
    with air.open(pipe) as estimates, Receiver("grid", scene=estimates.scene(), suppress=True) as receiver:
        messages = receiver.messages(estimates, air.form)
        next(messages)
        threading.Timer(0.5, messages.finish).start()
        assert len(list(messages)) >= 5
        assert sender.is_alive()
    done.set()
    sender.join()
