"""Messages from a tag that a plain loop makes here, and from the simulator in a ray-traced room."""

import binascii
import json
import tracemalloc
from dataclasses import replace
from itertools import chain, repeat

import numpy as np
import pytest

from benchmarks.messages import FORMS, MANCHESTER, measure
from runtime import Calibration, GeoframeWarning, InputError, Receiver, Scene
from runtime.models.survey import Survey
from runtime.simulate import generator, tag_channel
from runtime.simulate.radio import through_radio
from tests.support.common import DATA, HALL, ROOT, SMALL, geoframe, records

RATE_HZ, FINE = 1e6, 16
PLACE, PAYLOADS = np.array([4.0, 3.0]), (b"geoframe", b"\0" * 7 + b"\1", b"\xff" * 8)
ONE = Scene(antennas=1, pilots=1)


def bits_of(content):
    return np.unpackbits(np.frombuffer(content, np.uint8))


def states_of(form, payloads, clock=1.03, wander=0.0):
    """The tag's mean state in each estimate, and each message's start. It shares no code with the receiver."""
    levels, starts, level, cycles = [-1] * (201 * FINE + 5), [], -1, 0.3
    for payload in payloads:
        starts.append(len(levels) / FINE / RATE_HZ)
        crc = binascii.crc_hqx(payload, 0xFFFF).to_bytes(2, "big") if form.crc else b""
        bits, time = [*map(int, form.preamble), *bits_of(payload + crc)], 0.0
        while time < len(bits):
            bit, late = bits[int(time)], time % 1 >= 0.5
            step = form.bit_rate_hz / RATE_HZ / FINE * (clock + wander * time / len(bits))
            if form.coding == "fsk":
                cycles += step * form.tones_hz[bit] / form.bit_rate_hz
                level = 1 if cycles % 1 < 0.5 else -1
            elif form.coding == "fm0":
                level *= -1 if time % 1 < step or (not bit and late and (time - step) % 1 < 0.5) else 1
            else:
                level = 1 if bit != (late and form.coding == "manchester") else -1
            levels.append(level)
            time += step
        levels += [level := -1] * 333 * FINE
    count = len(levels) // (64 * FINE) * 64
    return np.reshape(levels[: count * FINE], (count, FINE)).mean(axis=1), starts


def estimates_of(states, scene=SMALL, snr_db=-3, channel=None):
    if channel is None:
        channel = tag_channel(scene, PLACE) if scene.locates else np.full(scene.frame_shape[1:], 0.3 - 0.4j)
    noise = generator("test", 0, 11).standard_normal((len(states), *channel.shape, 2)) @ [1, 1j] / np.sqrt(2)
    noise *= np.sqrt(np.mean(np.abs(channel) ** 2)) * 10 ** (-snr_db / 20)
    return (states[:, None, None] * channel + noise).astype(np.complex64)


def payloads_of(messages):
    return tuple(np.packbits(each.bits).tobytes() for each in messages)


@pytest.fixture(scope="module")
def receiver():
    with Receiver("grid", scene=SMALL) as opened:
        yield opened


@pytest.mark.parametrize("clock", [0.957, 1.044])
@pytest.mark.parametrize("coding", FORMS)
def test_each_coding_is_read_once_with_its_start_clock_and_place(receiver, coding, clock):
    states, starts = states_of(form := FORMS[coding], PAYLOADS, clock)
    found = list(receiver.messages(estimates_of(states) + 0.01, form, rate_hz=RATE_HZ))
    assert (payloads_of(found), {each.crc_ok for each in found}) == (PAYLOADS, {True})
    np.testing.assert_allclose([each.start_s for each in found], starts, atol=0.3 / form.bit_rate_hz)
    np.testing.assert_allclose([each.bit_rate_hz for each in found], clock * form.bit_rate_hz, rtol=5e-3)
    assert all(np.linalg.norm(each.position - PLACE) < min(3 * each.radius95, 0.1) for each in found)


