"""Each stage in the form that this machine runs: compiled if it can be, and otherwise its NumPy reference."""

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.locate.fix import Locator
from runtime.estimators.locate.geometry import ReferenceLocator
from runtime.estimators.locate.sites import Sites
from runtime.estimators.separate.acquire import ReferenceKernels
from runtime.estimators.separate.follow import Follower, ReferenceFollow
from runtime.estimators.separate.tags import FrameKernels
from runtime.estimators.suppress import Anchor, ReferenceSuppress, Suppressor
from runtime.native.structs import Threads
from runtime.polish.native.follow import NativeFollow
from runtime.polish.native.locate import NativeLocator
from runtime.polish.native.separate import NativeKernels
from runtime.polish.native.suppress import NativeSuppress
from runtime.scene import Scene


def open_suppressor(scene: Scene, anchor: Anchor, threads: Threads | None) -> Suppressor:
    return NativeSuppress(scene, anchor, threads) if threads else ReferenceSuppress(scene, anchor)


def open_frame_kernels(beams: Beams, suppressed: bool, sites: Sites, threads: Threads | None) -> FrameKernels:
    if threads:
        return NativeKernels(beams, suppressed, sites, threads)
    return ReferenceKernels(beams, suppressed, sites.rows)


def open_locator(beams: Beams, gain_known: bool, site_positions: Array, threads: Threads | None) -> Locator:
    if threads:
        return NativeLocator(beams, gain_known, site_positions, threads)
    return ReferenceLocator(beams, gain_known, site_positions)


def open_follower(scene: Scene, anchor: Anchor | None, threads: Threads | None) -> Follower:
    if threads:
        return NativeFollow(scene, anchor, threads)
    return ReferenceFollow(scene, anchor and ReferenceSuppress(scene, anchor))
