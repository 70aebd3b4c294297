"""Open the network of a site's model, on the CPU or a GPU."""

from runtime.backends.choose import Request, open_any
from runtime.backends.interface import DeviceSeparator, SiteNetwork
from runtime.backends.onnx_session import open_session
from runtime.backends.self_test import check_site
from runtime.common.arrays import Array
from runtime.common.stages import Conditioning, Memory
from runtime.models.folder import SITE_OUTPUTS, Model, graph_name
from runtime.native.structs import Threads


class CpuSiteNetwork:
    name, description = "cpu", "a site's network on ONNX Runtime"
    max_batch: int | None = None
    separator: DeviceSeparator | None = None

    def __init__(self, model: Model) -> None:
        self._session = open_session(model.read(graph_name("network", "fp32")), threads=1)
        check_site(self.run, model, "fp32")

    def run(self, features: Array) -> dict[str, Array]:
        return dict(zip(SITE_OUTPUTS, self._session.run(SITE_OUTPUTS, {"features": features}), strict=True))

    def intake_memory(self) -> Memory | None:
        return None

    def close(self) -> None:
        """The session goes with this object."""


def open_site_network(
    request: Request, model: Model, conditioning: Conditioning, pool: Threads | None = None
) -> SiteNetwork:
    def on_gpu(name: str) -> SiteNetwork:
        from runtime.backends.gpu.opening import open_on_gpu  # a CPU receiver starts without it

        return open_on_gpu(name, model, request, conditioning, pool)

    return open_any(request, lambda: CpuSiteNetwork(model), on_gpu)
