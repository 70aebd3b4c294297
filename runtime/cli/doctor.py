"""Report what is installed, what would run, and the cure for whatever is broken."""

import argparse
import platform
import warnings

from runtime.backends.choose import GPU_BACKENDS
from runtime.backends.gpu.installation import NoGpuError, conflicts, find_gpu, installed_packages
from runtime.errors import BackendError, GeoframeWarning
from runtime.native.library import NOT_COMPILED, usable_builds
from runtime.receiver import Receiver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="paper", help="the model to try on each backend (default: paper)")


def _line(topic: str, finding: str) -> None:
    print(f"{topic:<18}{finding}", flush=True)


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if something is broken. Having no GPU is not."""
    packages, gpu = installed_packages(), None
    problems = [] if usable_builds() else [NOT_COMPILED]
    _line("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    _line("Packages", ", ".join(f"{name} {version}" for name, version in packages.items()))
    _line("CPU kernels", ", ".join(usable_builds()) or "not compiled")
    try:
        gpu = find_gpu()
        _line("GPU", f"{gpu.name} ({gpu.target}), with a driver for CUDA {gpu.driver_cuda}")
    except NoGpuError as error:
        _line("GPU", f"none usable: {error}")
        problems += [str(error)] if error.broken else []
    problems += conflicts(packages, gpu)

    working = []
    for name in (*GPU_BACKENDS, "cpu"):  # each is really opened, so a GPU backend takes its self-test
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", GeoframeWarning)
                with Receiver(options.model, backend=name) as receiver:
                    _line(f"backend {name}", f"works: {receiver.description}")
            working.append(name)
        except BackendError as error:
            _line(
                f"backend {name}",
                str(error).removeprefix(f"backend {name} ") if gpu or name == "cpu" else "needs a GPU",
            )
    if gpu and not set(working) & set(GPU_BACKENDS):
        problems.append("a GPU is present, but no backend can use it: each one's cure is above")
    _line("auto would run", working[0] if working else "nothing")
    for problem in problems:
        _line("Problem", problem)
    return int(bool(problems) or not working)
