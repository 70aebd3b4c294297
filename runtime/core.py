"""What every receiver opens first: the CPU's worker threads, and the model's network on its backend."""

from contextlib import ExitStack
from dataclasses import dataclass

from runtime.backends.choose import check_no_network, open_backend
from runtime.backends.interface import Backend, Network, SiteNetwork
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.notices import Notices
from runtime.frontend.watch import LevelWatch
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.native.structs import Threads
from runtime.options import Setup
from runtime.scene.lattice import Lattice


@dataclass(frozen=True)
class Core:
    """The parts that the paper's route and the polisher share."""

    #: The workers of the compiled kernels. None means that the NumPy references run in their place.
    threads: Threads | None
    #: GeoFrameNet on its backend, if that is the model.
    geoframenet: Backend | None
    #: The lattice that GeoFrameNet works on.
    lattice: Lattice | None
    #: The network that locates a tag, if the model was trained on a survey of one site.
    site_network: SiteNetwork | None
    #: The kernels or the engine in use, in words.
    description: str
    #: A larger batch is split.
    max_batch: int
    #: Warns of a frame whose level GeoFrameNet was not trained on.
    levels: LevelWatch
    #: The warnings that are waiting to be given.
    notices: Notices

    @property
    def network(self) -> Network | None:
        """Whichever network the model has. Grid-LS has none."""
        return self.geoframenet or self.site_network


def open_core(setup: Setup, resources: ExitStack) -> Core:
    """Whatever is opened is closed with `resources`."""
    kernels = choose_kernels()
    threads = None
    if kernels.library:
        threads = Threads(kernels.library, setup.request.threads)
        resources.callback(threads.close)

    geoframenet = None
    lattice = None
    site_network = None
    trained_levels = None
    if setup.model is None:
        check_no_network(setup.request)
    elif setup.model.site:
        from runtime.polish.site_network import open_site_network  # it only ever works with the polisher

        site_network = open_site_network(setup.request, setup.model, threads)
    else:
        weights = Weights(setup.model)
        geoframenet = open_backend(setup.request, weights, setup.conditioning, threads)
        lattice = weights.lattice
        if setup.conditioning.gain_known:
            trained_levels = setup.model.level_range

    max_batch = setup.request.max_batch or DEFAULT_MAX_BATCH
    network = geoframenet or site_network
    if network:
        resources.callback(network.close)
        description = network.description
        max_batch = network.max_batch or max_batch
    else:
        description = f"Grid-LS on native {kernels.name} kernels" if threads else "Grid-LS on NumPy"

    notices = Notices()
    levels = LevelWatch(trained_levels, notices)
    return Core(threads, geoframenet, lattice, site_network, description, max_batch, levels, notices)