def test_a_clock_that_drifts_is_followed_through_a_long_message(receiver):
    form, payload = replace(MANCHESTER, payload_bits=1024), np.random.default_rng(0).bytes(128)
    states = states_of(form, [payload], clock=0.98, wander=0.015)[0]
    assert payloads_of(receiver.messages(estimates_of(states), form, rate_hz=RATE_HZ)) == (payload,)


def test_lost_estimates_are_erasures_and_frames_may_come_in_any_pieces(receiver):
    estimates = estimates_of(states_of(MANCHESTER, PAYLOADS)[0])
    heard = np.flatnonzero(np.random.default_rng(0).random(len(estimates)) > 0.1)
    assert payloads_of(receiver.messages(estimates[heard], MANCHESTER, times_s=5 + heard / RATE_HZ)) == PAYLOADS
    pieces = iter(np.array_split(estimates, 37))
    assert payloads_of(receiver.messages(pieces, MANCHESTER, rate_hz=RATE_HZ)) == PAYLOADS


@pytest.mark.parametrize("scene", [ONE, Scene(antennas=1), Scene(antennas=4, pilots=1)], ids=["one", "pilots", "array"])
def test_one_antenna_or_one_pilot_gives_bits_and_no_position(scene):
    estimates = estimates_of(states_of(MANCHESTER, PAYLOADS)[0], scene, snr_db=6)
    found = list(Receiver("grid", scene=scene).messages(estimates, MANCHESTER, rate_hz=RATE_HZ))
    assert payloads_of(found) == PAYLOADS
    assert {(each.position, each.radius95, each.fit) for each in found} == {(None, None, None)}


def test_a_damaged_message_fails_its_crc_and_one_that_is_cut_off_is_counted(receiver):
    states, starts = states_of(MANCHESTER, PAYLOADS)
    states[round(starts[1] * RATE_HZ) + 396 :][:8] *= -1
    messages = receiver.messages(estimates_of(states[: round(starts[2] * RATE_HZ) + 600]), MANCHESTER, rate_hz=RATE_HZ)
    assert ([each.crc_ok for each in messages], messages.cut_off) == ([True, False], 1)


def test_with_no_crc_neither_a_bare_preamble_nor_a_burst_of_noise_is_a_message(receiver):
    states, starts = states_of(form := replace(MANCHESTER, crc=None), PAYLOADS)
    states[round(starts[1] * RATE_HZ) + 245 : round(starts[2] * RATE_HZ) - 50] = -1
    estimates = np.concatenate(
        [estimates_of(states), *(estimates_of(np.zeros(640), snr_db=db) for db in (-3, -15, -3))]
    )
    found = list(receiver.messages(estimates, form, rate_hz=RATE_HZ))
    assert (payloads_of(found), {each.crc_ok for each in found}) == (PAYLOADS[::2], {None})


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
@pytest.mark.parametrize(
    ("coding", "eb_n0_db", "beside"), [("nrz", 11, ""), ("fm0", 13, "mover"), ("manchester", 13, "tag")]
)
def test_messages_are_read_in_a_room_through_an_unlocked_radio(coding, eb_n0_db, beside):
    with Receiver("grid", suppress=True) as opened:
        read = measure(opened, Survey.load(DATA / "open_hall.npz"), FORMS[coding], eb_n0_db, 8, beside)
    assert (read.share > 0.8, read.wrong, read.median_m < 1) == (True, 0, True)


def test_a_stretch_that_cannot_be_locked_and_a_short_last_frame_cost_no_other_message():
    estimates = estimates_of(states_of(MANCHESTER, PAYLOADS)[0], snr_db=0)
    frames = through_radio(SMALL, rng := generator("test", 0, 2), estimates.reshape(-1, *SMALL.frame_shape))
    frames[90:95] = frames.std() * rng.standard_normal((5, *SMALL.frame_shape, 2)) @ [1, 1j]
    estimates = frames.reshape(estimates.shape)[: 2 - SMALL.symbols]
    estimates[-1] = -estimates[-2]
    with Receiver("grid", scene=SMALL, suppress=True) as opened, pytest.warns(GeoframeWarning) as caught:
        found = [each for each in opened.messages(estimates, MANCHESTER, rate_hz=RATE_HZ) if each.crc_ok]
    assert payloads_of(found) == PAYLOADS[::2]
    assert [str(each.message)[:48] for each in caught] == ["some estimates are left out, first at 0.00144 s."]


