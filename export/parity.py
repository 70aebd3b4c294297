"""Hold each backend's whole path, from complex frame to result, to the PyTorch reference and its exact encoder."""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from export.agreement import GROUP, SNRS_DB, Case, Difference, difference, difference_by_frame, reference_case
from export.standalone import StandaloneFile, knows_gain
from runtime.backends.choose import open_backend
from runtime.backends.cpu import CpuBackend
from runtime.backends.gpu.installation import NoGpuError, find_gpu, installed_backends
from runtime.backends.gpu.opening import precision_of
from runtime.backends.interface import ALL_PRECISIONS, CPU_PRECISIONS, GPU_BACKENDS, Backend, Request
from runtime.backends.self_test import position_leeway
from runtime.cli.command import positive_int, run_command, say
from runtime.common.cores import thread_count
from runtime.common.stages import Conditioning
from runtime.errors import BackendError, InputError
from runtime.models.architecture import ARCHITECTURES
from runtime.models.folder import PRECISIONS, WEIGHTS, Model
from runtime.models.weights import Weights
from runtime.native.library import NO_DOT, NOT_COMPILED, choose_kernels, usable_builds
from runtime.polish.site_network import open_site_network

__all__ = ["Case", "Difference", "difference", "main", "reference_case"]

#: A standalone graph is given up to this many frames at a time. A larger batch only takes more memory.
_STANDALONE_BATCH = 8


