import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import runtime.native.library
from runtime import BackendError, GeoframeError, GeoframeWarning, InputError, Receiver
from runtime.simulate import simulate
from tests.support.common import python

EVERY_KIND = [
    {"model": model, "polish": polish, "backend": "cpu"}
    for model in ("paper", "edge", "grid")
    for polish in (False, True)
]


def assert_same(ours, theirs):
    for field in ("position", "bits", "bit_logits", "posterior"):
        np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field))


def test_shapes_and_types(paper, edge, tags):
    one, many = paper(tags.at(-10)[0]), paper(tags.at(-10))
    assert (one.position.shape, one.bits.shape, one.bit_logits.shape, one.posterior.shape) == (
        (2,),
        (63,),
        (63,),
        (64, 32),
    )
    assert (many.position.shape, many.bits.shape, many.bits.dtype) == ((8, 2), (8, 63), np.uint8)
    assert one.posterior.sum() == pytest.approx(1, abs=1e-5)
    assert not one.posterior[1:33].any()
    assert (one.snr_db, one.detected, one.radius95, paper.backend) == (None, None, None, "cpu")
    assert edge(tags.at(-10)[0]).detected is True
    assert edge(tags.at(-10)).radius95.shape == (8,)


def test_every_model_puts_its_posterior_in_the_papers_order(paper, edge, tags):
    frames = tags.at(0)
    spectrum = np.abs(np.fft.ifft(np.fft.fft(frames[:, 0], 64, axis=1), 32, axis=2))
    for posterior in (paper(frames).posterior, edge(frames).posterior, Receiver("grid")(frames).posterior):
        assert np.median((posterior * spectrum).sum(axis=(1, 2)) / spectrum.max(axis=(1, 2))) > 0.7


@pytest.mark.parametrize("settings", EVERY_KIND[:4])
def test_threads_and_batching_change_no_bit_of_a_result(settings, tags):
    frames = tags.at(-27)[:5]
    with Receiver(**settings, threads=1) as plain, Receiver(**settings, threads=2, max_batch=3) as split:
        whole = plain(frames)
        assert_same(split(frames), whole)
        np.testing.assert_array_equal([split(frame).position for frame in frames], whole.position)


def unaligned(frames):
    return np.frombuffer(b"\0" + frames.tobytes(), np.complex64, offset=1).reshape(frames.shape)


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        unaligned,
        lambda frames: frames.astype(np.complex128),
        lambda frames: frames.astype(">c8"),
        lambda frames: frames.repeat(2, axis=3)[..., ::2],
        lambda frames: frames[::-1].copy()[::-1],
        lambda frames: np.broadcast_to(frames, frames.shape),
        lambda frames: torch.from_numpy(frames.conj()).requires_grad_().conj(),
        list,
    ],
)
def test_memory_layout_does_not_matter(edge, tags, disguise):
    frames = tags.at(-20)[:2]
    assert_same(edge(disguise(frames)), edge(frames))


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (np.ones((32, 64, 16), complex), r"shape \(32, 64, 16\): transpose it"),
        (np.ones((2, 2, 64, 32, 16), complex), "must have shape"),
        (np.ones((64, 32, 16)), "real-valued float64"),
        (np.ones((64, 32, 16, 2)), r"last axis is \(re, im\)"),
        (np.ones((0, 64, 32, 16), complex), "is empty"),
        ([], "is empty"),
        (None, "must be complex"),
        ([np.ones((64, 32, 16), complex), np.ones(3)], "one complex array"),
        (np.ma.masked_all((64, 32, 16), complex), "masked"),
    ],
)
def test_bad_input_names_its_cause(paper, frames, cause):
    for call in (paper, paper.fuse):
        with pytest.raises(InputError, match=cause):
            call(frames)


@pytest.mark.parametrize("settings", EVERY_KIND)
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300j])
def test_a_bad_frame_is_named_and_leaves_no_trace(settings, value, tags):
    frames = tags.at(-10)[:4].astype(complex)
    with Receiver(**settings, max_batch=2) as receiver:
        before = receiver(frames[3])
        frames[2, 63, 31, 15] = value
        for call in (receiver, receiver.fuse):
            with pytest.raises(InputError, match="frame 2 holds NaN or infinity") as caught:
                call(frames)
        assert_same(receiver(frames[3]), before)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)  # as a process pool would return it


