"""What stands between a user and a wrong engine, on the doubles."""

import shutil

import numpy as np
import onnx
import pytest

from export import build_engine
from runtime import BackendError, GeoframeWarning, Receiver
from runtime.backends.gpu import check_graphs
from runtime.backends.gpu.cache import cache_folder
from runtime.backends.gpu.plan import Plan
from runtime.backends.self_test import SelfTestError
from runtime.models.folder import Model
from runtime.simulate import simulate
from tests.doubles import onnxruntime, tensorrt
from tests.support.common import HALL

#: The inputs of each graph, by which the double knows it.
NETWORK, FUSION, SEPARATION = ("statistics", "projections"), ("features", "scores"), ("frames", "static")
CONFIDENCE = ("position", "weights", "places", "deviation", "spectra")


def open_edge(**settings):
    return Receiver("edge", **{"backend": "tensorrt", "max_batch": 2} | settings)


@pytest.mark.parametrize("settings", [{"model": "edge", "suppress": True}, {"model": HALL}], ids=["edge", "site"])
def test_each_output_of_each_graph_is_refused_when_it_is_wrong(machine, monkeypatch, settings):
    check, outputs, refused = check_graphs.GraphCheck.__call__, set(), set()

    def with_each_corrupted(self, *arguments):
        check(self, *arguments)
        for name, buffer in self._device.bound[self._graph][1].items():
            outputs.add((self._graph, name))
            with self._device.working():
                right = buffer.get()
                buffer.set(np.roll(right, 1, axis=-1) * np.float32(1.3) + np.float32(0.01))
                try:
                    check(self, *arguments)
                except SelfTestError:
                    refused.add((self._graph, name))
                buffer.set(right)

    monkeypatch.setattr(check_graphs.GraphCheck, "__call__", with_each_corrupted)
    build_engine.main(["--model", str(settings["model"]), "--precision", "fp32", "--max-batch", "1"])
    Receiver(backend="tensorrt", polish=True, max_batch=1, **settings).close()
    assert refused == outputs
    assert len({graph for graph, _ in outputs}) == 3


@pytest.mark.parametrize(
    ("output", "index", "value", "cause"),
    [
        ("peaks", np.s_[1, 0, 2], np.nan, "peaks is not finite"),
        ("peaks", np.s_[1, 0, 3], 0, "peaks' path is off"),
        ("peaks", np.s_[:, 1:, 0], -1e4, "best rival is off"),
        ("measures", np.s_[:, 3], 0, "more is off"),
        ("measures", np.s_[1, 0], 100, "whether there is a tag|log_evidence is off"),
        ("lost_waveform", np.s_[1], 0, "lost_waveform is off"),
        ("posterior", np.s_[1], 0, "posterior is off"),
    ],
)
def test_an_engine_that_is_wrong_only_in_a_larger_batch_is_refused(machine, output, index, value, cause):
    def spoil(outputs):
        if len(outputs.get(output, ())) > 1:
            outputs[output][index] = value

    tensorrt.state.spoil = spoil
    with pytest.raises(BackendError, match=f"at batch 2: .*({cause})"):
        open_edge(suppress=True)


def test_separation_is_built_when_it_is_needed_and_its_failure_is_remembered(machine, tags):
    tensorrt.state.unbuildable = SEPARATION
    open_edge().close()
    assert tensorrt.state.builds["engines"] == 1
    for _ in range(2):
        with pytest.warns(GeoframeWarning, match=r"separation: .*no tactic was found.*the CPU separates") as warned:
            receiver = open_edge(polish=True)
        with receiver:
            assert (len(warned), tensorrt.state.builds["engines"], receiver.backend) == (1, 2, "tensorrt")
            assert receiver(tags.at(-10)[0]).detected
    tensorrt.state.unbuildable = None
    build_engine.main(["--model", "edge", "--precision", "fp32", "--max-batch", "2"])
    open_edge(polish=True).close()


def test_a_network_that_cannot_be_built_is_not_tried_again(machine):
    tensorrt.state.unbuildable = NETWORK
    for _ in range(2):
        with pytest.raises(BackendError, match=r"network: .*no tactic.*build_engine --precision fp32 --max-batch 2"):
            open_edge()
    assert tensorrt.state.builds["engines"] == 1


