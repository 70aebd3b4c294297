"""The GPU backends' host code, end to end against the doubles."""

import gc
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from runtime import BackendError, GeoframeWarning, InputError, Receiver
from runtime.backends.gpu.plan import Plan
from tests.doubles import cupy, device, onnxruntime, tensorrt
from tests.support.common import ENVIRONMENT, ROOT, python

LIBRARIES = [("tensorrt", "10.3.0"), ("tensorrt", "11.0.1"), ("tensorrt_rtx", "1.7.1")]


def assert_close(ours, theirs, metres=2e-3, logits=0.01):
    np.testing.assert_allclose(ours.position, theirs.position, atol=metres)
    np.testing.assert_allclose(ours.bit_logits, theirs.bit_logits, atol=logits, rtol=logits)


def check_against_cpu(frames, tolerances=(), **settings):
    shared = {name: value for name, value in settings.items() if name in ("model", "gain_db", "polish")}
    with Receiver(**settings, max_batch=4) as gpu, Receiver(**shared, backend="cpu") as cpu:
        assert gpu.backend == settings["backend"]
        gc.collect()  # what a graph points at must be kept alive
        for part in (frames[0], frames[:7], frames[:2], frames[1]):
            assert_close(gpu(part), cpu(part), *tolerances)
        for size in (2, 6):
            assert_close(gpu.fuse(frames[[0] * size]), cpu.fuse(frames[[0] * size]), *tolerances)


@pytest.mark.parametrize("library", LIBRARIES, ids=" ".join)
def test_tensorrt_matches_the_cpu(machine, library, tags):
    machine.use_tensorrt(*library)
    check_against_cpu(tags.at(-15), model="edge", backend="tensorrt")


@pytest.mark.parametrize("backend", ["tensorrt", "cuda"])
def test_fp16_and_a_stated_gain(machine, backend, tags):
    check_against_cpu(100 * tags.at(-15), (0.05, 0.1), model="edge", backend=backend, precision="fp16", gain_db=40)


def test_cuda_matches_the_cpu(machine, tags):
    check_against_cpu(tags.at(-15), model="paper", backend="cuda")


def test_cuda_matches_the_cpu_with_polish(machine, tags):
    """To a centimetre: the graph takes a fixed number of steps to a peak, where the C stops once it is there."""
    check_against_cpu(tags.at(-15), (0.01, 0.01), model="edge", polish=True, backend="cuda")


@pytest.mark.parametrize(
    ("backend", "size", "graphs"), [("tensorrt", 1, 1), ("tensorrt", 4, 1), ("tensorrt", 3, 1), ("cuda", 3, 0)]
)
def test_a_call_allocates_nothing_and_synchronises_once(machine, backend, size, graphs, tags):
    receiver = Receiver("edge", backend=backend, max_batch=4)
    device.counts.clear()
    receiver(tags.at(-15)[:size])
    found = [device.counts[name] for name in ("allocations", "synchronisations", "graph launches", "kernel launches")]
    assert found == [0, 1, graphs, 0 if graphs else 5]


def test_device_frames_and_fusion_features_stay_on_the_device(machine, tags):
    receiver, frames = Receiver("edge", backend="tensorrt", max_batch=4), tags.at(-15)[:4]
    expected = receiver(frames), receiver.fuse(frames)
    with cupy.Stream(non_blocking=True):  # the upload is still queued on the caller's stream
        strided = cupy.asarray(frames.astype(complex).repeat(2, axis=3))[..., ::2]
        device.counts.clear()
        for ours, theirs in zip((receiver(strided), receiver.fuse(strided)), expected, strict=True):
            assert_close(ours, theirs, 0, 0)
    assert device.counts["bytes to the host"] < 15_000
    assert (device.counts["allocations"], device.counts["synchronisations"]) == (0, 2)
    with pytest.raises(InputError, match="on a GPU, but this receiver runs on the CPU"):
        Receiver("edge", backend="cpu")(strided)


def test_results_outlive_the_next_call_on_any_thread(machine, tags):
    receiver, frames = Receiver("edge", backend="tensorrt", max_batch=2), np.asfortranarray(tags.at(-15))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(receiver, frames))
    np.testing.assert_allclose(
        [each.position for each in results], Receiver("edge", backend="cpu")(frames).position, atol=2e-3
    )


def test_a_bad_frame_is_named_and_an_empty_one_is_finite(machine, tags):
    receiver, frames = Receiver("edge", backend="tensorrt", max_batch=2), tags.at(-15)[:4]
    frames[0], frames[3, 5, 5, 5] = 0, np.inf
    for call in (receiver, receiver.fuse):
        with pytest.raises(InputError, match="frame 3 holds NaN"):
            call(frames)
        assert np.isfinite(call(frames[:3]).position).all()


def test_closing_frees_the_device(machine):
    def held():
        gc.collect()
        return np.array([sum(device.memory[kind].values()) for kind in ("device", "pinned")])

    before = held()
    with Receiver("edge", backend="tensorrt", max_batch=2, polish=True, suppress=True) as receiver:
        assert np.all(held() > before + 1e6)
    assert (receiver.backend, *held()) == ("tensorrt", *before)
    assert device.counts["bytes left in CuPy's pool"] == 0


