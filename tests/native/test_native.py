"""Each build of the C kernels against the NumPy and PyTorch forms."""

import platform
import shutil

import numpy as np
import pytest

from export.reference import Reference
from runtime.common.stages import Conditioning
from runtime.estimators.follow import ReferenceFollow, Track
from runtime.estimators.polish import ReferencePolish
from runtime.frontend.reference import ReferenceFrontEnd
from runtime.frontend.suppress import Anchor, ReferenceSuppress
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.follow import NativeFollow
from runtime.native.library import BUILDS, load_build, usable_builds
from runtime.native.network import NativeNetwork
from runtime.native.polish import NativePolish
from runtime.native.structs import Threads
from runtime.native.suppress import NativeSuppress
from runtime.simulate import simulate, tag_channel
from runtime.simulate.radio import through_radio
from tests.support.common import draw
from tests.support.odd_model import odd_model
from tests.support.replay import SUPPORT, build, redirect

SANITISED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class Case:
    """Frames through a crooked radio, and what the references make of them."""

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
        self.proposals = rng.dirichlet(np.full(len(self.weights.lattice.valid), 0.1), 5).astype(np.float32)
        polish = ReferencePolish(self.weights.lattice, self.conditioning)
        self.polish_calls = [(self.frames, self.proposals), (self.frames[[1, 1]], None, 2)]
        self.polished = [polish(*call) for call in self.polish_calls]

        self.anchor, channel = Anchor.direct_path(scene, 1), tag_channel(scene, scene.centre).ravel()
        drawn = simulate(16, 5, scene=scene, position=scene.centre)
        balance = np.abs(np.cumprod(1 - 2 * drawn.bits.astype(int), axis=1).sum(axis=1) + 1)
        still = drawn.frames[balance.argsort()[:4]]  # a lopsided payload is searched, and not followed
        self.from_radio, suppress = through_radio(scene, rng, still), ReferenceSuppress(scene, self.anchor)
        self.suppressed = suppress(self.from_radio)[0]
        self.amplitude, self.channel = np.sqrt(10**0.5 * len(channel)), channel / np.linalg.norm(channel)
        self.follow_calls = [(None, [still[:1], still[1:]]), (self.anchor, [self.from_radio])]
        self.followed = [
            ReferenceFollow(scene, anchor and suppress)(self.track(), frames) for anchor, frames in self.follow_calls
        ]

    def track(self):
        state = np.array([self.amplitude, 0, 1, 1e-4, 0, 0, 5])
        return Track(state, *(self.channel.astype(np.complex64) for _ in range(3)))

    def check(self, threads, through=lambda kernel: kernel):
        network = through(NativeNetwork(self.weights, self.conditioning, threads))
        for ours, theirs in zip(network.evidence(self.frames), self.evidence, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4 * np.abs(theirs).max())
        out = network.summarise(self.frames)[0]
        np.testing.assert_allclose(out.position, self.network["position"], atol=5e-3)
        np.testing.assert_allclose(out.bit_logits, self.network["bit_logits"], atol=1e-2)
        assert np.isnan(network.run(self.frames[:1] * np.nan).level).all()
        polish = through(NativePolish(self.weights.lattice, self.conditioning, threads))
        for call, expected in zip(self.polish_calls, self.polished, strict=True):
            for ours, theirs in zip(polish(*call), expected, strict=True):
                np.testing.assert_allclose(ours, theirs, rtol=5e-3, atol=5e-3)
        scene = self.weights.lattice.scene
        ours = through(NativeSuppress(scene, self.anchor, threads))(self.from_radio)[0]
        assert np.linalg.norm(ours - self.suppressed) < 0.03 * np.linalg.norm(self.suppressed)
        for (anchor, frames), expected in zip(self.follow_calls, self.followed, strict=True):
            followed = through(NativeFollow(scene, anchor, threads))(self.track(), frames)
            assert len(followed.bit_logits) == len(expected.bit_logits) > 0
            np.testing.assert_allclose(followed.bit_logits, expected.bit_logits, atol=0.05)
            np.testing.assert_allclose(followed.measures, expected.measures, rtol=0.02, atol=1e-3)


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


def check_program(cases, command, monkeypatch):
    for case in cases:
        case.check(Threads(load_build("portable"), 1), lambda kernel: redirect(kernel, command, 2, monkeypatch))


@pytest.mark.parametrize("name", BUILDS)
def test_a_build_is_clean_under_the_sanitisers(cases, name, tmp_path, monkeypatch):
    flags = {"portable": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mfma"]}[name]
    if name == "avx512" and name not in usable_builds() and platform.machine() == "x86_64":
        flags = ["-include", SUPPORT / "avx512_emulation.h", "-Wno-psabi"]
    elif name not in usable_builds():
        pytest.skip(f"this processor has no {name}")
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")  # the leak checker needs ptrace, which containers may deny
    check_program(cases, [build(tmp_path / name, "gcc", SANITISED + flags)], monkeypatch)


def test_the_aarch64_build_under_qemu(cases, tmp_path, monkeypatch):
    if not (shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64")):
        pytest.skip("needs the Debian packages gcc-aarch64-linux-gnu, libc6-dev-arm64-cross and qemu-user")
    check_program(
        cases, ["qemu-aarch64", build(tmp_path / "arm", "aarch64-linux-gnu-gcc", ["-O3", "-static"])], monkeypatch
    )
