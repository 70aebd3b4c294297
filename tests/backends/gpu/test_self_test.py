"""What stands between a user and a wrong engine, on the doubles."""

import re
import shutil
import sys
import warnings
from unittest.mock import Mock

import numpy as np
import onnx
import pytest

from export import build_engine
from runtime import BackendError, GeoframeWarning, Receiver
from runtime.backends.gpu import installation, self_test
from runtime.backends.gpu.cache import cache_folder
from runtime.backends.gpu.plan import Plan
from runtime.backends.numpy_graph.ops import OPS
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
    check, outputs, refused = self_test.GraphCheck.__call__, set(), set()

    def with_each_corrupted(self, *arguments):
        check(self, *arguments)
        for name, buffer in self._device.bound[self._graph].outputs.items():
            outputs.add((self._graph, name))
            with self._device.working():
                right = buffer.get()
                buffer.set(np.roll(right, 1, axis=-1) * np.float32(1.3) + np.float32(0.01))
                try:
                    check(self, *arguments)
                except SelfTestError:
                    refused.add((self._graph, name))
                buffer.set(right)

    monkeypatch.setattr(self_test.GraphCheck, "__call__", with_each_corrupted)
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
    ],
)
def test_separation_that_is_wrong_only_in_a_larger_batch_goes_to_the_cpu(machine, output, index, value, cause):
    def spoil(outputs):
        if len(outputs.get(output, ())) > 1:
            outputs[output][index] = value

    tensorrt.state.spoil = spoil
    with pytest.warns(GeoframeWarning, match=f"at batch 2: .*({cause}).*the CPU separates"):
        open_edge(suppress=True)


def test_a_network_that_fails_its_self_test_is_refused_and_not_built_again(machine):
    def spoil(outputs):
        outputs["posterior"][1:] = 0

    tensorrt.state.spoil = spoil
    for _ in range(2):
        with pytest.raises(BackendError, match="at batch 2: posterior is off"):
            open_edge()
    assert tensorrt.state.builds["engines"] == 1
    tensorrt.state.spoil = None
    build_engine.main(["--model", "edge", "--precision", "fp32", "--max-batch", "2"])
    assert open_edge().backend == "tensorrt"


def spoil_graph(graph):
    """Make one graph's engine wrong. Each is known by its outputs."""
    names, spoilt = {
        "separation": ({"peaks"}, "bit_logits"),
        "fusion": ({"position", "posterior"}, "position"),
        "confidence": ({"radius", "fit"}, "radius"),
    }[graph]

    def spoil(outputs):
        if names <= outputs.keys() and "scores" not in outputs:
            outputs[spoilt] *= -1

    tensorrt.state.spoil = spoil


def use(receiver, graph, frames):
    return receiver.fuse(frames[[0, 0]]) if graph == "fusion" else receiver(frames)


OPTIONAL_GRAPHS = [
    ("separation", {"model": "edge", "polish": True}),
    ("separation", {"model": HALL, "polish": True}),
    ("fusion", {"model": "edge"}),
    ("confidence", {"model": HALL, "polish": True}),
]


@pytest.mark.parametrize(("graph", "settings"), OPTIONAL_GRAPHS)
def test_any_other_graph_that_fails_goes_to_the_cpu_with_one_warning_and_is_remembered(machine, tags, graph, settings):
    frames, builds = tags.at(-10)[:4], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = use(Receiver(backend="cpu", **settings), graph, frames)
    spoil_graph(graph)
    for _ in range(2):
        with pytest.warns(GeoframeWarning) as warned, Receiver(max_batch=4, **settings) as receiver:
            results = [use(receiver, graph, frames) for _ in range(2)]
        (message,) = [str(each.message) for each in warned if "the survey explains" not in str(each.message)]
        assert re.search(rf"graph {graph}.* failed its self-test.*build_engine.*Until then the CPU", message)
        assert receiver.backend == "tensorrt"
        np.testing.assert_allclose(results[1].position, expected.position, atol=0.02)
        np.testing.assert_array_equal(results[1].bits, expected.bits)
        if settings.get("polish"):
            np.testing.assert_allclose(results[1].radius95, expected.radius95, rtol=0.05)
        builds.append(tensorrt.state.builds["engines"])
        tensorrt.state.spoil = None  # so the second warning can come only from what was remembered
    assert builds[0] == builds[1]
    (path,) = cache_folder().glob("*.plan")
    assert (graph in Plan.load(path).engines, list(Plan.load(path).failures)) == (False, [graph])


def test_a_named_plan_with_a_wrong_graph_still_runs_and_is_not_written_to(machine, tags, tmp_path):
    build_engine.main(["--model", "edge", "--max-batch", "2", "--output", str(path := tmp_path / "e.plan")])
    content = path.read_bytes()
    spoil_graph("separation")
    with pytest.warns(GeoframeWarning, match="the CPU separates"):
        receiver = open_edge(engine=path, polish=True)
    np.testing.assert_array_equal(receiver(tags.at(-5)[:2]).bits, tags.bits[:2])
    assert path.read_bytes() == content


def test_a_failure_that_is_not_the_engines_is_not_remembered(machine, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("runtime.polish.gpu.separation.CudaScale", Mock(side_effect=MemoryError("no room")))
        with pytest.warns(GeoframeWarning, match="MemoryError: no room.*the CPU separates"):
            open_edge(polish=True)
    open_edge(polish=True).close()


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
@pytest.mark.parametrize("is_wrong", [False, True])
@pytest.mark.parametrize(("graph", "settings"), OPTIONAL_GRAPHS)
def test_tensorrt_never_loads_onnx_runtime(machine, monkeypatch, tags, graph, settings, is_wrong):
    """The doubles' engines have their own hold on it."""
    loads = Mock(side_effect=SystemExit("ONNX Runtime was loaded"))
    real = installation._import
    monkeypatch.setattr(installation, "_import", lambda name: loads() if name == "onnxruntime" else real(name))
    monkeypatch.setattr("benchmarks.half_precision.import_onnxruntime", lambda: sys.modules["onnxruntime"])
    if is_wrong:
        spoil_graph(graph)
    with Receiver(max_batch=4, **settings) as receiver:
        assert receiver.backend == "tensorrt"
        np.testing.assert_array_equal(use(receiver, graph, tags.at(0)[:4]).bits[0], tags.bits[0])


def test_a_network_with_a_new_kind_of_layer_is_still_held_to_its_golden_frames(machine, monkeypatch):
    monkeypatch.delitem(OPS, "Erf")
    with pytest.warns(GeoframeWarning, match="cannot run Erf on the CPU"):
        open_edge().close()
    tensorrt.state.fault = "rows"
    with pytest.warns(GeoframeWarning, match="cannot run Erf"), pytest.raises(BackendError, match="position is off"):
        open_edge(precision="fp16")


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
