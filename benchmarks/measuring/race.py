"""A race at batch 1, from a complex frame to its result. Our receivers and the peers take turns, round after round."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from tqdm import trange

from benchmarks.measuring.best_peers import Entrant, PeerSearch
from benchmarks.measuring.cases import CPU_FP32, CPU_INT8, platforms
from benchmarks.measuring.turns import TURN_S, Call, timed
from runtime import GeoframeError, Receiver, Scene
from runtime.common.arrays import Array
from runtime.native.library import NO_DOT, VARIABLE, choose_kernels, usable_builds
from runtime.simulate import generator
from runtime.simulate.radio import through_radio

#: The networks that the peers run too.
NETWORKS = ("paper", "edge")
#: `Receiver`'s arguments for the rows that run on every platform.
OURS: dict[str, dict[str, Any]] = {
    "paper": {"model": "paper"},
    "edge": {"model": "edge", "gain_db": 0},
    "edge + polish": {"model": "edge", "polish": True, "gain_db": 0},
}
#: The same for the rows that have no network, and so run only in FP32 on the CPU.
GRIDS: dict[str, dict[str, Any]] = {
    "grid": {"model": "grid"},
    "grid + polish": {"model": "grid", "polish": True, "gain_db": 0},
}
#: The row that is given frames from an unlocked radio.
SUPPRESSING = "edge + polish + suppress"
#: Added to the rows that run as they would on a processor with AVX2 and no dot-product instruction.
PLAIN_AVX2 = " on plain AVX2"


class Row(NamedTuple):
    """One of our receivers in the race."""

    label: str
    #: `Receiver`'s arguments.
    settings: dict[str, Any]
    #: GEOFRAME_KERNELS, if it is set for this row.
    kernels: str | None = None


def label_on(name: str, platform: dict[str, str]) -> str:
    """A row's label has its backend and precision, unless those are the CPU and FP32."""
    return name if platform == CPU_FP32 else f"{name}, {platform['backend']} {platform['precision']}"


def _our_rows() -> Iterator[Row]:
    for platform in platforms():
        for name, settings in OURS.items():
            yield Row(label_on(name, platform), settings | platform)
    for name, settings in GRIDS.items():
        yield Row(name, settings | CPU_FP32)
    yield Row(SUPPRESSING, OURS["edge + polish"] | CPU_FP32 | {"suppress": True})
    for name in NETWORKS:  # our own optimised graph behind the native front end is a row, and not a peer
        yield Row(f"{name}, our ONNX graph", OURS[name] | CPU_FP32, "onnx")
    kernels = choose_kernels()
    is_plain_avx2 = kernels.name == "avx2" and not kernels.dot_instruction
    if "avx2" in usable_builds() and not is_plain_avx2:
        for platform in (CPU_FP32, CPU_INT8):
            yield Row(label_on("paper", platform) + PLAIN_AVX2, OURS["paper"] | platform, "avx2" + NO_DOT)


def race(frames: Array, rounds: int, threads: int, with_peers: bool) -> tuple[dict[str, Array], dict[str, str]]:
    """As `race_against`, with each peer at its best, or with none."""
    searches = [PeerSearch(network, frames, threads) for network in NETWORKS if with_peers]
    return race_against([each for search in searches for each in search.best_entrants()], frames, rounds, threads)


def race_against(
    peers: Sequence[Entrant], frames: Array, rounds: int, threads: int
) -> tuple[dict[str, Array], dict[str, str]]:
    """The seconds of each contender's every call, and the cause for each of our rows that could not start."""
    with ExitStack() as receivers:
        calls: dict[str, Call] = {}
        failures = {}
        for row in _our_rows():
            environment = {VARIABLE: row.kernels} if row.kernels else {}
            try:
                with mock.patch.dict(os.environ, environment):
                    calls[row.label] = receivers.enter_context(Receiver(**row.settings, threads=threads))
            except GeoframeError as error:
                failures[row.label] = str(error)
        calls |= {peer.label: peer.receive for peer in peers}

        from_radio = through_radio(Scene(), generator("test", 0), frames)
        seconds: dict[str, list[float]] = {label: [] for label in calls}
        for _ in trange(rounds, desc="batch 1", unit="round", disable=None):
            for label, call in calls.items():
                its_frames = from_radio if label == SUPPRESSING else frames
                seconds[label] += timed(call, its_frames, TURN_S, first=len(seconds[label]))
    return {label: np.array(values) for label, values in seconds.items()}, failures


def on_a_busy_host(frames: Array, seconds: float) -> dict[int, Array]:
    """The calls of `edge` with polish on one thread and on two, while another process keeps one of two cores busy."""
    all_cores = os.sched_getaffinity(0)
    two_cores = sorted(all_cores)[:2]
    longest_s = 4 * seconds + 20  # the other process ends by itself, even if this one is killed
    script = (
        f"import os, time; os.sched_setaffinity(0, [{two_cores[-1]}]); end = time.time() + {longest_s}\n"
        "while time.time() < end: pass"
    )
    os.sched_setaffinity(0, two_cores)
    with subprocess.Popen([sys.executable, "-c", script]) as other:
        try:
            times = {}
            for threads in (1, 2):
                with Receiver(**OURS["edge + polish"], backend="cpu", threads=threads) as receiver:
                    times[threads] = np.array(timed(receiver, frames, seconds))
            return times
        finally:
            other.kill()
            os.sched_setaffinity(0, all_cores)
