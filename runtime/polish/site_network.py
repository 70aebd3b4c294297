"""Open the network of a model that was trained on a survey of one site, on the CPU or on a GPU."""

from runtime.backends.choose import open_any
from runtime.backends.interface import Request, SiteNetwork
from runtime.backends.onnx_session import open_session
from runtime.common.arrays import Array
from runtime.common.stages import Memory
from runtime.errors import BackendError
from runtime.models.folder import SITE_OUTPUTS, Model, graph_name
from runtime.native.structs import Threads
from runtime.polish.check_site import check_site


class CpuSiteNetwork:
    """A `SiteNetwork` on ONNX Runtime, which has passed its self-test."""

    name = "cpu"
    description = "a site's network on ONNX Runtime"
    max_batch: int | None = None

    def __init__(self, model: Model) -> None:
        self._session = open_session(model.read(graph_name("network", "fp32")), threads=1)
        check_site(self.run, model, "fp32")

    def run(self, features: Array) -> dict[str, Array]:
        outputs = self._session.run(SITE_OUTPUTS, {"features": features})
        return dict(zip(SITE_OUTPUTS, outputs, strict=True))

    def intake_memory(self) -> Memory | None:
        return None

    def close(self) -> None:
        """The session is freed with this object."""


def open_site_network(request: Request, model: Model, pool: Threads | None = None) -> SiteNetwork:
    """`pool` is the workers that copy frames into a GPU's pinned memory."""
    if request.precision == "int8":
        raise BackendError(
            f'precision "int8" is for a GeoFrameNet, but {model.folder} is a site\'s network: use "fp32"'
        )

    def on_cpu() -> SiteNetwork:
        return CpuSiteNetwork(model)

    def on_gpu(name: str) -> SiteNetwork:
        from runtime.polish.gpu.site_engine import open_site_engine  # a CPU receiver starts sooner without it

        return open_site_engine(name, model, request, pool)

    return open_any(request, on_cpu, on_gpu)
