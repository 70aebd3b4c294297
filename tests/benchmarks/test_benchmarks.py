import json
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import accuracy, gpu_check, latency, trade_off
from benchmarks.baselines import peers
from benchmarks.baselines.limit import Limit
from benchmarks.baselines.sbl import LEAST_ITERATIONS, MOST_ITERATIONS, Sbl
from benchmarks.measuring import best_peers, bootstrap
from benchmarks.measuring.cases import table_ii_cases
from benchmarks.measuring.methods import fuse_prefixes
from benchmarks.measuring.trials import draw_trial, run_trials
from benchmarks.reporting import latency_tables
from benchmarks.reporting.published import TABLE_II_MS
from export import build_engine
from runtime import ModelError, Receiver, Scene
from runtime.backends.cpu import CpuBackend
from runtime.common.stages import Conditioning
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.scene.lattice import Lattice
from runtime.simulate import simulate
from tests.doubles import tensorrt
from tests.support.common import DATA, HALL


@pytest.mark.parametrize("first_symbol", [True, False])
@pytest.mark.parametrize("place", [(6.3, 11.7), (15.2, 17.9)])
def test_sbl_recovers_off_grid_geometry(first_symbol, place):
    capture, sbl, lattice = simulate(1, 25, position=place), Sbl(Scene(), first_symbol), Lattice(Scene())
    position, bits = sbl(capture.frames[0])
    assert np.linalg.norm(position - place) < 0.02 < 0.15 < np.linalg.norm(lattice.position - place, axis=1).min()
    np.testing.assert_array_equal(bits, capture.bits[0])
    assert LEAST_ITERATIONS <= sbl.iterations < MOST_ITERATIONS if first_symbol else sbl.iterations == MOST_ITERATIONS


def test_grid_ls_takes_the_valid_site_with_most_energy(tags):
    lattice, frames = Lattice(Scene()), tags.at(-28)
    best = lattice.valid[np.sum(np.abs(lattice.project(frames)[:, lattice.valid]) ** 2, axis=2).argmax(axis=1)]
    np.testing.assert_allclose(Receiver("grid")(frames).position, lattice.position[best], atol=1e-5)


