"""A network trained on one site. The full search finds the tag's bits and channel, and the network places it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from runtime.backends import notices
from runtime.backends.chain import Chain
from runtime.backends.choose import Request, open_any
from runtime.backends.onnx_session import open_session
from runtime.backends.self_test import check_site
from runtime.common.arrays import Array, Frames
from runtime.estimators.locate import Fix, nowhere
from runtime.estimators.posterior import Level
from runtime.estimators.resolve import Resolver
from runtime.estimators.whitening import Whitener
from runtime.models.fingerprint import Fingerprints, expected_spectra, own_radius
from runtime.models.folder import SITE_OUTPUTS, Model, graph_name
from runtime.result import Result
from runtime.scene.lattice import Lattice

#: The radius starts to grow midway from `usual_fit` to `poor_fit`. It is the region's this far below `poor_fit`.
_FIT_RANGE = 0.1
#: A warning needs the tag's energy to be at least this far above the noise, since a weak tag's fit is itself noisy.
_SURE_ENERGY = 150.0


class SiteNetwork:
    """From fingerprints (batch, size) to `SITE_OUTPUTS`, by name."""

    max_batch: int | None = None

    def __init__(
        self, name: str, description: str, run: Callable[[Array], dict[str, Array]], close: Callable[[], None]
    ) -> None:
        self.name, self.description, self.outputs, self.close = name, description, run, close


def open_site_network(request: Request, model: Model) -> SiteNetwork:
    def on_cpu() -> SiteNetwork:
        session = open_session(model.read(graph_name("network", "fp32")), threads=1)

        def run(features: Array) -> dict[str, Array]:
            return dict(zip(SITE_OUTPUTS, session.run(SITE_OUTPUTS, {"features": features}), strict=True))

        check_site(run, model, "fp32", max_batch=1)
        return SiteNetwork("cpu", "a site's network on ONNX Runtime", run, lambda: None)

    def on_gpu(name: str) -> SiteNetwork:
        from runtime.backends.gpu.opening import open_on_gpu  # a CPU receiver starts without it

        engine = open_on_gpu(name, model, request.precision, request.engine, request.max_batch)
        return SiteNetwork(name, engine.description, engine.run, engine.close)

    return open_any(request, on_cpu, on_gpu)


class SiteLocator:
    def __init__(self, model: Model, network: SiteNetwork) -> None:
        assert model.site
        self._site, self._scene, self._network = model.site, model.scene, network
        self._fingerprints, self._table = Fingerprints(model.scene), model.tensors()["expected"]
        self._nowhere = nowhere(model.scene)

    def __call__(
        self, channel: Array, whitener: Whitener, start: Array, level: Level, timing: float, log_evidence: float
    ) -> Fix:
        site, prints = self._site, self._fingerprints
        spectra = prints.spectra(channel.reshape(1, *self._scene.frame_shape[1:]))
        out = self._network.outputs(prints.features(spectra))
        fit = float(prints.explained(spectra, expected_spectra(site, self._scene, self._table, out["position"]))[0])
        radius = site.radius_scale * float(own_radius(*(out[name] for name in SITE_OUTPUTS))[0])
        radius = float(np.hypot(radius, 2 * timing * self._scene.unambiguous_path_m))
        position = out["position"][0]
        anywhere = self._nowhere.radius95 + float(np.linalg.norm(position - self._nowhere.position))
        fits = site.poor_fit - _FIT_RANGE, (site.usual_fit + site.poor_fit) / 2
        doubt = 1.0 if log_evidence < 3 else float(np.interp(fit, fits, (1, 0)))
        poor = fit < site.poor_fit - 0.05 and prints.energies(spectra)[0] > _SURE_ENERGY
        return Fix(
            position, radius + doubt * max(anywhere - radius, 0), fit, poor, False, np.zeros(0), np.zeros((2, 2))
        )


class SiteChain(Chain):
    """Polish changes no position here. It adds `snr_db`, `detected`, `radius95` and `fit`."""

    poor_fit = notices.POOR_SITE_FIT

    def _open(self, model: Model | None) -> tuple[Lattice, Any]:
        assert model
        network = open_site_network(self._request, model)
        self._locator = SiteLocator(model, network)
        return Lattice(self.scene, window=True), network

    @cached_property
    def resolver(self) -> Resolver:
        return Resolver(self.scene, self.conditioning, self._locator, unwhitened=True)

    def prepare_polish(self) -> None:
        self.resolver  # noqa: B018

    def on_host(self, part: Frames, first: int, polish: bool) -> Result:
        self.last_seen = self.search(*self.checked(part, first))
        return self.result_of([self.strongest([seen]) for seen in self.last_seen], polish)

    def fuse(self, group: Any, polish: bool) -> Result:
        return self.result_of([self.strongest(self.search(*self.checked(group)))], polish)
