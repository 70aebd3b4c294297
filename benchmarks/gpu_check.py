"""On a GPU machine: build the engines, run the GPU tests, parity and Table II, and write one report."""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

from runtime.backends.gpu.installation import find_gpu
from runtime.cli.command import run_command, say
from runtime.files import write_atomically

STEPS = (
    "runtime doctor",
    "export.build_engine --model paper",
    "export.build_engine --model edge",
    "pytest -m gpu",
    "export.parity --model paper --backend tensorrt cuda",
    "export.parity --model edge --backend tensorrt cuda",
    "benchmarks.latency --no-peers",
)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_check", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/gpu-check.md"), help="default: %(default)s")
    output = parser.parse_args(arguments).output
    gpu, sections, failures = find_gpu(), [], 0
    output.parent.mkdir(parents=True, exist_ok=True)
    for number, step in enumerate(STEPS, 1):  # a failure does not stop the rest: the report should show them all
        say(f"python -m {step}")
        done = subprocess.run(
            [sys.executable, "-m", *shlex.split(step)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        failures += bool(done.returncode)
        log = "".join(f"    {line}\n" for line in done.stdout.splitlines())
        sections.append(f"## {'FAILED' if done.returncode else 'Passed'}: `python -m {step}`\n\n{log}\n")
        title = f"# GPU check on {gpu.name} ({gpu.target})\n\n{number - failures} of {len(STEPS)} steps passed.\n\n"
        write_atomically(output, title + "".join(sections))
    say(f"{len(STEPS) - failures} of {len(STEPS)} steps passed: see {output}")
    return int(failures > 0)


if __name__ == "__main__":
    run_command(main)
