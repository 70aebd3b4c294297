"""A receiver as it is installed: calibrated in a room, with heights, on any array."""

import math
import re
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import arrays
from benchmarks.baselines.fine_grid import responses
from benchmarks.installed import Installation
from runtime import Calibration, GeoframeWarning, InputError, Receiver, Scene
from runtime.estimators.calibrate import calibrate
from runtime.models.survey import Survey
from runtime.scene.file import load_scene
from runtime.simulate import draw_frames, generator, simulate, tag_channel
from tests.support.common import DATA, ENVIRONMENT, ROOT, draw, errors, records

PLACES = np.array([(4.0, 9.0), (15.0, 6.0), (9.0, 17.0), (17.0, 15.0), (10.0, 8.0)])
CROOKED = np.exp(2j * np.pi * np.random.default_rng(0).random((32, 1)))
MOUNTED = load_scene(ROOT / "examples/hall/mounted_scene.toml")
PLANE = load_scene(ROOT / "examples/plane_2x4.toml")


@pytest.fixture(scope="module")
def captures():
    return [simulate(4, -5, seed=seed, position=place).frames * CROOKED for seed, place in enumerate(PLACES)]


def test_the_manuals_commands_give_positions_in_the_mounted_hall(tmp_path):
    (tmp_path / "geoframe").symlink_to(ROOT)
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/installation.md").read_text(), re.DOTALL)[1:])
    script = f'geoframe() {{ "{sys.executable}" -m runtime "$@"; }}\n{script}'
    subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=ENVIRONMENT, check=True, capture_output=True)
    found, truth = (records((tmp_path / name).read_text()) for name in ("run.jsonl", "run.npy.truth.jsonl"))
    error = np.array([math.dist((a["x"], a["y"]), (b["x"], b["y"])) for a, b in zip(found, truth, strict=True)])
    assert np.median(error) < 0.6
    assert np.mean(error <= [each["radius95"] for each in found]) > 0.85


def test_several_places_recover_the_radio_and_round_trip(captures, tmp_path):
    fitted = calibrate(captures, PLACES)
    assert np.abs(np.angle(np.exp(1j * np.array(fitted.antenna_phase_rad)) * CROOKED[0] / CROOKED[:, 0])).max() < 0.03
    assert (fitted.gain_db, fitted.timing_offset_s * 1e9) == pytest.approx((0, 0), abs=0.1)
    assert min(fitted.place_agreement) > 0.99
    fitted.save(tmp_path / "radio.json")
    assert Calibration.load(tmp_path / "radio.json") == fitted


def test_a_place_with_a_wrong_position_is_named_and_left_out(captures):
    with pytest.warns(GeoframeWarning, match=r"place 2 at \(9, 16\) does not agree") as caught:
        fitted = calibrate(captures, PLACES - [(0, index == 2) for index in range(5)])
    assert (len(caught), fitted.place_agreement[2]) == (1, 0)
    assert abs(fitted.timing_offset_s) < 1e-10


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda frames: frames[:, :, ::-1], "backwards: try --reverse-antennas"),
        (np.conj, "conjugated: try --conjugate"),
        (lambda frames: frames[:, :, ::-1].conj(), "--conjugate --reverse-antennas"),
        (lambda frames: frames * np.where(np.arange(32) == 7, 0.01, 1)[:, None], "antenna 7 .* cable"),
        (lambda frames: 0 * frames, r"place 0 at \(4, 9\): there is no tag"),
    ],
)
def test_several_places_name_what_is_wrong(captures, spoil, cause):
    with pytest.raises(InputError, match=cause):
        calibrate([spoil(each) for each in captures], PLACES)


def test_captures_and_positions_must_pair_up(captures):
    for count, cause in ((2, "only 2 captures"), (5, "more captures than the 3")):
        with pytest.raises(InputError, match=cause):
            calibrate(captures[:count], PLACES[:3])


def in_a_fade(place, depth):
    channel = tag_channel(Scene(), place) * (1 - depth * np.exp(0.2j * (np.arange(32) - 5)))[:, None]
    return draw_frames(Scene(), generator("test", 0, 4), np.tile(place, (4, 1)), np.tile(channel, (4, 1, 1))).at(10)


def test_a_fade_is_not_blamed_on_a_cable(captures):
    with pytest.raises(InputError, match="cannot tell a fade") as caught:
        calibrate(in_a_fade(PLACES[0], 1), PLACES[0])
    assert "cable" not in str(caught.value)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeoframeWarning)
        assert np.abs(calibrate([in_a_fade(PLACES[0], 1) * CROOKED, *captures[1:]], PLACES).antenna_gain_db).max() < 1


