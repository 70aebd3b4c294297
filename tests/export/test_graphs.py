"""The graphs that PyTorch exports, run by ONNX Runtime."""

import shutil

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from benchmarks.half_precision import emulate
from export.graphs import modules_of, to_graph
from export.to_onnx import export_model
from runtime import ModelError, Scene
from runtime.backends.onnx_session import open_session
from runtime.backends.self_test import differences
from runtime.common.stages import Conditioning
from runtime.estimators.beams import Beams
from runtime.estimators.paths import without
from runtime.estimators.separate.symbols import SymbolFit as ReferenceFit
from runtime.estimators.separate.tags import Search
from runtime.estimators.tuning import DETECTED
from runtime.frontend.reference import ReferenceFrontEnd, frame_level
from runtime.models.folder import PRECISIONS, Model, graph_name
from runtime.models.survey import Survey
from runtime.models.weights import Weights
from runtime.polish.gpu.trial_frames import ONE_PATH, trial_frames
from runtime.simulate import draw_frames, generator, tag_channel
from tests.support.common import DATA, HALL, draw
from tests.support.copies import SCENES, case
from tests.support.gpu_ops import off_the_gpu
from train.cfgc import CFGCNet
from train.deployed import layers
from train.deployed.complex import Complex
from train.deployed.frame import Frame
from train.deployed.layers import top_indices
from train.deployed.network import DeployedNetwork
from train.deployed.seeds import Seeds
from train.deployed.separation import Separation
from train.deployed.symbols import SymbolFit
from train.detector import Detector
from train.layers import AxialBlock
from train.network import GeoFrameNet, as_tensor
from train.store import load_network


class Function(nn.Module):
    INPUTS, OUTPUTS = ("x",), ("y",)

    def __init__(self, function, width):
        super().__init__()
        self.forward, self.example = lambda x: (function(x),), lambda batch: (torch.rand(batch, width),)


def another_activation(network, monkeypatch):
    network.blocks[1].channel_mlp[1] = nn.ReLU()


def another_layer(network, monkeypatch):
    network.detector.temporal[0].norm = nn.Tanh()


def another_formula(network, monkeypatch):
    monkeypatch.setattr(AxialBlock, "mix_channels", lambda self, x: x + 0.5 * self.channel_mlp(x))


@pytest.mark.parametrize("change", [another_activation, another_layer, another_formula])
def test_a_change_to_the_pytorch_network_reaches_the_graph(change, monkeypatch, tags):
    model, frames = Model.open("edge"), tags.at(-15)[:2]
    network = load_network(model)
    before = network(as_tensor(frames)).bit_logits.numpy()
    change(network, monkeypatch)
    after = network(as_tensor(frames)).bit_logits.numpy()
    session = open_session(to_graph(DeployedNetwork(network, torch.float32)).SerializeToString(), 1)
    evidence = ReferenceFrontEnd(Weights(model), Conditioning.neutral(model))(frames)
    (ours,) = session.run(["bit_logits"], {"statistics": evidence.statistics, "projections": evidence.projections})
    assert np.abs(ours - after).max() < 0.02 < 0.2 < np.abs(ours - before).max()


@pytest.fixture
def edge_to_export(monkeypatch, tmp_path):
    """Each graph that is traced comes out as the shipped one, as it would after a change that missed it."""
    model = Model.open(shutil.copytree(Model.open("edge").folder, tmp_path / "edge"))
    graphs = {}

    def noted(model, precision):
        modules = modules_of(model, precision)
        graphs.update({module: model.read(graph_name(name, precision)) for name, module in modules.items()})
        return modules

    monkeypatch.setattr("export.graphs.modules_of", noted)
    monkeypatch.setattr("export.graphs.to_graph", lambda module: onnx.load_from_string(graphs[module]))
    return model


