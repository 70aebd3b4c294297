"""Build every model for every --target in both precisions, with TensorRT-RTX and no GPU. The plans are not kept."""

import argparse
import itertools
import re
from typing import Any

from runtime.backends.gpu.builder import TARGETS, label_for, try_every_graph
from runtime.backends.gpu.installation import import_tensorrt
from runtime.cli.command import run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.errors import BackendError
from runtime.models.folder import PRECISIONS, Model


def kernel_names(engine: bytes) -> int:
    """How many names of generated kernels an engine holds. Most kernels have two or three, and matrix products none."""
    return len(set(re.findall(rb"__myl_\w+", engine)))


def _build(trt: Any, model: Model, target: str, precision: str) -> tuple[list[str], list[str]]:
    """In words, what was built and what failed."""
    try:
        plan = try_every_graph(trt, model, label_for(trt, model, precision, DEFAULT_MAX_BATCH, target, ""), None)
    except BackendError as error:
        return [], [f"FAILED: {error}"]
    built = [f"{graph} has {kernel_names(engine)} kernel names" for graph, engine in plan.engines.items()]
    return built, [f"{graph} FAILED: {cause}" for graph, cause in plan.failures.items()]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m export.build_all", description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=["paper", "edge", "examples/hall/model"], help="default: %(default)s"
    )
    trt, failures = import_tensorrt("tensorrt_rtx"), 0
    for name, target, precision in itertools.product(parser.parse_args(arguments).models, TARGETS, PRECISIONS):
        built, failed = _build(trt, Model.open(name), target, precision)
        failures += len(failed)
        print(f"{name:<20} {target:<6} {precision}  {', '.join(built + failed)}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    run_command(main)
