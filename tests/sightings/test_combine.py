"""Channels here are made by a plain loop over antennas and reflectors, and not by the receiver's own model."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from runtime import GeoframeWarning, InputError, Receiver, Scene, Sighting, combine
from runtime.estimators.calibrate import calibrate
from runtime.scene.file import load_scene
from tests.support.common import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
FOUR = [load_scene(path) for path in sorted((ROOT / "examples" / "four").glob("*.toml"))]
PLACES = np.random.default_rng(0).uniform((2, 2), (10, 8), (12, 2))


def channel(scene, tag, source=None, detour_m=0.0):
    hz = scene.carrier_hz + (np.arange(scene.pilots) - (scene.pilots - 1) / 2) * scene.pilot_spacing_hz
    out = np.linalg.norm(np.subtract(tag, scene.source_point if source is None else source)) + detour_m
    backs = [np.linalg.norm(np.subtract(tag, antenna)) for antenna in scene.antenna_positions]
    return np.array([np.exp(-2j * np.pi * hz * (out + back) / 299_792_458) / back for back in backs])


def frame(response, snr_db, rng):
    noise = rng.standard_normal((64, *response.shape, 2)) @ [1, 1j] * np.sqrt(np.mean(abs(response) ** 2) / 2)
    return (rng.choice([-1, 1], 64)[:, None, None] * response + noise * 10 ** (-snr_db / 20)).astype(np.complex64)


def seen_by(scenes, response):
    rng, columns = np.random.default_rng(1), []
    for index, scene in enumerate(scenes):
        with Receiver("grid", scene=scene, polish=True) as receiver:
            columns.append([receiver(frame(response(index, scene, (*place, 1.3)), 5, rng)) for place in PLACES])
    return list(zip(*columns, strict=True))


CASES = {
    "in sight": lambda _, scene, tag: channel(scene, tag),
    "the way to the source is blocked": lambda _, scene, tag: channel(scene, tag, detour_m=5),
    "one is blocked": lambda index, scene, tag: channel(scene, tag if index else (tag[0], -6 - tag[1], 1.3)),
    "one has swapped cables": lambda index, scene, tag: channel(scene, tag)[:: 1 if index else -1],
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("pilots", [16, 1])
def test_four_receivers_place_a_tag(case, pilots):
    fixes = [combine(group) for group in seen_by([replace(each, pilots=pilots) for each in FOUR], CASES[case])]
    errors = np.hypot(*(np.array([fix.position for fix in fixes]) - PLACES).T)
    assert np.median(errors) < 0.15
    assert np.sum(errors > [fix.radius95 for fix in fixes]) <= 1
    assert np.median([fix.radius95 for fix in fixes]) < 1
    assert np.mean([all(fix.used[1:]) for fix in fixes]) > 0.8
    if case.startswith("one"):
        assert np.mean([fix.used[0] for fix in fixes]) < 0.4


def test_a_sighting_travels_and_what_was_not_detected_is_left_out():
    group = seen_by(FOUR, CASES["in sight"])[0]
    sent = [Sighting.from_dict(json.loads(json.dumps(each.sighting.as_dict()))) for each in group]
    assert np.allclose(combine(sent).position, combine(pickle.loads(pickle.dumps(group))).position, atol=0.01)
    assert combine([replace(group[0], detected=False), *group[1:]]).used == (False, True, True, True)
    assert np.isnan(combine([]).position).all()
    assert combine([group[0]] * 4).radius95 == combine(group[:1]).radius95
    with pytest.raises(InputError, match="not polished"):
        combine([replace(group[0], detected=None)])
    with pytest.raises(InputError, match="different sites"):
        combine([sent[0], Sighting.from_dict(sent[1].as_dict() | {"source": [0, 0, 0]})])


@pytest.mark.parametrize("seed", range(8))
def test_a_stronger_tag_is_never_placed_worse_in_a_scene_that_is_a_little_off(seed):
    rng = np.random.default_rng(seed)
    pilots, shape = ((16, (2, 4)), (16, (3, 3)), (16, (6, 7)), (1, (6, 7)))[seed % 4]
    pitch = rng.uniform(0.05, 0.06) * (1 if shape[0] < 6 else 3)
    antennas = [(3 + pitch * i, 2 + pitch * j, 2.8) for i in range(shape[0]) for j in range(shape[1])]
    places = {"source": (0, 0), "source_height_m": 2, "tag_height_m": 1, "region_x": (1, 6), "region_y": (1, 4)}
    scene, errors = Scene(antenna_positions=antennas, carrier_hz=2.4e9, pilots=pilots, **places), {}
    tags = np.column_stack([rng.uniform((1.5, 1.2), (5.5, 3.8), (6, 2)), 1 + rng.uniform(-0.04, 0.04, 6)])
    tags[0, :2] = scene.receiver
    responses = [channel(scene, tag, scene.source_point + rng.uniform(-0.03, 0.03, 3)) for tag in tags]
    for tolerance_m in (0, 0.05):
        with Receiver("grid", scene=replace(scene, tolerance_m=tolerance_m), polish=True) as receiver:
            for snr_db in (-10, 0, 10, 20, 30):
                found = receiver(np.array([frame(each, snr_db, rng) for each in responses]))
                errors[snr_db] = np.hypot(*(found.position - tags[:, :2]).T)
                assert errors[snr_db].max() < max(0.2, errors[-10].max() + 0.01)
                assert not tolerance_m or np.sum(errors[snr_db] > found.radius95) <= 1


def test_a_calibration_that_cannot_explain_its_places_says_so():
    scene, rng = Scene(antennas=16), np.random.default_rng(0)
    places = rng.uniform(4, 16, (6, 2))
    direct = scene.antenna_response(scene.spatial_sine(places))[..., None]
    direct = direct * scene.pilot_response(scene.normalised_delay(places))[:, None]
    responses = direct + 2.5 * rng.standard_normal((*direct.shape, 2)) @ [1, 1j] / np.sqrt(2)
    with pytest.warns(GeoframeWarning, match="does not explain its own places"):
        calibrate([frame(each, 10, rng)[None] for each in responses], places, scene)
