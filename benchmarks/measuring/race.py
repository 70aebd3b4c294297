"""Batch 1, complex frame in to result out: our receivers and the peers, in interleaved rounds."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
from tqdm import trange

from benchmarks.measuring.cases import platforms
from runtime import GeoframeError, Receiver, Scene
from runtime.cli.command import say
from runtime.common.arrays import Array
from runtime.models.folder import Model
from runtime.native.library import VARIABLE
from runtime.simulate import PAPER_SNRS_DB, generator
from runtime.simulate.radio import through_radio

OURS: dict[str, dict[str, Any]] = {
    "paper": {"model": "paper"},
    "edge": {"model": "edge", "gain_db": 0},
    "edge + polish": {"model": "edge", "polish": True, "gain_db": 0},
}
GRIDS: dict[str, dict[str, Any]] = {
    "grid": {"model": "grid"},
    "grid + polish": {"model": "grid", "polish": True, "gain_db": 0},
}
_TURN_S = 0.4
#: Lets the last contender's spinning threads go to sleep.
_REST_S = 0.25
Call = Callable[[Array], Any]


#: Our own optimised ONNX graph behind the native front end. It is a row of the table, and not a peer.
OWN_GRAPH = "{}, our ONNX graph"
SUPPRESSING = "edge + polish + suppress"


def timed(call: Call, frames: Array, seconds: float, first: int = 0) -> list[float]:
    """Each call's time, over about this many seconds."""
    time.sleep(_REST_S)
    for frame in frames[:2]:  # brings its weights back into cache
        call(frame)
    times: list[float] = []
    end = time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        call(frames[(first + len(times)) % len(frames)])
        times.append(time.perf_counter() - start)
    return times


def _agrees(peer: Call, frames: Array, ours: Any) -> bool:
    position, bits = map(np.array, zip(*map(peer, frames), strict=True))
    return bool(np.abs(position - ours.position).max() < 0.02 and np.mean(bits != ours.bits) < 0.005)


def _peers(model: str, ours: Call, frames: Array, threads: int) -> dict[str, Call]:
    """Each peer with the fastest of its settings that computes what we do, on a frame at every SNR."""
    try:
        from benchmarks.baselines.peers import PEERS, settings_of
    except ModuleNotFoundError as error:
        say(f'the peers are left out, as they need {error.name}: in the checkout, run `pip install ".[benchmark]"`')
        return {}
    peers, expected, cores = {}, ours(frames), os.sched_getaffinity(0)
    for name, start in PEERS.items():
        tried = []
        for settings in settings_of(name, threads):
            try:
                peer = start(Model.open(model), **settings)
                outcome = "it gives other results" if not _agrees(peer, frames, expected) else None
            except (ImportError, RuntimeError) as error:
                outcome = f"it cannot run here: {str(error).splitlines()[0]}"
            if not outcome:
                tried.append((float(np.median(timed(peer, frames, 2 * _TURN_S))), peer, settings))
            os.sched_setaffinity(0, cores)  # a peer that pins its threads may have pinned ours
            say(f"{name} on the {model} network, {settings}: {outcome or f'{1000 * tried[-1][0]:.1f} ms'}")
        if tried:
            _, peer, best = min(tried, key=lambda each: each[0])
            words = [f"{best['threads']} threads", "channels " + ("first" if best["channels_first"] else "last")]
            peers[f"{name}, plain {model} network ({', '.join(words + ['pinned'] * best.get('pinned', False))})"] = peer
    return peers


def race(frames: Array, rounds: int, threads: int, with_peers: bool) -> tuple[dict[str, Array], dict[str, str]]:
    """Each contender's seconds for every call, and the cause for each of ours that could not start.

    `frames` starts with one at each of the paper's SNRs. Ours on a GPU carry their backend and precision in their name.
    """
    with ExitStack() as resources:
        calls: dict[str, Call] = {}
        failures = {}
        for platform in platforms():
            on_cpu = platform["backend"] == "cpu"
            for name, settings in (OURS | GRIDS if on_cpu else OURS).items():
                label = name if on_cpu else "{}, {backend} {precision}".format(name, **platform)
                try:
                    calls[label] = resources.enter_context(Receiver(**settings, **platform, threads=threads))
                except GeoframeError as error:
                    failures[label] = str(error)
        on_cpu_threads: dict[str, Any] = {"backend": "cpu", "threads": threads}
        calls[SUPPRESSING] = resources.enter_context(Receiver(**OURS["edge + polish"], **on_cpu_threads, suppress=True))
        for model in ("paper", "edge"):
            with mock.patch.dict(os.environ, {VARIABLE: "onnx"}):
                calls[OWN_GRAPH.format(model)] = resources.enter_context(Receiver(**OURS[model], **on_cpu_threads))
            calls |= _peers(model, calls[model], frames[: len(PAPER_SNRS_DB)], threads) if with_peers else {}
        from_radio, cores = through_radio(Scene(), generator("test", 0), frames), os.sched_getaffinity(0)
        seconds: dict[str, list[float]] = {name: [] for name in calls}
        for _ in trange(rounds, desc="batch 1", unit="round", disable=None):
            for name, call in calls.items():
                seconds[name] += timed(call, from_radio if name == SUPPRESSING else frames, _TURN_S, len(seconds[name]))
                os.sched_setaffinity(0, cores)
    return {name: np.array(values) for name, values in seconds.items()}, failures


def on_a_busy_host(frames: Array, seconds: float) -> dict[int, Array]:
    """`edge` with polish on one thread and on two, while another process keeps one of two cores busy."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, two := sorted(cores)[:2])
    script = (
        f"import os, time; os.sched_setaffinity(0, {two[-1:]}); end = time.time() + {4 * seconds + 20}\n"
        "while time.time() < end: pass"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as other:
        try:
            times = {}
            for threads in (1, 2):
                with Receiver(**OURS["edge + polish"], backend="cpu", threads=threads) as receiver:
                    times[threads] = np.array(timed(receiver, frames, seconds))
            return times
        finally:
            other.kill()
            os.sched_setaffinity(0, cores)
