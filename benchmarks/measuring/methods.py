"""Each method under test, as a function from a trial's number to its outcomes at every SNR."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from benchmarks.baselines.averaging import candidate_logit_averaging, position_averaging
from benchmarks.baselines.limit import Limit
from benchmarks.baselines.sbl import Sbl
from benchmarks.measuring.trials import Outcomes, Trial, at_every_snr, draw_trial, mistakes
from runtime import InputError, Receiver, Scene
from runtime.backends.cpu import CpuBackend
from runtime.common.arrays import Array
from runtime.common.cores import thread_count
from runtime.common.stages import Conditioning, Summary
from runtime.estimators.grid import differential_logits
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.scene.lattice import Lattice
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
OTHER_FUSION = "cfgc-other"
LIMITS = ("limit", "limit-gain-unknown")
#: The SNR in dB at which each network's own bits are counted on many frames.
BIT_POINTS = {"paper": -20.0, "edge": -15.0}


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


@contextmanager
def limit_trials(seed: int) -> Iterator[Trial]:
    """Outcomes are named "limit/measure" and "limit-gain-unknown/measure"."""
    limit = Limit(Scene())

    def trial(index: int) -> Outcomes:
        found = list(map(limit, at_every_snr(draw := draw_trial(seed, index))))
        return {
            f"{name}/{measure}": values
            for name, known in zip(LIMITS, (True, False), strict=True)
            for measure, values in mistakes(
                draw, *map(np.array, zip(*(each[known] for each in found), strict=True))
            ).items()
        }

    yield trial


@contextmanager
def whole_lattice_trials(seed: int) -> Iterator[Trial]:
    """Grid-LS with every site searched, and not only the valid ones."""
    lattice = Lattice(Scene())

    def trial(index: int) -> Outcomes:
        projected = lattice.project(at_every_snr(draw := draw_trial(seed, index)))
        best = np.sum(projected.real**2 + projected.imag**2, axis=2).argmax(axis=1)
        return mistakes(draw, lattice.position[best], differential_logits(projected[np.arange(len(best)), best]) > 0)

    yield trial


@contextmanager
def bit_trials(seed: int, threads: int | None) -> Iterator[Trial]:
    """Each network alone, at the one SNR of `BIT_POINTS`, on frames that no other run uses."""

    def trial(index: int) -> Outcomes:
        draw = draw_trial(seed, (1 << 20) + index)
        return {
            name: (receivers[name](draw.at(snr)).bits != draw.bits).mean(axis=-1) for name, snr in BIT_POINTS.items()
        }

    with ExitStack() as resources:
        receivers = {
            name: resources.enter_context(Receiver(**RECEIVERS[name], backend="cpu", threads=threads))
            for name in BIT_POINTS
        }
        yield trial


def fuse_prefixes(
    backend: CpuBackend, weights: Weights, group: Array, other: CpuBackend | None = None
) -> dict[str, Array]:
    """Positions from a group's first F frames, under "method/F". The network runs once a frame for them all.

    `other` has the same network with another CFGC-Net.
    """
    out, summary = backend.summarise(group, bits=False)
    positions = {f"{method}/1": out.position[0] for method in (*FUSIONS, *[OTHER_FUSION] * bool(other))}
    for size in GROUP_SIZES:
        prefix = Summary(*(each[:size] for each in summary))
        fused = backend.consensus(mean := Summary(*(each.mean(axis=0, keepdims=True) for each in prefix)))[0][0]
        positions |= {f"{OTHER_FUSION}/{size}": other.consensus(mean)[0][0]} if other else {}
        estimates = fused, position_averaging(out.position[:size]), candidate_logit_averaging(weights, prefix)
        positions |= {f"{method}/{size}": estimate for method, estimate in zip(FUSIONS, estimates, strict=True)}
    return positions


def _over_snrs(seed: int, index: int, locate: Any) -> Outcomes:
    draw = draw_trial(seed, index, max(GROUP_SIZES))
    found = [locate(draw.at(snr)) for snr in PAPER_SNRS_DB]
    return {key: np.linalg.norm([each[key] for each in found] - draw.position[0], axis=-1) for key in found[0]}


@contextmanager
def fusion_trials(model: str, seed: int, threads: int | None, other: str | None = None) -> Iterator[Trial]:
    """`other` is a model folder that differs from `model` only in its CFGC-Net or its bit detector."""
    weights = [Weights(Model.open(name)) for name in filter(None, (model, other))]
    shared = [name for name in weights[0].tensors if not name.startswith("detector")]
    if not all(np.array_equal(weights[0].tensors[name], weights[-1].tensors.get(name, ())) for name in shared):
        raise InputError(f"{other} is not {model} with another CFGC-Net")
    with ExitStack() as resources:
        backend, *others = (
            resources.enter_context(
                closing(CpuBackend(each, Conditioning.neutral(each.model), choose_kernels(), thread_count(threads)))
            )
            for each in weights
        )
        yield lambda index: _over_snrs(seed, index, lambda group: fuse_prefixes(backend, weights[0], group, *others))


@contextmanager
def polished_fusion_trials(seed: int, threads: int | None) -> Iterator[Trial]:
    def locate(group: Array) -> dict[str, Array]:
        return {f"polish/{size}": receiver.fuse(group[:size]).position for size in (1, *GROUP_SIZES)}

    with Receiver(**RECEIVERS["edge-polish"], backend="cpu", threads=threads) as receiver:
        yield lambda index: _over_snrs(seed, index, locate)