@pytest.mark.parametrize(
    ("kind", "method", "factor"),
    [
        (GeoFrameNet, "encode_sites", 1.02),
        (GeoFrameNet, "add_global_context", 1.005),
        (Detector, "forward", 1.005),
        (GeoFrameNet, "evidence_statistics", 1.5),
        (CFGCNet, "forward", 1.01),
        (Frame, "noise_beside_waveform", 1.01),
    ],
)
def test_a_change_that_does_not_reach_the_graph_is_refused(edge_to_export, monkeypatch, kind, method, factor):
    def changed(*arguments):
        out = real(*arguments)
        return factor * out if torch.is_tensor(out) else out._replace(position=factor * out.position)

    model, real = edge_to_export, getattr(kind, method)
    monkeypatch.setattr(kind, method, changed)
    with pytest.raises(ModelError, match="Nothing was saved"):
        export_model(model)
    assert Model.open(model.folder).files == model.files


def test_an_export_with_no_change_is_saved(edge_to_export):
    assert export_model(edge_to_export).files.keys() == edge_to_export.files.keys()


@pytest.mark.parametrize(("name", "precision"), [("paper", "fp16"), ("edge", "fp32"), (HALL, "fp32")])
def test_shipped_graphs_are_current(name, precision):
    model = Model.open(name)
    for part, module in modules_of(model, precision).items():
        shipped, fresh = onnx.load_from_string(model.read(graph_name(part, precision))).graph, to_graph(module).graph
        assert shipped.node == fresh.node
        for ours, theirs in zip(shipped.initializer, fresh.initializer, strict=True):
            np.testing.assert_allclose(*map(onnx.numpy_helper.to_array, (ours, theirs)), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["paper", "edge", HALL])
def test_shipped_graphs_are_portable(name):
    model = Model.open(name)
    for file in (each for each in model.files if each.endswith(".onnx")):
        shipped = onnx.load_from_string(model.read(file))
        assert (shipped.producer_name, [each.version for each in shipped.opset_import]) == ("pytorch", [17])
        kinds = {node.op_type for node in shipped.graph.node}
        assert off_the_gpu(shipped) == []
        assert len(shipped.graph.node) <= 1400
        assert {"Softmax", "TopK"} <= kinds or model.site or file.startswith("separation")
        for value in (*shipped.graph.input, *shipped.graph.output):
            assert value.type.tensor_type.shape.dim[0].dim_param == "batch"


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (torch.atan, "Atan0 is not on the list"),
        (lambda x: x.chunk(2, dim=1)[0], "Shape0 is not on the list"),
        (lambda x: (x.argmax(dim=1, keepdim=True) + 1).float(), "has an input of another type"),
        (lambda x: x.topk(2, sorted=False).values, "must be sorted"),
        (lambda x: layers._GatherRows.apply(x, x.argmax(dim=1).reshape(-1, 1, 1)), "has too many batch axes"),
    ],
)
def test_an_op_or_a_form_that_a_gpu_may_lack_is_found(function, fault):
    assert fault in "; ".join(off_the_gpu(to_graph(Function(function, 4))))


@pytest.mark.parametrize("scene", ["odd sizes", "gaps", "circle", "solid"])
def test_the_separation_graph_of_any_array_suits_a_gpu_and_finds_the_references_tag(scene):
    ours, graph = case(scene), to_graph(Separation(SCENES[scene], torch.float32))
    assert off_the_gpu(graph) == []
    frames = ours.frames[1:] / frame_level(ours.frames[1:])[:, None, None, None]
    inputs = {"frames": as_tensor(frames).numpy(), "static": as_tensor(0 * frames[:, 0]).numpy()}
    logits, measures = open_session(graph.SerializeToString(), 1).run(["bit_logits", "measures"], inputs)
    search = Search(ours.correction * 0 + 1, ours.nulls[1:, :0])
    expected = ours.frame_kernels(None, False).acquire(frames.astype(np.complex64), search)
    np.testing.assert_array_equal(logits > 0, [each.bit_logits[0] > 0 for each in expected])
    np.testing.assert_allclose(measures[:, 0], [each.log_evidence for each in expected], rtol=0.1)