def test_the_fusion_benchmark_measures_what_receiver_serves(paper):
    weights, truth = Weights(Model.open("paper")), draw_trial(0, 1, 8)
    with closing(CpuBackend(weights, Conditioning.neutral(weights.model), choose_kernels(), 1)) as backend:
        found = fuse_prefixes(backend, weights, group := truth.at(-20))
    np.testing.assert_allclose(found["cfgc/4"], paper.fuse(group[:4]).position, atol=1e-4)
    np.testing.assert_allclose(found["position-averaging/2"], paper(group[:2]).position.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(found["candidate-logit-averaging/8"], found["position-averaging/8"], atol=0.3)


def test_bootstrap_intervals_have_the_textbook_width_and_are_paired():
    values = np.random.default_rng(0).normal(10, 1, (400, 1))
    for statistic, width in ((bootstrap.means, 3.92 / 20), (bootstrap.medians, 1.253 * 3.92 / 20)):
        found = bootstrap.interval(statistic(values))
        assert found["high"][0] - found["low"][0] == pytest.approx(width, rel=0.25)
    ratio = bootstrap.compare({"error_m": values}, {"error_m": 2 * values})["rmse_ratio"]
    assert (ratio["low"][0], ratio["high"][0]) == pytest.approx((0.5, 0.5))


def test_trials_resume_unless_what_they_depend_on_changed(tmp_path):
    ran = []

    @contextmanager
    def start():
        yield lambda index: ran.append(index) or {"x": np.array([index])}

    found = [
        run_trials(tmp_path, "t", key, count, start)["x"].ravel().tolist()
        for key, count in (("a", 2), ("a", 3), ("a", 1), ("b", 1))
    ]
    assert (found, ran) == ([[0, 1], [0, 1, 2], [0], [0]], [0, 1, 2, 0])


@pytest.mark.parametrize("start", [peers.pytorch_eager, peers.onnx_runtime])
def test_a_peer_computes_the_same_network(start, paper, tags):
    position, bits = start(Model.open("paper"), 2)(frame := tags.at(-15)[0])
    np.testing.assert_allclose(position, paper(frame).position, atol=5e-3)
    np.testing.assert_array_equal(bits, paper(frame).bits)


@pytest.mark.parametrize("precision", ["dynamic int8 trunk", "static int8 trunk"])
def test_a_quantised_peer_is_really_quantised(precision, edge, tags):
    model, frame = Model.open("edge"), tags.at(-15)[0]
    exact, rounded = (peers.onnx_runtime(model, 1, precision=each)(frame)[0] for each in ("fp32", precision))
    assert 1e-4 < np.linalg.norm(rounded - exact) < 1


def test_a_peer_gets_its_fastest_precision_that_is_within_the_int8_limits(monkeypatch, tags):
    errors_m, seconds = (
        {"fp32": 0, "rough": 0.5, "fair": 0.1, "fine": 0.01},
        {"fp32": 4, "rough": 1, "fair": 2, "fine": 3},
    )
    ours = Receiver("edge", backend="cpu", gain_db=0)

    def start(model, threads, channels_first, precision):
        if precision == "absent":
            raise RuntimeError("this processor has no absent")

        def peer(frame):
            result = ours(frame)
            return result.position + np.array([errors_m[precision], 0]), result.bits

        peer.seconds = seconds[precision] + channels_first / 2
        return peer

    monkeypatch.setattr(peers, "PEERS", {"A": start})
    monkeypatch.setattr(peers, "LESSER_PRECISIONS", {"A": ["fine", "rough", "absent", "fair"]})
    monkeypatch.setattr(best_peers, "timed", lambda peer, *_: [peer.seconds])
    search = best_peers.PeerSearch("edge", tags.at(-10), 1)
    assert [each.label for each in search.best_entrants()] == [
        f"A, plain edge network ({precision}, 1 threads, channels last)" for precision in ("fp32", "fair")
    ]
    outcomes = " ".join(search.outcomes.values())
    assert ("OUTSIDE the int8 limits" in outcomes, "has no absent" in outcomes) == (True, True)


def test_the_lead_is_given_over_the_best_fp32_peer_and_over_the_best_of_all():
    medians = {"paper": 2, "paper, cpu int8": 1, "A": 20, "B": 30, "B bf16": 10, "A on edge": 1}
    networks = {"A": "paper", "B": "paper", "B bf16": "paper", "A on edge": "edge"}
    report = {
        "batch_1": {label: {"median_ms": ms, "p99_ms": ms, "calls": 1} for label, ms in medians.items()},
        "peers": {
            label: {"network": networks[label], "precision": "bf16" if "bf16" in label else "fp32"}
            for label in networks
        },
    }
    rows = [line.replace("|", " ").split() for line in latency_tables._batch_1(report).splitlines()]
    assert [row[-2:] for row in rows if row[:1] in (["paper"], ["paper,"])] == [["10.0", "5.0"], ["20.0", "10.0"]]


@pytest.mark.slow
def test_the_commands_write_their_reports(tmp_path):
    output = ["--output", str(tmp_path)]
    sizes = (
        "--frames 3 --groups 2 --sbl-frames 1 --limit-frames 1 --bit-frames 2 --ablation-frames 2 --ablation-steps 1"
    )
    accuracy.main([*output, *sizes.split(), "--only", *(run for run in accuracy.RUNS if run != "mmv-sbl")])
    latency.main([*output, "--quick", "--no-peers", "--model", "edge"])
    trade_off.main(output)
    report, times = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("accuracy", "latency"))
    assert report["single_frame"]["paper"]["ber"]["value"][-1] == 0 < report["single_frame"]["paper"]["ber"]["value"][0]
    assert (len(report["ablations"]), len(report["fusion"])) == (5, 28)
    assert times["table_ii_ms"].keys() >= {*TABLE_II_MS, "model edge"}
    assert times["table_ii_ms"]["GeoFrameNet"].keys() == {"cpu fp32", "cpu int8"}
    assert "INT8 over FP32" in (tmp_path / "latency.md").read_text()
    assert {path.stem for path in tmp_path.glob("*.png")} == {"single_frame", "fusion", "ablations", "trade_off"}


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
def test_a_users_network_gets_rows_in_table_ii_in_its_own_scene():
    folders = [str(DATA / "release/model"), "edge", str(HALL)]
    cases = [case for case in table_ii_cases(folders) if case not in table_ii_cases()]
    times = latency._table_ii(cases, (-10.0,), 1, 1, failures := {})
    assert (cases[0].frames(0).shape[1:], failures) == (Model.open(folders[0]).scene.frame_shape, {})
    assert cases[0].scene != Scene()
    assert {f"model {folders[0]}", "CFGC-Net of edge, F = 8", f"model {HALL} + polish"} <= times.keys()
    assert f"model {HALL}" not in times
    assert all(columns["cpu fp32"] > 0 for columns in times.values())
    with pytest.raises(ModelError, match="'absent' is not a model"):
        latency.main(["--model", "absent"])


def test_gpu_check_reports_a_failed_step_and_goes_on(machine, monkeypatch, tmp_path):
    monkeypatch.setattr(gpu_check, "STEPS", ("export.build_engine --model absent", "runtime --help"))
    assert gpu_check.main(["--output", str(path := tmp_path / "report.md")]) == 1
    assert all(words in path.read_text() for words in ("1 of 2 steps passed", "FAILED", "is not a model", "Passed"))


def test_gpu_check_says_which_graph_failed_and_why(machine, monkeypatch, tmp_path, capsys):
    def in_this_process(command, **_):
        build_engine.main(command[3:])
        return SimpleNamespace(returncode=0, stdout=capsys.readouterr().err)

    tensorrt.state.unbuildable = ("frames", "static")
    monkeypatch.setattr(gpu_check, "STEPS", ("export.build_engine --model edge",))
    monkeypatch.setattr(gpu_check, "subprocess", SimpleNamespace(run=in_this_process, PIPE=None, STDOUT=None))
    path = tmp_path / "report.md"
    assert gpu_check.main(["--output", str(path)]) == 1
    rows = [" ".join(line.replace("|", "").split()) for line in path.read_text().splitlines()]
    assert "edge fp16 separation FAILED tensorrt failed to build the fp16 engine: no tactic was found" in rows
    assert any(row.startswith("edge fp32 network built") for row in rows)


def test_the_limit_resolves_a_tag_beside_the_source():
    """Its cell is as long as the source-receiver line, and only its level tells the two ends apart."""
    frames = simulate(6, snr_db=-22, position=(0.05, 0.55)).frames
    found = np.array([Limit(Scene())(frame)[True][0] for frame in frames])
    assert np.median(np.linalg.norm(found - (0.05, 0.55), axis=1)) < 2
