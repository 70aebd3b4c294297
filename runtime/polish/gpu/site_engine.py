"""A site's network on a GPU."""

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.interface import DeviceSeparator
from runtime.common.arrays import Array, join_rows
from runtime.common.stages import Memory
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import SITE_OUTPUTS, Model, graph_name


class SiteEngine:
    """It follows separation on the device, and also takes the fingerprints of tags that the host has separated."""

    def __init__(self, device: Device, name: str, description: str, model: Model) -> None:
        assert model.site
        self.device, self.name, self.description = device, name, description
        self.max_batch: int | None = device.max_batch
        self.separator: DeviceSeparator | None = None
        cells, prints, rows = model.site.cells[0] * model.site.cells[1], Fingerprints(model.scene), device.rows
        with device.setting_up():
            features, spectra, energy = rows(prints.size), rows(prints.cells), rows(1)
            self._posterior = dict(zip(SITE_OUTPUTS, (rows(2), rows(cells), rows(cells, 2), rows(cells)), strict=True))
            self._steps = [device.step(device.runner("network", {"features": features}, self._posterior))]
            confidence = {"radius": rows(1), "fit": rows(1)}
            if graph_name("confidence", "fp32") in model.files:
                self._steps.append(
                    device.step(device.runner("confidence", self._posterior | {"spectra": spectra}, confidence))
                )
            #: What it takes from separation, and what it gives the host.
            self.inputs = {"features": features, "spectra": spectra, "energy": energy}
            self.outputs = {"position": self._posterior["position"], "energy": energy} | confidence
            device.ring.expect(self.outputs)

    def launch(self, size: int) -> None:
        for step in self._steps:
            step.launch(size)

    def run(self, features: Array) -> dict[str, Array]:
        """Its input is small, so it goes up and comes back plainly."""
        parts, most = [], self.device.max_batch
        with self.device.working():
            for part in np.split(features, range(most, len(features), most)):
                self.inputs["features"][: len(part)].set(np.ascontiguousarray(part, np.float32))
                self._steps[0].launch(self.device.size_for(len(part)))
                parts.append([self._posterior[name][: len(part)].get() for name in SITE_OUTPUTS])
        return dict(zip(SITE_OUTPUTS, join_rows(parts), strict=True))

    def intake_memory(self) -> Memory:
        return self.device.intake_memory()

    def close(self) -> None:
        self.device.close()
        del self.separator, self._steps, self._posterior, self.inputs, self.outputs