def test_the_default_batch_fits_the_free_memory(machine, caplog):
    cupy.state.free_bytes = 3e7
    Receiver("edge", backend="tensorrt")
    assert {key[1] for key in device.counts if key[0] == "shape"} == {1}
    assert "max_batch is 1, since the GPU has only 0.03 GB free" in caplog.text


def test_tensorrt_rtx_compiles_each_engine_once_and_not_at_the_next_start(machine):
    machine.use_tensorrt("tensorrt_rtx", "1.7.1")
    for _ in range(2):
        Receiver("edge", backend="tensorrt", max_batch=2).close()
        assert tensorrt.state.builds["compilations"] == 1


@pytest.mark.parametrize("installed", [pytest.param("tensorrt", marks=pytest.mark.slow), "both"])
def test_the_tests_for_a_real_gpu_pass_against_the_doubles(installed):
    chosen = "edge and fp16 and not True" if installed == "tensorrt" else "fp32 and not paper"
    flags = ["-q", "-m", "gpu", "tests/backends/gpu/test_device.py", "-k", chosen, "-p", "no:cacheprovider"]
    environment = ENVIRONMENT | {"PYTHONPATH": f"{ROOT}/tests/doubles/everywhere:{ROOT}", "GEOFRAME_DOUBLES": installed}
    environment["GEOFRAME_CACHE"] = os.environ["GEOFRAME_CACHE"]
    summary = python("-m", "pytest", *flags, env=environment, cwd=ROOT).stdout.decode().splitlines()[-1]
    assert summary.startswith("4 passed, 3 skipped" if installed == "tensorrt" else "10 passed, 22 deselected")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("rows", "failed its self-test at batch 2"),
        ("weak types", "layers of another precision"),
        ("parse", "an unsupported node"),
        ("build", "failed to build"),
        ("deserialize", "does not load"),
        ("context", "could not create an execution context"),
        ("address", "refused the address"),
        ("execute", "failed to run"),
    ],
)
def test_each_failure_of_tensorrt_is_caught(machine, fault, cause, tmp_path):
    tensorrt.state.fault = fault
    with pytest.raises(BackendError, match=cause):
        Receiver("edge", backend="tensorrt", precision="fp16", max_batch=2)
    assert not any(Plan.load(path).engines for path in tmp_path.rglob("*.plan"))


def test_an_engine_that_cannot_be_captured_warns_and_runs(machine, tags):
    machine.use_tensorrt("tensorrt_rtx", "1.7.1")
    tensorrt.state.fault = "capture"
    with pytest.warns(GeoframeWarning, match="cannot record a CUDA graph"):
        assert np.isfinite(Receiver("edge", backend="tensorrt", max_batch=1)(tags.at(0)[0]).position).all()


def test_onnx_runtime_may_not_fall_back_to_the_cpu(machine):
    onnxruntime.state.libraries_missing = True
    with pytest.raises(BackendError, match="fell back to the CPU"):
        Receiver("edge", backend="cuda")


def test_a_failed_providers_complaint_stays_off_standard_output(machine, capfd):
    onnxruntime.state.libraries_missing = True
    with pytest.raises(BackendError):
        Receiver("edge", backend="cuda")
    assert not capfd.readouterr().out


def test_a_capture_that_fails_warns_and_runs(machine, tags):
    device.counts["captures to fail"] = 1
    with pytest.warns(GeoframeWarning, match="cannot record a CUDA graph.*CaptureInvalidated"):
        receiver = Receiver("edge", backend="tensorrt", max_batch=1)
    np.testing.assert_array_equal(receiver(tags.at(0)[0]).bits, tags.bits[0])


@pytest.mark.parametrize("backend", ["tensorrt", "cuda"])
def test_uneven_arrivals_use_only_warmed_shapes_and_are_uploaded_once(machine, backend, tags):
    receiver, frames = Receiver("edge", backend=backend, max_batch=7), tags.at(-5)
    warmed = {key[1] for key in device.counts if key[0] == "shape"}

    def arrivals():
        for burst in (1, 3, 2, 6, 5):
            yield from frames[:burst]
            time.sleep(0.05)

    device.counts.clear()
    bits = [each.bits for each in receiver.stream(arrivals(), max_latency_s=100)]
    np.testing.assert_array_equal(bits, np.concatenate([tags.bits[:burst] for burst in (1, 3, 2, 6, 5)]))
    used = {key[1] for key in device.counts if key[0] == "shape"}
    assert {1} < used <= warmed == {1, 4, 7}
    assert device.counts["bytes to the device"] == 17 * frames[0].nbytes
    assert device.counts["allocations"] == 1  # the pinned block that the stream reads into


def test_a_stream_waits_for_the_work_that_makes_its_device_frames(machine, tags):
    receiver = Receiver("edge", backend="tensorrt", max_batch=2)
    with cupy.Stream(non_blocking=True):
        frames = list(cupy.asarray(tags.at(-5)[:3]))  # still queued on the caller's stream
        np.testing.assert_array_equal([each.bits for each in receiver.stream(iter(frames))], tags.bits[:3])


def test_onnx_runtime_leaves_the_callers_arithmetic_alone(monkeypatch, tags):
    monkeypatch.setenv("GEOFRAME_KERNELS", "onnx")
    Receiver("edge", backend="cpu")(tags.at(0)[0])
    assert sys.float_info.min / len(tags.bits) > 0
