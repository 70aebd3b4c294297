"""Where a device gets a runner for each of a model's graphs: from ONNX Runtime, or from a TensorRT plan."""

import logging
import warnings
from pathlib import Path
from typing import Any, Protocol

from runtime.backends.gpu.builder import add_engine
from runtime.backends.gpu.cache import timing_path
from runtime.backends.gpu.device import Runner
from runtime.backends.gpu.host_runner import HostRunner
from runtime.backends.gpu.onnx_runner import OnnxRunner
from runtime.backends.gpu.plan import GraphError, Label, Plan
from runtime.backends.gpu.tensorrt_runner import TensorRtRunner
from runtime.errors import GeoframeWarning
from runtime.models.folder import Model, graph_name

_log = logging.getLogger("geoframe")
#: The graphs that are small enough for the CPU to run in the place of an engine that cannot be built.
_SMALL_GRAPHS = ("fusion", "confidence")


class Engines(Protocol):
    #: The backend's name, and in words what runs it.
    backend: str
    description: str
    precision: str

    def is_ready(self, graph: str) -> bool:
        """Whether the graph has an engine already."""

    def open(self, graph: str, inputs: dict[str, Any], outputs: dict[str, Any], stream: Any) -> Runner:
        """It raises `GraphError` if there is nothing to run the graph with."""

    def keep(self) -> None:
        """Save for the next start what has been opened. Call it once that has passed the self-test."""


class OnnxEngines:
    backend = "cuda"

    def __init__(self, model: Model, precision: str) -> None:
        self._model, self.precision, self.description = model, precision, f"ONNX Runtime, {precision}"

    def is_ready(self, graph: str) -> bool:
        return True

    def open(self, graph: str, inputs: dict[str, Any], outputs: dict[str, Any], stream: Any) -> Runner:
        content = self._model.read(graph_name(graph, self.precision))
        return OnnxRunner(content, inputs, outputs, stream, self.precision == "fp16" and graph == "network")

    def keep(self) -> None:
        """It builds nothing."""


class TensorRtEngines:
    """With a `cache`, a graph that the plan has not tried is built as it is opened, and the plan is kept there."""

    backend = "tensorrt"

    def __init__(self, trt: Any, cupy: Any, model: Model, plan: Plan, wanted: Label, cache: Path | None) -> None:
        plan.check(wanted)
        self._trt, self._cupy, self._model, self._plan, self._cache = trt, cupy, model, plan, cache
        self.precision, self.description = wanted.precision, str(wanted)
        self._untested: list[TensorRtRunner] = []
        self._has_built = False

    def is_ready(self, graph: str) -> bool:
        return graph in self._plan.engines

    def _build(self, graph: str) -> None:
        plan = self._plan
        _log.warning("building a TensorRT plan of %s (%s). This happens once, and can take minutes", graph, plan.label)
        add_engine(self._trt, plan, graph, self._model.read(graph_name(graph, self.precision)), timing_path(plan.label))
        self._has_built = True
        if graph == "network" and graph in plan.failures:  # there will be no self-test to wait for
            self._save()

    def open(self, graph: str, inputs: dict[str, Any], outputs: dict[str, Any], stream: Any) -> Runner:
        if self._cache and graph not in self._plan.engines | self._plan.failures:
            self._build(graph)
        try:
            engine = self._plan.engine(graph)
        except GraphError as error:
            if graph not in _SMALL_GRAPHS:
                raise
            warnings.warn(f"{error}. Until then the CPU runs that graph", GeoframeWarning, stacklevel=2)
            return HostRunner(self._model.read(graph_name(graph, "fp32")), inputs, outputs)
        self._untested.append(TensorRtRunner(self._trt, self._cupy, engine, inputs, outputs, stream))
        return self._untested[-1]

    def _save(self) -> None:
        assert self._cache
        self._has_built = False
        try:
            self._plan.save(self._cache)
        except OSError as error:
            warnings.warn(f"cannot cache the plan, so it will be built again: {error}", GeoframeWarning, stacklevel=2)

    def keep(self) -> None:
        while self._untested:
            self._untested.pop().save_kernels()
        if self._has_built:
            self._save()
