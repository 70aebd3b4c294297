"""Where a device gets a runner for each of a model's graphs: from ONNX Runtime, or from a TensorRT plan."""

import logging
from pathlib import Path
from typing import Protocol

from runtime.backends.gpu.builder import add_engine
from runtime.backends.gpu.cache import timing_path
from runtime.backends.gpu.installation import TensorRt
from runtime.backends.gpu.onnx_runner import OnnxRunner
from runtime.backends.gpu.plan import Label, Plan
from runtime.backends.gpu.runner import Buffers, CudaStream, Runner
from runtime.backends.gpu.tensorrt_runner import TensorRtRunner
from runtime.errors import warn
from runtime.frontend.cuda import Cupy
from runtime.models.folder import Model, graph_name

_log = logging.getLogger("geoframe")


class Engines(Protocol):
    """A graph is opened, then takes its self-test, and then is either accepted or rejected."""

    #: "cuda" or "tensorrt".
    backend: str
    #: The library, its settings and the GPU, in words.
    description: str
    precision: str
    #: What a user can do about a graph that was rejected, as a sentence with no full stop.
    cure: str

    def is_ready(self, graph: str) -> bool:
        """Whether the graph can be opened with no wait for a build."""

    def open(self, graph: str, inputs: Buffers, outputs: Buffers, stream: CudaStream) -> Runner:
        """Raises `GraphError` if there is no engine for the graph."""

    def accept(self, graph: str) -> None:
        """The graph has passed its self-test, so keep whatever was built for it."""

    def reject(self, graph: str, cause: str) -> None:
        """The graph's engine is wrong, so do not build it or try it again."""


class OnnxEngines:
    """ONNX Runtime's CUDA provider. It builds nothing, so it has nothing to keep from one start to the next."""

    backend = "cuda"
    cure = "Try another precision or backend"

    def __init__(self, model: Model, precision: str, gpu_name: str) -> None:
        self._model = model
        self.precision = precision
        self.description = f"ONNX Runtime, {precision}, on {gpu_name}"

    def is_ready(self, graph: str) -> bool:
        return True

    def open(self, graph: str, inputs: Buffers, outputs: Buffers, stream: CudaStream) -> Runner:
        content = self._model.read(graph_name(graph, self.precision))
        tensor_cores = self.precision == "fp16" and graph == "network"
        return OnnxRunner(content, inputs, outputs, stream, tensor_cores)

    def accept(self, graph: str) -> None:
        pass

    def reject(self, graph: str, cause: str) -> None:
        pass


class TensorRtEngines:
    """The engines in a plan, which must suit the label that is `wanted`.

    `cache` is the plan's file in the cache. A graph that the plan has not tried is then built as it is opened, and its
    engine or its failure is saved there. A plan that the user named has no `cache`, and is never written to.
    """

    backend = "tensorrt"

    def __init__(
        self, trt: TensorRt, cupy: Cupy, model: Model, plan: Plan, wanted: Label, gpu_name: str, cache: Path | None
    ) -> None:
        plan.check(wanted)
        self.precision = wanted.precision
        self.description = f"{wanted}, on {gpu_name}"
        self.cure = plan.label.how_to_rebuild
        self._trt = trt
        self._cupy = cupy
        self._model = model
        self._plan = plan
        self._cache = cache
        #: The runners that are open, and have not yet been accepted or rejected.
        self._untested: dict[str, TensorRtRunner] = {}
        #: The graphs whose engines were built in this process, and are not in the cache yet.
        self._unsaved: set[str] = set()

    def is_ready(self, graph: str) -> bool:
        return graph in self._plan.engines

    def open(self, graph: str, inputs: Buffers, outputs: Buffers, stream: CudaStream) -> Runner:
        was_tried = graph in self._plan.engines or graph in self._plan.failures
        if self._cache and not was_tried:
            self._build(graph)
        runner = TensorRtRunner(self._trt, self._cupy, self._plan.engine(graph), inputs, outputs, stream)
        self._untested[graph] = runner
        return runner

    def accept(self, graph: str) -> None:
        self._untested.pop(graph).save_kernels()
        if graph in self._unsaved:
            self._save()

    def reject(self, graph: str, cause: str) -> None:
        self._untested.pop(graph, None)
        self._plan.engines.pop(graph, None)
        self._plan.failures[graph] = cause
        self._save()

    def _build(self, graph: str) -> None:
        label = self._plan.label
        _log.warning("building a TensorRT plan of %s (%s). This happens once, and can take minutes", graph, label)
        content = self._model.read(graph_name(graph, self.precision))
        add_engine(self._trt, self._plan, graph, content, timing_path(label))
        if graph in self._plan.failures:
            self._save()
        else:
            self._unsaved.add(graph)

    def _save(self) -> None:
        if not self._cache:
            return
        self._unsaved.clear()
        try:
            self._plan.save(self._cache)
        except OSError as error:
            warn(f"cannot cache the plan, so it will be built again: {error}")
