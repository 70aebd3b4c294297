"""For a real GPU: `pytest -m gpu`. `test_host.py` also runs these against the doubles."""

import importlib.util

import numpy as np
import pytest

from benchmarks.engine import compare
from runtime import InputError, Receiver
from runtime.backends.gpu.installation import import_cupy, installed_backends
from runtime.models.survey import Survey
from runtime.simulate import draw_frames, generator
from runtime.simulate.radio import through_radio
from tests.support.common import DATA, HALL

pytestmark = pytest.mark.gpu
SETTINGS = [
    {"model": model, "backend": backend, "precision": precision}
    for model in ("paper", "edge")
    for backend in ("tensorrt", "cuda")
    for precision in ("fp32", "fp16")
]


@pytest.fixture(autouse=True)
def private_plan_cache():
    """Real builds are slow, so these tests use the user's cache."""


@pytest.fixture(params=SETTINGS, ids=lambda settings: " ".join(settings.values()))
def settings(request):
    if request.param["backend"] not in installed_backends():
        pytest.skip(f"backend {request.param['backend']} is not installed")
    return request.param


def test_it_matches_the_cpu_at_any_batch(settings, tags):
    frames, metres = (
        np.concatenate([tags.at(snr) for snr in range(-20, 20, 5)]),
        {"fp32": 5e-3, "fp16": 0.1}[settings["precision"]],
    )
    with Receiver(**settings) as gpu, Receiver(settings["model"], backend="cpu") as cpu:
        assert gpu.backend == settings["backend"]
        for size in (1, 64, 7, 50, 1):
            np.testing.assert_allclose(gpu(frames[-size:]).position, cpu(frames[-size:]).position, atol=metres)
        np.testing.assert_array_equal(gpu(frames[-8:]).bits, tags.bits)
        np.testing.assert_allclose(gpu.fuse(frames[::8]).position, cpu.fuse(frames[::8]).position, atol=metres)


def test_frames_on_the_device_give_the_same_result(settings, tags):
    cupy, frames = import_cupy(), tags.at(-15)
    with Receiver(**settings) as gpu, cupy.cuda.Stream(non_blocking=True):
        expected, used = gpu(frames), [cupy.asarray(frames), cupy.asfortranarray(cupy.asarray(frames, complex))]
        torch = importlib.import_module("torch") if importlib.util.find_spec("torch") else None
        for each in used + ([torch.from_numpy(frames).cuda()] if torch and torch.cuda.is_available() else []):
            np.testing.assert_allclose(gpu(each).position, expected.position, atol=1e-4)
        np.testing.assert_array_equal([out.bits for out in gpu.stream(used[0])], expected.bits)


def test_a_call_allocates_nothing_and_a_bad_frame_is_named(settings, tags):
    pool, frames = import_cupy().get_default_memory_pool(), tags.at(-15)
    with Receiver(**settings) as gpu:
        pool.free_all_blocks()
        before = pool.total_bytes()
        gpu(frames), gpu.fuse(frames)
        assert pool.total_bytes() == before
        frames[5, 0, 0, 0] = np.nan
        with pytest.raises(InputError, match="frame 5"):
            gpu(frames)


@pytest.mark.filterwarnings("ignore::runtime.GeoframeWarning")
@pytest.mark.parametrize("suppress", [False, True])
@pytest.mark.parametrize("model", ["edge", HALL], ids=["edge", "site"])
@pytest.mark.parametrize("precision", ["fp32", "fp16"])
def test_a_rooms_frames_are_finished_on_the_device_as_on_the_cpu(precision, model, suppress):
    room, shared = Survey.load(DATA / "hall.npz"), {"model": model, "polish": True, "suppress": suppress}
    tags = draw_frames(room.scene, generator("test", 0, 7), room.position[:24], room.channel[:24])
    frames = through_radio(room.scene, generator("test", 1, 7), tags.at(-15)) if suppress else tags.at(-15)
    backend = installed_backends()[0]
    with Receiver(backend=backend, precision=precision, **shared) as gpu, Receiver(backend="cpu", **shared) as cpu:
        found = compare(gpu, cpu, frames, tags.bits)
    assert min(found.finished, found.alike) > 0.95
    assert found.gpu_ber <= found.cpu_ber + 0.003
