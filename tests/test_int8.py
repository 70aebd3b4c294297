"""INT8 on the CPU, as a user meets it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from export import parity
from runtime import BackendError, ModelError, Receiver, Scene
from runtime.backends import self_test
from runtime.backends.cpu import CpuBackend
from runtime.models.folder import Model
from runtime.models.int8 import GELU_SHIFT, quantised
from runtime.models.weights import Dense, gelu
from runtime.native.library import choose_kernels, usable_builds
from runtime.simulate import PAPER_SNRS_DB, simulate
from tests.support.common import DATA, HALL, draw, errors, geoframe
from tests.support.odd_model import odd_model


def pair(model, **settings):
    return Receiver(model, precision="int8", **settings), Receiver(model, backend="cpu", **settings)


@pytest.mark.parametrize("follows_gelu", [False, True])
def test_the_integer_reference_is_close_to_the_layer_and_cannot_overflow_16_bits(follows_gelu):
    rng = np.random.default_rng(0)
    layer, x = Dense(rng.normal(size=(64, 32)), rng.normal(size=32)), 2 * rng.normal(size=(50, 64))
    layer.weight[:, 0] = 0
    x = gelu(x) if follows_gelu else x
    in_int8 = quantised(layer, follows_gelu)
    assert 1e-4 < np.std(in_int8(x) - layer(x)) / np.std(layer(x)) < 0.015
    neighbours = in_int8.weight_levels.astype(int).reshape(-1, 2, 32)
    assert 127 <= max(neighbours.clip(0).sum(axis=1).max(), -neighbours.clip(None, 0).sum(axis=1).min()) <= 128
    assert gelu(np.linspace(-5, 0, 5001)).min() > -GELU_SHIFT


@pytest.mark.parametrize("model", ["paper", "edge"])
def test_it_is_as_accurate_as_fp32_and_is_not_fp32(model):
    (int8, fp32), tags = pair(model), draw(Scene(), 40)
    results = [[receiver(tags.at(snr_db)) for snr_db in PAPER_SNRS_DB] for receiver in (int8, fp32)]
    rmse = np.sqrt(np.mean(np.square([[errors(each, tags) for each in row] for row in results]), axis=2))
    wrong = [sum(np.count_nonzero(each.bits != tags.bits) for each in row) for row in results]
    assert np.exp(np.mean(np.log(rmse[0] / rmse[1]))) == pytest.approx(1, abs=0.02)
    assert wrong[0] == pytest.approx(wrong[1], rel=0.02)
    assert 1e-3 < np.median(errors(results[0][-1], results[1][-1])) < 0.02
    assert ("int8" in int8.description, "int8" in fp32.description) == (True, False)


def test_threads_batches_and_the_dot_instruction_change_no_bit(tags, monkeypatch):
    frames = tags.at(-25)[:5]
    for build in usable_builds():
        monkeypatch.setenv("GEOFRAME_KERNELS", build)
        whole = Receiver("edge", precision="int8", threads=1)(frames)
        monkeypatch.setenv("GEOFRAME_KERNELS", f"{build}-nodot")
        with Receiver("edge", precision="int8", threads=2) as plain:
            assert plain.description == f"native {build} kernels, int8 with no dot-product instruction"
            np.testing.assert_array_equal([plain(frame).bit_logits for frame in frames], whole.bit_logits)
            np.testing.assert_array_equal(plain(frames).position, whole.position)


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
@pytest.mark.parametrize("model", ["paper", "edge"])
def test_no_input_from_silence_to_60_db_overflows(model, tags):
    (int8, fp32), unit = pair(model), tags.at(0)[0] / np.abs(tags.at(0)[0]).max()
    spike = np.zeros_like(unit)
    spike[3, 4, 5] = 1
    strong = np.concatenate([tags.at(snr_db) for snr_db in (20, 40, 60)])
    odd = [scale * frame for scale in (0, 1e-42, 1e-20, 1e-4, 1, 1e38) for frame in (unit, spike, np.ones_like(unit))]
    for frames in (strong, np.array(odd, np.complex64)):
        for result in (int8(frames), int8.fuse(frames)):
            assert all(np.isfinite(each).all() for each in (result.position, result.bit_logits, result.posterior))
    np.testing.assert_array_equal(int8(strong).bits, np.tile(tags.bits, (3, 1)))
    assert errors(int8(strong), fp32(strong)).max() < 0.25


@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("polish", [False, True])
def test_it_works_with_fuse_polish_suppress_and_stream(polish, suppress):
    truth = simulate(4, -24, position=(7, 12), radio=suppress)
    int8, fp32 = pair("edge", polish=polish, suppress=suppress)
    np.testing.assert_allclose(int8.fuse(truth.frames).position, fp32.fuse(truth.frames).position, atol=0.05)
    streamed = [each.position for each in pickle.loads(pickle.dumps(int8)).stream(truth.frames)]
    np.testing.assert_array_equal(streamed, int8(truth.frames).position)
    np.testing.assert_allclose(streamed, fp32(truth.frames).position, atol=0.1)


def test_it_takes_any_geoframenet_folder(tmp_path):
    for folder in (DATA / "release/model", odd_model(tmp_path).folder):
        (int8, fp32), frames = pair(folder), draw(Model.open(folder).scene, 6).at(0)
        assert 0 < errors(int8(frames), fp32(frames)).max() < 0.05


def test_auto_means_the_cpu_and_a_gpu_backend_refuses_it(machine):
    assert Receiver("edge", precision="int8").backend == "cpu"
    for settings in ({"backend": "tensorrt"}, {"backend": "cuda"}, {"engine": "any.plan"}):
        with pytest.raises(BackendError, match='"int8" runs only on backend="cpu"'):
            Receiver("edge", precision="int8", **settings)


@pytest.mark.parametrize(
    ("model", "kernels", "cause"),
    [
        ("grid", "auto", "has no network"),
        (HALL, "auto", "is a site's network"),
        ("edge", "onnx", "needs the whole network in the compiled kernels"),
        ("edge", "numpy", "needs the whole network in the compiled kernels"),
    ],
)
def test_what_has_no_int8_refuses_it(model, kernels, cause, monkeypatch):
    monkeypatch.setenv("GEOFRAME_KERNELS", kernels)
    with pytest.raises(BackendError, match=cause):
        Receiver(model, precision="int8")


def coarser(layer, follows_gelu):
    exact = quantised(layer, follows_gelu)
    return exact._replace(weight_levels=exact.weight_levels // 32 * 32)


def test_the_self_test_and_parity_refuse_a_quantisation_that_is_too_coarse(monkeypatch, capsys):
    flags = ["--model", "edge", "--precision", "int8", "--frames", "4", "--no-torch"]
    assert parity.main(flags) == 0
    lines = capsys.readouterr().out
    assert ("fp32" in lines, "-nodot" in lines) == (False, bool(choose_kernels().dot_instruction))
    monkeypatch.setattr("runtime.native.network_settings.quantised", coarser)
    assert parity.main(flags) == 1
    with pytest.raises(BackendError, match=r'self-test.* int8 allows .*use "fp32"'):
        Receiver("edge", precision="int8")
    assert Receiver("edge").backend == "cpu"


def test_a_folder_that_is_off_by_less_than_int8s_limits_is_still_refused(monkeypatch):
    run = CpuBackend.run
    monkeypatch.setattr(CpuBackend, "run", lambda *given: (out := run(*given))._replace(position=out.position + 0.05))
    with pytest.raises(ModelError, match="manifest no longer fits"):
        Receiver("edge", precision="int8")


def test_only_int8s_limit_grows_with_the_region():
    wide = replace(Scene(), region_x=(-20, 40), subcarrier_spacing_hz=2e5)
    cases = [("int8", wide), ("fp16", wide), ("int8", replace(Scene(), region_x=(5, 9), region_y=(5, 9)))]
    assert [self_test.position_leeway(*each) for each in cases] == [3, 1, 1]
    self_test.compare("", "int8", {"position": np.array([0.7])}, {"position": np.zeros(1)}, leeway=3)
    far = parity.Difference(np.array([0.7]), np.empty(0), 0, 0)
    assert (far.passes("int8", leeway=3), far.passes("int8")) == (True, False)


def test_the_command_takes_it():
    done = geoframe("demo", "--model", "edge", "--precision", "int8", "--snr-db", -5)
    assert (b"0 of 504 bits wrong" in done.stdout, b"int8 with" in done.stdout) == (True, True)
