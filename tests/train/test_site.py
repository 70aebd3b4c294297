"""A site: from captures at known places, through a survey and training, to a receiver."""

import json

import numpy as np
import pytest

from export import build_engine
from runtime import GeoframeWarning, InputError, Receiver
from runtime.captures.survey_list import read_survey_list
from runtime.models.survey import Survey
from runtime.simulate import draw_frames, generator, random_positions, tag_channel
from runtime.simulate.radio import through_radio
from tests.support.common import DATA, ROOT, SMALL, SMALL_FILE, errors, geoframe, python

HALL = ROOT / "examples/hall/model"


def in_the_room(count, seed):
    """The array sees only the tag's mirror image in the middle of the room, so geometry alone is metres out."""
    position = random_positions(SMALL, rng := generator("test", seed, 3), count)
    return draw_frames(SMALL, rng, position, tag_channel(SMALL, SMALL.corners[0] + SMALL.corners[-1] - position))


@pytest.fixture(scope="module")
def listed(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("site"), in_the_room(120, 0)
    for index, frame in enumerate(truth.at(10)):
        np.save(folder / f"place {index}.npy", frame)
    np.save(folder / "empty.npy", truth.noise[0])
    return folder, [f"place {index}.npy,{x:.3f},{y:.3f}" for index, (x, y) in enumerate(truth.position)]


def survey(folder, rows, status=0):
    (folder / "list.csv").write_text("\n".join(["file,x,y", *rows]))
    return geoframe("survey", folder / "list.csv", "--scene", SMALL_FILE, "-o", folder / "survey.npz", status=status)


def test_a_tiny_survey_goes_all_the_way(listed):
    folder, rows = listed
    survey(folder, rows)
    python("-m", "train", "--survey", folder / "survey.npz", "--output", folder / "model", "--steps", 150)
    python("-m", "export.to_onnx", "--model", folder / "model")
    truth = in_the_room(20, 1)
    np.save(folder / "new.npy", truth.at(0))
    out = geoframe("receive", folder / "new.npy", "--model", folder / "model", "--polish").stdout
    found = np.array([(each["x"], each["y"], each["radius95"]) for each in map(json.loads, out.splitlines())])
    error = np.linalg.norm(found[:, :2] - truth.position, axis=1)
    assert np.median(error) < 0.25 * np.median(errors(Receiver("grid", scene=SMALL)(truth.at(0)), truth))
    assert np.mean(error <= found[:, 2]) >= 0.8


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("", "too small: it has 3 positions (the last is list.csv row 4)"),
        ("place 9.npy,99,1", "list.csv row 5: position (99, 1) is outside"),
        ("{first}", "too small: it has 3 positions (the last is list.csv row 5)"),
        ("place 0.npy,3,3", "row 5 names place 0.npy, which list.csv row 2 puts at another position"),
        ("Total,9,9", "row 5 is a totals row"),
        ("empty.npy,3,3", "list.csv row 5: there is no tag in empty.npy"),
    ],
)
def test_a_bad_survey_names_its_row(listed, row, cause):
    folder, rows = listed
    assert cause in survey(folder, [*rows[:3], row.format(first=rows[0])], status=1).stderr


@pytest.mark.parametrize(
    "content",
    [
        "file,x,y\né.npy,1.5,2\n".encode(),
        '\ufeffFile;X (m);Y (m)\r\n"é.npy";1,5;2\r\n;;\r\n'.encode(),
        "y\tx\tfile\r\n2\t1.5\té.npy\r\n".encode("utf-16"),
        'sep=,\rfile,x_cm,y_cm,note\ré.npy,"150",200,"by the door, left"\r'.encode("cp1252"),
        "é.npy,1.5,2".encode(),
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "list.csv").write_bytes(content)
    assert [each[1:] for each in read_survey_list(tmp_path / "list.csv")] == [(tmp_path / "é.npy", (1.5, 2.0))]


def test_a_newer_survey_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=2)
    with pytest.raises(InputError, match="newer than this release"):
        Survey.load(tmp_path / "new.npz")


@pytest.fixture(scope="module")
def hall():
    traced = Survey.load(DATA / "hall.npz")
    return traced, draw_frames(traced.scene, generator("test", 0, 4), traced.position, traced.channel)


@pytest.mark.filterwarnings("ignore:the .* explains only")
@pytest.mark.parametrize("suppress", [False, True])
def test_the_shipped_hall_model_on_traced_channels(hall, suppress):
    traced, truth = hall
    frames = through_radio(traced.scene, generator("test", 1, 4), truth.at(-20)) if suppress else truth.at(-20)
    result = Receiver(HALL, polish=True, suppress=suppress)(frames)
    assert np.median(errors(result, truth)) < 0.32
    assert np.mean(result.bits != truth.bits) < 0.015
    assert np.mean(errors(result, truth) <= result.radius95) >= 0.85


def test_fit_says_when_the_room_is_another(hall):
    truth, receiver = hall[1], Receiver(HALL, polish=True)
    assert np.median(receiver(truth.at(-10)).fit) > 0.9
    with pytest.warns(GeoframeWarning, match="changed since the survey"):
        assert np.median(receiver(truth.at(-10)[:, :, ::-1]).fit) < 0.5


@pytest.mark.filterwarnings("ignore:the .* explains only")
def test_a_site_model_passes_parity_and_runs_behind_a_gpu_backend(hall, machine):
    python("-m", "export.parity", "--model", HALL, "--frames", 4)
    frames = hall[1].at(-10)[:3]
    for backend in ("tensorrt", "cuda"):
        ours = Receiver(HALL, backend=backend, max_batch=2)(frames).position
        np.testing.assert_allclose(ours, Receiver(HALL, backend="cpu")(frames).position, atol=2e-3)


@pytest.mark.slow
def test_a_site_model_builds(tmp_path):
    pytest.importorskip("tensorrt_rtx")
    build_engine.main(["--model", str(HALL), "--target", "sm86", "--precision", "fp16", "--output", f"{tmp_path}/p"])
    assert (tmp_path / "p").stat().st_size > 1e6
