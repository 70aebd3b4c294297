import json
import shutil

import pytest

from runtime import ModelError, Receiver, Scene
from runtime.models.folder import MANIFEST, SHIPPED, WEIGHTS, Model


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SHIPPED / "edge", tmp_path / "model")


def edit_manifest(folder, **changes):
    (folder / MANIFEST).write_text(json.dumps(json.loads((folder / MANIFEST).read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: (folder / WEIGHTS).write_bytes(b"x"), "weights.safetensors does not match the hash"),
        (lambda folder: (folder / "network.fp32.onnx").unlink(), "cannot read network.fp32.onnx"),
        (lambda folder: (folder / MANIFEST).write_text("{"), "manifest.json is damaged"),
        (lambda folder: (folder / MANIFEST).unlink(), "is not a model"),
        (lambda folder: edit_manifest(folder, format_version=3), "newer than this release"),
        (lambda folder: edit_manifest(folder, level_range=[0, 1]), "level range must be finite"),
        (lambda folder: edit_manifest(folder, scene=Scene(source=(0.5, 0)).settings()), "self-test|golden|do not fit"),
        (lambda folder: edit_manifest(folder, scaler={"mean": [0, 0], "deviation": [2e-4, 2e-4]}), "self-test"),
        (lambda folder: edit_manifest(folder, files={"../x": ""}), "outside the folder"),
        (lambda folder: edit_manifest(folder, architecture={"channels": 64}), "weights do not fit"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(folder, damage, cause):
    damage(folder)
    with pytest.raises(ModelError, match=cause):
        Receiver(folder, backend="cpu")


def test_new_weights_make_the_manifest_forget_what_came_from_the_old(folder, tags):
    model = Model.open(folder)
    model.save({WEIGHTS: model.read(WEIGHTS)})
    assert list(Model.open(folder).files) == [WEIGHTS]
    with Receiver(folder, backend="cpu") as receiver, pytest.raises(ModelError, match=r"python -m train\.fusion"):
        receiver.fuse(tags.at(0)[:2])
