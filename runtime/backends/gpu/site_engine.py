"""A site's network on a GPU."""

from typing import Any

import numpy as np

from runtime.backends.gpu.backend import OpenRunner, warmed_sizes
from runtime.common.arrays import Array, join_rows
from runtime.models.fingerprint import Fingerprints
from runtime.models.folder import SITE_OUTPUTS, Model


class SiteEngine:
    """Its input is small, so it goes up and comes back plainly."""

    def __init__(
        self, cupy: Any, name: str, description: str, model: Model, max_batch: int, open_runner: OpenRunner
    ) -> None:
        assert model.site
        self.name = name
        self.description, self._sizes, cells = (
            description,
            warmed_sizes(max_batch),
            model.site.cells[0] * model.site.cells[1],
        )
        self._device, self._stream = cupy.cuda.Device(), cupy.cuda.Stream(non_blocking=True)
        with self._stream:
            self._features = cupy.zeros((max_batch, Fingerprints(model.scene).size), np.float32)
            shapes = zip(SITE_OUTPUTS, ((2,), (cells,), (cells, 2), (cells,)), strict=True)
            self._outputs = {name: cupy.zeros((max_batch, *shape), np.float32) for name, shape in shapes}
            self._network = open_runner("network", {"features": self._features}, self._outputs, self._stream)
            self._stream.synchronize()

    def run(self, features: Array) -> dict[str, Array]:
        parts = []
        with self._device, self._stream:
            for part in np.split(features, range(self._sizes[-1], len(features), self._sizes[-1])):
                self._features[: len(part)].set(np.ascontiguousarray(part, np.float32))
                self._network.enqueue(next(size for size in self._sizes if size >= len(part)))
                parts.append([self._outputs[name][: len(part)].get() for name in SITE_OUTPUTS])
        return dict(zip(SITE_OUTPUTS, join_rows(parts), strict=True))

    def close(self) -> None:
        with self._device:
            self._stream.synchronize()
            del self._network, self._features, self._outputs
