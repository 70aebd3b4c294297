"""Spherical waves and uneven pilots, on frames made by a plain loop."""

import cmath
import math

import numpy as np
import pytest

from runtime import InputError, Receiver, Scene
from runtime.estimators.beams import Beams
from runtime.estimators.paths import PathFitter
from runtime.scene.file import load_scene
from runtime.simulate import tag_channel
from tests.support.common import ROOT

C = 299_792_458.0


def exact_channel(scene, place, carrier_hz, subcarriers):
    """The carrier is in the middle of the pilots, and `receiver` in the middle of the array."""
    middle, rows = (subcarriers[0] + subcarriers[-1]) / 2, []
    for m in range(scene.antennas):
        antenna = scene.receiver[0] + (m - (scene.antennas - 1) / 2) * C / carrier_hz / 2, scene.receiver[1]
        out, back = math.dist(scene.source, place), math.dist(place, antenna)
        hertz = [carrier_hz + (k - middle) * scene.subcarrier_spacing_hz for k in subcarriers]
        rows.append([1e-3 / (out * back) * cmath.exp(-2j * math.pi * f * (out + back) / C) for f in hertz])
    return np.array(rows)


def frame_of(channel, snr_db, seed):
    rng = np.random.default_rng(seed)
    bits = rng.integers(0, 2, 63)
    noise = rng.normal(size=(64, *channel.shape, 2)) @ [1, 1j] * np.abs(channel).mean() / math.sqrt(2)
    return np.cumprod([1, *(1 - 2 * bits)])[:, None, None] * channel + noise * 10 ** (-snr_db / 20), bits


@pytest.mark.parametrize("place", [(17.0, 4.0), (6.0, 13.0)])
def test_a_five_metre_array_at_915_mhz(place):
    scene = Scene(carrier_hz=915e6)
    channel = exact_channel(scene, place, 915e6, range(0, 64, 4))
    ours = tag_channel(scene, np.array(place))
    assert abs(np.vdot(ours, channel)) > 0.999 * np.linalg.norm(ours) * np.linalg.norm(channel)
    frame, bits = frame_of(channel, 0, 0)
    result = Receiver("edge", backend="cpu", polish=True, scene=scene)(frame)
    assert math.dist(result.position, place) < 0.03
    assert (result.bits == bits).all()
    assert result.fit > 0.95


def test_a_square_arrays_strongest_beam_leads_to_the_real_direction_and_not_its_alias():
    room = {"source": (0.5, 0.5), "region_x": (1, 7), "region_y": (2, 6), "carrier_hz": 2.4e9, "tag_height_m": 1}
    scene = Scene(antenna_positions=[(4 + x / 16, y / 16, 3) for x in range(4) for y in range(2)], **room)
    beams, places = Beams(scene), np.array([(1.2, 4.1), (2.7, 4.2), (2.3, 5.2), (4.9, 3.0)])
    fitter, no_nulls = PathFitter(beams), np.zeros((0, scene.antennas * scene.pilots))
    for path in beams.waves.direct_paths(places):
        channel = 10 * beams.waves.response(path).ravel()
        found = fitter.resolve(channel, no_nulls, fitter.strongest(channel)[0]).values
        np.testing.assert_allclose(found[:, :3], [path[:3]], atol=0.01)


@pytest.mark.parametrize("antennas", [2, 3])
def test_a_wifi_card_gives_bits_and_a_wide_honest_radius(antennas):
    scene = Scene(**load_scene(ROOT / "examples/wifi_20mhz.toml").settings() | {"antennas": antennas})
    channel = exact_channel(scene, (5.0, 14.0), 5.3e9, scene.pilot_subcarriers)
    frames, bits = map(np.array, zip(*(frame_of(channel, -5, seed) for seed in range(10)), strict=True))
    result = Receiver("grid", polish=True, scene=scene)(frames)
    assert (result.bits == bits).all()
    assert np.sum(np.linalg.norm(result.position - (5, 14), axis=1) <= result.radius95) >= 8
    assert 0.15 < np.median(result.radius95) < 5


@pytest.mark.parametrize(
    ("pilots", "cause"), [([1, 3, 2, 4], "order"), ([1, 2, 2, 3], "order|twice|repeat"), ([1.5, 2], "whole")]
)
def test_bad_pilots_are_named(pilots, cause):
    with pytest.raises(InputError, match=cause):
        Scene(pilot_subcarriers=pilots)