@pytest.mark.parametrize("settings", EVERY_KIND)
@pytest.mark.filterwarnings("ignore:a frame's level")
def test_extreme_levels_give_finite_output(settings, tags):
    frame = tags.at(0)[0] / np.abs(tags.at(0)[0]).max()
    with Receiver(**settings) as receiver:
        frames = np.stack([frame * scale for scale in (0, 1e-42, 1e-30, 1, 1e30, 1e38)]).astype(np.complex64)
        for out in (receiver(frames), receiver.fuse(frames), receiver.fuse(frames[[0, 0]])):
            numbers = (each for name, each in vars(out).items() if each is not None and name != "sighting")
            assert all(np.isfinite(each).all() for each in numbers)
        assert not receiver(frames[0]).detected


def test_a_strange_level_warns_once_and_gain_db_cures_it(paper, tags):
    loud = tags.at(-10) * 1e6
    with Receiver(backend="cpu") as receiver, pytest.warns(GeoframeWarning) as caught:
        receiver(loud), receiver(loud)
    assert ["gain_db" in str(each.message) and each.filename == __file__ for each in caught] == [True]
    with Receiver(backend="cpu", gain_db=120) as receiver:
        np.testing.assert_allclose(receiver(loud).position, paper(tags.at(-10)).position, atol=1e-3)


def test_a_noiseless_tag_in_the_farthest_corner_is_no_strange_level():
    with Receiver(backend="cpu") as receiver:
        assert np.isfinite(receiver(simulate(1, np.inf, position=(20, 20)).frames).position).all()


def test_results_belong_to_the_caller(paper, tags):
    first = paper(tags.at(-10)[0])
    kept = pickle.loads(pickle.dumps(first))
    paper(tags.at(-10)[1])
    assert_same(first, kept)


def test_several_threads_share_one_receiver(edge, tags):
    frames = tags.at(-20)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(edge, [*frames] * 10))
    np.testing.assert_array_equal([each.position for each in results], np.tile(edge(frames).position, (10, 1)))


@pytest.mark.parametrize("kernels", ["auto", "onnx"])
def test_an_idle_receiver_uses_no_cpu(kernels, tags, monkeypatch):
    monkeypatch.setenv("GEOFRAME_KERNELS", kernels)
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        receiver(tags.at(-20))
        time.sleep(0.4)  # for BLAS threads that the test itself woke
        before = time.process_time()
        time.sleep(0.4)
        assert time.process_time() - before < 0.04


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_child_can_still_receive(edge, tags):
    expected = edge(frame := tags.at(-20)[0]).position
    if not (child := os.fork()):
        os._exit(int(not np.array_equal(edge(frame).position, expected)))
    assert os.waitpid(child, 0)[1] == 0


def test_a_closed_receiver_says_so(tags):
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        pass
    receiver.close()
    with pytest.raises(GeoframeError, match="is closed"):
        receiver(tags.at(0))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": "papr"}, "not a shipped one"),
        ({"model": None}, "model cannot be None"),
        ({"backend": "gpu"}, "backend must be one of"),
        ({"precision": "int4"}, "precision must be one of"),
        ({"threads": 0}, "threads must be a whole number"),
        ({"max_batch": 2.5}, "max_batch must be a whole number"),
        ({"gain_db": float("nan")}, "gain_db must be a number"),
        ({"backend": "cpu", "engine": "x.plan"}, "an engine runs on"),
    ],
)
def test_a_bad_argument_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        Receiver(**settings)


@pytest.mark.parametrize("settings", [{"backend": "cpu", "precision": "fp16"}, {"model": "grid", "backend": "cuda"}])
def test_what_cannot_run_is_not_replaced_in_silence(settings):
    with pytest.raises(BackendError, match="fp32"):
        Receiver(**settings)


def test_with_no_compiled_kernels_it_warns_and_still_works(edge, tags, monkeypatch):
    monkeypatch.setattr(runtime.native.library, "load_build", lambda name: None)
    with pytest.warns(GeoframeWarning, match="were not compiled"):
        receiver = Receiver("edge", backend="cpu", polish=True)
    assert "numpy" in receiver.description
    np.testing.assert_allclose(receiver(tags.at(-15)).position, edge(tags.at(-15)).position, atol=5e-3)


def test_the_runtime_and_build_engine_import_nothing_heavy():
    script = """
import importlib, pkgutil, sys, runtime, export.build_engine
for module in pkgutil.walk_packages(runtime.__path__, "runtime."):
    if "._" not in module.name:
        importlib.import_module(module.name)
print(sorted({"torch", "onnx", "train", "benchmarks", "cupy"} & sys.modules.keys()))
"""
    assert python("-c", script).stdout.strip() == b"[]"
