"""Each build of the C kernels against the NumPy and PyTorch forms."""

import platform
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from export.reference import Reference
from runtime.common.stages import Conditioning
from runtime.estimators.separate.tags import TagChannel, lone_peak
from runtime.frontend.reference import ReferenceFrontEnd
from runtime.models.folder import Model
from runtime.models.int8 import quantised
from runtime.models.weights import Dense, Weights
from runtime.native.library import BUILDS, choose_kernels, load_build, usable_builds
from runtime.native.network import NativeNetwork
from runtime.native.structs import Threads
from runtime.polish.native.kernels import open_locator
from runtime.simulate import generator
from tests.support.common import ENVIRONMENT, draw
from tests.support.copies import COPIES, SCENES, check_copy
from tests.support.copies import case as scene_case
from tests.support.int8_layer import NativeInt8Layer
from tests.support.odd_model import odd_model
from tests.support.replay import SUPPORT, build, redirect

SANITISED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class Case:
    """Frames through a crooked radio, and what the network's references make of them."""

    def __init__(self, model):
        scene, rng = model.scene, np.random.default_rng(0)
        self.weights, clean = (
            Weights(model),
            draw(scene, 5, carrier_offset_rad=0.1).at(np.array([-28, -22, -12, -5, 10])),
        )
        correction = (3 * np.exp(2j * np.pi * rng.random(scene.frame_shape[1:]))).astype(np.complex64)
        self.frames, self.conditioning = clean / correction, Conditioning(correction, True)
        self.evidence = ReferenceFrontEnd(self.weights, self.conditioning)(self.frames)
        self.network = Reference(model)(clean)

    def check(self, threads, through=lambda kernel: kernel):
        network = through(NativeNetwork(self.weights, self.conditioning, threads))
        for ours, theirs in zip(network.evidence(self.frames), self.evidence, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4 * np.abs(theirs).max())
        out = network.summarise(self.frames)[0]
        np.testing.assert_allclose(out.position, self.network["position"], atol=5e-3)
        np.testing.assert_allclose(out.bit_logits, self.network["bit_logits"], atol=1e-2)
        assert np.isnan(network.run(self.frames[:1] * np.nan).level).all()
        out = through(NativeNetwork(self.weights, self.conditioning, threads, int8=True)).summarise(self.frames)[0]
        np.testing.assert_allclose(out.position, self.network["position"], atol=0.1)
        np.testing.assert_allclose(out.bit_logits, self.network["bit_logits"], atol=0.2, rtol=0.1)


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return [
        Case(model) for model in (Model.open("paper"), Model.open("edge"), odd_model(tmp_path_factory.mktemp("odd")))
    ]


def test_the_kernels_were_compiled():
    assert "portable" in usable_builds()


@pytest.mark.parametrize("name", BUILDS)
@pytest.mark.parametrize("threads", [1, 3])
def test_an_installed_build_matches_the_references(cases, name, threads):
    if name not in usable_builds():
        pytest.skip(f"this processor has no {name}")
    for case in cases:
        case.check(Threads(load_build(name), threads))


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("copy", COPIES)
def test_each_copy_matches_its_reference(copy, scene):
    for index, name in enumerate(usable_builds()):
        check_copy(copy, scene, Threads(load_build(name), 3 if index else 1))


@pytest.mark.parametrize("copy", COPIES)
def test_a_kernel_that_does_nothing_fails(copy):
    def idle(kernel):
        may_fail = ("acquire", "refit", "cancel", "nearby", "signs", "locate", "int8")
        kernel._library = mock.Mock(**{f"{name}_run.return_value": 0 for name in may_fail})
        return kernel

    # Memory that the kernel leaves unwritten must not happen to hold an earlier call's answers.
    with (
        mock.patch("numpy.empty", np.zeros),
        np.errstate(all="ignore"),
        pytest.raises((AssertionError, TypeError, IndexError)),
    ):
        check_copy(copy, "odd sizes", Threads(load_build("portable"), 1), idle)


def check_program(cases, command, monkeypatch):
    def through(kernel):
        return redirect(kernel, command, 2, monkeypatch)

    threads = Threads(load_build("portable"), 1)
    for case in cases:
        case.check(threads, through)
    for copy in COPIES:
        for scene in ("paper", "gaps", "lobes", "solid"):
            check_copy(copy, scene, threads, through)


