"""A site's network on a GPU, and the graph `confidence`, which gives the radius and the fit of its position."""

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.gpu.opening import open_on_gpu
from runtime.backends.gpu.runner import Step
from runtime.backends.gpu.self_test import GraphCheck, HostRunner, open_or_warn
from runtime.backends.interface import Request
from runtime.backends.self_test import golden_batches
from runtime.common.arrays import Array, join_rows
from runtime.common.stages import Memory
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import GOLDEN, SITE_OUTPUTS, Model
from runtime.native.structs import Threads
from runtime.polish.check_site import check_site, golden_spectra


class SiteEngine:
    """A `SiteNetwork`. It can also follow separation on the device, once `open_confidence` has been called."""

    def __init__(self, device: Device, model: Model) -> None:
        assert model.site
        self.device = device
        self.name = device.engines.backend
        self.description = device.engines.description
        self.max_batch: int | None = device.max_batch
        self._model = model
        self._confidence_step: Step | None = None

        fingerprints = Fingerprints(model.scene)
        floor_cells = model.site.cells[0] * model.site.cells[1]
        with device.setting_up():
            #: What the separation graph fills for it.
            self.inputs = {
                "features": device.rows(fingerprints.size),
                "spectra": device.rows(fingerprints.cells),
                "energy": device.rows(1),
            }
            self._from_network = {
                "position": device.rows(2),
                "weights": device.rows(floor_cells),
                "places": device.rows(floor_cells, 2),
                "deviation": device.rows(floor_cells),
            }
            network = device.runner("network", {"features": self.inputs["features"]}, self._from_network)
            self._network_step = device.step(network)
            self._to_confidence = self._from_network | {"spectra": self.inputs["spectra"]}
            self._from_confidence = {"radius": device.rows(1), "fit": device.rows(1)}
            #: What goes back to the host for each frame that was separated on the device.
            self.outputs = {"position": self._from_network["position"], "energy": self.inputs["energy"]}
            self.outputs |= self._from_confidence
            device.ring.expect(self.outputs)

    def self_test(self) -> None:
        """Raises `SelfTestError` if the network is wrong at any warmed batch size."""
        every_output = GraphCheck(self.device, self._model, "network")
        check_site(self.run, self._model, self.device.engines.precision, self.device.sizes, every_output)

    def run(self, features: Array) -> dict[str, Array]:
        """For tags that the host has separated. A fingerprint is small, so it is copied up and back plainly."""
        parts = []
        with self.device.working():
            for first in range(0, len(features), self.device.max_batch):
                part = features[first : first + self.device.max_batch]
                self.inputs["features"][: len(part)].set(np.ascontiguousarray(part, np.float32))
                self._network_step.launch(self.device.size_for(len(part)))
                parts.append([self._from_network[name][: len(part)].get() for name in SITE_OUTPUTS])
        return dict(zip(SITE_OUTPUTS, join_rows(parts), strict=True))

    def launch(self, size: int) -> None:
        """Queue both graphs for the fingerprints that separation has left in `inputs`."""
        self._network_step.launch(size)
        if self._confidence_step:
            self._confidence_step.launch(size)

    def open_confidence(self) -> None:
        """Open the graph `confidence` on the GPU, or on the CPU if it fails there."""
        step = open_or_warn(self.device, "confidence", self._tested_confidence, "the CPU runs that graph")
        if not step:
            with self.device.setting_up():
                step = self.device.step(
                    HostRunner(self._model, "confidence", self._to_confidence, self._from_confidence)
                )
        self._confidence_step = step

    def _tested_confidence(self) -> Step:
        with self.device.setting_up():
            step = self.device.step(self.device.runner("confidence", self._to_confidence, self._from_confidence))
        every_output = GraphCheck(self.device, self._model, "confidence")
        spectra = golden_spectra(self._model, self._model.tensors(GOLDEN))
        features = Fingerprints(self._model.scene).features(spectra)
        for rows in golden_batches(len(spectra), self.device.sizes):
            self.run(features[rows])
            with self.device.working():
                self.inputs["spectra"][: len(rows)].set(np.ascontiguousarray(spectra[rows], np.float32))
                step.launch(len(rows))
            every_output(rows.tolist())
        return step

    def intake_memory(self) -> Memory:
        return self.device.intake_memory()

    def close(self) -> None:
        self.device.close()
        del self._network_step, self._confidence_step  # first, since their CUDA graphs point into the rest
        del self.inputs, self.outputs, self._from_network, self._to_confidence, self._from_confidence


def open_site_engine(name: str, model: Model, request: Request, pool: Threads | None) -> SiteEngine:
    """A site's network that has passed its self-test on the GPU backend `name`."""
    return open_on_gpu(name, model, request, lambda device: SiteEngine(device, model), pool)
