"""The wiring of one receiver: it opens the core, chooses the route that frames take, and closes it all.

The paper's receiver needs only the core. The polisher is a layer above the core, so it is imported and opened only when
something asks for it: polish, suppression, a model that is no GeoFrameNet, or a frame that may hold the direct path.
"""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import cache
from typing import TYPE_CHECKING

from runtime.backends.interface import DirectReceiver
from runtime.common.arrays import Frames
from runtime.common.stages import Memory
from runtime.core import Core, open_core
from runtime.frontend.watch import RoomWatch
from runtime.options import Setup
from runtime.paper_route import PaperRoute, Route
from runtime.result import PosteriorLayout, Result, without_polish

if TYPE_CHECKING:
    from runtime.polish.polisher import Polisher

#: Gives the polisher, which the first call opens.
GetPolisher = Callable[[], "Polisher"]


class Pipeline:
    """Everything that one receiver holds open. Calls must not overlap."""

    def __init__(self, setup: Setup) -> None:
        self.scene = setup.scene
        self._polish = setup.polish
        self._resources = ExitStack()
        try:
            self.core = open_core(setup, self._resources)
            self.polisher = _polisher_on_demand(setup, self.core, self._resources)
            self._route = _choose_route(setup, self.core, self.polisher)
        except BaseException:
            self.close()
            raise
        #: The backend that is really running.
        self.backend = self.core.network.name if self.core.network else "cpu"

    def receive(self, batch: Frames) -> Result:
        """A result for each frame of a batch whose shape and type have been checked."""
        return self._as_asked(self._route.receive(batch))

    def fuse(self, group: Frames) -> Result:
        """One position from all the frames, as a batch of one, with a row of bits for each frame."""
        if len(group) == 1:
            return self.receive(group)
        return self._as_asked(self._route.fuse(group))

    def intake_memory(self) -> Memory:
        """Where a stream should keep its frames. Call it on the thread that starts the stream."""
        for_device = self.core.network.intake_memory() if self.core.network else None
        return for_device or Memory(self.core.max_batch)

    def close(self) -> None:
        self._resources.close()

    def _as_asked(self, result: Result) -> Result:
        """A site's network always works through the polisher, whether or not its further fields were asked for."""
        return result if self._polish else without_polish(result)


def _polisher_on_demand(setup: Setup, core: Core, resources: ExitStack) -> GetPolisher:
    @cache
    def polisher() -> "Polisher":
        from runtime.polish.polisher import Polisher

        return resources.enter_context(closing(Polisher(setup, core)))

    return polisher


def _choose_route(setup: Setup, core: Core, polisher: GetPolisher) -> Route:
    polishes = setup.polish or core.site_network is not None
    route: Route = polisher() if polishes else _paper_route(setup, core, polisher)
    separates = polishes or setup.conditioning.suppressed
    if separates and core.network and core.network.name != "cpu":
        from runtime.polish.gpu.route import with_device_first

        return with_device_first(route, setup, core, polisher())
    return route


def _paper_route(setup: Setup, core: Core, polisher: GetPolisher) -> PaperRoute:
    network: DirectReceiver
    if core.geoframenet and core.lattice:
        network = core.geoframenet
        layout = PosteriorLayout(core.lattice.full_shape, core.lattice.valid_full_index)
    else:
        network = polisher().grid_search()
        layout = polisher().sites
    if setup.conditioning.suppressed:
        return PaperRoute(network, layout, core.max_batch, core.levels, suppress=polisher().suppress_for_network)
    room = RoomWatch(lambda frames: polisher().is_ruled_by_room(frames), core.notices)
    return PaperRoute(network, layout, core.max_batch, core.levels, room=room)
