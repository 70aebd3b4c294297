"""What NVIDIA's real tools can show with no GPU: that kernels compile, and that engines build."""

import subprocess
from dataclasses import replace

import pytest

from export import build_engine
from export.build_all import kernel_names
from runtime import Scene
from runtime.backends.gpu.builder import logger_of, parse
from runtime.backends.gpu.plan import Plan, graphs_of, model_hash
from runtime.estimators.suppress import Anchor
from runtime.frontend.cuda import KERNELS, kernel_source
from runtime.models.folder import PRECISIONS, Model
from runtime.models.weights import Weights
from runtime.polish.gpu import cuda_scale, cuda_suppress
from tests.support.common import DATA, ENVIRONMENT, python
from tests.support.odd_model import odd_model

TENSORS = {
    "network": (
        {"statistics": (2048, 48), "projections": (322, 64, 2)},
        {"position": (2,), "bit_logits": (63,), "posterior": (322,), "features": None, "scores": (322,)},
    ),
    "fusion": ({"features": None, "scores": (322,)}, {"position": (2,), "posterior": (322,)}),
    "separation": (
        {"frames": (64, 32, 16, 2), "static": (32, 16, 2)},
        {
            "bit_logits": (63,),
            "channel": (512, 2),
            "nulls": (2, 512, 2),
            "peaks": (6, 6),
            "measures": (4,),
            "points": (64, 2),
            "lost_waveform": (64, 2),
        },
    ),
}


@pytest.mark.parametrize("target", ["sm_87", "sm_120"])
@pytest.mark.parametrize("name", ["paper", "edge", "suppression", "scaling"])
def test_nvrtc_compiles_the_kernels(name, target):
    nvrtc, scene = pytest.importorskip("cupy.cuda.compiler").nvrtc, Scene()
    if name == "suppression":
        source, kernels = cuda_suppress.suppress_source(scene, Anchor.direct_path(scene, 1)), cuda_suppress.KERNELS
    elif name == "scaling":
        source, kernels = cuda_scale.scale_source(scene), cuda_scale.KERNELS
    else:
        source, kernels = kernel_source(Weights(Model.open(name))), KERNELS
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, ["--std=c++17", "-ftz=true", f"--gpu-architecture={target}"])
    finally:
        assert not nvrtc.getProgramLog(program)
    assert all(f".text.{kernel}".encode() in nvrtc.getCUBIN(program) for kernel in kernels)


def test_the_kernels_source_matches_numpy_with_bounds_checked(tmp_path):
    libraries = (
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    sanitised = ENVIRONMENT | {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    assert (
        python("-m", "tests.support.check_cuda_kernels", odd_model(tmp_path).folder, env=sanitised).stdout == b"equal\n"
    )


@pytest.mark.parametrize("precision", PRECISIONS)
def test_tensorrt_sees_the_right_inputs_outputs_and_types(precision):
    trt, model = pytest.importorskip("tensorrt_rtx"), Model.open("paper")
    features, builder = (len(Weights(model).lattice.halo()), 64), trt.Builder(logger_of(trt))
    for part, graph in graphs_of(model, precision).items():
        network, _parser = parse(trt, builder, graph, precision)
        assert network.get_flag(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED)
        sides = map(network.get_input, range(network.num_inputs)), map(network.get_output, range(network.num_outputs))
        for tensors, expected in zip(sides, TENSORS[part], strict=True):
            found = {each.name: (tuple(each.shape), each.dtype) for each in tensors}
            assert found == {name: ((-1, *(shape or features)), trt.float32) for name, shape in expected.items()}
        for layer in map(network.get_layer, range(network.num_layers)):
            if layer.type in (trt.LayerType.SOFTMAX, trt.LayerType.TOPK, trt.LayerType.NORMALIZATION):
                assert layer.get_output(0).dtype == trt.float32
            if layer.type == trt.LayerType.CONVOLUTION:
                assert layer.get_output(0).dtype == {"fp32": trt.float32, "fp16": trt.float16}[precision]


@pytest.mark.parametrize(
    ("name", "target", "precision"),
    [pytest.param("paper", "sm120", "fp16", marks=pytest.mark.slow), ("edge", "sm86", "fp32")],
)
def test_real_engines_build(name, target, precision, tmp_path):
    trt, path = pytest.importorskip("tensorrt_rtx"), tmp_path / "built.plan"
    build_engine.main(["--model", name, "--target", target, "--precision", precision, "--output", str(path)])
    plan = Plan.load(path)
    stated = {
        "library": "tensorrt_rtx",
        "version": trt.__version__,
        "target": target,
        "precision": precision,
        "max_batch": 50,
    }
    assert plan.label == replace(plan.label, **stated, model_hash=model_hash(Model.open(name), precision))
    assert min(map(len, plan.engines.values())) > 20_000
    assert set(plan.engines) == {"network", "fusion", "separation"}
    assert 20 < kernel_names(plan.engines["separation"]) <= 170


def test_a_released_model_builds_and_an_unknown_target_is_refused(tmp_path):
    pytest.importorskip("tensorrt_rtx")
    flags = [
        "-m",
        "export.build_engine",
        "--model",
        DATA / "release/model",
        "--output",
        tmp_path / "own.plan",
        "--target",
    ]
    assert "cannot build for sm87" in python(*flags, "sm87", status=1).stderr
    python(*flags, "sm_86")
    assert Plan.load(tmp_path / "own.plan").label.target == "sm86"