def test_one_place_in_a_room_warns():
    installation = Installation(Survey.load(DATA / "open_hall.npz"), Scene(), seed=0)
    (frames,), (place,) = installation.captures(places=1, frames=16)
    with pytest.warns(GeoframeWarning, match="more than one path.*Add places"):
        assert calibrate(frames, place, suppress=True).timing_error_s > 1e-9


def test_a_calibrations_own_error_widens_the_radius(tags):
    exact = Calibration((0,) * 32, (0,) * 32, 0, 0, 4e6)
    radii = [
        Receiver("grid", polish=True, calibration=each)(tags.at(-5)).radius95
        for each in (exact, replace(exact, timing_error_s=1e-9), replace(exact, direction_error=0.01))
    ]
    assert np.median(radii[1:] / radii[0], axis=1).min() > 2


@pytest.mark.parametrize("model", ["edge", "grid"])
def test_heights_keep_the_radius_honest(model):
    truth = draw(MOUNTED, 100)
    result = Receiver(model, backend="cpu", polish=True, scene=MOUNTED)(truth.at(-15))
    assert np.median(errors(result, truth)) < 0.12
    assert 0.88 <= np.mean(errors(result, truth) <= result.radius95) < 1


def test_the_simulator_agrees_with_each_antennas_own_distance():
    point = np.array([(2.0, 3.0, 1.0)])
    ours = tag_channel(PLANE, point).ravel()
    assert abs(np.vdot(responses(PLANE, point), ours)) == pytest.approx(np.linalg.norm(ours), rel=1e-5)


@pytest.mark.parametrize("scene", [PLANE, load_scene(ROOT / "examples/circle_5.toml"), arrays.UNEVEN_LINE])
def test_any_array_is_near_the_posterior_mean(scene):
    ours, least, covered, ber, _ = arrays.measure(scene, 40)
    assert (ours < 1.25 * least, covered >= 0.85, ber) == (True, True, 0)


def test_an_array_that_cannot_tell_front_from_back_says_so():
    line = [(x, 0, 0) for x in (0, 0.06, 0.12, 0.18)]
    scene = Scene(antenna_positions=line, carrier_hz=2.4e9, source=(-3, 0), region_x=(-5, 5), region_y=(-5, 5))
    result = Receiver("grid", polish=True, scene=scene)(simulate(1, 0, scene=scene, position=(1, 3)).frames[0])
    assert math.dist(result.position, (1, 3)) <= result.radius95 > 2.5


def test_a_position_is_in_the_region_or_says_that_it_is_not():
    wider = Scene(region_x=(-3, 20))
    with Receiver("grid", polish=True) as receiver:
        edge = receiver(simulate(30, -20, position=(0.0, 9.0)).frames)
        with pytest.warns(GeoframeWarning, match="outside the scene's region"):
            beyond = receiver(simulate(1, -10, scene=wider, position=(-1.5, 9.0)).frames[0])
    assert (edge.position[:, 0] >= 0).all()
    assert not edge.outside.any()
    assert beyond.outside
    assert math.dist(beyond.position, (-1.5, 9)) < 0.1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"antenna_positions": [(0, 0, 1), (0.1, 0, 1)]}, "needs carrier_hz"),
        ({"antenna_positions": [(0, 0, 1), (1, 0, 1), (0, 0, 1)], "carrier_hz": 1e9}, "antennas 0 and 2 .* coincide"),
        ({"antenna_positions": [(0, 0, 1), (1, 0)], "carrier_hz": 1e9}, "antenna 1 .* three finite numbers"),
        ({"antenna_positions": [(0, 0, 1), (1, 0, 1)], "carrier_hz": 1e9, "antennas": 3}, "makes it 2"),
        ({"tag_height_m": (2, 1)}, "tag_height_m must run from the lowest"),
        ({"source_height_m": -1}, "source_height_m must be a height above the floor"),
        ({"receiver_height_m": 350}, "in metres: .*receiver_height_m = 350"),
    ],
)
def test_a_scene_that_makes_no_sense_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        Scene(**settings)


def test_a_trained_model_says_what_another_scene_needs():
    with pytest.raises(InputError, match='model="grid"'):
        Receiver("edge", polish=True, scene=PLANE)
    with pytest.raises(InputError, match="heights needs polish"):
        Receiver("edge", scene=MOUNTED)