def peaks_when_suppressed(place, amplitude, cfo=0, ones=0.5):
    """The tag's own row of `peaks`, from the graph and from the reference."""
    ours, rng = case("paper"), generator("test", 0, 10)
    (static, slope), channel = ours.nulls[0], tag_channel(ours.scene, np.array(place, float)).ravel()
    waveform = np.sign(ones - rng.random(64)) * np.exp(1j * cfo * np.arange(64))
    frame = amplitude * np.outer(waveform, channel / np.linalg.norm(channel))
    frame += rng.normal(size=(*frame.shape, 2)) @ [1, 1j] / np.sqrt(2)
    frame = without(frame - frame.mean(axis=0), static[None])
    frame = (frame - np.outer((frame @ slope.conj()).real, slope)).reshape(1, *ours.scene.frame_shape)
    frame = (frame / frame_level(frame)).astype(np.complex64)
    (expected,) = ours.frame_kernels(None, True).acquire(frame, Search(ours.correction * 0 + 1, ours.nulls[:1]))
    module = Separation(ours.scene, torch.float32)
    peak = module(as_tensor(frame), as_tensor(static.reshape(1, 32, 16)))[module.OUTPUTS.index("peaks")][0, 0].numpy()
    return peak, expected.peaks[0]


@pytest.mark.parametrize("tag", [{"amplitude": 1.5, "cfo": 0.2}, {"amplitude": 6, "ones": 0.85}], ids=str)
def test_the_graph_finds_the_references_peak_in_a_suppressed_frame(tag):
    ours, expected = peaks_when_suppressed((7, 12), **tag)
    np.testing.assert_allclose(ours[:2], expected[:2], rtol=0.03)
    np.testing.assert_allclose(ours[2:4], expected[2:4], atol=2e-3)
    assert ours[5] == pytest.approx(expected[5], rel=0.25)


def test_the_graph_gives_the_whole_amplitude_of_a_tag_that_is_half_suppressed():
    assert peaks_when_suppressed((3, 3), amplitude=4)[0][1] == pytest.approx(4, rel=0.05)


def test_which_alias_of_a_path_wins_does_not_fail_the_self_test():
    scene = Scene(antennas=2, pilots=2, spacing_wavelengths=1)
    trials, module = trial_frames(scene, np.ones((2, 2)), None), Separation(scene, torch.float32)
    frame = as_tensor(trials.frames[[ONE_PATH]] / frame_level(trials.frames[ONE_PATH]))
    outputs = {name: each.numpy() for name, each in zip(module.OUTPUTS, module(frame, 0 * frame[:, 0]), strict=True)}
    parts = trials.parts[ONE_PATH]

    def faults(move):
        other = outputs | {"peaks": outputs["peaks"] + [0, 0, 0, move, 0, 0], "channel": -outputs["channel"]}
        return len(differences(parts(other), parts(outputs), 0.03))

    assert (faults(1), faults(0.1)) == (0, 1)


def test_a_beam_beside_a_stronger_one_is_not_a_seed():
    beams = Beams(Scene())
    seeds, strength = Seeds(beams), torch.full((1, beams.planes * len(beams.delays)), 1.0)
    inside, outside = (torch.nonzero(kind.flatten())[:, 0] for kind in seeds.kinds)
    peaks = inside[[20, 100, 200, 300]]
    strength[0, peaks], strength[0, outside[500]] = torch.tensor([9.0, 5, 4, 3]), 2
    strength[0, peaks[0] + 1] = strength[0, peaks[0] + len(beams.delays)] = 8
    assert seeds(strength)[0].tolist() == [*peaks, outside[500], peaks[0], outside[500]]


