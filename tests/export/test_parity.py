import numpy as np
import onnx
import pytest

from benchmarks.half_precision import HalfPrecision, compare, emulate
from export import parity
from runtime.backends.cpu import CpuBackend
from runtime.backends.onnx_session import open_session
from runtime.common.stages import Conditioning
from runtime.frontend.reference import ReferenceFrontEnd, frame_level
from runtime.models.folder import Model, graph_name
from runtime.models.weights import Weights


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param(["--model", "paper"], marks=pytest.mark.slow),
        ["--model", "edge"],
        ["--model", "edge", "--gain-unknown"],
    ],
)
def test_every_cpu_path_matches_pytorch(flags, capsys):
    assert parity.main([*flags, "--backend", "cpu", "--frames", "4"]) == 0
    assert {"portable", "onnx", "numpy"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("spoil", [{"position": 0.01}, {"bit_logits": 0.5}, {"position": np.nan}])
def test_parity_fails_past_its_tolerances(spoil, monkeypatch, capsys):
    run = CpuBackend.run

    def wrong(*arguments):
        out = run(*arguments)
        return out._replace(**{name: getattr(out, name) + error for name, error in spoil.items()})

    monkeypatch.setattr(CpuBackend, "run", wrong)
    assert parity.main(["--model", "edge", "--backend", "cpu", "--precision", "fp32", "--frames", "4"]) == 1
    assert "pass" not in capsys.readouterr().out


def test_the_graph_takes_any_batch(tags):
    model = Model.open("edge")
    evidence = ReferenceFrontEnd(Weights(model), Conditioning.neutral(model))(tags.at(-20)[:3])
    session = open_session(model.read(graph_name("network", "fp32")), 1)
    whole, last = (
        session.run(None, {name: getattr(evidence, name)[rows] for name in evidence._fields[:2]})
        for rows in ([0, 1, 2], [2])
    )
    for batched, alone in zip(whole, last, strict=True):
        np.testing.assert_allclose(batched[2:], alone, atol=1e-3)


@pytest.mark.parametrize("name", ["paper", "edge"])
def test_fp16_has_heavy_layers_in_half_and_fragile_ones_in_full(name):
    graph = onnx.shape_inference.infer_shapes(onnx.load_from_string(Model.open(name).read("network.fp16.onnx"))).graph
    half = {value.name for value in graph.value_info if value.type.tensor_type.elem_type == onnx.TensorProto.FLOAT16}
    assert all(node.output[0] in half for node in graph.node if node.op_type == "Conv")
    fragile = {"LayerNormalization", "ReduceMean", "ReduceSum", "Softmax", "TopK", "Sqrt", "Log", "Tanh"}
    assert not fragile & {node.op_type for node in graph.node if node.output[0] in half}


@pytest.mark.parametrize("name", ["paper", "edge"])
def test_fp16_stays_finite_20_db_beyond_the_level_range(name, tags):
    model = Model.open(name)
    shapes = np.concatenate([tags.at(-30)[:1], tags.at(-10)[1:2], tags.signal[2:4]])
    levels = np.geomspace(model.level_range[0] / 10, model.level_range[1] * 10, 5)
    frames = np.concatenate([shapes * (level / frame_level(shapes))[:, None, None, None] for level in (0, *levels)])
    out = HalfPrecision(model)(frames.astype(np.complex64))
    fused = emulate(model.read("fusion.fp16.onnx"))(features=out["features"], scores=out["scores"])
    assert all(np.isfinite(values).all() for values in (*out.values(), *fused.values()))


@pytest.mark.parametrize("name", ["paper", "edge"])
def test_fp16_is_as_accurate_as_fp32(name):
    rmse_ratio, ber_difference = compare(Model.open(name), 12)
    np.testing.assert_allclose(rmse_ratio, 1, atol=0.02)
    np.testing.assert_allclose(ber_difference, 0, atol=0.002 + 1 / (12 * 63))  # one bit is a large share of so few
