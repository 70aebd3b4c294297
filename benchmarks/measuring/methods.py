"""The methods whose accuracy is measured.

Each `..._trials` is a context manager that opens a method and gives a `Trial`: a function from a trial's number to its
outcomes. These are at each of the paper's SNRs, unless the docstring says otherwise.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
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
from runtime.simulate import PAPER_SNRS_DB, Draw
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
#: The sparse Bayesian learning baselines: on the first symbol (FS), and on multiple measurement vectors (MMV).
SBL = ("fs-sbl", "mmv-sbl")
#: The ways to fuse a group of frames: CFGC-Net, and then the paper's two baselines.
FUSIONS = ("cfgc", "position-averaging", "candidate-logit-averaging")
#: The name of a second CFGC-Net, when one is given to compare.
OTHER_FUSION = "cfgc-other"
#: The names of the statistical limit: with the radio's gain known, and with it unknown.
LIMITS = ("limit", "limit-gain-unknown")
#: The SNR in dB at which each network's own bits are counted on many frames.
BIT_POINTS = {"paper": -20.0, "edge": -15.0}
#: The trials of bits are numbered from here, far above those of any other run.
_FIRST_BIT_TRIAL = 1 << 20
#: From a group of frames (frames, symbols, antennas, pilots) to positions (2,), each named for how it was found.
_LocateGroup = Callable[[Array], dict[str, Array]]


def _open_receiver(name: str, threads: int | None) -> Receiver:
    return Receiver(**RECEIVERS[name], backend="cpu", threads=threads)


def _stacked_mistakes(draw: Draw, estimates: list[tuple[Array, Array]]) -> Outcomes:
    """The `mistakes` of a method that takes one frame at a time, from its (position, bits) at each SNR."""
    positions, bits = zip(*estimates, strict=True)
    return mistakes(draw, np.array(positions), np.array(bits))


@contextmanager
def receiver_trials(name: str, seed: int, threads: int | None) -> Iterator[Trial]:
    """Trials of one of `RECEIVERS`.

    With polish, the outcomes also say whether the tag was "detected", and whether its 95% radius "covered" the truth.
    """
    with _open_receiver(name, threads) as receiver:

        def trial(index: int) -> Outcomes:
            draw = draw_trial(seed, index)
            result = receiver(at_every_snr(draw))
            outcomes = mistakes(draw, result.position, result.bits)
            if result.radius95 is not None:
                outcomes["covered"] = outcomes["error_m"] <= result.radius95
                outcomes["detected"] = result.detected
            return outcomes

        yield trial


@contextmanager
def sbl_trials(name: str, seed: int) -> Iterator[Trial]:
    """Trials of one of the sparse Bayesian learning baselines in `SBL`."""
    sbl = Sbl(Scene(), first_symbol=name == "fs-sbl")

    def trial(index: int) -> Outcomes:
        draw = draw_trial(seed, index)
        estimates = [sbl(frame) for frame in at_every_snr(draw)]
        return _stacked_mistakes(draw, estimates)

    yield trial


@contextmanager
def limit_trials(seed: int) -> Iterator[Trial]:
    """Trials of the statistical limit, which is the posterior mean by numerical integration.

    Outcomes are named "limit/measure" and "limit-gain-unknown/measure".
    """
    limit = Limit(Scene())

    def trial(index: int) -> Outcomes:
        draw = draw_trial(seed, index)
        by_snr = [limit(frame) for frame in at_every_snr(draw)]
        outcomes: Outcomes = {}
        for name, gain_known in zip(LIMITS, (True, False), strict=True):
            estimates = [found[gain_known] for found in by_snr]
            for measure, values in _stacked_mistakes(draw, estimates).items():
                outcomes[f"{name}/{measure}"] = values
        return outcomes

    yield trial


@contextmanager
def whole_lattice_trials(seed: int) -> Iterator[Trial]:
    """Trials of Grid-LS with every site searched, and not only the valid ones.

    It takes the site with the most energy, and detects the bits differentially from that site's matched filter.
    """
    lattice = Lattice(Scene())

    def trial(index: int) -> Outcomes:
        draw = draw_trial(seed, index)
        projected = lattice.project(at_every_snr(draw))  # (SNRs, sites, symbols)
        energies = np.sum(projected.real**2 + projected.imag**2, axis=2)
        best_site = energies.argmax(axis=1)
        matched = projected[np.arange(len(best_site)), best_site]
        bits = differential_logits(matched) > 0
        return mistakes(draw, lattice.position[best_site], bits)

    yield trial


@contextmanager
def bit_trials(seed: int, threads: int | None) -> Iterator[Trial]:
    """Trials of each network's bit error rate, without polish, at its one SNR in `BIT_POINTS`.

    Outcomes are named for the networks. The frames are ones that no other run uses.
    """
    with ExitStack() as resources:
        receivers = {name: resources.enter_context(_open_receiver(name, threads)) for name in BIT_POINTS}

        def trial(index: int) -> Outcomes:
            draw = draw_trial(seed, _FIRST_BIT_TRIAL + index)
            outcomes: Outcomes = {}
            for name, snr_db in BIT_POINTS.items():
                result = receivers[name](draw.at(snr_db))
                outcomes[name] = (result.bits != draw.bits).mean(axis=-1)
            return outcomes

        yield trial


def _cfgc_position(backend: CpuBackend, mean: Summary) -> Array:
    """CFGC-Net's position (2,) for one group, from the mean summary of its frames."""
    positions, _ = backend.consensus(mean)
    return positions[0]


