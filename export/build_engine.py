"""Build TensorRT plans from a model's ONNX graphs. It needs no torch, and with --target no GPU."""

import argparse
import re
import time
from pathlib import Path

from runtime.backends.gpu.builder import TARGETS, label_for, try_every_graph
from runtime.backends.gpu.cache import plan_path, timing_path
from runtime.backends.gpu.installation import Gpu, NoGpuError, TensorRt, find_gpu, import_tensorrt
from runtime.backends.gpu.plan import Label
from runtime.cli.command import positive_int, run_command, say
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.errors import BackendError
from runtime.models.folder import PRECISIONS, Model


def _target(text: str) -> str:
    """A compute capability as "sm120", from that, "sm_120", "120" or "12.0"."""
    match = re.fullmatch(r"(?:sm_?)?(\d+)\.?(\d)", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"must be a compute capability such as sm120, not {text!r}")
    return f"sm{match[1]}{match[2]}"


def _this_machines_gpu() -> Gpu:
    try:
        return find_gpu()
    except NoGpuError as error:
        raise BackendError(f"{error}. To build for a GPU elsewhere, name it, as in --target sm120") from error


def _build_and_save(trt: TensorRt, model: Model, label: Label, path: Path) -> None:
    """Build every graph, and say how each went. The plan is saved if the network was built."""
    start = time.monotonic()
    plan = try_every_graph(trt, model, label, timing_path(label))
    for name, engine in plan.engines.items():
        say(f"  {label.precision} {name}: built, {len(engine) / 1e6:.1f} MB")
    for name, cause in plan.failures.items():
        say(f"  {label.precision} {name}: FAILED, {cause}")
    if "network" in plan.failures:
        raise BackendError(f"no plan was saved, since the graph network failed: {plan.failures['network']}")
    plan.save(path)
    if plan.failures:
        say(f"the CPU will do the work of {' and '.join(plan.failures)}")
    say(f"built in {time.monotonic() - start:.0f} s. It is self-tested on the GPU when a Receiver loads it")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m export.build_engine", description=__doc__)
    parser.add_argument("--model", default="paper", help="paper (default), edge, or a model folder")
    parser.add_argument("--precision", choices=PRECISIONS, help="default: both, or fp32 with --output")
    parser.add_argument("--max-batch", type=positive_int, default=DEFAULT_MAX_BATCH, help="default: %(default)s")
    parser.add_argument("--output", type=Path, metavar="FILE", help="default: the cache, where Receiver looks")
    parser.add_argument(
        "--target", type=_target, metavar="smNN", help=f"build with TensorRT-RTX for {', '.join(TARGETS)}"
    )
    options = parser.parse_args(arguments)

    model = Model.open(options.model)
    if options.target:
        target = options.target
        gpu_name = ""
        trt = import_tensorrt("tensorrt_rtx")
    else:
        gpu = _this_machines_gpu()
        target = gpu.target
        gpu_name = gpu.name
        trt = import_tensorrt()

    only_one = options.precision or options.output
    precisions = [options.precision or "fp32"] if only_one else PRECISIONS
    for precision in precisions:
        label = label_for(trt, model, precision, options.max_batch, target, gpu_name)
        path = options.output or plan_path(label)
        say(f"building {options.model}: {label}")
        _build_and_save(trt, model, label, path)
        print(path)


if __name__ == "__main__":
    run_command(main)
