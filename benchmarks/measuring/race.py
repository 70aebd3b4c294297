"""Batch 1, complex frame in to result out: our receivers and the peers, in interleaved rounds."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from tqdm import trange

from benchmarks.measuring.cases import platforms
from runtime import GeoframeError, Receiver
from runtime.cli.command import say
from runtime.common.arrays import Array
from runtime.models.folder import Model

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


def _peers(model: str, ours: Call, frame: Array, threads: int) -> dict[str, Call]:
    """Each is first shown to compute what we do."""
    try:
        from benchmarks.baselines.peers import PEERS
    except ModuleNotFoundError as error:
        say(f'the peers are left out, as they need {error.name}: in the checkout, run `pip install ".[benchmark]"`')
        return {}
    peers: dict[str, Call] = {}
    for name, start in PEERS.items():
        say(f"starting {name} on the {model} network")
        try:
            peer = start(Model.open(model), threads)
            position = peer(frame)[0]
        except (ImportError, RuntimeError) as error:
            say(f"{name} is left out, as it cannot run here: {str(error).splitlines()[0]}")
            continue
        if not np.allclose(position, ours(frame).position, atol=0.02):
            raise GeoframeError(
                f"{name} and geoframe disagree on the {model} network, so their times cannot be compared"
            )
        peers[f"{name}, plain {model} network"] = peer
    return peers


def race(frames: Array, rounds: int, threads: int, with_peers: bool) -> dict[str, Array]:
    """Each contender's seconds for every call. Ours on a GPU carry their backend and precision in their name."""
    with ExitStack() as resources:
        calls: dict[str, Call] = {}
        for platform in platforms():
            on_cpu = platform["backend"] == "cpu"
            for name, settings in (OURS | GRIDS if on_cpu else OURS).items():
                label = name if on_cpu else "{}, {backend} {precision}".format(name, **platform)
                try:
                    calls[label] = resources.enter_context(Receiver(**settings, **platform, threads=threads))
                except GeoframeError as error:
                    say(f"{label} is left out: {error}")
        for model in ("paper", "edge") if with_peers else ():
            calls |= _peers(model, calls[model], frames[-1], threads)
        seconds: dict[str, list[float]] = {name: [] for name in calls}
        for _ in trange(rounds, desc="batch 1", unit="round", disable=None):
            for name, call in calls.items():
                time.sleep(_REST_S)
                for frame in frames[:2]:  # brings its weights back into cache
                    call(frame)
                end = time.perf_counter() + _TURN_S
                while (start := time.perf_counter()) < end:
                    call(frames[len(seconds[name]) % len(frames)])
                    seconds[name].append(time.perf_counter() - start)
    return {name: np.array(values) for name, values in seconds.items()}
