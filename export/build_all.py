"""Build every model for every --target in both precisions, with TensorRT-RTX and no GPU. The plans are not kept."""

import argparse
import itertools
import re
from types import ModuleType

from runtime.backends.gpu.builder import TARGETS, label_for, try_every_graph
from runtime.backends.gpu.installation import import_tensorrt
from runtime.cli.command import run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.errors import BackendError
from runtime.models.folder import PRECISIONS, Model

#: The name of a kernel that TensorRT's compiler, Myelin, has generated.
_KERNEL_NAME = re.compile(rb"__myl_\w+")


def kernel_names(engine: bytes) -> int:
    """Count the distinct names of generated kernels in a serialised engine.

    This is a rough measure of how many kernels it launches: most have two or three names, and matrix products none.
    """
    return len(set(_KERNEL_NAME.findall(engine)))


def _build(trt: ModuleType, model: Model, target: str, precision: str) -> tuple[list[str], list[str]]:
    """Try to build an engine for each of a model's graphs. Returns a phrase for each success, and for each failure."""
    try:
        label = label_for(trt, model, precision, DEFAULT_MAX_BATCH, target, gpu_name="")
        plan = try_every_graph(trt, model, label, timing_file=None)
    except BackendError as error:
        return [], [f"FAILED: {error}"]
    built = [f"{graph} has {kernel_names(engine)} kernel names" for graph, engine in plan.engines.items()]
    failed = [f"{graph} FAILED: {cause}" for graph, cause in plan.failures.items()]
    return built, failed


def main(arguments: list[str] | None = None) -> int:
    """Print a line for each model, target and precision. Returns the exit status, which is 1 if anything failed."""
    parser = argparse.ArgumentParser(prog="python -m export.build_all", description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=["paper", "edge", "examples/hall/model"], help="default: %(default)s"
    )
    options = parser.parse_args(arguments)
    trt = import_tensorrt("tensorrt_rtx")
    failures = 0
    for name, target, precision in itertools.product(options.models, TARGETS, PRECISIONS):
        built, failed = _build(trt, Model.open(name), target, precision)
        failures += len(failed)
        print(f"{name:<20} {target:<6} {precision}  {', '.join(built + failed)}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    run_command(main)
