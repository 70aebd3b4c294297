"""Open each of the polisher's stages in the form that this machine runs.

Given `threads`, which carry the compiled library, a stage runs in C. Given None, it runs as its NumPy reference.
"""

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
    """Open the stage that takes the direct path and the room out of frames."""
    if threads:
        return NativeSuppress(scene, anchor, threads)
    return ReferenceSuppress(scene, anchor)


def open_frame_kernels(beams: Beams, suppressed: bool, sites: Sites, threads: Threads | None) -> FrameKernels:
    """Open the passes over a frame that separate its tags. `suppressed` says that frames are suppressed beforehand."""
    if threads:
        return NativeKernels(beams, suppressed, sites, threads)
    return ReferenceKernels(beams, suppressed, sites.rows)


def open_locator(beams: Beams, gain_known: bool, site_positions: Array, threads: Threads | None) -> Locator:
    """Open the stage that locates a tag by geometry. A proposal is over `site_positions` (sites, 2), in metres."""
    if threads:
        return NativeLocator(beams, gain_known, site_positions, threads)
    return ReferenceLocator(beams, gain_known, site_positions)


def open_follower(scene: Scene, anchor: Anchor | None, threads: Threads | None) -> Follower:
    """Open the stage that follows a tag from frame to frame. With an `anchor`, it suppresses each frame first."""
    if threads:
        return NativeFollow(scene, anchor, threads)
    suppressor = ReferenceSuppress(scene, anchor) if anchor else None
    return ReferenceFollow(scene, suppressor)
