"""Build engines from a model's ONNX graphs, with TensorRT 10.3 to 11 or with TensorRT-RTX."""

import logging
from collections import deque
from functools import cache
from pathlib import Path
from typing import Any

from runtime.backends.gpu.installation import TensorRt, major_and_minor, tensorrt_cure
from runtime.backends.gpu.plan import GraphError, Label, Plan, graphs_of, model_hash
from runtime.errors import BackendError
from runtime.files import write_atomically
from runtime.models.folder import Model

_OLDEST_TENSORRT = (10, 3)
#: What TensorRT-RTX can build for. It also lists sm75, but has no kernels there for some of these graphs' layers.
TARGETS = ("sm80", "sm86", "sm89", "sm120", "sm121")
#: The last errors that TensorRT has logged. They are all that it says of a failed build.
_LOGGED_ERRORS: deque[str] = deque(maxlen=3)


def is_rtx(trt: TensorRt) -> bool:
    return trt.__name__ == "tensorrt_rtx"


@cache
def logger_of(trt: TensorRt) -> Any:
    """Our logger for TensorRT. It keeps the first logger that it is given, so there is one, and it is never freed."""
    warning = int(trt.ILogger.Severity.WARNING)  # a graver message has a lower number

    class Logger(trt.ILogger):  # type: ignore[name-defined]
        """TensorRT's own logger writes to standard output, which belongs to the records."""

        def log(self, severity: Any, message: str) -> None:
            if int(severity) < warning:
                _LOGGED_ERRORS.append(message)
            if int(severity) <= warning:
                logging.getLogger("geoframe").warning("TensorRT: %s", message)

    return Logger()


def label_for(trt: TensorRt, model: Model, precision: str, max_batch: int, target: str, gpu_name: str) -> Label:
    """The label of the plan that this library would build. A library that is too old is refused."""
    if not is_rtx(trt) and major_and_minor(trt.__version__) < _OLDEST_TENSORRT:
        raise BackendError(
            f"TensorRT {trt.__version__} is too old, and 10.3 is the first that works: {tensorrt_cure()}"
        )
    tuned_to = "" if is_rtx(trt) else gpu_name
    return Label(trt.__name__, trt.__version__, target, tuned_to, precision, max_batch, model_hash(model, precision))


def build_plan(trt: TensorRt, model: Model, label: Label, timing_file: Path | None) -> Plan:
    """A plan of all the model's graphs. It raises only if the network fails, since the CPU can do the others' work."""
    plan = try_every_graph(trt, model, label, timing_file)
    plan.engine("network")  # this raises if there is none
    return plan


def try_every_graph(trt: TensorRt, model: Model, label: Label, timing_file: Path | None) -> Plan:
    """A plan with an engine or a failure for each of the model's graphs."""
    plan = Plan(label, {})
    for name, graph in graphs_of(model, label.precision).items():
        add_engine(trt, plan, name, graph, timing_file)
    return plan


def add_engine(trt: TensorRt, plan: Plan, name: str, graph: bytes, timing_file: Path | None) -> None:
    """Build one graph into a plan, or note there why it cannot be built."""
    max_batch = 1 if name == "fusion" else plan.label.max_batch  # CFGC-Net takes one group at a time
    if is_rtx(trt):
        timing_file = None  # TensorRT-RTX times nothing as it builds
    try:
        plan.engines[name] = build_engine(trt, graph, plan.label.precision, plan.label.target, max_batch, timing_file)
    except GraphError as error:
        plan.failures[name] = str(error)


def build_engine(
    trt: TensorRt, graph: bytes, precision: str, target: str, max_batch: int, timing_file: Path | None = None
) -> bytes:
    """A serialised engine for batches of 1 to `max_batch`. `timing_file` keeps the kernels' timings between builds."""
    try:
        builder = trt.Builder(logger_of(trt))
    except TypeError as error:  # how the bindings report a constructor that returned null
        raise BackendError(f"{trt.__name__} could not start its builder: run `geoframe doctor`") from error
    network, _parser = parse(trt, builder, graph, precision)  # the parser must live until the build has ended
    config = _configure(trt, builder, network, max_batch)
    if is_rtx(trt):
        _configure_rtx(trt, config, target)
    timings = _attach_timings(config, timing_file) if timing_file else None

    _LOGGED_ERRORS.clear()
    engine = builder.build_serialized_network(network, config)
    if engine is None:
        on_one_line = " ".join("; ".join(_LOGGED_ERRORS).split())
        raise GraphError(
            f"{trt.__name__} failed to build the {precision} engine: {on_one_line or 'it logged no error'}"
        )
    if timing_file and timings is not None:
        write_atomically(timing_file, bytes(timings.serialize()))
    return bytes(engine)


def parse(trt: TensorRt, builder: Any, graph: bytes, precision: str) -> tuple[Any, Any]:
    """TensorRT's network for an ONNX graph, and the parser that owns its weights.

    The network is strongly typed: each layer's precision comes from the graph, and never from a flag.
    """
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


def _configure(trt: TensorRt, builder: Any, network: Any, max_batch: int) -> Any:
    """The builder's settings: batches from 1 to `max_batch`, tuned for the largest, on one stream."""
    profile = builder.create_optimization_profile()
    for index in range(network.num_inputs):
        tensor = network.get_input(index)
        one_row = tuple(tensor.shape)[1:]
        smallest = (1, *one_row)
        largest = (max_batch, *one_row)
        profile.set_shape(tensor.name, smallest, largest, largest)
    config = builder.create_builder_config()
    config.add_optimization_profile(profile)
    config.clear_flag(trt.BuilderFlag.TF32)  # it is on by default, and has only a 10-bit mantissa
    config.max_aux_streams = 0
    return config


def _configure_rtx(trt: TensorRt, config: Any, target: str) -> None:
    """TensorRT-RTX builds with no GPU, so it must be told the compute capability."""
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


def _attach_timings(config: Any, path: Path) -> Any:
    """Give the builder the timings of an earlier build if they still suit, and otherwise an empty cache to fill."""
    earlier = path.read_bytes() if path.is_file() else b""
    for content in (earlier, b""):
        timings = config.create_timing_cache(content)
        if timings is not None and config.set_timing_cache(timings, ignore_mismatch=False):
            return timings
    raise BackendError("TensorRT could not create a timing cache")
