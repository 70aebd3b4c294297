"""Hold each backend's whole path, from complex frame to result, to the PyTorch reference and its exact encoder."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from runtime.backends.choose import GPU_BACKENDS, Request, open_backend
from runtime.backends.cpu import CpuBackend
from runtime.backends.gpu.installation import NoGpuError, find_gpu, installed_backends
from runtime.backends.interface import Backend
from runtime.cli.command import positive_int, run_command, say
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.errors import BackendError
from runtime.models.folder import FUSION_WEIGHTS, PRECISIONS, Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels, usable_builds
from runtime.options import thread_count
from runtime.polish.site_network import open_site_network
from runtime.simulate import PAPER_SNRS_DB, draw_frames, generator, random_positions

SNRS_DB = (*PAPER_SNRS_DB, 5.0, 20.0)
GROUP = 4
#: 99% of positions within this many metres, and at most this share of bits different.
TOLERANCES = {"fp32": (0.005, 1e-4), "fp16": (0.1, 5e-3)}
_STREAM = 1 << 27


@dataclass(frozen=True)
class Case:
    """Groups (groups, GROUP, symbols, antennas, pilots), and the reference's outputs for them."""

    groups: Array
    expected: dict[str, Array]


class Difference(NamedTuple):
    position_m: Array
    fused_position_m: Array
    bits_flipped: int
    bits: int

    def passes(self, precision: str) -> bool:
        metres, share = TOLERANCES[precision]
        distances = np.concatenate([self.position_m, self.fused_position_m])
        close = np.mean(self.position_m <= metres) >= 0.99 and np.mean(distances <= metres) >= 0.99
        return bool(close and np.isfinite(distances).all() and self.bits_flipped <= share * self.bits)

    def __str__(self) -> str:
        median, high, worst = 1000 * np.percentile(self.position_m, [50, 99, 100])
        fused = f", fused worst {1000 * self.fused_position_m.max():.3f}" if self.fused_position_m.size else ""
        flips = f"; {self.bits_flipped} of {self.bits} bits differ" if self.bits else ""
        return f"mm: median {median:.3f}, 99% {high:.3f}, worst {worst:.3f}{fused}{flips}"


def _pytorch_reference(model: Model) -> Callable[[Array, bool], dict[str, Array]]:
    from export.reference import Reference  # here, so that --help and --no-torch work without torch

    return Reference(model)


def _native_reference(model: Model) -> Callable[[Array, bool], dict[str, Array]]:
    weights = Weights(model)
    backends = {
        known: CpuBackend(weights, Conditioning.neutral(model, known), choose_kernels(), 1) for known in (False, True)
    }

    def reference(frames: Array, gain_known: bool) -> dict[str, Array]:
        out = backends[gain_known].run(frames)
        fused = (
            {"fused_position": backends[gain_known].fuse(iter([frames]), len(frames)).position}
            if FUSION_WEIGHTS in model.files
            else {}
        )
        return {"position": out.position, "bit_logits": out.bit_logits} | fused

    return reference


