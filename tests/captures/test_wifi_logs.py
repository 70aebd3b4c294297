import numpy as np
import pytest

from runtime import InputError
from runtime.captures import open_capture
from runtime.scene.file import load_scene
from tests.support import wifi_logs
from tests.support.common import ROOT

pytest.importorskip("csiread")
SCENE = load_scene(ROOT / "examples/wifi_20mhz.toml")
SUBCARRIERS = {"intel": np.array(SCENE.pilot_subcarriers), "atheros": np.r_[-28:0, 1:29], "nexmon": np.arange(-32, 32)}
#: Every subcarrier from -32 up.
PACKETS = np.random.default_rng(0).integers(-100, 100, (128, 3, 64, 2)) @ [1, 1j]


def written(format, folder):
    content = b"".join(getattr(wifi_logs, format)(PACKETS[..., SUBCARRIERS.get(format, np.arange(-32, 32)) + 32]))
    (path := folder / "log.dat").write_bytes(content)
    return path


@pytest.mark.parametrize("format", SUBCARRIERS)
def test_a_log_gives_the_scenes_subcarriers_in_frames(format, tmp_path):
    with open_capture(written(format, tmp_path), scene=SCENE) as capture:
        np.testing.assert_array_equal(capture.read(), PACKETS[..., SUBCARRIERS["intel"] + 32].reshape(2, 64, 3, 30))


@pytest.mark.parametrize(
    ("format", "cause"), [("intel", r"3 antennas, on subcarriers \[-28"), ("esp32", "one antenna")]
)
def test_a_log_that_does_not_fit_the_scene_says_what_it_holds(format, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        open_capture(written(format, tmp_path))
