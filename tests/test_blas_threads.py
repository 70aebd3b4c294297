import threading

import pytest
from threadpoolctl import threadpool_limits

from runtime import Receiver
from runtime.common.blas import blas_libraries, one_blas_thread
from runtime.estimators import calibrate as calibrating
from runtime.estimators.paths import PathFitter
from runtime.estimators.separate.cancel import Cancellation
from runtime.simulate import simulate


def threads():
    return {each["num_threads"] for each in blas_libraries().info()}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("NumPy's BLAS has no threads here")
        yield


def watch(monkeypatch, owner, name):
    seen, original = set(), getattr(owner, name)

    def watched(*arguments, **keywords):
        seen.update(threads())
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, watched)
    return seen


@pytest.mark.parametrize(("stage", "method"), [(Cancellation, "__call__"), (PathFitter, "denoised")])
def test_searching_and_tracking_use_one_thread_and_put_the_limit_back(stage, method, monkeypatch):
    seen, frames = watch(monkeypatch, stage, method), simulate(60, snr_db=-15, position=(7.0, 12.0)).frames
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        receiver.tags(simulate(1, snr_db=-15, tags=2).frames[0])
        list(receiver.stream(frames, track=True))
    assert (seen, threads()) == ({1}, {2})


def test_calibrating_uses_one_thread(monkeypatch):
    seen = watch(monkeypatch, calibrating, "fit_one_place")
    calibrating.calibrate(simulate(4, snr_db=0, position=(7.0, 12.0)).frames, (7.0, 12.0))
    assert (seen, threads()) == ({1}, {2})


def test_two_overlapping_calls_leave_the_limit_as_it_was():
    entered, leave = threading.Event(), threading.Event()

    @one_blas_thread()
    def other():
        entered.set()
        leave.wait()

    with one_blas_thread():
        (thread := threading.Thread(target=other)).start()
        entered.wait()
    leave.set()
    thread.join()
    assert threads() == {2}
