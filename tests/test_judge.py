"""Every route ends in one judge, so each warning's cause is run through each route."""

import warnings
from functools import cache

import numpy as np
import pytest

from benchmarks.messages import MANCHESTER
from runtime import Receiver, Scene
from runtime.estimators.calibrate import calibrate
from runtime.simulate import draw_frames, generator, tag_channel
from runtime.simulate.radio import through_radio
from tests.frontend.test_suppression import DIRECT, ROOM, wave
from tests.messages.test_messages import PAYLOADS, RATE_HZ, estimates_of, states_of

SCENE, PLACE, COUNT = Scene(), np.array([7.0, 12.0]), 24
TAG, ELSEWHERE = tag_channel(SCENE, PLACE), tag_channel(SCENE, np.array([14.0, 6.0]))
REFLECTOR = wave(6e-4, -0.8, 23)


def signs(seed, count=COUNT * 64):
    return generator("test", seed, 41).choice([-1.0, 1.0], count)


def frames_of(states, channel, snr_db=-8):
    return estimates_of(states, SCENE, snr_db, channel).reshape(-1, *SCENE.frame_shape)


def from_radio(frames, static):
    return through_radio(SCENE, generator("test", 0, 42), frames, static)


@cache
def in_the_room():
    frames = from_radio(frames_of(signs(1, 12 * 64), tag_channel(SCENE, np.array([12.0, 9.0]))), ROOM)
    return {"suppress": True, "calibration": calibrate(frames, (12.0, 9.0), suppress=True)}


def out_of_step(_):
    smeared = signs(2, COUNT * 64 + 1)
    return frames_of(0.7 * smeared[1:] + 0.3 * smeared[:-1], TAG, -15), {}


def band_edges(states):
    edges = 0.02 * DIRECT * (np.abs(np.arange(16) - 7.5) > 6)
    return from_radio(frames_of(states, edges), DIRECT), {"suppress": True}


#: From what the warning says to its cause, which turns a tag's states into frames and a receiver's settings.
CAUSES = {
    "the model explains only": lambda states: (frames_of(states, TAG + 2.5j * tag_channel(SCENE, 2 * PLACE)), {}),
    "outside the scene's region": lambda states: (frames_of(states, tag_channel(SCENE, np.array([9.0, 22.0]))), {}),
    "the room has changed": lambda states: (from_radio(frames_of(states, TAG), ROOM + REFLECTOR), in_the_room()),
    "not in step": out_of_step,
    "no path through a room": band_edges,
    "more than one tag": lambda states: (frames_of(states, TAG) + frames_of(signs(3), ELSEWHERE, 60), {}),
    "is not a tag": lambda states: (frames_of(states, TAG) + DIRECT.astype(np.complex64), {}),
    "outside the range": lambda states: (1e3 * frames_of(states, TAG), {"gain_db": 0}),
}
ROUTES = {
    "call": lambda receiver, frames: receiver(frames),
    "fuse": lambda receiver, frames: [receiver.fuse(pair) for pair in np.split(frames, len(frames) // 2)],
    "tags": lambda receiver, frames: [receiver.tags(frame) for frame in frames],
    "track": lambda receiver, frames: list(receiver.stream(frames, track=True)),
    "gpu": lambda receiver, frames: receiver(frames),
    "message": lambda receiver, frames: list(receiver.messages(frames, MANCHESTER, rate_hz=RATE_HZ)),
}
#: A message has a clock of its own, is told by its preamble from the radio, the room and other tags, and has no level.
NO_FAULT = {("message", cause) for cause in list(CAUSES)[3:]} | {("tags", "more than one tag")}


@pytest.mark.parametrize(
    ("route", "cause"), [(route, cause) for route in ROUTES for cause in CAUSES if (route, cause) not in NO_FAULT]
)
def test_each_cause_warns_on_each_route(route, cause, request):
    frames, settings = CAUSES[cause](states_of(MANCHESTER, PAYLOADS[:1])[0] if route == "message" else signs(0))
    if route == "gpu":
        request.getfixturevalue("machine")
    backend = {"backend": "cuda", "max_batch": 1} if route == "gpu" else {"backend": "cpu"}
    with Receiver("edge", polish=True, **backend, **settings) as receiver, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        ROUTES[route](receiver, frames)
    assert [str(each.message) for each in said if cause in str(each.message)], [str(each.message) for each in said]


def test_a_change_that_no_path_could_cause_is_not_detected():
    edges, settings = band_edges(signs(0, 128))
    wide = Scene(pilot_step=1, subcarrier_spacing_hz=1e6, pilots=64, antennas=2)
    late = estimates_of(signs(0, 128), wide, 0, 2e-5 * np.outer([1, 1j], wide.pilot_response(np.array(0.7))))
    with pytest.warns(match="no path"), Receiver("grid", polish=True, **settings) as receiver:
        assert not receiver(edges).detected.any()
    with pytest.warns(match="no path"), Receiver("grid", polish=True, suppress=True, scene=wide) as receiver:
        frames = through_radio(wide, generator("test", 0, 43), late.reshape(-1, *wide.frame_shape))
        assert not receiver(frames).detected.any()


def test_a_reflector_that_appears_in_mid_track_warns_and_widens_the_radius():
    clean = frames_of(signs(0, 80 * 64), TAG, -15)
    frames = np.concatenate([from_radio(clean[:40], ROOM), from_radio(clean[40:], ROOM + REFLECTOR)])
    with Receiver("grid", polish=True, **in_the_room()) as receiver, pytest.warns(match="room has changed"):
        tracked, plain = list(receiver.stream(frames, track=True)), receiver(frames)
    held = [np.linalg.norm(each.position - PLACE) < each.radius95 for each in tracked[40:]]
    assert np.mean(held) >= np.mean(np.linalg.norm(plain.position - PLACE, axis=1)[40:] < plain.radius95[40:]) > 0.9


@pytest.mark.parametrize("antennas", [2, 4])
def test_a_small_array_detects_a_weak_tag_and_no_empty_frame(antennas):
    scene, rng = Scene(antennas=antennas), generator("test", 0, 44)
    truth = draw_frames(scene, rng, rng.uniform((4, 8), (16, 18), (100, 2)))
    snr_db = 4 - 10 * np.log10(16 * antennas)
    with Receiver("grid", polish=True, suppress=True, scene=scene) as receiver:
        result = receiver(through_radio(scene, rng, truth.at(snr_db)))
        truth.signal[:] = 0
        assert receiver(through_radio(scene, rng, truth.at(snr_db))).detected.mean() <= 0.03
    assert result.detected.mean() >= 0.9
    assert np.mean(result.bits != truth.bits) <= 0.08


def test_the_network_runs_only_where_the_scan_leaves_doubt_and_the_order_changes_nothing():
    truth = draw_frames(SCENE, generator("test", 0, 45), np.tile(PLACE, (4, 1)))
    frames = truth.at(np.array([-20, -33, -33, -20]))
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        together, singly = receiver(frames), [receiver(frame) for frame in frames]
    assert (together.posterior.max(axis=(1, 2)) == 1).tolist() == [True, False, False, True]
    np.testing.assert_allclose(together.posterior.sum(axis=(1, 2)), 1, atol=1e-4)
    np.testing.assert_allclose([each.posterior for each in singly], together.posterior, atol=1e-4)
    np.testing.assert_allclose([each.position for each in singly], together.position, atol=1e-3)
