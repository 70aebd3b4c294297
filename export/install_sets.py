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

from runtime.cli.command import run_command
from runtime.common.text import read_toml

_PROJECT = Path(__file__).parents[1] / "pyproject.toml"
#: Each documented set: extras of the project, and further packages. A Jetson has TensorRT from JetPack.
SETS = {
    "cuda12": (["cuda12", "gpu-check"], []),
    "cuda13": (["cuda13", "gpu-check"], []),
    "jetpack6": (["gpu-check"], ["cupy-cuda12x"]),
    "jetpack7": (["gpu-check"], ["cupy-cuda13x"]),
}
_PYTHONS = {"cuda12": ("3.10", "3.11"), "cuda13": ("3.10", "3.11"), "jetpack6": ("3.10", "3.11"), "jetpack7": ("3.11",)}


def requirements(extras: list[str], python: str, base: bool) -> list[str]:
    """Markers here name only Python's version, and pip would judge them by its own, so they are judged first."""
    project = read_toml(_PROJECT, "project")["project"]
    listed = [
        *project["dependencies"] * base,
        *(each for name in extras for each in project["optional-dependencies"][name]),
    ]
    kept = []
    for requirement in listed:
        name, _, marker = requirement.partition(";")
        if not marker or (python == "3.10") == ("< '3.11'" in marker):
            kept.append(name)
    has_gpu_wheel = any(each.startswith("onnxruntime-gpu") for each in kept)
    return [each for each in kept if not (has_gpu_wheel and re.match(r"onnxruntime\b(?!-)", each))]


def _pip(*arguments: str) -> int:
    return subprocess.run([sys.executable, "-m", "pip", *arguments]).returncode


def install(extra: str, without: list[str]) -> int:
    wanted = [
        each
        for each in requirements([extra], "{}.{}".format(*sys.version_info), base=False)
        if not each.startswith(tuple(without))
    ]
    present = {(each.metadata["Name"] or "").lower() for each in metadata.distributions()}
    if (status := _pip("install", *wanted)) or not (
        gpu := [each for each in wanted if each.startswith("onnxruntime-gpu")]
    ):
        return status
    if "onnxruntime" not in present:
        return 0
    # Only now, so that a failed download leaves a receiver that works. Removing one wheel takes the other's files too.
    return _pip("uninstall", "--yes", "onnxruntime") or _pip("install", "--force-reinstall", "--no-deps", *gpu)


def resolve(name: str, python: str, without: list[str]) -> str:
    """The versions that pip picks for a set, from wheels for that Python and processor. Nothing is installed."""
    extras, more = SETS[name]
    wanted = [each for each in requirements(extras, python, base=True) + more if not each.startswith(tuple(without))]
    machine = "aarch64" if name.startswith("jetpack") else "x86_64"
    tags = ["manylinux2014", "manylinux2010", "manylinux1", *(f"manylinux_2_{minor}" for minor in range(5, 36))]
    with tempfile.TemporaryDirectory() as folder:
        flags = [
            "--dry-run",
            "--quiet",
            "--ignore-installed",
            "--only-binary=:all:",
            f"--python-version={python}",
            f"--target={folder}",
        ]
        command = [
            sys.executable,
            "-m",
            "pip",
            "install",
            *flags,
            *(f"--platform={tag}_{machine}" for tag in tags),
            "--report=-",
        ]
        # Only wheels can be resolved for another Python, and TensorRT's top package is a source stub over its bindings.
        wheels = [re.sub(r"^(tensorrt-cu\d+)", r"\1-bindings", each) for each in wanted]
        done = subprocess.run([*command, *wheels], capture_output=True, text=True)
    if done.returncode:
        return "FAILED: " + done.stderr.strip().rpartition("\n")[2]
    found = (each["metadata"] for each in json.loads(done.stdout)["install"])
    shown = r"cupy|tensorrt|onnxruntime|numpy|cuda.bindings"
    return ", ".join(sorted(f"{each['name']} {each['version']}" for each in found if re.match(shown, each["name"])))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m export.install_sets", description=__doc__)
    parser.add_argument("action", choices=("install", "resolve"))
    parser.add_argument("names", nargs="*", help="an extra to install, or sets to resolve (default: all)")
    parser.add_argument("--without", nargs="+", default=[], metavar="PACKAGE", help="leave these out")
    options = parser.parse_args()
    known = ("cuda12", "cuda13", "gpu-check") if options.action == "install" else tuple(SETS)
    if not set(options.names) <= set(known) or (options.action == "install" and len(options.names) != 1):
        parser.error(f"choose from {', '.join(known)}")
    if options.action == "install":
        return install(options.names[0], options.without)
    outcomes = []
    for name, python in ((each, version) for each in options.names or SETS for version in _PYTHONS[each]):
        outcomes.append(resolve(name, python, options.without))
        print(f"{name:<9} Python {python}  {outcomes[-1]}", flush=True)
    return int(any(each.startswith("FAILED") for each in outcomes))


if __name__ == "__main__":
    run_command(main)
