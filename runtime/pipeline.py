"""The receiver's stages, built at opening and called in order: condition, propose, separate, decode and judge."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from runtime.backends.choose import Request, check_no_network, open_backend
from runtime.backends.interface import Backend, DeviceSeparator, DirectReceiver, Network
from runtime.common import notices
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array, Frames
from runtime.common.blas import blas_libraries
from runtime.common.stages import Conditioning, Memory, Outputs, Proposal
from runtime.estimators.beams import Beams
from runtime.estimators.grid import GridSearch
from runtime.estimators.locate.fix import Locator
from runtime.estimators.locate.sighter import Sighter
from runtime.estimators.locate.sites import Sites
from runtime.estimators.locate.survey import SurveyLocator
from runtime.estimators.propose import Proposer
from runtime.estimators.reading import Reading
from runtime.estimators.separate.from_device import FirstPass, device_readings
from runtime.estimators.separate.separator import USUAL_TAGS, Separator
from runtime.estimators.separate.tags import Gate
from runtime.estimators.suppress import StaticChannel
from runtime.frontend.checks import FrameError, check_finite, contiguous, on_host
from runtime.frontend.steady import may_hold_the_room
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.library import choose_kernels
from runtime.native.structs import Threads
from runtime.polish.judge import Judge
from runtime.polish.native.kernels import open_follower, open_frame_kernels, open_locator, open_suppressor
from runtime.polish.report import Report, without_quality
from runtime.polish.site_network import open_site_network
from runtime.result import Result, joined, overwrite
from runtime.scene import Scene

#: With no polish, a frame is looked at for the room whenever the level has changed by this share.
_LEVEL_CHANGE = 0.03


class Pipeline:
    """Calls must not overlap. Frames are batches that have been checked for their shape and type."""

    def __init__(self, request: Request, model: Model | None, scene: Scene, conditioning: Conditioning) -> None:
        self.scene, self.conditioning, self.beams = scene, conditioning, Beams(scene)
        self._anchor = request.anchor
        self._looked_at_level = 0.0
        blas_libraries()  # found now, and not during the first frame that needs them
        with ExitStack() as stack:
            self._open(request, model, stack)
            self._stack = stack.pop_all()

    def _open(self, request: Request, model: Model | None, stack: ExitStack) -> None:
        def kept(stage: Any) -> Any:
            return stack.enter_context(closing(stage))

        scene, beams, conditioning, build = self.scene, self.beams, self.conditioning, choose_kernels()
        threads = kept(Threads(build.library, request.threads)) if build.library else None
        weights = Weights(model) if model and not model.site else None
        self.sites = Sites.of_network(beams, weights.lattice) if weights else Sites.of_grid(beams)
        self.sighter = Sighter(beams)
        self.report = Report(scene, self.sites, self.sighter)
        kernels = kept(open_frame_kernels(beams, conditioning.suppressed, self.sites, threads))
        self._suppress = self._anchor and kept(open_suppressor(scene, self._anchor, threads))
        self._kernels = kernels
        self.separator = Separator(beams, kernels, conditioning)
        self._propose = Proposer(self.separator)
        self.follow = kept(open_follower(scene, self._anchor, threads))

        #: GeoFrameNet, which proposes; and what gives the result with no polish, which a site's model lacks.
        self._network: Backend | None = None
        self._direct: DirectReceiver | None = None
        running: Network | None = None
        if model and model.site:
            running = site_network = kept(open_site_network(request, model, conditioning, threads))
            self.locator: Locator = SurveyLocator(model, site_network.run, scene.tolerance_m)
        else:
            self.locator = kept(open_locator(beams, conditioning.gain_known, self.sites.positions, threads))
        levels = model.level_range if model and weights and conditioning.gain_known else None
        self.judge = Judge(scene, self.locator, conditioning, levels, bool(self._anchor and self._anchor.measured))
        self.notices = self.judge.notices
        if weights:
            running = self._direct = self._network = kept(open_backend(request, weights, conditioning, threads))
        elif not model:
            check_no_network(request)
            self._direct = GridSearch(beams, kernels, conditioning)
        grid = f"Grid-LS on native {build.name} kernels" if threads else "Grid-LS on NumPy"
        self._running, self.name = running, running.name if running else "cpu"
        self._least_device_batch = request.least_device_batch(self.name)
        self.description = running.description if running else grid
        self.max_batch = (running and running.max_batch) or request.max_batch or DEFAULT_MAX_BATCH

    def close(self) -> None:
        self._stack.close()

    def intake_memory(self) -> Memory:
        """Where a stream should keep its frames. Call it on the thread that starts the stream."""
        return (self._running and self._running.intake_memory()) or Memory(self.max_batch)

    def condition(self, frames: Frames) -> tuple[Frames, StaticChannel | None]:
        """The frames, suppressed if they are to be."""
        if not self._suppress:
            return frames, None
        frames, room = self._suppress(on_host(frames))
        self.judge.check_room(max(room.mismatch.tolist()))
        return frames, room

    def watch(self, frames: Frames) -> list[Reading]:
        """The strongest tag of each frame, with no network, and at the cost of one scan where there is none."""
        frames, room = self.condition(frames)
        return self.judge([tags[0] for tags in self.separator(on_host(frames), room, gate=Gate.ABOVE_NOISE)])

    def beam_energies(self, samples: Array) -> Array:
        """The energy on each of the region's beams, of corrected samples (count, entries) that fill whole frames."""
        neutral = np.ones_like(self.conditioning.correction)
        levels, energies = self._kernels.energies(samples.reshape(-1, *self.scene.frame_shape), neutral)
        return levels**2 @ energies

    # With no polish.

    def _for_network(self, frames: Frames) -> Frames:
        """Conditioned frames. Suppressed ones are also whitened, or have the tag's mean put back, if they need it."""
        frames, room = self.condition(frames)
        for index, tags in enumerate(self.separator(frames, room, gate=Gate.ABOVE_NOISE) if room else ()):
            frames[index] = self.separator.for_network(frames[index], tags[0])
        return frames

    def _look_for_the_room(self, frames: Frames, level: Array) -> None:
        """A batch's strongest frame is looked at, whenever the level has changed."""
        index = int(level.argmax())
        changed = abs(level[index] - self._looked_at_level) > _LEVEL_CHANGE * self._looked_at_level
        if changed and not self._suppress and notices.ROOM not in self.notices:
            self._looked_at_level, frame = level[index], on_host(frames[index : index + 1])
            if may_hold_the_room(frame[0]) and notices.ROOM in self.separator(frame, None)[0][0].beside:
                self.notices.add(notices.ROOM)

    def _direct_result(self, frames: Frames, out: Outputs) -> Result:
        check_finite(out.level)
        self.judge.check_levels(out.level.tolist())
        self._look_for_the_room(frames, out.level)
        return self.report.direct(out)

    def _unpolished(self, direct: DirectReceiver, batch: Any) -> Iterator[Result]:
        parts = map(self._for_network, self._parts(batch))
        for first, out in zip(range(0, len(batch), self.max_batch), direct.run_all(parts), strict=True):
            yield self._direct_result(batch[first : first + self.max_batch], out)

    # What a receiver offers.

    def _parts(self, batch: Any) -> Iterator[Frames]:
        return (contiguous(batch[first : first + self.max_batch]) for first in range(0, len(batch), self.max_batch))

    def _polished(self, frames: Frames) -> Result:
        frames, room = self.condition(frames)
        readings = self._propose(on_host(frames), room, self._network.propose if self._network else None)
        return self.report.polished(self.judge(readings))

    def _on_host(self, batch: Any, direct: DirectReceiver | None) -> Result:
        """Only a network runs on a GPU, if there is one."""
        results = []
        try:
            for result in self._unpolished(direct, batch) if direct else map(self._polished, self._parts(batch)):
                results.append(result)
        except FrameError as error:
            raise FrameError(len(results) * self.max_batch + error.frame, error.cause) from None
        return joined(results)

    def _from_device(self, first: FirstPass) -> Result:
        """Only the rows of the plain frames mean anything."""
        if first.tags:
            return self.report.polished(self.judge(device_readings(first, self.beams.waves)))
        assert first.outputs
        self.judge.check_room(0.0 if first.mismatch is None else float(first.mismatch.max()))
        self.judge.check_levels(first.level[first.plain].tolist())
        return self.report.direct(first.outputs)

    def _on_device(self, device: DeviceSeparator, batch: Any, direct: DirectReceiver | None) -> Result:
        """The host takes only the frames that the GPU could not finish."""
        results, plain = [], []
        for first in device(self._parts(batch), polish=not direct):
            results.append(self._from_device(first))
            plain.append(first.plain)
        result, unfinished = joined(results), np.flatnonzero(~np.concatenate(plain)).tolist()
        for start in range(0, len(unfinished), self.max_batch):
            rows = unfinished[start : start + self.max_batch]
            frames = np.concatenate([on_host(batch[row : row + 1]) for row in rows])
            try:
                overwrite(result, rows, self._on_host(frames, direct))
            except FrameError as error:
                raise FrameError(rows[error.frame], error.cause) from None
        return result

    def receive(self, batch: Any, polish: bool) -> Result:
        """A result for each frame."""
        direct, device = None if polish else self._direct, self._running and self._running.separator
        if device and (len(batch) >= self._least_device_batch or not isinstance(batch, np.ndarray)):
            result = self._on_device(device, batch, direct)
        else:
            result = self._on_host(batch, direct)
        return result if polish else without_quality(result)

    def _group_proposal(self, group: Array) -> Proposal:
        assert self._network
        out = self._network.fuse(self._parts(group), len(group))
        return Proposal(out.posterior, out.level)

    def fuse(self, group: Any, polish: bool) -> Result:
        """One position from all the frames, as a batch of one, with a row of bits for each frame."""
        if len(group) == 1:
            return self.receive(group, polish)
        if self._direct and not polish:
            return self._direct_result(group, self._direct.fuse(self._parts(self._for_network(group)), len(group)))
        group, room = self.condition(group)
        readings = self._propose(on_host(group), room, self._group_proposal if self._network else None, len(group))
        result = self.report.polished(self.judge(readings))
        return result if polish else without_quality(result)

    def tags(self, frame: Any, most: int) -> Result | None:
        """A batch with a row for each tag in a batch of one frame, or None if there is no tag."""
        frame, room = self.condition(frame)
        (readings,) = self.separator(on_host(frame), room, most=max(most, USUAL_TAGS))
        readings[0].beside = tuple(notice for notice in readings[0].beside if notice != notices.SECOND_TAG)
        detected = [reading for reading in self.judge(readings[:most]) if reading.detected]
        return self.report.polished(detected) if detected else None
