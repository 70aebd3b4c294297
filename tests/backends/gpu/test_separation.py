"""Suppression and separation on a GPU, against the doubles: what stays on the device, and what goes to the host."""

import shutil

import numpy as np
import pytest

from benchmarks.engine import compare
from runtime import GeoframeWarning, InputError, Receiver, Scene
from runtime.backends.gpu.device import Device
from runtime.estimators.suppress import Anchor
from runtime.native.library import choose_kernels
from runtime.native.structs import Threads
from runtime.polish.gpu.cuda_suppress import CudaSuppress
from runtime.polish.native.suppress import NativeSuppress
from runtime.simulate import generator, simulate, tag_channel
from runtime.simulate.radio import through_radio
from tests.doubles import cupy, device
from tests.support.common import DATA, HALL, SMALL, draw

pytestmark = pytest.mark.filterwarnings("ignore:a frame holds more than one tag")


def pair(model="edge", **shared):
    return Receiver(model, backend="tensorrt", max_batch=2, **shared), Receiver(model, backend="cpu", **shared)


@pytest.mark.parametrize("scene", [Scene(), SMALL], ids=["paper", "small"])
@pytest.mark.parametrize("direct_db", [30, 12])
def test_the_device_and_the_cpu_suppress_by_the_same_steps(scene, direct_db):
    anchor, rng = Anchor.direct_path(scene, 1), generator("test", 0, 3)
    frames = draw(scene, 2).at(-10)
    frames *= anchor.rms / frames.std() / 10 ** (direct_db / 20)
    frames = ((frames + anchor.response) * np.exp(6j * rng.random((2, scene.symbols, 1, 1)))).astype(np.complex64)
    kernels = CudaSuppress(cupy.CUPY, scene, anchor, on_device := cupy.asarray(frames))
    kernels.enqueue(2)
    expected, room = NativeSuppress(scene, anchor, Threads(choose_kernels().library, 1))(frames)
    assert np.linalg.norm(on_device.get() - expected) < 1e-3 * np.linalg.norm(expected)
    np.testing.assert_allclose(kernels.outcomes.get()[:, 0], room.mismatch, atol=1e-4)


@pytest.mark.parametrize(("polish", "suppress"), [(True, False), (True, True), (False, True)])
def test_one_tag_stays_on_the_device_with_no_allocation(machine, polish, suppress):
    frames = simulate(3, -12, position=(7, 12), radio=suppress).frames
    gpu, cpu = pair(polish=polish, suppress=suppress)
    on_device = cupy.asarray(frames)
    device.counts.clear()
    ours, theirs = gpu(on_device), cpu(frames)
    assert device.counts["bytes to the host"] < frames[0].nbytes / 4
    assert device.counts["allocations"] == 0
    np.testing.assert_allclose(ours.position, theirs.position, atol=0.005)
    np.testing.assert_allclose(ours.bit_logits, theirs.bit_logits, atol=0.3, rtol=0.03)
    for name in ("radius95", "fit", "snr_db") * polish:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0.03)


@pytest.mark.parametrize("model", ["edge", HALL], ids=["edge", "site"])
@pytest.mark.filterwarnings("ignore:the survey explains")
def test_the_host_takes_the_frames_that_need_it_and_keeps_their_order(machine, model):
    plain = {"snr_db": -12, "position": (7, 12)}
    kinds = [plain, {"snr_db": -12, "tags": 2}, plain, plain, plain]
    frames = np.concatenate([simulate(1, **kind, seed=seed).frames for seed, kind in enumerate(kinds)])
    frames = through_radio(Scene(), generator("test", 0, 5), frames)
    frames[2, ::3, 4] *= 1j  # the device undoes a quarter turn
    frames[3, ::3, 4] *= 1.5  # but an antenna with a gain of its own needs another null
    gpu, cpu = pair(model, polish=True, suppress=True)
    found = compare(gpu, cpu, frames, cpu(frames).bits)
    assert found == pytest.approx((0.6, 1, 0, 0))
    frames[4, 3, 3, 3] = np.nan
    with pytest.raises(InputError, match="frame 4 holds NaN"):
        gpu(frames)


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
@pytest.mark.parametrize("scene", [Scene(), Scene(carrier_hz=2.4e9, receiver_height_m=3)], ids=["plane", "spherical"])
def test_weak_and_empty_frames_are_finished_with_the_cpus_doubt(machine, scene):
    (gpu, cpu), tags = pair(polish=True, scene=scene), draw(scene, 30)
    frames = tags.at(np.repeat([-27, -60], [20, 10]))
    ours, theirs = gpu(frames), cpu(frames)
    assert compare(gpu, cpu, frames[15:25], tags.bits[15:25]).finished == 1
    assert (np.mean(ours.detected == theirs.detected) > 0.9, ours.detected[20:].any()) == (True, False)
    assert np.median(ours.radius95 / theirs.radius95) == pytest.approx(1, abs=0.1)
    assert np.mean(ours.bits[:20] != tags.bits[:20]) < np.mean(theirs.bits[:20] != tags.bits[:20]) + 0.02


