"""Each method under test, as a function from a trial's number to its outcomes at every SNR."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from benchmarks.baselines.averaging import candidate_logit_averaging, position_averaging
from benchmarks.baselines.sbl import Sbl
from benchmarks.measuring.trials import Outcomes, Trial, at_every_snr, draw_trial, mistakes
from runtime import Receiver, Scene
from runtime.backends.cpu import CpuBackend
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Summary
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.options import thread_count
from runtime.simulate import PAPER_SNRS_DB
from runtime.simulate.metrics import GROUP_SIZES

#: `Receiver`'s arguments for each method that it serves.
RECEIVERS: dict[str, dict[str, Any]] = {
    "paper": {"model": "paper"},
    "grid": {"model": "grid"},
    "edge": {"model": "edge", "gain_db": 0},
    "edge-polish": {"model": "edge", "polish": True, "gain_db": 0},
    "edge-polish-gain-unknown": {"model": "edge", "polish": True},
    "grid-polish": {"model": "grid", "polish": True, "gain_db": 0},
    "grid-polish-gain-unknown": {"model": "grid", "polish": True},
}
SBL = ("fs-sbl", "mmv-sbl")
FUSIONS = ("cfgc", "position-averaging", "candidate-logit-averaging")


@contextmanager
def receiver_trials(name: str, seed: int, threads: int | None) -> Iterator[Trial]:
    def trial(index: int) -> Outcomes:
        out = receiver(at_every_snr(draw := draw_trial(seed, index)))
        outcomes = mistakes(draw, out.position, out.bits)
        if out.radius95 is not None:
            outcomes |= {"covered": outcomes["error_m"] <= out.radius95, "detected": out.detected}
        return outcomes

    with Receiver(**RECEIVERS[name], backend="cpu", threads=threads) as receiver:
        yield trial


@contextmanager
def sbl_trials(name: str, seed: int) -> Iterator[Trial]:
    sbl = Sbl(Scene(), first_symbol=name == "fs-sbl")

    def trial(index: int) -> Outcomes:
        draw = draw_trial(seed, index)
        return mistakes(draw, *map(np.array, zip(*map(sbl, at_every_snr(draw)), strict=True)))

    yield trial


def fuse_prefixes(backend: CpuBackend, weights: Weights, group: Array) -> dict[str, Array]:
    """Positions from a group's first F frames, under "method/F". The network runs once a frame for them all."""
    out, summary = backend.summarise(group, bits=False)
    positions = {f"{method}/1": out.position[0] for method in FUSIONS}
    for size in GROUP_SIZES:
        prefix = Summary(*(each[:size] for each in summary))
        fused = backend.consensus(Summary(*(each.mean(axis=0, keepdims=True) for each in prefix)))[0][0]
        estimates = fused, position_averaging(out.position[:size]), candidate_logit_averaging(weights, prefix)
        positions |= {f"{method}/{size}": estimate for method, estimate in zip(FUSIONS, estimates, strict=True)}
    return positions


def _over_snrs(seed: int, index: int, locate: Any) -> Outcomes:
    draw = draw_trial(seed, index, max(GROUP_SIZES))
    found = [locate(draw.at(snr)) for snr in PAPER_SNRS_DB]
    return {key: np.linalg.norm([each[key] for each in found] - draw.position[0], axis=-1) for key in found[0]}


@contextmanager
def fusion_trials(model: str, seed: int, threads: int | None) -> Iterator[Trial]:
    weights = Weights(Model.open(model))
    with closing(
        CpuBackend(weights, Conditioning.neutral(weights.model), choose_kernels(), thread_count(threads))
    ) as backend:
        yield lambda index: _over_snrs(seed, index, lambda group: fuse_prefixes(backend, weights, group))


@contextmanager
def polished_fusion_trials(seed: int, threads: int | None) -> Iterator[Trial]:
    def locate(group: Array) -> dict[str, Array]:
        return {f"polish/{size}": receiver.fuse(group[:size]).position for size in (1, *GROUP_SIZES)}

    with Receiver(**RECEIVERS["edge-polish"], backend="cpu", threads=threads) as receiver:
        yield lambda index: _over_snrs(seed, index, locate)
