"""The standalone graph: from a frame to a position and bits, with nothing of geoframe."""

import json
import shlex
import shutil
import site
from functools import cache

import numpy as np
import onnx
import pytest

from benchmarks.half_precision import emulate
from export import parity, to_onnx
from export.standalone import StandaloneFile
from runtime import InputError, ModelError, Receiver, Scene
from runtime.backends.gpu.builder import build_engine
from runtime.models.folder import PRECISIONS, WEIGHTS, Model
from tests.support.common import DATA, HALL, ROOT, bit_strings, draw, python
from tests.support.gpu_ops import off_the_gpu
from tests.support.odd_model import odd_model
from train.network import GeoFrameNet, as_tensor

OWN = str(DATA / "release/model")
KINDS = [(model, precision) for model in ("paper", "edge", OWN) for precision in PRECISIONS]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @cache
    def export(model, precision="fp32"):
        path = tmp_path_factory.mktemp("standalone") / "graph.onnx"
        to_onnx.main(["--model", model, "--standalone", str(path), "--precision", precision])
        return path

    return export


@pytest.mark.parametrize(("model", "precision"), KINDS)
def test_it_is_within_the_parity_limits_and_suits_a_gpu(exported, model, precision, capsys):
    path = exported(model, precision)
    named = ["--model", model] if model == OWN else []
    assert parity.main([*named, "--standalone", str(path), "--frames", "4"]) == 0
    assert f"pass  standalone       {precision}" in capsys.readouterr().out
    graph = onnx.load(path).graph
    assert off_the_gpu(onnx.load(path)) == []
    assert [each.name for each in (*graph.input, *graph.output)] == ["frames", "position", "bit_logits", "posterior"]
    assert (onnx.TensorProto.FLOAT16 in {each.data_type for each in graph.initializer}) == (precision == "fp16")


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("model", ["edge", pytest.param("paper", marks=pytest.mark.slow)])
def test_tensorrt_rtx_builds_it(exported, model, precision):
    trt = pytest.importorskip("tensorrt_rtx")
    assert len(build_engine(trt, exported(model, precision).read_bytes(), precision, "sm86", 16)) > 100_000


@pytest.mark.filterwarnings("ignore:a frame's level")
@pytest.mark.parametrize("model", ["paper", "edge"])
def test_it_gives_what_a_receiver_gives_at_any_level(exported, model, tags):
    frames = tags.at(-10)[:5] * np.float32([1, 1e-3, 1e4, 1e30, 0])[:, None, None, None]
    ours, theirs = StandaloneFile.load(exported(model), 1).graph(frames), Receiver(model, backend="cpu")(frames)
    np.testing.assert_allclose(ours["position"], theirs.position, atol=0.01)
    np.testing.assert_allclose(ours["posterior"], theirs.posterior, atol=2e-3)
    np.testing.assert_allclose(ours["bit_logits"][:4], theirs.bit_logits[:4], atol=0.02, rtol=0.02)
    half = emulate(exported(model, "fp16").read_bytes())(frames=as_tensor(frames).numpy())
    assert all(np.isfinite(each).all() for each in half.values())
    np.testing.assert_allclose(half["position"][0], theirs.position[0], atol=0.1)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_frame_that_is_not_finite_gives_nan_and_spoils_no_other(exported, tags, value):
    graph, frames = StandaloneFile.load(exported("edge"), 1).graph, tags.at(-10)[:3]
    before = graph(frames)
    frames[1, 5, 6, 7] = value
    for name, values in graph(frames).items():
        assert np.isnan(values[1]).all()
        np.testing.assert_array_equal(values[[0, 2]], before[name][[0, 2]])


def test_a_network_of_any_size_and_scaler_is_exported_from_its_weights_alone(tmp_path):
    model = odd_model(tmp_path / "model")
    to_onnx.export_standalone(model, tmp_path / "odd.onnx")
    frames = draw(model.scene, 3).at(0)
    ours = StandaloneFile.load(tmp_path / "odd.onnx", 1).graph(frames)
    np.testing.assert_allclose(ours["position"], Receiver(model.folder, backend="cpu")(frames).position, atol=1e-3)
    assert Model.open(model.folder).files == model.files


