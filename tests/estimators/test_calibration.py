import json
from dataclasses import replace

import numpy as np
import pytest

from runtime import Calibration, GeoframeWarning, InputError, Receiver, Scene
from runtime.estimators.calibrate import calibrate
from runtime.estimators.calibration import room
from runtime.estimators.suppress import ReferenceSuppress
from runtime.simulate import simulate
from tests.support.common import geoframe, records

PLACE = (6.0, 9.0)
PLACES = [(4.0, 9.0), (15.0, 6.0), (9.0, 17.0), (17.0, 15.0)]
RNG = np.random.default_rng(1)
RADIO = Calibration((0, *RNG.uniform(-3, 3, 31)), (3, -3) * 16, -70e-9, 31.0, 4e6)


@pytest.fixture(scope="module")
def capture():
    return simulate(24, -10, position=PLACE)


def test_it_recovers_the_radio_despite_a_carrier_offset(capture):
    drift = np.exp(0.3j * np.arange(64))[:, None, None]
    fitted = calibrate(capture.frames * RADIO.response(Scene()) * drift, PLACE)
    np.testing.assert_allclose(fitted.antenna_phase_rad, RADIO.antenna_phase_rad, atol=0.08)
    np.testing.assert_allclose(fitted.antenna_gain_db, RADIO.antenna_gain_db, atol=0.5)
    assert fitted.timing_offset_s == pytest.approx(-70e-9, abs=1e-10)
    assert fitted.gain_db == pytest.approx(31, abs=0.1)


def test_the_command_writes_what_receive_applies(tmp_path, capture):
    np.save(path := tmp_path / "known.npy", capture.frames * RADIO.response(Scene()))
    geoframe("calibrate", path, "--position", *PLACE, "--output", tmp_path / "radio.json")
    found = records(geoframe("receive", path, "--count", 3, "--calibration", tmp_path / "radio.json").stdout)
    np.testing.assert_allclose([(each["x"], each["y"]) for each in found], [PLACE] * 3, atol=0.4)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda frames: simulate(24, -90, position=PLACE).frames, "no tag in this capture: nothing"),
        (lambda frames: simulate(1, -90).frames * RADIO.response(Scene()), "no tag in this capture: nothing"),
        (lambda frames: 0 * frames, "every sample is zero"),
        (lambda frames: simulate(24, -90, position=PLACE).frames + 0.1, "not modulated"),
        (lambda frames: simulate(24, -10).frames, "it moved"),
        (lambda frames: simulate(1, -20, position=PLACE).frames, "too weak"),
        (lambda frames: frames * (np.arange(32) != 5)[:, None], "antenna 5 "),
        (lambda frames: np.where(np.arange(24)[:, None, None, None] == 7, np.nan, frames), "frame 7 holds NaN"),
    ],
)
def test_a_capture_that_cannot_calibrate_is_refused(capture, spoil, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(spoil(capture.frames), PLACE)


def test_the_file_round_trips_and_is_checked(tmp_path):
    RADIO.save(path := tmp_path / "radio.json")
    assert Calibration.load(path) == RADIO
    stored = json.loads(path.read_text())
    for changes, cause in (
        ({"format_version": 4}, "upgrade"),
        ({"format_version": 3}, "lacks 'timing_error_s'"),
        ({"gain_db": "3 dB"}, "finite number"),
        ({"gain": 1}, "damaged"),
    ):
        path.write_text(json.dumps(stored | changes))
        with pytest.raises(InputError, match=cause):
            Calibration.load(path)


def test_a_calibration_of_another_radio_is_refused():
    with pytest.raises(InputError, match="calibrate again"):
        Receiver("grid", calibration=replace(RADIO, pilot_spacing_hz=2e6))


def at_places(**more):
    return [simulate(4, -5, seed=seed, position=place, **more).frames for seed, place in enumerate(PLACES)]


@pytest.mark.parametrize(
    ("radio", "unusable", "cause"),
    [
        (False, lambda: simulate(4, -90).frames, "nothing in it stands above the noise"),
        (False, lambda: simulate(1, -20, position=PLACES[0]).frames, "too weak"),
        (True, lambda: simulate(4, -90).frames, "no static response"),
        (True, lambda: simulate(4, -90).frames + 100 * np.exp(1j * np.arange(32))[:, None], "no tag"),
    ],
)
def test_an_unusable_place_is_named_and_changes_nothing(radio, unusable, cause):
    captures = at_places(radio=radio)[1:]
    with pytest.warns(GeoframeWarning, match=rf"place 0 at \(4, 9\) is left out: .*{cause}") as caught:
        fitted = calibrate([unusable(), *captures], PLACES, suppress=radio)
    assert [each.filename for each in caught] == [__file__]
    without = calibrate(captures, PLACES[1:], suppress=radio)
    assert fitted == replace(without, place_agreement=(0, *without.place_agreement))


def test_places_that_are_all_weak_are_pooled():
    captures = [simulate(1, -20, seed=seed, position=place).frames for seed, place in enumerate(PLACES)]
    with pytest.raises(InputError, match="too weak"):
        calibrate(captures[0], PLACES[0])
    assert min(calibrate(captures, PLACES).place_agreement) > 0.5


def test_too_few_usable_places_are_one_error_with_the_commonest_cause():
    captures = [np.zeros((1, 64, 32, 16), complex), *at_places(radio=True)[1:3], at_places()[3]]
    with pytest.raises(InputError, match=r"too few places remain: 1 of the 4 .* place 1 .* --suppress. Also .*place 0"):
        calibrate(captures, PLACES)


def test_a_damaged_capture_is_not_passed_over():
    captures = at_places()
    captures[2][1, 0, 0, 0] = np.nan
    with pytest.raises(InputError, match=r"^place 2 at \(9, 17\): frame 1 holds NaN"):
        calibrate(captures, PLACES)


@pytest.mark.parametrize("suppression_refuses", [True, False])
def test_a_place_in_another_room_is_refused(monkeypatch, suppression_refuses):
    def unmeasured(scene, anchor):
        """Against such an anchor, suppression only reports the mismatch."""
        return ReferenceSuppress(scene, anchor._replace(measured=False))

    if not suppression_refuses:
        monkeypatch.setattr(room, "ReferenceSuppress", unmeasured)
    captures = at_places(radio=True)
    captures[1] = captures[1] * np.exp(2j * np.pi * np.random.default_rng(0).random(16))
    with pytest.raises(InputError, match=r"^place 1 .* frame 0 is not of the same room"):
        calibrate(captures, PLACES, suppress=True)
