"""Reflections, `fit`, and several tags in one frame."""

import math

import numpy as np
import pytest

from benchmarks.measuring.trials import draw_trial
from runtime import GeoframeWarning, InputError, Receiver, Scene
from runtime.simulate import draw_frames, generator, path_response, random_positions, simulate, tag_channel
from runtime.simulate.radio import through_radio
from runtime.simulate.signal import together
from tests.support.common import errors

SCENE, PLACE = Scene(), np.array([7.0, 12.0])


@pytest.fixture
def receiver():
    with Receiver("edge", backend="cpu", polish=True) as opened:
        yield opened


def with_echoes(count, *echoes):
    """Each echo is its amplitude over the direct path's, its spatial sine, and its extra length in metres."""
    channel = tag_channel(SCENE, PLACE)
    for amplitude, sine, extra_m in echoes:
        delay = SCENE.normalised_delay(PLACE) + extra_m / SCENE.unambiguous_path_m
        channel = channel + amplitude * SCENE.amplitude(PLACE) * path_response(SCENE, np.array(sine), delay)
    return draw_frames(SCENE, generator("test", 0, 7), np.tile(PLACE, (count, 1)), np.tile(channel, (count, 1, 1)))


def test_bits_use_every_path_and_the_position_the_first(receiver):
    truth = with_echoes(20, (1.0j, 0.3, 9), (-1.0, -0.2, 14), (0.8, 0.6, 20))
    with pytest.warns(GeoframeWarning, match="multipath.*calibration.*scene") as caught:
        result = receiver(truth.at(-20))
    assert len(caught) == 1
    assert np.mean(result.bits != truth.bits) < 0.01  # one path alone gives 0.1
    assert np.median(errors(result, truth)) < 0.4
    assert np.mean(errors(result, truth) <= result.radius95) >= 0.85
    assert np.median(result.fit) == pytest.approx(1 / 3.64, abs=0.08)


def test_a_lone_peak_of_noise_before_the_tag_does_not_take_the_position(receiver):
    truth = draw_trial(0, 431)
    result = receiver(truth.at(-22.5))
    assert 0.8 < result.fit[0] < 0.95  # the peak is seen
    assert errors(result, truth)[0] < 0.5


def test_free_space_fits(receiver, tags):
    assert receiver(tags.at(-10)).fit.min() > 0.95


def test_an_array_with_no_calibration_fits_poorly_and_says_so(receiver, tags):
    crooked = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 1)))
    with pytest.warns(GeoframeWarning, match="no calibration"):
        result = receiver(tags.at(-5) * crooked)
    assert (result.bits == tags.bits).all()
    assert result.fit.max() < 0.5
    assert np.sum(errors(result, tags) <= result.radius95) >= 7


@pytest.mark.filterwarnings("ignore:the model explains")
def test_two_paths_of_one_tag_are_one_tag(receiver):
    assert [len(receiver.tags(frame)) for frame in with_echoes(4, (0.9, 0.3, 9)).at(-10)] == [1] * 4


@pytest.mark.parametrize("radio", [False, True])
def test_every_tag_is_found_strongest_first(radio):
    capture = simulate(1, -12, seed=3, tags=4, radio=radio)
    order = np.argsort(-SCENE.amplitude(capture.position[0]))
    with Receiver("edge", backend="cpu", polish=True, suppress=radio) as receiver:
        found, two = receiver.tags(capture.frames[0]), receiver.tags(capture.frames[0], most=2)
        streamed = list(receiver.stream(capture.frames, tags=8))
    assert [each.tag for each in found] == [each.tag for each in streamed] == [0, 1, 2, 3]
    np.testing.assert_array_equal([each.bits for each in found], capture.bits[0, order])
    np.testing.assert_array_equal([each.bits for each in two], capture.bits[0, order[:2]])
    assert np.median([math.dist(a.position, b) for a, b in zip(found, capture.position[0, order], strict=True)]) < 0.1


def test_a_plain_call_gives_the_strongest_tag_and_warns_once(receiver):
    position = np.array([PLACE, (15.0, 9.0)])
    channel = tag_channel(SCENE, position) / SCENE.amplitude(position)[:, None, None] * [[[5e-6]], [[4e-6]]]
    truth = together(draw_frames(SCENE, generator("test", 0, 8), position, channel))
    with pytest.warns(GeoframeWarning, match="`tags`") as caught:
        results = [receiver(truth.at(-15)[0]) for _ in range(2)]
    assert len(caught) == 1
    assert (results[0].bits == truth.bits[0, 0]).all()
    assert math.dist(results[0].position, PLACE) < 0.15


def test_noise_holds_no_tags(receiver, tags):
    assert [receiver.tags(frame) for frame in tags.noise] == [[]] * 8
    with pytest.raises(InputError, match="one frame, not a batch"):
        receiver.tags(tags.noise)


def test_a_static_response_with_unlocked_clocks_is_not_split_into_tags():
    rng = generator("validation", 0, 5, 0)
    tags = draw_frames(Scene(), rng, random_positions(Scene(), rng, 50))
    frames = through_radio(Scene(), rng, tags.at(-20) - tags.signal)[38:44]
    with pytest.warns(GeoframeWarning, match="suppress=True"):
        assert not Receiver("edge", backend="cpu", polish=True)(frames).detected.any()
