"""A receiver inside someone else's program: signals, forks, copies and other processes."""

import copy
import multiprocessing
import pickle

import numpy as np
import pytest

from runtime import GeoframeError, Receiver
from runtime.common.cores import thread_count
from tests.support.common import python

START = """
import os, random, signal, threading, time
from runtime import GeoframeError, Receiver
from runtime.simulate import simulate
frames = simulate(2, -10).frames
random.seed(0)
"""


def test_close_from_a_signal_handler_200_times():
    script = """
signal.signal(signal.SIGALRM, lambda *_: receiver.close())
for run in range(200):
    receiver = Receiver("grid" if run % 10 else "edge", backend="cpu", polish=True, threads=2)
    signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 5e-3))
    try:
        while True:
            receiver(frames)
    except GeoframeError as error:
        assert "closed" in str(error)
print(len(os.listdir("/proc/self/task")) < 20)
"""
    assert python("-c", START + script).stdout == b"True\n"


def test_a_fork_during_a_call_200_times():
    script = """
receiver = Receiver("grid", polish=True, threads=2)
expected, going, good = receiver(frames).position, True, 0
def work():
    while going:
        receiver(frames)
        time.sleep(1e-4)
(thread := threading.Thread(target=work)).start()
for run in range(200):
    if not (child := os.fork()):
        signal.alarm(30)
        same = (receiver(frames).position == expected).all()
        receiver.close()
        os._exit(0 if same else 1)
    good += os.waitpid(child, 0)[1] == 0
going = False
thread.join()
print(good)
"""
    assert python("-c", START + script).stdout == b"200\n"


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_is_a_receiver_of_its_own(duplicate, tags):
    first, frames = Receiver("edge", backend="cpu", polish=True, gain_db=0), tags.at(-10)
    expected, second = first(frames).position, duplicate(first)
    first.close()
    np.testing.assert_array_equal(second(frames).position, expected)
    second.close()
    with pytest.raises(GeoframeError, match="closed"):
        duplicate(first)


def test_a_pool_of_processes_can_use_it(edge, tags):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_array_equal([each.bits for each in pool.map(edge, tags.at(0)[:2])], tags.bits[:2])


@pytest.mark.parametrize("scale", [1e-24, 1e-30, 1e30])
@pytest.mark.parametrize("polish", [False, True])
def test_an_unknown_gain_may_be_anything(scale, polish, tags):
    with Receiver("edge", backend="cpu", polish=polish) as receiver:
        frames = tags.at(-15)
        np.testing.assert_allclose(receiver(frames * scale).position, receiver(frames).position, atol=5e-3)


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/pod/box", {"pod/cpu.max": "150000 100000", "pod/box/cpu.max": "max 100000"}, 1.5),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_quota_limits_the_default_threads(group, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr("runtime.common.cores._GROUPS_FOLDER", tmp_path)
    monkeypatch.setattr("runtime.common.cores._OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    assert thread_count(None) == int(min(cores, 4))