def fuse_prefixes(
    backend: CpuBackend, weights: Weights, group: Array, other: CpuBackend | None = None
) -> dict[str, Array]:
    """Fuse the first F frames of a group by each of `FUSIONS`, for F = 1 and each of `GROUP_SIZES`.

    `group` is (frames, symbols, antennas, pilots), and GeoFrameNet runs only once on each frame. `other` has the same
    GeoFrameNet with another CFGC-Net, and adds the method `OTHER_FUSION`. Returns positions (2,), named "method/F".
    """
    out, summary = backend.summarise(group, bits=False)

    # One frame leaves nothing to fuse, so every method gives GeoFrameNet's own position.
    positions = {f"{method}/1": out.position[0] for method in FUSIONS}
    if other:
        positions[f"{OTHER_FUSION}/1"] = out.position[0]

    for size in GROUP_SIZES:
        prefix = Summary(summary.features[:size], summary.scores[:size])
        mean = Summary(prefix.features.mean(axis=0, keepdims=True), prefix.scores.mean(axis=0, keepdims=True))
        if other:
            positions[f"{OTHER_FUSION}/{size}"] = _cfgc_position(other, mean)
        estimates = (
            _cfgc_position(backend, mean),
            position_averaging(out.position[:size]),
            candidate_logit_averaging(weights, prefix),
        )
        for method, position in zip(FUSIONS, estimates, strict=True):
            positions[f"{method}/{size}"] = position
    return positions


def _group_errors(seed: int, index: int, locate: _LocateGroup) -> Outcomes:
    """One trial on a group of frames of one tag: the error in metres (SNRs,) of each position that `locate` gives."""
    draw = draw_trial(seed, index, frames=max(GROUP_SIZES))
    true_position = draw.position[0]
    by_snr = [locate(draw.at(snr_db)) for snr_db in PAPER_SNRS_DB]
    outcomes: Outcomes = {}
    for name in by_snr[0]:
        positions = np.array([found[name] for found in by_snr])
        outcomes[name] = np.linalg.norm(positions - true_position, axis=-1)
    return outcomes


def _same_but_for_detector(weights: Weights, other: Weights) -> bool:
    """Whether `other` has every tensor of `weights` unchanged, leaving aside those of the bit detector."""
    for name, tensor in weights.tensors.items():
        if name.startswith("detector"):
            continue
        if name not in other.tensors or not np.array_equal(tensor, other.tensors[name]):
            return False
    return True


def _open_backend(weights: Weights, threads: int | None) -> AbstractContextManager[CpuBackend]:
    """The CPU backend for these weights and an ideal radio, as a context manager that closes it."""
    conditioning = Conditioning.neutral(weights.model)
    return closing(CpuBackend(weights, conditioning, choose_kernels(), thread_count(threads)))


@contextmanager
def fusion_trials(model: str, seed: int, threads: int | None, other: str | None = None) -> Iterator[Trial]:
    """Trials of each way to fuse a group of frames. Outcomes are errors in metres, named as by `fuse_prefixes`.

    `other` is a model folder that differs from `model` only in its CFGC-Net or its bit detector.
    """
    weights = Weights(Model.open(model))
    other_weights = Weights(Model.open(other)) if other else None
    if other_weights and not _same_but_for_detector(weights, other_weights):
        raise InputError(f"{other} is not {model} with another CFGC-Net")

    with ExitStack() as resources:
        backend = resources.enter_context(_open_backend(weights, threads))
        other_backend = None
        if other_weights:
            other_backend = resources.enter_context(_open_backend(other_weights, threads))

        def locate(group: Array) -> dict[str, Array]:
            return fuse_prefixes(backend, weights, group, other_backend)

        yield lambda index: _group_errors(seed, index, locate)


@contextmanager
def polished_fusion_trials(seed: int, threads: int | None) -> Iterator[Trial]:
    """Trials of "edge-polish" fusing the first F frames of a group. Outcomes are errors in metres, named "polish/F"."""
    with _open_receiver("edge-polish", threads) as receiver:

        def locate(group: Array) -> dict[str, Array]:
            return {f"polish/{size}": receiver.fuse(group[:size]).position for size in (1, *GROUP_SIZES)}

        yield lambda index: _group_errors(seed, index, locate)