def test_a_batch_is_located_while_the_next_is_on_the_device(machine, monkeypatch):
    receiver, events = Receiver("edge", backend="tensorrt", polish=True, max_batch=2), []

    def noted(kind, method, letter):
        real = getattr(kind, method)
        monkeypatch.setattr(kind, method, lambda *arguments: events.append(letter) or real(*arguments))

    noted(Device, "submit", "S")
    noted(Device, "collect", "w")
    noted(type(receiver._pipeline.polisher().judge.locator), "__call__", "L")
    receiver(simulate(6, -12).frames)
    assert "".join(events) == "SSwLSwLwL"


def test_a_tag_that_is_out_of_step_is_warned_of_on_the_device(machine):
    receiver, rng = Receiver("edge", backend="tensorrt", polish=True, max_batch=4), generator("test", 0, 8)
    signs, channel = rng.choice([-1.0, 1.0], (24, 65)), tag_channel(Scene(), np.array([7.0, 12.0]))
    frames = (0.8 * signs[:, 1:] + 0.2 * signs[:, :-1])[..., None, None] * channel
    frames += 7 * np.abs(channel).mean() * rng.normal(size=(*frames.shape, 2)) @ [1, 1j] / np.sqrt(2)
    device.counts.clear()
    with pytest.warns(GeoframeWarning, match="in step"):
        receiver(cupy.asarray(frames.astype(np.complex64)))
    assert device.counts["bytes to the host"] < frames[0].nbytes


def test_auto_takes_its_threshold_from_the_backend(machine):
    machine.remove("tensorrt")
    with pytest.warns(GeoframeWarning, match="using backend cuda"):
        automatic = Receiver("edge", polish=True, max_batch=4)
    named, truth = Receiver("edge", backend="cuda", polish=True, max_batch=4), simulate(32, -12)
    cases, cpu = ((automatic, 4), (automatic, 32), (named, 1)), Receiver("edge", backend="cpu", polish=True)
    assert [compare(gpu, cpu, truth.frames[:size], truth.bits[:size]).finished for gpu, size in cases] == [0, 1, 1]


def test_auto_leaves_a_small_batch_to_the_cpu(machine):
    gpu, cpu = Receiver("edge", polish=True, max_batch=4), Receiver("edge", backend="cpu", polish=True)
    truth = simulate(4, -12)
    finished = [compare(gpu, cpu, truth.frames[:size], truth.bits[:size]).finished for size in (1, 4)]
    assert (gpu.backend, finished) == ("tensorrt", [0, 1])


@pytest.mark.parametrize("kernel", ["suppress", "measure_level", "to_unit_level", "put_back"])
def test_a_kernel_that_does_nothing_fails_the_self_test(machine, monkeypatch, kernel):
    real = cupy.RawModule.get_function
    monkeypatch.setattr(
        cupy.RawModule, "get_function", lambda self, name: print if name == kernel else real(self, name)
    )
    with pytest.warns(GeoframeWarning, match="self-test of separation.*the CPU separates"):
        Receiver("edge", backend="tensorrt", max_batch=1, suppress=True)


def test_a_folder_from_an_earlier_release_runs_and_says_how_to_speed_it_up(machine, tmp_path):
    folder, frames = (
        shutil.copytree(DATA / "release/model", tmp_path / "model"),
        np.load(DATA / "release/answers.npz")["frames"],
    )
    settings = {"calibration": DATA / "release/calibration.json", "polish": True}
    with pytest.warns(GeoframeWarning, match="run `python -m export.to_onnx"):
        gpu, cpu = pair(folder, **settings)
    np.testing.assert_allclose(gpu(frames).position, cpu(frames).position, atol=2e-3)