class Check(NamedTuple):
    """One deployed path, and so one line of the report."""

    name: str
    precision: str
    #: Opens the path, compares it with the reference, and closes it.
    run: Callable[[], Difference]
    #: What the limit on positions is multiplied by, as `position_leeway` gives it.
    leeway: float = 1.0


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if any path fails."""
    options = _parse(arguments)
    if options.standalone:
        checks = [_standalone_check(options)]
    else:
        model = Model.open(options.model or "paper")
        requests = list(_requests(options))
        if not requests:
            raise BackendError("there is nothing to check: fp16 needs a GPU backend, and int8 the CPU")
        checks = _site_checks(options, model, requests) if model.site else _network_checks(options, model, requests)

    status = 0
    for check in checks:
        try:
            found = check.run()
            passed = found.passes(check.precision, check.leeway)
            detail = str(found)
        except BackendError as error:
            passed = False
            detail = str(error)
        print(f"{'pass' if passed else 'FAIL'}  {check.name:<16} {check.precision}  {detail}", flush=True)
        if not passed:
            status = 1
    return status


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m export.parity", description=__doc__)
    parser.add_argument("--model", help="paper (default), edge, or a model folder")
    parser.add_argument(
        "--backend", nargs="+", choices=("cpu", *GPU_BACKENDS), help="default: all that this machine has"
    )
    parser.add_argument("--precision", choices=ALL_PRECISIONS, help="default: all that each backend has")
    parser.add_argument("--engine", metavar="FILE", help="check this plan")
    parser.add_argument("--standalone", type=Path, metavar="FILE", help="check this standalone graph, on the CPU")
    parser.add_argument("--frames", type=positive_int, default=32, help="at each of ten SNRs (default: 32)")
    parser.add_argument("--gain-unknown", action="store_true", help="for a model that normalises each frame itself")
    parser.add_argument("--no-torch", action="store_true", help="compare with the CPU path, in place of PyTorch")
    parser.add_argument("--threads", type=positive_int)
    options = parser.parse_args(arguments)
    if options.standalone and (options.engine or options.backend not in (None, ["cpu"])):
        parser.error("--standalone runs on ONNX Runtime on the CPU, so it takes no --engine and no other --backend")
    return options


def _reference_case(options: argparse.Namespace, model: Model, gain_known: bool) -> Case:
    groups_per_snr = math.ceil(options.frames / GROUP)
    return reference_case(model, groups_per_snr, gain_known, native=options.no_torch)


def _backends(options: argparse.Namespace) -> list[str]:
    if options.engine:
        return ["tensorrt"]
    if options.backend:
        return options.backend
    try:
        find_gpu()
    except NoGpuError as error:
        say(f"the GPU backends are not checked: {error}")
        return ["cpu"]
    return ["cpu", *installed_backends()]


def _requests(options: argparse.Namespace) -> Iterator[Request]:
    """Each backend in each precision that it has, as far as the flags ask for them."""
    precisions = list(ALL_PRECISIONS)
    if options.precision:
        precisions = [options.precision]
    elif options.engine:
        precisions = [precision_of(options.engine)]
    for backend in _backends(options):
        for precision in precisions:
            if precision in (CPU_PRECISIONS if backend == "cpu" else PRECISIONS):
                yield Request(backend, precision, options.engine, thread_count(options.threads), max_batch=None)


def _network_checks(options: argparse.Namespace, model: Model, requests: list[Request]) -> list[Check]:
    """For a GeoFrameNet. On the CPU, each set of kernels that this processor runs is a path."""
    gain_known = not options.gain_unknown
    case = _reference_case(options, model, gain_known)
    weights = Weights(model)
    conditioning = Conditioning.neutral(model, gain_known)

    def run(open_path: Callable[[], Backend]) -> Difference:
        with closing(open_path()) as backend:
            return difference(backend, case)

    checks = []
    for request in requests:
        assert request.precision
        if request.backend != "cpu":
            on_gpu = partial(open_backend, request, weights, conditioning)
            checks.append(Check(request.backend, request.precision, partial(run, on_gpu)))
            continue
        leeway = position_leeway(request.precision, model.scene)
        for name in _cpu_kernels(request.precision):
            kernels = choose_kernels(name)
            on_cpu = partial(CpuBackend, weights, conditioning, kernels, request.threads, precision=request.precision)
            checks.append(Check(f"cpu {name}", request.precision, partial(run, on_cpu), leeway))
    if not checks:
        raise BackendError(f"there is nothing to check: int8 needs the compiled kernels, and {NOT_COMPILED}")
    return checks


def _cpu_kernels(precision: str) -> list[str]:
    """The choices of GEOFRAME_KERNELS that run this precision here, each in a way of its own."""
    builds = usable_builds()[::-1]
    if precision == "fp32":
        return [*builds, "onnx", "numpy"]
    return builds + [build + NO_DOT for build in builds if choose_kernels(build).dot_instruction]


def _site_checks(options: argparse.Namespace, model: Model, requests: list[Request]) -> list[Check]:
    """For a site's network, which gives positions and no bits."""
    if options.no_torch:
        raise BackendError("a site's network is compared only with PyTorch: leave --no-torch out")
    if options.precision != "int8":  # a site's network has none, which matters only if it was asked for
        requests = [request for request in requests if request.precision != "int8"]
    from export.site import site_distances

    def run(request: Request) -> Difference:
        with closing(open_site_network(request, model)) as network:
            distances = site_distances(model, network.run, options.frames * len(SNRS_DB))
        return Difference(distances, np.empty(0), bits_flipped=0, bits=0)

    return [Check(request.backend, str(request.precision), partial(run, request)) for request in requests]


def _standalone_check(options: argparse.Namespace) -> Check:
    """The file's metadata gives its precision, and shows which model it is of."""
    path = options.standalone
    file = StandaloneFile.load(path, thread_count(options.threads))
    if options.precision not in (None, file.precision):
        raise InputError(f"{path} is in {file.precision}, not {options.precision}: leave --precision out")
    names = [options.model] if options.model else list(ARCHITECTURES)
    for name in names:
        model = Model.open(name)
        if model.files[WEIGHTS] == file.model_hash:
            case = _reference_case(options, model, knows_gain(model))
            return Check(
                "standalone", file.precision, partial(difference_by_frame, file.graph, _STANDALONE_BATCH, case)
            )
    raise InputError(f"{path} was not exported from the weights of {' or '.join(names)}: name its folder with --model")


if __name__ == "__main__":
    run_command(main)