@pytest.mark.parametrize("name", [pytest.param(each, marks=[pytest.mark.slow] * (each != "avx2")) for each in BUILDS])
def test_a_build_is_clean_under_the_sanitisers(cases, name, tmp_path, monkeypatch):
    flags = {"portable": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512bw", "-mfma"]}[name]
    if name == "avx512" and name not in usable_builds() and platform.machine() == "x86_64":
        flags = ["-include", SUPPORT / "avx512_emulation.h", "-Wno-psabi"]
    elif name not in usable_builds():
        pytest.skip(f"this processor has no {name}")
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # the leak checker needs ptrace, which containers may deny
    check_program(cases, [build(tmp_path / name, "gcc", SANITISED + flags)], monkeypatch)


def test_the_aarch64_build_under_qemu(cases, tmp_path, monkeypatch):
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("needs the Debian packages gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user")
    program = build(tmp_path / "arm", "aarch64-linux-gnu-gcc", ["-O3", "-static"])
    check_program(cases, ["qemu-aarch64", "-cpu", "cortex-a76", program], monkeypatch)
    for processor, has_sdot in (("cortex-a76", True), ("cortex-a72", False)):
        assert uses_dot(["qemu-aarch64", "-cpu", processor, program], monkeypatch) == has_sdot


def uses_dot(command, monkeypatch):
    """Whether a program's INT8 layers, which must be right, ran on a dot-product instruction when they were free to."""
    layers = []

    def through(kernel):
        layers.append(kernel)
        return redirect(kernel, command, 1, monkeypatch)

    check_copy("int8", "odd sizes", Threads(load_build("portable"), 1), through)
    (used,) = {layer.used_dot.item() for layer in layers}
    return used


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86-64")
def test_vnnis_arithmetic_by_emulation(tmp_path, monkeypatch):
    program = build(tmp_path / "vnni", "gcc", ["-O0", "-include", SUPPORT / "avx512_emulation.h", "-Wno-psabi"])
    assert uses_dot([program], monkeypatch)


def test_a_processor_with_avx2_alone_is_given_no_other_instruction():
    """Haswell has no VNNI of either kind, and qemu kills a program that uses one."""
    if platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"):
        pytest.skip("needs x86-64, and the Debian package qemu-user")
    script = "from runtime import Receiver; print(Receiver('edge', precision='int8').description)"
    command = ["qemu-x86_64", "-cpu", "Haswell", sys.executable, "-c", script]
    done = subprocess.run(command, env=ENVIRONMENT | {"OPENBLAS_CORETYPE": "Haswell"}, capture_output=True, check=True)
    assert done.stdout == b"native avx2 kernels, int8 with no dot-product instruction\n"


@pytest.mark.parametrize("may_use_dot", [False, True])
def test_the_dot_instruction_is_used_where_the_processor_has_it_and_it_is_allowed(may_use_dot):
    flags = set(Path("/proc/cpuinfo").read_text().split())
    layer = quantised(Dense(np.ones((16, 16)), np.zeros(16)), False)
    for name in usable_builds():
        has_dot = {"portable": "asimddp", "avx2": "avx_vnni", "avx512": "avx512_vnni"}[name] in flags
        kernel = NativeInt8Layer(layer, Threads(load_build(name), 1), may_use_dot)
        kernel(np.ones((1, 16), np.float32), np.zeros((1, 16), np.float32), "plain")
        assert kernel.used_dot.item() == (has_dot and may_use_dot)
        assert bool(choose_kernels(name if may_use_dot else f"{name}-nodot").dot_instruction) == kernel.used_dot.item()


def test_a_strong_tag_inside_the_nulls_has_a_fit_that_is_a_share():
    """Rounding must not give what the nulls leave of its path a negative energy."""
    paper, rng, tags = scene_case("paper"), generator("test", 0, 81), []
    waves, direct = paper.beams.waves, paper.beams.waves.direct_paths(paper.scene.source_point)
    for offset in np.geomspace(1e-5, 1e-2, 200):
        channel = waves.response(direct + offset * waves.cells * rng.normal(size=len(direct))).ravel()
        channel = 5e4 * channel / np.linalg.norm(channel) + rng.normal(size=(len(channel), 2)) @ [1, 1j] / np.sqrt(2)
        tags.append(TagChannel(channel.astype(np.complex64), paper.nulls[0], lone_peak(500, 10, direct), 1, 1e-4, 64))
    locator = open_locator(paper.beams, True, paper.sites.positions, Threads(choose_kernels().library, 1))
    assert all(0 <= fix.fit <= 1.001 for fix in locator(tags))