def test_the_command_prints_the_trtexec_line_and_the_file_states_its_scene(tmp_path, capsys):
    to_onnx.main(["--model", OWN, "--standalone", str(path := tmp_path / "my $own.onnx")])
    model, words = Model.open(OWN), shlex.split(capsys.readouterr().out)
    shape = "x".join(map(str, model.scene.frame_shape))
    assert {f"--onnx={path}", "--stronglyTyped", "--noTF32", f"--minShapes=frames:1x{shape}x2"} < set(words)
    metadata = StandaloneFile.load(path, 1).graph.metadata
    assert words[0] == "trtexec"
    assert (Scene(**json.loads(metadata["scene"])), metadata["model_hash"]) == (model.scene, model.files[WEIGHTS])


@pytest.mark.parametrize("model", ["paper", OWN])
def test_the_example_needs_nothing_of_geoframe(exported, model, tmp_path):
    """With no `site`, the packages are on the path but an editable geoframe is not."""
    alone = {"env": {"PYTHONPATH": site.getsitepackages()[0]}, "cwd": tmp_path}
    example = shutil.copy(ROOT / "examples/standalone.py", tmp_path)
    python("-S", "-c", "import importlib.util; assert not importlib.util.find_spec('runtime')", **alone)
    truth, found = python("-S", example, exported(model), **alone).stdout.decode().splitlines()
    tags = draw(Model.open(model).scene, 2)
    np.save(tmp_path / "frames.npy", tags.at(10))
    lines = python("-S", example, exported(model), "frames.npy", **alone).stdout.decode().splitlines()
    expected = Receiver(model, backend="cpu")(tags.at(10))
    assert [line.split()[-1] for line in lines] == bit_strings(expected.bits)
    assert [float(line.split()[4]) for line in lines] == pytest.approx(expected.position[:, 0], abs=0.011)
    if model == "paper":  # the other has hardly been trained
        assert truth.split()[-1] == found.split()[-1]
        assert float(found.split()[4]) == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("method", ["add_global_context", "encode_evidence", "project"])
def test_a_graph_that_is_not_pytorchs_is_not_saved(method, monkeypatch, tmp_path):
    real = getattr(GeoFrameNet, method)
    monkeypatch.setattr(GeoFrameNet, method, lambda *arguments: 1.02 * real(*arguments))
    with pytest.raises(ModelError, match="Nothing was saved"):
        to_onnx.export_standalone(Model.open("edge"), tmp_path / "edge.onnx")
    assert not (tmp_path / "edge.onnx").exists()


def test_what_has_no_standalone_graph_is_refused(tmp_path):
    for model, cause in ((HALL, "is a site's network, which has no standalone graph"), ("grid", "has no network")):
        with pytest.raises(ModelError, match=cause):
            to_onnx.main(["--model", str(model), "--standalone", str(tmp_path / "x.onnx")])
    folder = shutil.copytree(OWN, tmp_path / "own")
    with pytest.raises(InputError, match="one of the model's own files"):
        to_onnx.main(["--model", str(folder), "--standalone", str(folder / "network.fp32.onnx")])
    assert [path.name for path in tmp_path.iterdir()] == ["own"]


def test_parity_fails_a_wrong_graph_and_refuses_another_file(exported, tmp_path):
    def check(graph, *flags):
        (path := tmp_path / "x.onnx").write_bytes(graph if isinstance(graph, bytes) else graph.SerializeToString())
        return parity.main(["--standalone", str(path), "--frames", "4", "--no-torch", *flags])

    sound = exported("edge").read_bytes()
    wrong, newer = onnx.load_from_string(sound), onnx.load_from_string(sound)
    largest = max(wrong.graph.initializer, key=lambda each: len(each.raw_data) * (each.data_type == 1))
    largest.raw_data = bytes(len(largest.raw_data))
    assert (check(sound), check(wrong)) == (0, 1)
    onnx.helper.set_model_props(newer, {"format_version": "2"})
    for graph, flags, cause in [
        (sound, ["--model", "paper"], "not exported from the weights of paper"),
        (sound, ["--precision", "fp16"], "is in fp32, not fp16"),
        (sound[:1000], [], "is damaged"),
        (Model.open("edge").read("network.fp32.onnx"), [], "is not a standalone graph"),
        (newer, [], "format_version 2"),
    ]:
        with pytest.raises(InputError, match=cause):
            check(graph, *flags)
