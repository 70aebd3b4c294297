"""Install one of the GPU extras without the clash between ONNX Runtime's two wheels, or check that they all resolve.

Run it from the checkout. `install` changes the environment that runs it.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from runtime.backends.gpu.installation import is_jetson
from runtime.cli.command import run_command
from runtime.common.text import read_toml
from runtime.errors import BackendError

_PROJECT = Path(__file__).parents[1] / "pyproject.toml"
_GPU_EXTRAS = ("cuda12", "cuda13")
#: The newest glibc whose wheels are taken is 2.35, which Ubuntu 22.04 and so JetPack 6 have.
_GLIBC_MINORS = range(5, 36)
#: The packages whose versions `resolve` reports.
_REPORTED = re.compile(r"cupy|tensorrt|onnxruntime|numpy|cuda.bindings")


class InstallSet(NamedTuple):
    """What the manual tells the owner of one kind of machine to install."""

    #: The project's extras.
    extras: list[str]
    #: Further packages.
    packages: list[str]
    processor: str
    #: The versions of Python that it must resolve for.
    pythons: tuple[str, ...]


#: A Jetson has its TensorRT and its Python from JetPack.
SETS = {
    "cuda12": InstallSet(["cuda12", "gpu-check"], [], "x86_64", ("3.10", "3.12", "3.14")),
    "cuda13": InstallSet(["cuda13", "gpu-check"], [], "x86_64", ("3.10", "3.12", "3.14")),
    "jetpack6": InstallSet(["gpu-check"], ["cupy-cuda12x"], "aarch64", ("3.10",)),
    "jetpack7": InstallSet(["gpu-check"], ["cupy-cuda13x"], "aarch64", ("3.12",)),
}


def _applies(marker: str, python: str) -> bool:
    """Whether a requirement's marker holds. Ours only ever tell Python 3.10 from the later versions."""
    if not marker:
        return True
    is_for_3_10 = "< '3.11'" in marker
    return is_for_3_10 == (python == "3.10")


def requirements(extras: list[str], python: str, base: bool) -> list[str]:
    """What these extras need on a version of Python, and with `base` what the project itself needs too.

    The markers are judged here, because pip would judge them by the Python that it runs on.
    """
    project = read_toml(_PROJECT, "project")["project"]
    listed = list(project["dependencies"]) if base else []
    for extra in extras:
        listed += project["optional-dependencies"][extra]
    kept = []
    for line in listed:
        requirement, _, marker = line.partition(";")
        if _applies(marker, python):
            kept.append(requirement)
    if any(each.startswith("onnxruntime-gpu") for each in kept):  # it takes the place of the CPU's wheel
        kept = [each for each in kept if not re.match(r"onnxruntime\b(?!-)", each)]
    return kept


def _leave_out(wanted: list[str], without: list[str]) -> list[str]:
    return [each for each in wanted if not each.startswith(tuple(without))]


def _pip(*arguments: str) -> int:
    return subprocess.run([sys.executable, "-m", "pip", *arguments]).returncode


def install(extra: str, without: list[str]) -> int:
    """Install an extra into this environment, and return pip's exit status."""
    if extra in _GPU_EXTRAS and is_jetson():
        raise BackendError(
            f"the extra {extra} is for a desktop's GPU. A Jetson has its TensorRT from JetPack: follow docs/gpu.md"
        )
    this_python = f"{sys.version_info.major}.{sys.version_info.minor}"
    wanted = _leave_out(requirements([extra], this_python, base=False), without)
    present = {(each.metadata["Name"] or "").lower() for each in metadata.distributions()}
    status = _pip("install", *wanted)
    gpu_wheels = [each for each in wanted if each.startswith("onnxruntime-gpu")]
    if status or not gpu_wheels or "onnxruntime" not in present:
        return status
    # The CPU's wheel goes only now, so that a failed download leaves a receiver that works. The two wheels share their
    # files, so the GPU's must then be put back.
    return _pip("uninstall", "--yes", "onnxruntime") or _pip("install", "--force-reinstall", "--no-deps", *gpu_wheels)


def resolve(name: str, python: str, without: list[str]) -> str:
    """In words, the versions that pip picks for a set, from wheels for its processor. Nothing is installed."""
    chosen = SETS[name]
    wanted = _leave_out(requirements(chosen.extras, python, base=True) + chosen.packages, without)
    # Only wheels can be resolved for another Python, and TensorRT's top package is a source stub over its bindings.
    wheels = [re.sub(r"^(tensorrt-cu\d+)", r"\1-bindings", each) for each in wanted]
    tags = ["manylinux2014", "manylinux2010", "manylinux1", *(f"manylinux_2_{minor}" for minor in _GLIBC_MINORS)]
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--dry-run", "--quiet", "--ignore-installed", "--only-binary=:all:", "--report=-"]
        flags += [f"--python-version={python}", f"--target={folder}"]
        flags += [f"--platform={tag}_{chosen.processor}" for tag in tags]
        done = subprocess.run([sys.executable, "-m", "pip", "install", *flags, *wheels], capture_output=True, text=True)
    if done.returncode:
        last_line = done.stderr.strip().rpartition("\n")[2]
        return f"FAILED: {last_line}"
    picked = [each["metadata"] for each in json.loads(done.stdout)["install"]]
    return ", ".join(sorted(f"{each['name']} {each['version']}" for each in picked if _REPORTED.match(each["name"])))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m export.install_sets", description=__doc__)
    parser.add_argument("action", choices=("install", "resolve"))
    parser.add_argument("names", nargs="*", help="an extra to install, or sets to resolve (default: all)")
    parser.add_argument("--without", nargs="+", default=[], metavar="PACKAGE", help="leave these out")
    options = parser.parse_args()

    if options.action == "install":
        extras = (*_GPU_EXTRAS, "gpu-check")
        if len(options.names) != 1 or options.names[0] not in extras:
            parser.error(f"choose from {', '.join(extras)}")
        return install(options.names[0], options.without)

    if not set(options.names) <= SETS.keys():
        parser.error(f"choose from {', '.join(SETS)}")
    status = 0
    for name in options.names or SETS:
        for python in SETS[name].pythons:
            outcome = resolve(name, python, options.without)
            print(f"{name:<9} Python {python}  {outcome}", flush=True)
            if outcome.startswith("FAILED"):
                status = 1
    return status


if __name__ == "__main__":
    run_command(main)
