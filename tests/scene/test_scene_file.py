import pytest

from runtime import InputError, Receiver
from runtime.scene.file import load_scene
from tests.support.common import SMALL, SMALL_FILE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("antenas = 8", "unknown key 'antenas': did you mean 'antennas'"),
        ("[array]\nantennas = 8", "unknown key 'array'"),
        ("pilot_step = 8", "delays wrap"),
        ("region_y = [-5, 20]", "behind the array"),
        ("spacing_wavelengths = 1.5", "grating lobes"),
        ("antennas = 8.5", "antennas must be a whole number"),
        ("source = [nan, 0]", "source must be two finite numbers"),
        ("source = [20, 0]", "same position"),
        ("region_x = [20, 0]", "from low to high"),
        ("antennas = ", "not valid TOML"),
        ("", "is empty"),
        ("format_version = 2", "upgrade geoframe"),
    ],
)
def test_a_bad_scene_names_its_cause(tmp_path, text, cause):
    (path := tmp_path / "scene.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_scene(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_windows_editor_changes_nothing(tmp_path, encoding):
    text = "# café, 5 µs\n" + SMALL_FILE.read_text()
    (path := tmp_path / "scene.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_scene(path) == SMALL


def test_a_scene_must_match_the_model():
    with pytest.raises(InputError, match=r"does not match .* antennas is 8, not 32"):
        Receiver("edge", scene=SMALL_FILE)


def test_a_no_break_space_is_a_space(tmp_path):
    (path := tmp_path / "scene.toml").write_text("antennas =\N{NO-BREAK SPACE}8\n", encoding="utf-8")
    assert load_scene(path).antennas == 8