def test_fusion_is_built_for_the_first_group_and_kept(machine, tags):
    group, gain = 100 * tags.at(-15)[[0, 0, 0]], {"gain_db": 40}
    expected = Receiver("edge", backend="cpu", **gain).fuse(group).position
    for built in (1, 2):
        with open_edge(**gain) as receiver:
            assert tensorrt.state.builds["engines"] == built
            np.testing.assert_allclose(receiver.fuse(group).position, expected, atol=2e-3)
    assert tensorrt.state.builds["engines"] == 2


def test_a_wrong_engine_for_fusion_never_serves_and_is_not_kept(machine, tags):
    def spoil(outputs):
        outputs["position"] += "scores" not in outputs

    receiver, tensorrt.state.spoil = open_edge(), spoil
    for _ in range(2):
        with pytest.raises(BackendError, match=r"backend tensorrt cannot run: .* self-test of fusion"):
            receiver.fuse(tags.at(-15)[:2])
    np.testing.assert_array_equal(receiver(tags.at(-5)[0]).bits, tags.bits[0])
    assert [list(Plan.load(path).engines) for path in cache_folder().glob("*.plan")] == [["network"]]


def test_the_cpu_runs_fusion_if_it_cannot_be_built(machine, tags):
    tensorrt.state.unbuildable, group = FUSION, tags.at(-15)[[0, 0, 0]]
    receiver = open_edge()
    with pytest.warns(GeoframeWarning, match=r"fusion: .*no tactic.*the CPU runs that graph"):
        fused = receiver.fuse(group)
    np.testing.assert_allclose(fused.position, Receiver("edge", backend="cpu").fuse(group).position, atol=2e-3)


@pytest.mark.filterwarnings("ignore:the survey explains")
def test_the_cpu_runs_a_sites_confidence_if_it_cannot_be_built(machine, tags):
    tensorrt.state.unbuildable, frames = CONFIDENCE, tags.at(-15)[:2]
    with pytest.warns(GeoframeWarning, match=r"confidence: .*no tactic.*the CPU runs that graph"):
        receiver = Receiver(HALL, backend="tensorrt", polish=True, max_batch=2)
    expected = Receiver(HALL, backend="cpu", polish=True)(frames)
    np.testing.assert_allclose(receiver(frames).radius95, expected.radius95, rtol=0.03)


def test_build_engine_reports_each_graph_and_needs_only_the_network(machine, capsys, tmp_path):
    flags, tensorrt.state.unbuildable = ["--model", "edge", "--output", str(path := tmp_path / "e.plan")], NETWORK
    with pytest.raises(BackendError, match="no plan was saved"):
        build_engine.main(flags)
    assert "separation: built" in capsys.readouterr().err
    assert not path.exists()
    tensorrt.state.unbuildable = SEPARATION
    build_engine.main(flags)
    assert "separation: FAILED, tensorrt failed to build the fp32 engine: no tactic" in capsys.readouterr().err
    with pytest.warns(GeoframeWarning, match="the CPU separates"):
        open_edge(engine=path, polish=True)


def test_a_separation_graph_with_no_points_still_runs(machine, tmp_path):
    """As an earlier release exported it."""
    model, truth = Model.open(shutil.copytree(Model.open("edge").folder, tmp_path / "edge")), simulate(2, -10)
    graph = onnx.load_from_string(model.read("separation.fp32.onnx"))
    assert graph.graph.output.pop().name == "points"
    model.save({"separation.fp32.onnx": graph.SerializeToString()})
    receiver = Receiver(model.folder, backend="tensorrt", polish=True, max_batch=2)
    np.testing.assert_array_equal(receiver(truth.frames).bits, truth.bits)


def test_a_node_that_falls_to_the_cpu_is_named(machine, monkeypatch):
    monkeypatch.setattr(onnxruntime.state, "cpu_ops", {"TopK"})
    with pytest.warns(GeoframeWarning, match=r"runs TopK\d+.* on the CPU"):
        Receiver("edge", backend="cuda", max_batch=1).close()
