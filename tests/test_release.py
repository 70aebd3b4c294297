"""What earlier releases wrote opens and gives the same answers, and the names that they offered still import."""

import importlib
import json
import shutil

import numpy as np
import pytest

from runtime import Receiver
from runtime.simulate import simulate
from tests.support.common import DATA, python
from tests.support.frozen import CASES, FIELDS

RELEASE = DATA / "release"


@pytest.mark.parametrize("name", ["model", "grid"])
def test_its_model_scene_and_calibration_give_the_same_answers(name):
    stored, model = np.load(RELEASE / "answers.npz"), RELEASE / name if name == "model" else name
    settings = {"scene": RELEASE / "scene.toml", "calibration": RELEASE / "calibration.json", "polish": name == "grid"}
    with Receiver(model, backend="cpu", **settings) as receiver:
        result = receiver(stored["frames"])
    # Polish now trusts a known gain a little more, which moves a position by a few hundredths of its radius95.
    np.testing.assert_allclose(result.position, stored[f"{name}_position"], atol=5e-3 if name == "grid" else 1e-4)
    np.testing.assert_allclose(result.bit_logits, stored[f"{name}_bit_logits"], rtol=1e-2, atol=1e-3)


def test_its_checkpoint_resumes_to_the_same_weights(tmp_path):
    (folder := tmp_path / "model").mkdir()
    shutil.copy(RELEASE / "model/checkpoint.safetensors", folder)
    flags = ["--architecture", "edge", "--steps", 30, "--validation-frames", 8, "--threads", 1]
    python("-m", "train", "--scene", RELEASE / "scene.toml", "--output", folder, *flags)
    assert (folder / "weights.safetensors").read_bytes() == (RELEASE / "model/weights.safetensors").read_bytes()


def test_every_public_name_still_imports():
    names = json.loads((RELEASE / "names.json").read_text())
    modules = {module: importlib.import_module(module) for module in names}
    assert [
        f"{module}.{name}" for module in names for name in names[module] if not hasattr(modules[module], name)
    ] == []


def test_a_stream_can_still_be_put_together_by_hand():
    from runtime.batching import Batches

    from runtime.stream import Stream

    frames = simulate(3).frames
    with Receiver("edge", backend="cpu") as receiver:
        batches = Batches(receiver, 0.05, 50)
        stream = Stream(
            batches, admit=lambda frame: (frame[None], True), source=frames, queue=4, drop=None, on_error=None
        )
        np.testing.assert_allclose([each.position for each in stream], receiver(frames).position, atol=1e-4)


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
@pytest.mark.parametrize("case", CASES)
def test_polish_gives_the_answers_that_were_stored(case):
    with np.load(RELEASE / "polished.npz") as file:
        stored, ours = {field: file[f"{case}/{field}"] for field in FIELDS}, CASES[case]()
    moved = np.linalg.norm(ours["position"] - stored["position"], axis=1) / stored["radius95"]
    assert np.median(moved) < 0.05
    assert np.mean(moved < 0.3) > 0.85
    assert np.mean(ours["bits"] == stored["bits"], axis=1)[stored["snr_db"] > -22].min() > 0.96
    assert np.median(ours["radius95"] / stored["radius95"]) == pytest.approx(1, abs=0.06)
    assert np.median(np.abs(ours["snr_db"] - stored["snr_db"])) < 0.1
    assert np.median(np.abs(ours["fit"] - stored["fit"])) < 0.02
