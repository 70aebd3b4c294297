"""The stages of a receiver, in order: suppress, propose, polish, and the full search for frames that need it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from runtime.backends import notices
from runtime.backends.choose import Request, open_backend, open_grid, open_polish, threads_for
from runtime.backends.interface import Backend
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array, Frames
from runtime.common.blas import blas_libraries
from runtime.common.stages import Conditioning, Memory, Outputs, Room
from runtime.estimators.follow import ReferenceFollow
from runtime.estimators.locate import Fix
from runtime.estimators.polish import Polished, ReferencePolish
from runtime.estimators.resolve import FEW_ANTENNAS, USUAL_TAGS, Reading, Resolver, Seen
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import FrameError, LevelCheck, contiguous, on_host
from runtime.frontend.reference import frame_level
from runtime.frontend.steady import may_hold_the_room
from runtime.frontend.suppress import Anchor, ReferenceSuppress
from runtime.models.folder import Model
from runtime.models.weights import Weights
from runtime.native.follow import NativeFollow
from runtime.native.polish import NativePolish
from runtime.native.suppress import NativeSuppress
from runtime.result import Result, joined
from runtime.scene import Scene
from runtime.scene.lattice import Lattice

#: A second tag is warned of above this log Bayes factor, and a changed room above this share of its static response.
_SURE_SECOND_TAG, _CHANGED_ROOM = 14.0, 0.05
#: A stream gives a GPU this many batches at a time, so that the upload of one overlaps the compute of another.
_BATCHES_IN_FLIGHT = 4
_DETECTED = math.log(TUNING.detection_factor)


class Chain:
    """Calls must not overlap. Frames are batches that have been checked for their shape and type."""

    poor_fit = notices.POOR_FIT

    def __init__(
        self, request: Request, model: Model | None, scene: Scene, conditioning: Conditioning, anchor: Anchor | None
    ) -> None:
        self.scene, self.conditioning, self.notices = scene, conditioning, notices.Notices()
        self._request, self.anchor, self._proposes = request, anchor, model is not None
        self.lattice, self.backend = self._open(model)
        self.max_batch = self.backend.max_batch or request.max_batch or DEFAULT_MAX_BATCH
        self.levels = LevelCheck(model.level_range if model and conditioning.gain_known else None)
        self._looked_at_level = 0.0
        blas_libraries()  # found now, and not during the first frame that needs a search
        #: What the full search saw in the last frame or group that needed it.
        self.last_seen: list[Seen] = []
        if hasattr(self.backend, "ring") and self._threads:
            self.backend.ring.copy = self._threads.copy

    def _open(self, model: Model | None) -> tuple[Lattice, Backend]:
        if model is None:
            lattice = Lattice(self.scene, window=True)
            return lattice, open_grid(self._request, lattice, self.conditioning)
        weights = Weights(model)
        return weights.lattice, open_backend(self._request, weights, self.conditioning)

    @cached_property
    def _threads(self) -> Any:
        return threads_for(self._request, self.backend)

    @cached_property
    def polish(self) -> NativePolish | ReferencePolish:
        return open_polish(self._request, self.backend, self.lattice, self.conditioning, self._threads)

    @cached_property
    def suppress(self) -> ReferenceSuppress | None:
        if not self.anchor or not self._threads:
            return self.anchor and ReferenceSuppress(self.scene, self.anchor)
        return NativeSuppress(self.scene, self.anchor, self._threads)

    @cached_property
    def follow(self) -> NativeFollow | ReferenceFollow:
        if self._threads:
            return NativeFollow(self.scene, self.anchor, self._threads)
        return ReferenceFollow(self.scene, self.suppress)

    @cached_property
    def resolver(self) -> Resolver:
        return Resolver(self.scene, self.conditioning)

    def intake_memory(self) -> Memory:
        """Where a stream should keep its frames. Call it on the thread that starts the stream."""
        backend: Any = self.backend
        if not hasattr(backend, "ring"):
            return Memory(self.max_batch)
        copy = partial(self._threads.copy, alone=True) if self._threads else np.copyto
        return Memory(
            _BATCHES_IN_FLIGHT * self.max_batch,
            backend.host_buffer,
            copy,
            backend.device_buffer,
            backend.device_copier(),
        )

    def prepare_polish(self) -> None:
        """Build now what a first call would otherwise build."""
        self.polish, self.suppress, self.resolver  # noqa: B018
        if hasattr(self.backend, "prepare_search") and self._searches_on_device():
            self.backend.prepare_search(self.anchor)

    def close(self) -> None:
        if (
            vars(self).setdefault("_closer", token := object()) is not token
        ):  # at most once, even if a signal comes here
            return
        self.backend.close()
        for stage in filter(None, map(vars(self).get, ("polish", "suppress", "follow", "_threads"))):
            stage.close()

    def _parts(self, batch: Any) -> Iterator[tuple[int, Frames]]:
        for first in range(0, len(batch), self.max_batch):
            yield first, contiguous(batch[first : first + self.max_batch])

    def suppressed(self, frames: Frames, first: int = 0) -> tuple[Frames, Room | None]:
        if not self.suppress:
            return frames, None
        try:
            frames, room = self.suppress(on_host(frames))
        except FrameError as error:
            raise FrameError(first + error.frame, error.cause) from None
        self.note_mismatch(room.mismatch)
        return frames, room

    def note_mismatch(self, mismatch: Array) -> None:
        if self.anchor and self.anchor.measured and (worst := max(mismatch.tolist())) > _CHANGED_ROOM:
            self.notices.add(notices.ROOM_CHANGED, share=1 - worst)

    def search(self, frames: Array, room: Room | None, most: int = USUAL_TAGS) -> list[Seen]:
        """The full search, on each of some finite frames."""
        seen = [self.resolver.search(f, room and room.rows(slice(i, i + 1)), most) for i, f in enumerate(frames)]
        if not room and any(each.findings.ruled_by_room for each in seen):
            self.notices.add(notices.ROOM)
        return seen

    def _clean(self, frames: Array, room: Room) -> None:
        """With no polish to follow, the frames that need it are whitened, or have the tag's mean put back, in place."""
        for index in np.flatnonzero(self.polish(frames, None, 1, room).more + self._is_awkward(room)):
            (seen,) = self.search(frames[index : index + 1], room.rows(slice(index, index + 1)))
            if seen.tags:
                frames[index] = self.resolver.cleaned(seen)

    def _look_for_the_room(self, frames: Frames, level: Array) -> None:
        """With no polish, a batch's strongest frame is looked at, whenever the level has changed."""
        index = int(level.argmax())
        if (
            notices.ROOM not in self.notices
            and not 0.97 * self._looked_at_level <= level[index] <= 1.03 * self._looked_at_level
        ):
            self._looked_at_level, frame = level[index], on_host(frames[index : index + 1])
            if may_hold_the_room(frame[0]):
                self.search(frame, None)

    def finish(
        self, frames: Frames, room: Room | None, out: Outputs, scans: Array | None, first: int, group: int, polish: bool
    ) -> Result:
        complaint, polished = self.levels.complaint(out.level, first), None
        if polish:
            frames = on_host(frames)
            polished = self.polish(frames, out.posterior if self._proposes else None, group, room, scans)  # type: ignore[arg-type]
            self.last_seen = []
            for index, more in enumerate(polished.more.tolist()):
                rows = slice(index * group, (index + 1) * group)
                if more or self.scene.carrier_hz or (room and self._is_awkward(room.rows(rows))):
                    self._resolve(frames[rows], room and room.rows(rows), polished, index, rows)
            if room:
                self.allow_for_hidden_tags(polished)
        elif not room:
            self._look_for_the_room(frames, out.level)
        self.notices.add_unless(complaint, notices.ROOM)
        return self.result(out.posterior, polished or out)

    def _is_awkward(self, room: Room) -> bool:
        return self.scene.antennas < FEW_ANTENNAS or bool(room.own_gains.any())

    def allow_for_hidden_tags(self, polished: Polished) -> None:
        """A tag that is not detected may be anywhere along the direct path, and have been suppressed with it."""
        for index, evidence in enumerate(polished.log_bayes_factor.tolist()):
            if evidence <= _DETECTED + 2:
                farthest = max(self.scene.link_lengths(polished.position[index]))
                polished.radius95[index] = max(polished.radius95[index], farthest)

    def _resolve(self, frames: Array, room: Room | None, polished: Polished, index: int, rows: slice) -> None:
        """Put the full search's answer in the place of the polish's, unless it only confirms that."""
        self.last_seen = seen = self.search(frames, room)
        usual = not self.scene.carrier_hz and not any(
            each.findings.coloured or each.findings.irregular for each in seen
        )
        if usual and not any(each.tags for each in seen):
            return
        reading = self.strongest(seen)
        agreed = np.mean((reading.bit_logits > 0) == (polished.bit_logits[rows] > 0)) > 0.9
        simple = all(len(each.tags) == 1 and abs(each.tags[0].symbols.lost_mean) < 0.4 for each in seen)
        if usual and simple and reading.fix.plain and agreed and polished.log_bayes_factor[index] > _DETECTED:
            return
        polished.position[index], polished.radius95[index], polished.fit[index] = reading.fix[:3]
        polished.bit_logits[rows], polished.snr_db[index] = reading.bit_logits, reading.snr_db
        polished.log_bayes_factor[index] = reading.log_bayes_factor

    def strongest(self, group: list[Seen]) -> Reading:
        """The strongest tag of a group of frames, with the warnings that it calls for."""
        reading = self.resolver.strongest(group)
        if any(tag.log_evidence > _SURE_SECOND_TAG for seen in group for tag in seen.tags[1:]):
            self.notices.add(notices.SECOND_TAG)
        self.noted(reading.fix, reading.log_bayes_factor)
        return reading

    def noted(self, fix: Fix, log_evidence: float = math.inf) -> Fix:
        """The fix, after a warning if it fits poorly."""
        if fix.poor and log_evidence > TUNING.sure_evidence:
            self.notices.add(self.poor_fit, fit=fix.fit)
        return fix

    def on_host(self, part: Frames, first: int, polish: bool) -> Result:
        """Up to `max_batch` frames, with every stage but the network on the host."""
        frames, room = self.suppressed(part, first)
        if room and not polish:
            self._clean(frames, room)
        if polish and hasattr(self.backend, "propose"):
            out, scans = self.backend.propose(frames)
        else:
            out, scans = self.backend.run(frames, bits=not polish), None
        return self.finish(frames, room, out, scans, first, 1, polish)

    def _searches_on_device(self) -> bool:
        """Not where every frame needs the full search, nor with no native kernels to finish the polish."""
        small = self.anchor is not None and self.scene.antennas < FEW_ANTENNAS
        return bool(self._threads) and not small and not self.scene.carrier_hz

    def receive(self, batch: Any, polish: bool) -> Result:
        """A result for each frame."""
        if hasattr(self.backend, "submit") and (self._searches_on_device() or not (polish or self.anchor)):
            from runtime.backends.gpu import pipeline  # a CPU receiver starts without it

            return pipeline.receive(self, batch, polish)
        starts = range(0, len(batch), self.max_batch)
        return joined([self.on_host(contiguous(batch[at : at + self.max_batch]), at, polish) for at in starts])

    def fuse(self, group: Any, polish: bool) -> Result:
        """One position from all the frames, as a batch of one, with a row of bits for each frame."""
        if len(group) == 1:
            return self.receive(group, polish)
        group, room = self.suppressed(group)
        if room and not polish:
            self._clean(group, room)
        out = self.backend.fuse((part for _, part in self._parts(group)), len(group))
        return self.finish(group, room, out, None, 0, len(group), polish)

    def checked(self, batch: Any, first: int = 0) -> tuple[Array, Room | None]:
        """The frames on the host, suppressed if they are to be, and known to be finite."""
        frames, room = self.suppressed(on_host(batch), first)
        with np.errstate(invalid="ignore", over="ignore"):
            LevelCheck(None)(frame_level(frames * self.conditioning.correction), first)
        return frames, room

    def tags(self, frame: Any, most: int) -> Result | None:
        """A batch with a row for each tag in a batch of one frame, or None if there is no tag."""
        (seen,) = self.search(*self.checked(frame), max(most, USUAL_TAGS))
        readings = [self.resolver.read([(seen, tag)]) for tag in seen.tags[:most]]
        for reading in readings:
            self.noted(reading.fix, reading.log_bayes_factor)
        return self.result_of(readings) if readings else None

    def result_of(self, readings: list[Reading], polish: bool = True) -> Result:
        position, radius95, fit = (np.array([each.fix[column] for each in readings], np.float32) for column in range(3))
        logits = np.concatenate([each.bit_logits for each in readings]).astype(np.float32)
        snr_db, evidence = np.array([(each.snr_db, each.log_bayes_factor) for each in readings], np.float32).T
        result = self.result(None, Polished(position, logits, snr_db, evidence, radius95, fit, fit))
        return result if polish else replace(result, snr_db=None, detected=None, radius95=None, fit=None)

    def result(self, valid_posterior: Array | None, best: Polished | Outputs) -> Result:
        """With no posterior over the valid sites, it is one at the site nearest to each position."""
        lattice, count = self.lattice, len(best.position)
        posterior = np.zeros((count, *lattice.full_shape), np.float32)
        if valid_posterior is None:
            posterior.reshape(count, -1)[np.arange(count), lattice.nearest_valid(best.position)] = 1
        elif count == 1:
            posterior.reshape(-1)[lattice.valid_full_index] = valid_posterior[0]  # far faster than with two axes
        else:
            posterior.reshape(count, -1)[:, lattice.valid_full_index] = valid_posterior
        fields = (best.position, (best.bit_logits > 0).view(np.uint8), best.bit_logits, posterior)
        if isinstance(best, Outputs):
            return Result(*fields)
        return Result(*fields, best.snr_db, best.log_bayes_factor > _DETECTED, best.radius95, fit=best.fit)
