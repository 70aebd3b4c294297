"""The workers: when the caller does without them, and where they run."""

import os
import subprocess

import pytest

from runtime import Receiver
from tests.support.common import ROOT


@pytest.fixture(scope="module")
def play(tmp_path_factory):
    program = tmp_path_factory.mktemp("stalls") / "stalls"
    source = ROOT / "tests/support/stalls.c"
    subprocess.run(["gcc", "-I", ROOT / "runtime/native/src", source, "-o", program, "-lm"], check=True)
    return lambda *arguments: tuple(map(float, subprocess.check_output([program, *map(str, arguments)]).split()))


def test_hiccups_leave_the_workers_in_use_and_a_busy_core_does_not(play):
    assert play(20, 10)[0] == 0
    assert play(4, 10)[0] > 0.99


def test_a_busy_spell_is_forgotten(play):
    share_alone, next_wait_s = play(4, 0.5)
    assert (0.04 < share_alone < 0.1, next_wait_s) == (True, 0)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_a_worker_leaves_the_callers_core_and_keeps_its_affinity(tags):
    def core_of(thread):
        with open(f"/proc/self/task/{thread}/stat") as stat:
            return int(stat.read().rpartition(")")[2].split()[36])

    cores, frames = os.sched_getaffinity(0), tags.at(-10)
    Receiver("edge", backend="cpu", threads=1)(frames)  # any library's own threads have now started
    before = set(os.listdir("/proc/self/task"))
    with Receiver("edge", backend="cpu", threads=2) as receiver:
        (worker,) = map(int, set(os.listdir("/proc/self/task")) - before)
        os.sched_setaffinity(0, {min(cores)})
        try:
            apart = 0
            for _ in range(20):
                os.sched_setaffinity(worker, {min(cores)})
                receiver(frames)  # with nowhere else to go, it stays
                os.sched_setaffinity(worker, cores)
                receiver(frames)
                apart += core_of(worker) != min(cores)
                assert os.sched_getaffinity(worker) == cores
        finally:
            os.sched_setaffinity(0, cores)
    assert apart > 10