def reference_case(model: Model, groups_per_snr: int, gain_known: bool = True, native: bool = False) -> Case:
    """With `native`, the CPU path stands in for PyTorch, to which the tests hold it."""
    from train.data import snr_shift_db

    scene, rng = model.scene, generator("test", 0, _STREAM)
    snrs = np.repeat(SNRS_DB, groups_per_snr * GROUP) + snr_shift_db(scene)
    frames = draw_frames(scene, rng, random_positions(scene, rng, len(snrs) // GROUP).repeat(GROUP, axis=0)).at(snrs)
    groups, reference = (
        frames.reshape(-1, GROUP, *scene.frame_shape),
        (_native_reference if native else _pytorch_reference)(model),
    )
    outputs = [reference(group, gain_known) for group in tqdm(groups, "reference", unit="group", disable=None)]
    return Case(groups, {name: np.concatenate([each[name] for each in outputs]) for name in outputs[0]})


def difference(backend: Backend, case: Case) -> Difference:
    """Batches of one, of the largest size and of a remainder all occur."""
    frames, expected, size = (
        case.groups.reshape(-1, *case.groups.shape[2:]),
        case.expected,
        backend.max_batch or DEFAULT_MAX_BATCH,
    )
    outputs = [backend.run(part) for part in np.split(frames, range(1, len(frames), size))]
    position, logits = (np.concatenate([getattr(out, name) for out in outputs]) for name in ("position", "bit_logits"))
    fused = np.empty(0)
    if "fused_position" in expected:
        found = [
            backend.fuse(iter(np.split(group, range(size, GROUP, size))), GROUP).position[0] for group in case.groups
        ]
        fused = np.linalg.norm(found - expected["fused_position"], axis=1)
    flipped = np.count_nonzero(((logits > 0) != (expected["bit_logits"] > 0)) | ~np.isfinite(logits))
    return Difference(np.linalg.norm(position - expected["position"], axis=1), fused, int(flipped), logits.size)


def _site_difference(network: Any, model: Model, count: int) -> Difference:
    """A site's network gives no bits."""
    from export.site import site_distances

    return Difference(site_distances(model, network.run, count), np.empty(0), 0, 0)


def _paths(options: argparse.Namespace, model: Model) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Each path's name and precision, and how to open it."""
    conditioning, threads = Conditioning.neutral(model, not options.gain_unknown), thread_count(options.threads)
    backends = ["tensorrt"] if options.engine else options.backend
    if not backends:
        try:
            find_gpu()
            backends = ["cpu", *installed_backends()]
        except NoGpuError as error:
            say(f"the GPU backends are not checked: {error}")
            backends = ["cpu"]
    precisions = [options.precision] if options.precision else PRECISIONS
    if options.engine and not options.precision:
        from runtime.backends.gpu.opening import precision_of

        precisions = [precision_of(options.engine)]
    if model.site:
        for name, precision in ((n, p) for n in backends for p in precisions if n != "cpu" or p == "fp32"):
            request = Request(name, precision, options.engine, 1, None)
            yield name, precision, partial(open_site_network, request, model, conditioning)
        return
    weights = Weights(model)
    for name in backends:
        if name == "cpu" and "fp32" in precisions:
            for kernels in (*usable_builds()[::-1], "onnx", "numpy"):
                yield (
                    f"cpu {kernels}",
                    "fp32",
                    partial(CpuBackend, weights, conditioning, choose_kernels(kernels), threads),
                )
        for precision in precisions if name != "cpu" else ():
            request = Request(name, precision, options.engine, threads, None)
            yield name, precision, partial(open_backend, request, weights, conditioning)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m export.parity", description=__doc__)
    parser.add_argument("--model", default="paper", help="paper (default), edge, or a model folder")
    parser.add_argument(
        "--backend", nargs="+", choices=("cpu", *GPU_BACKENDS), help="default: all that this machine has"
    )
    parser.add_argument("--precision", choices=PRECISIONS, help="default: both, on a GPU")
    parser.add_argument("--engine", metavar="FILE", help="check this plan")
    parser.add_argument("--frames", type=positive_int, default=32, help="at each of ten SNRs (default: 32)")
    parser.add_argument("--gain-unknown", action="store_true", help="for a model that normalises each frame itself")
    parser.add_argument("--no-torch", action="store_true", help="compare with the CPU path, in place of PyTorch")
    parser.add_argument("--threads", type=positive_int)
    options = parser.parse_args(arguments)

    model, passed = Model.open(options.model), True
    if not (paths := list(_paths(options, model))):
        raise BackendError("there is nothing to check: fp16 needs a GPU backend")
    if model.site and options.no_torch:
        raise BackendError("a site's network is compared only with PyTorch: leave --no-torch out")
    if model.site:
        compare = partial(_site_difference, model=model, count=options.frames * len(SNRS_DB))
    else:
        compare = partial(
            difference,
            case=reference_case(model, -(-options.frames // GROUP), not options.gain_unknown, options.no_torch),
        )
    for name, precision, start in paths:
        try:
            with closing(start()) as backend:
                found = compare(backend)
            good, detail = found.passes(precision), str(found)
        except BackendError as error:
            good, detail = False, str(error)
        print(f"{'pass' if good else 'FAIL'}  {name:<13} {precision}  {detail}", flush=True)
        passed &= good
    return int(not passed)


if __name__ == "__main__":
    run_command(main)
