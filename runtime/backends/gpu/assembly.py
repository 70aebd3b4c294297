"""Put a GPU backend together, a graph at a time. Each serves only once it has passed its self-test."""

import warnings
from dataclasses import dataclass
from typing import Any

from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.check_graphs import GraphCheck
from runtime.backends.gpu.device import Device
from runtime.backends.gpu.engines import Engines
from runtime.backends.gpu.failures import explained
from runtime.backends.gpu.plan import GraphError
from runtime.backends.request import Request
from runtime.backends.self_test import check_fusion, check_network, check_site
from runtime.common.stages import Conditioning
from runtime.errors import GeoframeWarning
from runtime.estimators.locate.survey import SurveyLocator
from runtime.models.folder import FUSION_WEIGHTS, Model, graph_name
from runtime.models.weights import Weights
from runtime.polish.gpu.check_separation import SeparationCheck
from runtime.polish.gpu.separation import GpuSeparator
from runtime.polish.gpu.site_engine import SiteEngine
from runtime.polish.gpu.trial_frames import trial_frames


@dataclass(frozen=True)
class Assembly:
    engines: Engines
    model: Model
    request: Request
    conditioning: Conditioning

    def _check(self, device: Device, graph: str) -> GraphCheck:
        return GraphCheck(device, self.model, graph, self.engines.precision)

    def _site_network(self, device: Device, description: str) -> SiteEngine:
        engine = SiteEngine(device, self.engines.backend, description, self.model)
        check = self._check(device, "network")
        check_site(engine.run, self.model, self.engines.precision, device.sizes, check)
        return engine

    def _network(self, device: Device, description: str) -> GpuBackend:
        backend = GpuBackend(device, self.engines.backend, description, Weights(self.model))
        check = self._check(device, "network")
        check_network(backend, self.model, self.engines.precision, device.max_batch, device.sizes, check)
        backend.condition(self.conditioning)
        backend.before_fusion = self._add_fusion_later
        if FUSION_WEIGHTS in self.model.files and self.engines.is_ready("fusion"):
            self._add_fusion(backend)
        return backend

    def _add_fusion(self, backend: GpuBackend) -> None:
        backend.condition(Conditioning.neutral(self.model))
        try:
            backend.open_fusion()
            check_fusion(backend, self.model, self.engines.precision)
            self._check(backend.device, "fusion")([0])
        except BaseException:
            backend.fusion = None
            raise
        finally:
            backend.condition(self.conditioning)

    def _add_fusion_later(self, backend: GpuBackend) -> None:
        with explained(backend.name, self.request.engine):
            self._add_fusion(backend)
        self.engines.keep()

    def _separator(self, network: GpuBackend | SiteEngine) -> GpuSeparator | None:
        model, device = self.model, network.device
        correction, anchor = self.conditioning.correction, self.request.anchor
        try:
            if (file := graph_name("separation", self.engines.precision)) not in model.files:
                raise GraphError(str(model.lacks(file)))
            check = self._check(device, "separation")
            separator = GpuSeparator(network, model.scene, correction, anchor, "points" in check.outputs)
        except GraphError as error:
            warnings.warn(f"{error}. Until then the CPU separates every frame", GeoframeWarning, stacklevel=2)
            return None
        place = SurveyLocator(model, network.run).place if isinstance(network, SiteEngine) else None
        confidence = self._check(device, "confidence") if "confidence" in device.bound else None
        trials = trial_frames(model.scene, correction, anchor)
        SeparationCheck(separator, trials, check, confidence, place)(device.sizes)
        return separator

    def on(self, cupy: Any, gpu_name: str, max_batch: int) -> GpuBackend | SiteEngine:
        device = Device(cupy, self.model.scene.frame_shape, max_batch, self.engines.open)
        open_network = self._site_network if self.model.site else self._network
        network = open_network(device, f"{self.engines.description}, on {gpu_name}")
        if self.request.separates:
            network.separator = self._separator(network)
        self.engines.keep()
        return network
