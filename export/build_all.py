"""Build every model for every --target in both precisions, with TensorRT-RTX and no GPU. The plans are not kept."""

import argparse
import itertools
import re

from runtime.backends.gpu.builder import TARGETS, label_for, try_every_graph
from runtime.backends.gpu.installation import import_tensorrt
from runtime.cli.command import run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.models.folder import PRECISIONS, Model


def kernel_names(engine: bytes) -> int:
    """How many names of generated kernels an engine holds. Most kernels have two or three, and matrix products none."""
    return len(set(re.findall(rb"__myl_\w+", engine)))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m export.build_all", description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=["paper", "edge", "examples/hall/model"], help="default: %(default)s"
    )
    trt, failures = import_tensorrt("tensorrt_rtx"), 0
    for name, target, precision in itertools.product(parser.parse_args(arguments).models, TARGETS, PRECISIONS):
        model = Model.open(name)
        plan = try_every_graph(trt, model, label_for(trt, model, precision, DEFAULT_MAX_BATCH, target, ""), None)
        failures += len(plan.failures)
        outcomes = [f"{graph} has {kernel_names(engine)} kernel names" for graph, engine in plan.engines.items()]
        outcomes += [f"{graph} FAILED: {cause}" for graph, cause in plan.failures.items()]
        print(f"{name:<20} {target:<6} {precision}  {', '.join(outcomes)}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    run_command(main)
