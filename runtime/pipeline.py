"""The receiver's stages, built at opening and called in order: condition, propose, separate, decode and locate."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from runtime.backends.choose import Request, check_no_network, open_backend
from runtime.backends.interface import Backend, DeviceSeparator, DirectReceiver, Network
from runtime.backends.site import open_site_network
from runtime.common import notices
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array, Frames
from runtime.common.blas import blas_libraries
from runtime.common.stages import Conditioning, FirstPass, Memory, Proposal, Room
from runtime.estimators.beams import Beams
from runtime.estimators.grid import GridSearch
from runtime.estimators.locate.fix import NO_POSITION, Fix, Locator, nowhere
from runtime.estimators.locate.sites import Sites
from runtime.estimators.locate.survey import SurveyLocator
from runtime.estimators.separate.separator import USUAL_TAGS, Found, Separated, Separator
from runtime.estimators.separate.tags import Sighting
from runtime.estimators.tuning import DETECTED
from runtime.frontend.checks import FrameError, check_finite, contiguous, on_host
from runtime.frontend.steady import may_hold_the_room
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.kernels import open_follower, open_frame_kernels, open_locator, open_suppressor
from runtime.native.library import choose_kernels
from runtime.native.structs import Threads
from runtime.report import Reading, Report, without_quality
from runtime.result import Result, joined, overwrite
from runtime.scene import Scene

#: A changed room is warned of when this share of its static response is unexplained.
_CHANGED_ROOM = 0.05
#: 1 dB. A model's trained range comes from a sample of frames, so a true frame can lie just outside it.
_LEVEL_SLACK = 1.12
#: With no polish, a frame is looked at for the room whenever the level has changed by this share.
_LEVEL_CHANGE = 0.03
#: After suppression, a tag with less evidence than this may be anywhere along the direct path, and have gone with it.
_HIDDEN = DETECTED + 2


class Pipeline:
    """Calls must not overlap. Frames are batches that have been checked for their shape and type."""

    def __init__(self, request: Request, model: Model | None, scene: Scene, conditioning: Conditioning) -> None:
        self.scene, self.conditioning, self.notices = scene, conditioning, notices.Notices()
        self._anchor, self._least_device_batch = request.anchor, request.least_device_batch
        self.beams, self._nowhere = Beams(scene), nowhere(scene) if scene.locates else NO_POSITION
        self._trained_levels = model.level_range if model and conditioning.gain_known else None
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
        self.report = Report(scene, self.sites)
        kernels = kept(open_frame_kernels(beams, conditioning.suppressed, self.sites, threads))
        self._suppress = self._anchor and kept(open_suppressor(scene, self._anchor, threads))
        self._kernels = kernels
        self.separator = Separator(beams, kernels, conditioning)
        self.follow = kept(open_follower(scene, self._anchor, threads))

        #: GeoFrameNet, which proposes; and what gives the result with no polish, which a site's model lacks.
        self._network: Backend | None = None
        self._direct: DirectReceiver | None = None
        running: Network | None = None
        if model and model.site:
            running = site_network = kept(open_site_network(request, model, conditioning, threads))
            self.locator: Locator = SurveyLocator(model, site_network.run)
        else:
            self.locator = kept(open_locator(beams, conditioning.gain_known, self.sites.positions, threads))
        if weights:
            running = self._direct = self._network = kept(open_backend(request, weights, conditioning, threads))
        elif not model:
            check_no_network(request)
            self._direct = GridSearch(beams, kernels, conditioning)
        grid = f"Grid-LS on native {build.name} kernels" if threads else "Grid-LS on NumPy"
        self._running, self.name = running, running.name if running else "cpu"
        self.description = running.description if running else grid
        self.max_batch = (running and running.max_batch) or request.max_batch or DEFAULT_MAX_BATCH

    def close(self) -> None:
        self._stack.close()

    def intake_memory(self) -> Memory:
        """Where a stream should keep its frames. Call it on the thread that starts the stream."""
        return (self._running and self._running.intake_memory()) or Memory(self.max_batch)

    # Condition.

    def condition(self, frames: Frames) -> tuple[Frames, Room | None]:
        """The frames, suppressed if they are to be."""
        if not self._suppress:
            return frames, None
        frames, room = self._suppress(on_host(frames))
        self._check_room(room.mismatch)
        return frames, room

    def _check_room(self, mismatch: Array) -> None:
        if self._anchor and self._anchor.measured and (worst := float(mismatch.max())) > _CHANGED_ROOM:
            self.notices.add(notices.ROOM_CHANGED, share=1 - worst)

    def _check_levels(self, level: Array) -> None:
        check_finite(level)
        if self._trained_levels:
            low, high = self._trained_levels[0] / _LEVEL_SLACK, self._trained_levels[1] * _LEVEL_SLACK
            for value in level.tolist():
                if not low <= value <= high:
                    self.notices.add(notices.LEVEL, level=value, low=low, high=high)

    # Separate and locate.

    def locate(self, sightings: list[Sighting]) -> list[Fix]:
        """With the warnings that the fixes call for."""
        if not sightings or not self.scene.locates:
            return [NO_POSITION] * len(sightings)
        fixes = self.locator(sightings)
        for seen, fix in zip(sightings, fixes, strict=True):
            if fix.poor and seen.is_sure:
                self.notices.add(notices.POOR_FIT if self.locator.geometric else notices.POOR_SITE_FIT, fit=fix.fit)
            elif fix.outside and seen.is_sure:
                self.notices.add(notices.OUTSIDE, x=fix.x, y=fix.y)
        return fixes

    def _read(self, tags: list[Found]) -> list[Reading]:
        fixes, readings = iter(self.locate([found.sighting for found in tags if found.sighting])), []
        for found in tags:
            fix = next(fixes) if found.sighting else self._nowhere
            if self._suppress and found.sighting and found.log_evidence < _HIDDEN:
                fix = fix._replace(radius95=max(fix.radius95, float(np.max(self.scene.link_lengths(fix.position)))))
            readings.append(Reading(found, fix))
        return readings

    def _strongest(self, separated: list[Separated]) -> list[Reading]:
        for each in separated:
            self.notices.extend(each.notices)
        return self._read([each.found[0] for each in separated])

    def watch(self, frames: Frames) -> list[Reading]:
        """The strongest tag of each frame, with no network, and at the cost of one scan where there is none."""
        frames, room = self.condition(frames)
        return self._strongest(self.separator(on_host(frames), room, gated=True))

    def beam_energies(self, samples: Array) -> Array:
        """The energy on each of the region's beams, of corrected samples (count, entries) that fill whole frames."""
        neutral = np.ones_like(self.conditioning.correction)
        levels, energies = self._kernels.energies(samples.reshape(-1, *self.scene.frame_shape), neutral)
        return levels**2 @ energies

    # With no polish.

    def _for_network(self, frames: Frames) -> Frames:
        """Conditioned frames. Suppressed ones are also whitened, or have the tag's mean put back, if they need it."""
        frames, room = self.condition(frames)
        for index, separated in enumerate(self.separator(frames, room, gated=True) if room else ()):
            frames[index] = self.separator.for_network(frames[index], separated)
        return frames

    def _look_for_the_room(self, frames: Frames, level: Array) -> None:
        """A batch's strongest frame is looked at, whenever the level has changed."""
        index = int(level.argmax())
        changed = abs(level[index] - self._looked_at_level) > _LEVEL_CHANGE * self._looked_at_level
        if changed and not self._suppress and notices.ROOM not in self.notices:
            self._looked_at_level, frame = level[index], on_host(frames[index : index + 1])
            if may_hold_the_room(frame[0]) and notices.ROOM in self.separator(frame, None)[0].notices:
                self.notices.add(notices.ROOM)

    def _unpolished(self, direct: DirectReceiver, batch: Any) -> Iterator[Result]:
        parts = map(self._for_network, self._parts(batch))
        for first, out in zip(range(0, len(batch), self.max_batch), direct.run_all(parts), strict=True):
            self._check_levels(out.level)
            result = self.report.direct(out)
            self._look_for_the_room(batch[first : first + self.max_batch], out.level)
            yield result

    # What a receiver offers.

    def _parts(self, batch: Any) -> Iterator[Frames]:
        return (contiguous(batch[first : first + self.max_batch]) for first in range(0, len(batch), self.max_batch))

    def _polished(self, frames: Frames) -> Result:
        frames, room = self.condition(frames)
        proposal = self._network.propose(frames) if self._network else None
        if proposal:
            self._check_levels(proposal.level)
        readings = self._strongest(self.separator(on_host(frames), room, proposal))
        return self.report.polished(readings, proposal.posterior if proposal else None)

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
        if first.mismatch is not None:
            self._check_room(first.mismatch)
        if first.outputs:
            self._check_levels(first.outputs.level[first.plain])
            if not first.tags:
                return self.report.direct(first.outputs)
        readings = self._read(self.separator.from_device(first))
        return self.report.polished(readings, first.outputs.posterior if first.outputs else None)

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

    def fuse(self, group: Any, polish: bool) -> Result:
        """One position from all the frames, as a batch of one, with a row of bits for each frame."""
        if len(group) == 1:
            return self.receive(group, polish)
        if self._direct and not polish:
            out = self._direct.fuse(self._parts(self._for_network(group)), len(group))
            self._check_levels(out.level)
            result = self.report.direct(out)
            self._look_for_the_room(group, out.level)
            return result
        (group, room), proposal = self.condition(group), None
        if self._network:
            out = self._network.fuse(self._parts(group), len(group))
            self._check_levels(out.level)
            proposal = Proposal(out.posterior, out.level)
        readings = self._strongest(self.separator(on_host(group), room, proposal, len(group)))
        result = self.report.polished(readings, proposal.posterior if proposal else None)
        return result if polish else without_quality(result)

    def tags(self, frame: Any, most: int) -> Result | None:
        """A batch with a row for each tag in a batch of one frame, or None if there is no tag."""
        frame, room = self.condition(frame)
        (separated,) = self.separator(on_host(frame), room, most=max(most, USUAL_TAGS))
        self.notices.extend(notice for notice in separated.notices if notice != notices.SECOND_TAG)
        detected = [found for found in separated.found[:most] if found.log_evidence > DETECTED]
        return self.report.polished(self._read(detected)) if detected else None