def test_a_sites_network_and_a_calibration_place_a_message():
    room, phases = Survey.load(DATA / "hall.npz"), tuple(np.linspace(0, 9, 32) ** 2 % 6 - 3)
    radio = Calibration((0,) * 32, phases, 0, 0, 4e6)
    estimates = estimates_of(states_of(MANCHESTER, PAYLOADS[:1])[0], room.scene, -20, room.channel[3])
    frames = through_radio(room.scene, generator("test", 0, 2), estimates.reshape(-1, 64, 32, 16), room.environment)
    with Receiver(HALL, suppress=True, calibration=radio) as opened:
        (message,) = opened.messages(frames * radio.response(room.scene), MANCHESTER, rate_hz=RATE_HZ)
    assert np.linalg.norm(message.position - room.position[3]) < message.radius95 < 1.5


def test_memory_does_not_grow_with_the_capture(receiver):
    estimates, peaks = estimates_of(states_of(MANCHESTER, PAYLOADS)[0]), []
    for times in (1, 4, 40):
        tracemalloc.start()
        messages = receiver.messages(chain.from_iterable(repeat([estimates], times)), MANCHESTER, rate_hz=RATE_HZ)
        assert sum(1 for _ in messages) == 3 * times
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    ("timing", "cause"),
    [
        ({"rate_hz": 3e5}, "too fast for 300000 estimates a second"),
        ({"times_s": np.r_[0:50, 40:54]}, "run backwards.* at estimate 50"),
        ({"times_s": np.arange(9)}, "has 9 times"),
        ({}, "give rate_hz"),
    ],
)
def test_bad_timing_is_named(receiver, timing, cause):
    with pytest.raises(InputError, match=cause):
        list(receiver.messages(estimates_of(np.ones(64)), MANCHESTER, **timing))


@pytest.mark.filterwarnings("ignore:a frame is ruled")
@pytest.mark.parametrize("suppress", [False, True])
def test_something_that_moves_is_not_a_tag(suppress):
    turns = np.outer(np.linspace(0.1, 0.6, 6), np.arange(64)).ravel()
    frames = estimates_of(np.exp(1j * turns), Scene(), -5, tag_channel(Scene(), np.array([7.0, 12]))).reshape(
        6, 64, 32, 16
    )
    frames = through_radio(Scene(), generator("test", 0, 2), frames) if suppress else frames
    assert not Receiver("grid", polish=True, suppress=suppress)(frames).detected.any()


@pytest.mark.parametrize(("bit_rate_hz", "snr_db"), [(1.01e6, -20), (1.01e6, -8), (2.3e5, -15)])
def test_a_tag_that_is_out_of_step_gives_one_warning_that_names_messages(bit_rate_hz, snr_db):
    form = replace(FORMS["nrz"], bit_rate_hz=bit_rate_hz)
    states = states_of(form, [np.random.default_rng(0).bytes(200)], clock=1)[0][256:][: 20 * 64]
    frames = estimates_of(states, Scene(), snr_db, tag_channel(Scene(), np.array([7.0, 12]))).reshape(-1, 64, 32, 16)
    with pytest.warns(GeoframeWarning, match="`messages`") as caught:
        Receiver("grid", polish=True)(frames)
    assert len(caught) == 1


def test_the_commands_write_read_and_draw_messages(tmp_path):
    form = ["--tag-format", ROOT / "examples/tag.toml"]
    geoframe("simulate", "tag.sigmf", *form, "--radio", "--frames", 50, "--position", 7, 12, cwd=tmp_path)
    found = records(geoframe("receive", "tag.sigmf", *form, "--suppress", "--plot", "a.png", cwd=tmp_path).stdout)
    sent = map(json.loads, (tmp_path / "tag.sigmf.truth.jsonl").read_text().splitlines())
    assert [(each["bits"], each["crc_ok"]) for each in found] == [(each["bits"], True) for each in sent] != []
    assert np.hypot(found[0]["x"] - 7, found[0]["y"] - 12) < 0.2
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
