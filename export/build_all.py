"""Build every model for every --target in both precisions, with TensorRT-RTX and no GPU. The plans are not kept."""

import argparse
import itertools
import time

from runtime.backends.gpu.builder import TARGETS, build_plan, label_for
from runtime.backends.gpu.installation import import_tensorrt
from runtime.cli.command import run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.errors import BackendError
from runtime.models.folder import PRECISIONS, Model


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m export.build_all", description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=["paper", "edge", "examples/hall/model"], help="default: %(default)s"
    )
    trt, failures = import_tensorrt("tensorrt_rtx"), 0
    for name, target, precision in itertools.product(parser.parse_args(arguments).models, TARGETS, PRECISIONS):
        model, start = Model.open(name), time.monotonic()
        try:
            plan = build_plan(trt, model, label_for(trt, model, precision, DEFAULT_MAX_BATCH, target, ""), None)
            outcome = f"built {sum(map(len, plan.engines.values())):,} bytes in {time.monotonic() - start:.0f} s"
        except BackendError as error:
            outcome, failures = f"FAILED: {error}", failures + 1
        print(f"{name:<20} {target:<6} {precision}  {outcome}", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    run_command(main)
