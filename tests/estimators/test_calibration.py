import json
from dataclasses import replace

import numpy as np
import pytest

from runtime import Calibration, InputError, Receiver, Scene
from runtime.estimators.calibrate import calibrate
from runtime.simulate import simulate
from tests.support.common import geoframe, records

PLACE = (6.0, 9.0)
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
