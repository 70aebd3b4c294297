"""A tag in a radio's own noise, which a plain loop makes here."""

import numpy as np
import pytest

from runtime import Receiver, Scene
from runtime.estimators.separate.whitening import signs_in_colour

CARD = Scene(
    source=(-3, 1),
    receiver=(0, 0),
    region_x=(-18, 18),
    region_y=(3, 24),
    antennas=3,
    pilot_subcarriers=range(-28, 29, 2),
    subcarrier_spacing_hz=312.5e3,
)
pytestmark = pytest.mark.filterwarnings("ignore:the model explains", "ignore:a tag seems to be outside")


def path(sine, delay_ns):
    tones = np.array(CARD.pilot_subcarriers) * 312.5e3
    return np.outer(np.exp(1j * np.pi * sine * np.arange(3)), np.exp(-2e-9j * np.pi * tones * delay_ns))


def packets(seed, tags=(0.03,), strays=()):
    """A frame, and each tag's bits. Three other paths flutter, each more strongly than a tag."""
    rng, frame = np.random.default_rng(seed), []
    signs = rng.choice([-1, 1], (64, len(tags)))
    for number, states in enumerate(signs):
        packet = path(-0.9, 10) + 0.01 * rng.normal(size=(3, 29, 2)) @ [1, 1j]
        for sine, delay_ns in ((0.1, 60), (-0.4, 140), (0.7, 190)):
            packet = packet + 0.035 * complex(*rng.normal(size=2)) * path(sine, delay_ns)
        for index, (size, state) in enumerate(zip(tags, states, strict=True)):
            packet = packet + size * state * path(0.4 - index, 100 + 20 * index)
        if number in strays:
            packet = packet + 0.06 * rng.normal(size=(3, 29, 2)) @ [1, 1j]
        frame.append(packet * np.exp(2j * np.pi * rng.random()))
    return np.array(frame, np.complex64), (signs[1:] != signs[:-1]).T


@pytest.fixture(scope="module")
def card():
    with Receiver("grid", polish=True, suppress=True, scene=CARD) as receiver:
        yield receiver


@pytest.mark.parametrize("strays", [(), (3, 20, 21, 50)])
def test_a_tag_is_read_under_stronger_noise_and_that_noise_is_no_tag(card, strays):
    frames, bits = zip(*(packets(seed, strays=strays) for seed in range(10)), strict=True)
    result = card(np.array(frames))
    assert result.detected.mean() >= 0.9
    assert np.mean(result.bits != np.concatenate(bits)) < 0.004
    assert not card(np.array([packets(seed, (), strays)[0] for seed in range(10)])).detected.any()


def test_two_tags_are_taken_apart_strongest_first(card):
    frame, bits = packets(0, tags=(0.05, 0.03))
    np.testing.assert_array_equal([each.bits for each in card.tags(frame)], bits)


def test_a_tag_too_weak_to_detect_still_gives_its_likeliest_bits(card):
    frames, bits = zip(*(packets(seed, tags=(0.0032,)) for seed in range(10)), strict=True)
    result = card(np.array(frames))
    assert result.detected.mean() < 0.5
    assert np.mean(result.bits != np.concatenate(bits)) < 0.15


@pytest.mark.parametrize(
    "signs", [np.repeat([1, -1, 1, -1], 16), np.where(np.arange(64) % 8, 1, -1)], ids=["steps", "strays"]
)
def test_a_radios_steps_and_strays_are_not_believed(signs):
    rng = np.random.default_rng(0)
    frame = (rng.normal(size=(64, 90, 2)) + signs[:, None, None] * rng.normal(size=(90, 2))) @ [1, 1j]
    assert signs_in_colour(frame - frame.mean(axis=0), 3, np.full((1, 64), 1 / 8))[1] < 0
