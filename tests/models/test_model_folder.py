import json
import shutil

import numpy as np
import onnx
import pytest

from export.fusion_graph import fusion_graph
from export.network_graph import network_graph
from runtime import ModelError, Receiver, Scene
from runtime.models.folder import MANIFEST, PRECISIONS, SHIPPED, WEIGHTS, Model, graph_name
from runtime.models.weights import Weights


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


@pytest.mark.parametrize("name", ["paper", "edge"])
@pytest.mark.parametrize("precision", PRECISIONS)
def test_shipped_graphs_are_current_and_portable(name, precision):
    model = Model.open(name)
    for part, build in (("network", network_graph), ("fusion", fusion_graph)):
        shipped, fresh = (
            onnx.load_from_string(model.read(graph_name(part, precision))),
            build(Weights(model), precision),
        )
        assert shipped.graph.node == fresh.graph.node
        for ours, theirs in zip(shipped.graph.initializer, fresh.graph.initializer, strict=True):
            np.testing.assert_allclose(*map(onnx.numpy_helper.to_array, (ours, theirs)), rtol=1e-3, atol=1e-4)
        assert [(each.domain, 9 <= each.version <= 20) for each in shipped.opset_import] == [("", True)]
        kinds = {node.op_type for node in shipped.graph.node}
        assert {"Softmax", "TopK"} <= kinds
        assert "GroupNormalization" not in kinds
        for value in (*shipped.graph.input, *shipped.graph.output):
            assert value.type.tensor_type.shape.dim[0].dim_param == "batch"
