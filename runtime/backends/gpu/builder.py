"""Build a plan from a model's ONNX graphs, with TensorRT 10.3 to 11 or TensorRT-RTX."""

import logging
import re
from collections import deque
from functools import cache
from pathlib import Path
from typing import Any

from runtime.backends.gpu.installation import INSTALL
from runtime.backends.gpu.plan import GraphError, Label, Plan, graphs_of, model_hash
from runtime.errors import BackendError
from runtime.files import write_atomically
from runtime.models.folder import Model

_OLDEST_TENSORRT = (10, 3)
#: What TensorRT-RTX can build for. It also lists sm75, but has no kernels there for some of these graphs' layers.
TARGETS = ("sm80", "sm86", "sm89", "sm120", "sm121")
#: The errors that TensorRT has logged last, which are all that it says of a failed build.
_ERRORS: deque[str] = deque(maxlen=3)


def is_rtx(trt: Any) -> bool:
    return trt.__name__ == "tensorrt_rtx"


@cache
def logger_of(trt: Any) -> Any:
    """TensorRT keeps the first logger that it is given, so there is one, and it is never freed."""

    class Logger(trt.ILogger):  # type: ignore[name-defined]
        """TensorRT's own logger writes to standard output, which belongs to the records."""

        def log(self, severity: Any, message: str) -> None:
            if int(severity) < int(trt.ILogger.Severity.WARNING):
                _ERRORS.append(message)
            if int(severity) <= int(trt.ILogger.Severity.WARNING):
                logging.getLogger("geoframe").warning("TensorRT: %s", message)

    return Logger()


def label_for(trt: Any, model: Model, precision: str, max_batch: int, target: str, gpu_name: str) -> Label:
    if not is_rtx(trt) and tuple(map(int, re.findall(r"\d+", trt.__version__)[:2])) < _OLDEST_TENSORRT:
        raise BackendError(f"TensorRT {trt.__version__} is too old, and 10.3 is the first that works: {INSTALL}")
    gpu = "" if is_rtx(trt) else gpu_name
    return Label(trt.__name__, trt.__version__, target, gpu, precision, max_batch, model_hash(model, precision))


def parse(trt: Any, builder: Any, graph: bytes, precision: str) -> tuple[Any, Any]:
    """The network and its parser, which owns the weights. Types come from the graph, never from a flag."""
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, logger_of(trt))
    if not parser.parse(graph):
        errors = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise GraphError(f"{trt.__name__} {trt.__version__} cannot read the model's ONNX graph: {errors}")
    layers = (network.get_layer(index) for index in range(network.num_layers))
    has_half = any(layer.num_outputs and layer.get_output(0).dtype == trt.float16 for layer in layers)
    if has_half != (precision == "fp16"):  # an FP32 engine has passed for FP16 before (roboflow/rf-detr#1453)
        raise BackendError(f"the {precision} graph parsed into layers of another precision: export the model again")
    return network, parser


def _configure(trt: Any, builder: Any, network: Any, target: str, max_batch: int) -> Any:
    config, profile = builder.create_builder_config(), builder.create_optimization_profile()
    for index in range(network.num_inputs):
        tensor = network.get_input(index)
        profile.set_shape(tensor.name, *((batch, *tuple(tensor.shape)[1:]) for batch in (1, max_batch, max_batch)))
    config.add_optimization_profile(profile)
    config.clear_flag(trt.BuilderFlag.TF32)  # on by default, and it has a 10-bit mantissa
    config.max_aux_streams = 0
    if is_rtx(trt):
        offered = [name.lower() for name in dir(trt.ComputeCapability) if name.startswith("SM") and name != "SM75"]
        if target not in offered:
            raise BackendError(
                f"TensorRT-RTX cannot build for {target}, only for {', '.join(sorted(offered, key=len))}. "
                "For another GPU, such as a Jetson, build on that device with TensorRT"
            )
        config.set_flag(trt.BuilderFlag.REQUIRE_USER_ALLOCATION)  # or we could not capture it in a CUDA graph
        config.num_compute_capabilities = 1
        if not config.set_compute_capability(getattr(trt.ComputeCapability, target.upper()), 0):
            raise BackendError(f"TensorRT-RTX refused the target {target}")
    return config


def _attach_timings(config: Any, path: Path) -> Any:
    """Timings from an earlier build if they still suit, or else an empty cache to fill."""
    for content in (path.read_bytes() if path.is_file() else b"", b""):
        timings = config.create_timing_cache(content)
        if timings is not None and config.set_timing_cache(timings, ignore_mismatch=False):
            return timings
    raise BackendError("TensorRT could not create a timing cache")


def _build_engine(trt: Any, graph: bytes, label: Label, max_batch: int, timing_file: Path | None) -> bytes:
    try:
        builder = trt.Builder(logger_of(trt))
    except TypeError as error:  # how the bindings report a constructor that returned null
        raise BackendError(f"{trt.__name__} could not start its builder: run `geoframe doctor`") from error
    network, _parser = parse(trt, builder, graph, label.precision)
    config = _configure(trt, builder, network, label.target, max_batch)
    timings = _attach_timings(config, timing_file) if timing_file else None
    _ERRORS.clear()
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        cause = " ".join("; ".join(_ERRORS).split()) or "it logged no error"
        raise GraphError(f"{trt.__name__} failed to build the {label.precision} engine: {cause}")
    if timing_file and timings is not None:
        write_atomically(timing_file, bytes(timings.serialize()))
    return bytes(engine)


def add_engine(trt: Any, plan: Plan, name: str, graph: bytes, timing_file: Path | None) -> None:
    """Build one graph into a plan, or note there why it cannot be built."""
    max_batch = 1 if name == "fusion" else plan.label.max_batch  # CFGC-Net takes one group at a time
    timing_file = None if is_rtx(trt) else timing_file  # TensorRT-RTX times nothing as it builds
    try:
        plan.engines[name] = _build_engine(trt, graph, plan.label, max_batch, timing_file)
    except GraphError as error:
        plan.failures[name] = str(error)


def try_every_graph(trt: Any, model: Model, label: Label, timing_file: Path | None) -> Plan:
    plan = Plan(label, {})
    for name, graph in graphs_of(model, label.precision).items():
        add_engine(trt, plan, name, graph, timing_file)
    return plan


def build_plan(trt: Any, model: Model, label: Label, timing_file: Path | None) -> Plan:
    """It raises only if the network cannot be built, since the CPU can do the other graphs' work."""
    plan = try_every_graph(trt, model, label, timing_file)
    plan.engine("network")
    return plan