def test_tied_scores_choose_the_lower_sites():
    graph = to_graph(Function(lambda scores: top_indices(scores, 6, 3).float(), 6))
    scores = np.float32([[0, 0, 0, 0, 0, 0], [1, 5, 1, 1, 9, 1]])
    best = open_session(graph.SerializeToString(), 1).run(None, {"x": scores})[0]
    assert np.sort(best).tolist() == [[0, 1, 2], [0, 1, 4]]


def test_the_emulation_shows_an_fp16_overflow_and_its_rounding():
    graph = to_graph(Function(lambda x: (x.half() * x.half()).sqrt().float(), 2))
    assert emulate(graph.SerializeToString())(x=np.float32([[300, 1.0001]]))["y"].tolist() == [[np.inf, 1]]


def as_pair(values):
    return Complex(*as_tensor(values[None, None]).unbind(-1))


@pytest.mark.parametrize("mean_removed", [False, True])
@pytest.mark.parametrize(("count", "offset", "ones"), [(64, 0, 0.5), (64, 0.3, 0.5), (64, 0, 0.9), (17, -0.1, 0.5)])
def test_the_graphs_symbol_fit_is_the_references(count, offset, ones, mean_removed):
    rng = generator("test", 0, count)
    for phase in np.linspace(0, np.pi, 7):
        matched = 2 * np.sign(ones - rng.random(count)) * np.exp(1j * (phase + offset * np.arange(count)))
        matched += rng.standard_normal(2 * count).view(complex) / np.sqrt(2) - mean_removed * matched.mean()
        expected = ReferenceFit(count, mean_removed)(matched)
        ours = SymbolFit(count, 1)(as_pair(matched), torch.full((1, 1, 1), float(mean_removed)))
        assert ours.log_evidence.item() == pytest.approx(expected.log_evidence, abs=0.01)
        waveform = torch.view_as_complex(ours.waveform.parts)[0, 0].numpy()
        np.testing.assert_allclose(waveform, expected.waveform, atol=2e-3)


def through(model, precision, frames):
    """Each of the model's graphs from separation on, with FP16 emulated."""
    frames = frames / np.maximum(frame_level(frames), 1e-30)[:, None, None, None]
    values = {"frames": as_tensor(frames).numpy(), "static": as_tensor(0 * frames[:, 0]).numpy()}
    for name in ("separation", "network", "confidence") if model.site else ("separation",):
        content = model.read(graph_name(name, precision))
        inputs = {each.name: values[each.name] for each in onnx.load_from_string(content).graph.input}
        values |= emulate(content)(**inputs)
    return values


@pytest.mark.parametrize("name", ["edge", HALL])
def test_fp16_separates_as_fp32_does_from_minus_30_to_plus_20_db(name):
    model, room, snrs = Model.open(name), Survey.load(DATA / "hall.npz"), np.arange(-30, 21, 10).repeat(3)
    tags = draw_frames(room.scene, generator("test", 0, 9), room.position[:18], room.channel[:18])
    half, full = (through(model, precision, tags.at(snrs)) for precision in PRECISIONS[::-1])
    assert all(np.isfinite(values).all() for values in half.values())
    np.testing.assert_allclose(half["measures"], full["measures"], rtol=0.01, atol=0.01)
    np.testing.assert_array_equal(half["bit_logits"][snrs > -20] > 0, tags.bits[snrs > -20])
    assert not half["measures"][:, -1].any()
    for output in ("position", "radius", "fit") * bool(model.site):
        np.testing.assert_allclose(half[output], full[output], atol=0.03, rtol=0.02)


def test_noise_and_empty_frames_are_finite_and_not_detected():
    noise = draw(Scene(), 24).at(-90)
    noise[0] = 0
    values = through(Model.open("edge"), "fp32", noise)
    assert all(np.isfinite(each).all() for each in values.values())
    assert values["measures"][:, 0].max() < DETECTED
