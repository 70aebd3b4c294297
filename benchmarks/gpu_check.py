"""On a GPU machine: build the engines, run the GPU tests, parity and Table II, and end in a short report."""

import argparse
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

from benchmarks.measuring.reading import AIR_FRAME_S
from benchmarks.reporting.published import TABLE_II_MS
from benchmarks.reporting.tables import table
from runtime.backends.gpu.installation import find_gpu, installed_backends, installed_packages
from runtime.cli.command import run_command, say
from runtime.files import write_atomically

#: None of these needs torch, whose own CUDA packages would replace the ones that are being checked.
STEPS = (
    "runtime doctor",
    "export.build_engine --model paper",
    "export.build_engine --model edge",
    "export.build_engine --model examples/hall/model",
    "pytest -m gpu tests/backends/gpu/test_device.py",
    "export.parity --model paper --backend {backends} --no-torch",
    "export.parity --model edge --backend {backends} --no-torch",
    "benchmarks.latency --no-peers --output {folder}{quick}",
)
_LONGEST_CAUSE = 400
#: How `build_engine` reports a graph: its precision, its name, "built" or "FAILED", and its size or the cause.
_GRAPH = re.compile(r"^.*?  (fp\d\d) (\w+): (built|FAILED), (.*)$", re.MULTILINE)


def _times(path: Path) -> str:
    if not path.exists():
        return ""
    latency = json.loads(path.read_text())
    rows = [
        [
            row,
            column,
            f"{1000 * ms:.0f}",
            f"{1000 * TABLE_II_MS[row]:.0f}" if row in TABLE_II_MS else "",
            f"{ms / 1000 / AIR_FRAME_S:.2f}",
        ]
        for row, columns in latency["table_ii_ms"].items()
        for column, ms in columns.items()
        if not column.startswith("cpu") and not row.startswith("CFGC")
    ]
    header = ["Method", "Backend", "us a frame", "The paper's RTX 5080", f"Over the air's {1e6 * AIR_FRAME_S:.0f} us"]
    return table(
        "Time a frame at batch 50",
        header,
        rows + [[name, "FAILED", cause, "", ""] for name, cause in latency["failures"].items()],
    )


def _summary(logs: dict[str, tuple[int, str]], folder: Path) -> str:
    gpu, passed = find_gpu(), sum(not status for status, _ in logs.values())
    versions = ", ".join(f"{name} {version}" for name, version in installed_packages().items())
    steps = [
        ["FAILED" if status else "Passed", step, log.strip().rpartition("\n")[2][:_LONGEST_CAUSE] if status else ""]
        for step, (status, log) in logs.items()
    ]
    graphs = [[shlex.split(step)[2], *row] for step, (_, log) in logs.items() for row in _GRAPH.findall(log)]
    parity = [
        [shlex.split(step)[2], line]
        for step, (_, log) in logs.items()
        for line in log.splitlines()
        if line.startswith(("pass  ", "FAIL  "))
    ]
    return (
        f"# GPU check on {gpu.name} ({gpu.target}), with a driver for CUDA {gpu.driver_cuda}\n\n"
        f"Python {sys.version.split()[0]}, {versions}. Backends installed: {', '.join(installed_backends())}\n\n"
        + table(f"{passed} of {len(STEPS)} steps passed", ["", "python -m", "Its last line"], steps)
        + table("TensorRT's engines", ["Model", "Precision", "Graph", "", "Its size, or the cause"], graphs)
        + table("Parity with the CPU path", ["Model", "Outcome"], parity)
        + _times(folder / "latency.json")
    )


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/gpu-check.md"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="time one SNR and one round")
    options = parser.parse_args(arguments)
    find_gpu()
    output, backends = options.output, " ".join(installed_backends())
    (folder := output.with_suffix("")).mkdir(parents=True, exist_ok=True)
    (folder / "latency.json").unlink(missing_ok=True)  # an earlier run's times must not pass for this one's
    logs: dict[str, tuple[int, str]] = {}
    for step in STEPS:  # a failure does not stop the rest: the report should show them all
        step = step.format(folder=shlex.quote(str(folder)), backends=backends, quick=" --quick" * options.quick)
        say(f"python -m {step}")
        done = subprocess.run(
            [sys.executable, "-m", *shlex.split(step)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        # A plan that lacks a graph still runs, but it is not what this checks for.
        lacks_a_graph = any(outcome == "FAILED" for _, _, outcome, _ in _GRAPH.findall(done.stdout))
        logs[step] = done.returncode or lacks_a_graph, done.stdout
        write_atomically(
            folder / "steps.log", "".join(f"$ python -m {name}\n{log}\n" for name, (_, log) in logs.items())
        )
        write_atomically(output, _summary(logs, folder))
    print(output.read_text())
    say(f"that report is in {output}, and every step's own output in {folder / 'steps.log'}")
    return int(any(status for status, _ in logs.values()))


if __name__ == "__main__":
    run_command(main)
