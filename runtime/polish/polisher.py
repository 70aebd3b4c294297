"""The polisher: the route that refines a network's proposal by the exact likelihood.

A frame goes through these stages, and a tag passes between them as a `Reading`:

    condition   suppress the direct path and the room, if that was asked for
    propose     say where to search: the scan, and GeoFrameNet for a frame that the scan leaves in doubt
    separate    find each tag's waveform and channel, and so its bits
    judge       locate each tag, decide whether it is detected, and give any warning
    report      lay the readings out as a `Result`

Tracking and messages use some of these stages too. Each is handed only those that it needs.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from runtime.common import notices
from runtime.common.arrays import Array, Frames
from runtime.common.blas import blas_libraries
from runtime.common.stages import Conditioning, Proposal
from runtime.core import Core
from runtime.estimators.beams import Beams
from runtime.estimators.grid import GridSearch
from runtime.estimators.locate.fix import Locator, sure_channel
from runtime.estimators.locate.floor_search import FloorSearch, is_searched
from runtime.estimators.locate.sighter import Sighter
from runtime.estimators.locate.sites import Sites
from runtime.estimators.locate.survey import SurveyLocator
from runtime.estimators.locate.unknown_noise import as_noiseless, with_unit_noise
from runtime.estimators.paths import PathFitter
from runtime.estimators.propose import Proposer
from runtime.estimators.reading import Reading
from runtime.estimators.separate.follow import Follower
from runtime.estimators.separate.separator import USUAL_TAGS, Separator
from runtime.estimators.separate.tags import Gate
from runtime.estimators.suppress import Anchor, StaticChannel, Suppressor
from runtime.frontend.checks import on_host
from runtime.options import Setup
from runtime.paper_route import in_parts, join_parts
from runtime.polish.given_channel import as_channel
from runtime.polish.judge import Judge
from runtime.polish.native.kernels import open_follower, open_frame_kernels, open_locator, open_suppressor
from runtime.polish.report import Report
from runtime.result import Location, Result

#: A static response is suppressed as a frame of this many equal symbols. More would only take longer.
_STATIC_SYMBOLS = 2


class TrackingStages(NamedTuple):
    """What it takes to find a tag, and then to follow it from frame to frame."""

    beams: Beams
    sites: Sites
    #: As `Conditioning.correction`.
    correction: Array
    #: Gives the strongest tag of each frame of a batch.
    watch: Callable[[Frames], list[Reading]]
    follow: Follower
    judge: Judge
    sighter: Sighter
    report: Report


class MessageStages(NamedTuple):
    """What it takes to find messages in a run of channel estimates, and to locate their tags."""

    beams: Beams
    conditioning: Conditioning
    #: `Polisher.condition`.
    condition: Callable[[Frames], tuple[Frames, StaticChannel | None]]
    #: `Polisher.room_of`.
    room_of: Callable[[Array], StaticChannel]
    #: `Polisher.beam_energies`.
    beam_energies: Callable[[Array], Array]
    judge: Judge
    sighter: Sighter


class Polisher:
    """A `Route`. Calls must not overlap."""

    def __init__(self, setup: Setup, core: Core) -> None:
        self._conditioning = setup.conditioning
        self._geoframenet = core.geoframenet
        self._max_batch = core.max_batch
        self._threads = core.threads
        self.beams = Beams(setup.scene)
        self.sites = Sites.of_network(self.beams, core.lattice) if core.lattice else Sites.of_grid(self.beams)
        #: The static response from which suppression restores timing and level, or None if frames are not suppressed.
        self.anchor = _anchor_for(setup)
        blas_libraries()  # the search for them takes milliseconds, which the first frame should not pay

        self._search = FloorSearch(setup.scene) if is_searched(setup.scene) and not core.site_network else None
        self._notices = core.notices
        with ExitStack() as resources:
            self._kernels = open_frame_kernels(self.beams, setup.conditioning.suppressed, self.sites, core.threads)
            resources.callback(self._kernels.close)
            self._suppressor: Suppressor | None = None
            if self.anchor:
                self._suppressor = open_suppressor(setup.scene, self.anchor, core.threads)
                resources.callback(self._suppressor.close)
            self._follower = open_follower(setup.scene, self.anchor, core.threads)
            resources.callback(self._follower.close)
            locator = self._open_locator(setup, core)
            resources.callback(locator.close)

            self.separator = Separator(self.beams, self._kernels, setup.conditioning)
            self._proposer = Proposer(self.separator)
            knows_room = setup.measured_static is not None
            self.judge = Judge(setup.scene, locator, setup.conditioning, knows_room, core.levels, core.notices)
            self._sighter = Sighter(self.beams, self._search)
            self.report = Report(setup.scene, self.sites, self._sighter)
            self._resources = resources.pop_all()

    def _open_locator(self, setup: Setup, core: Core) -> Locator:
        if setup.model and core.site_network:
            return SurveyLocator(setup.model, core.site_network.run, setup.scene.tolerance_m)
        if self._search:
            return self._search
        return open_locator(self.beams, setup.conditioning.gain_known, self.sites.positions, core.threads)

    def close(self) -> None:
        self._resources.close()

    # Polished results.

    def receive(self, batch: Frames) -> Result:
        results = map(self._receive_part, in_parts(batch, self._max_batch))
        return join_parts(results, self._max_batch)

    def _receive_part(self, frames: Frames) -> Result:
        frames, room = self.condition(frames)
        network = self._geoframenet.propose if self._geoframenet else None
        readings = self._proposer(on_host(frames), room, network)
        return self.report(self.judge(readings))

    def fuse(self, group: Frames) -> Result:
        group, room = self.condition(group)
        network = self._propose_for_group if self._geoframenet else None
        readings = self._proposer(on_host(group), room, network, len(group))
        return self.report(self.judge(readings))

    def _propose_for_group(self, group: Array) -> Proposal:
        """CFGC-Net's one posterior for all the frames."""
        assert self._geoframenet
        outputs = self._geoframenet.fuse(in_parts(group, self._max_batch), len(group))
        return Proposal(outputs.posterior, outputs.level)

    def tags(self, batch_of_one: Frames, most: int) -> Result | None:
        """A row for each of up to `most` tags in one frame, strongest first, or None if there is no tag."""
        frames, room = self.condition(batch_of_one)
        (readings,) = self.separator(on_host(frames), room, most=max(most, USUAL_TAGS))
        strongest = readings[0]
        strongest.beside = tuple(notice for notice in strongest.beside if notice != notices.SECOND_TAG)
        detected = [reading for reading in self.judge(readings[:most]) if reading.detected]
        return self.report(detected) if detected else None

    def locate(self, measured: object) -> Location:
        """For `Receiver.locate`."""
        scene = self.beams.scene
        channel = (as_channel(measured, scene.frame_shape[1:]) * self._conditioning.correction).ravel()
        # The search takes what it cannot explain as noise by itself, and must not be told that this noise is white.
        channel = as_noiseless(channel) if self._search else with_unit_noise(channel, PathFitter(self.beams))
        seen = sure_channel(channel, np.zeros((0, len(channel))), self.beams.waves.unknowns)
        (reading,) = self.judge([Reading(np.zeros(0), math.inf, seen, is_message=True)])
        if scene.why_no_position:
            self._notices.add(notices.NO_POSITION, reason=scene.why_no_position)
        fix = reading.fix
        sighting = self._sighter(reading.channel or seen)
        return Location(fix.position.astype(np.float32), float(fix.radius95), float(fix.fit), fix.outside, sighting)

    def condition(self, frames: Frames) -> tuple[Frames, StaticChannel | None]:
        """The frames after suppression, and what it took out. If they are not to be suppressed, they and None."""
        if not self._suppressor:
            return frames, None
        frames, room = self._suppressor(on_host(frames))
        self.judge.check_room(max(room.mismatch.tolist()))
        return frames, room

    # What the paper's route asks for.

    def grid_search(self) -> GridSearch:
        """Grid-LS, which takes the network's place on the paper's route."""
        return GridSearch(self.beams, self._kernels, self._conditioning)

    def suppress_for_network(self, frames: Frames) -> Frames:
        """Suppressed frames as a network expects them: in white noise, and with the tag's mean put back."""
        frames, room = self.condition(frames)
        for index, tags in enumerate(self.separator(frames, room, gate=Gate.ABOVE_NOISE)):
            frames[index] = self.separator.for_network(frames[index], tags[0])
        return frames

    def is_ruled_by_room(self, batch_of_one: Array) -> bool:
        """Whether the strongest thing in a frame that was not suppressed is a static response, and not a tag."""
        (readings,) = self.separator(batch_of_one, None)
        return notices.ROOM in readings[0].beside

    # What tracking and messages are given.

    def tracking_stages(self) -> TrackingStages:
        return TrackingStages(
            beams=self.beams,
            sites=self.sites,
            correction=self._conditioning.correction,
            watch=self.watch,
            follow=self._follower,
            judge=self.judge,
            sighter=self._sighter,
            report=self.report,
        )

    def watch(self, frames: Frames) -> list[Reading]:
        """The strongest tag of each frame, found with no network. A frame with no tag costs only one scan."""
        frames, room = self.condition(frames)
        each_frame = self.separator(on_host(frames), room, gate=Gate.ABOVE_NOISE)
        return self.judge([tags[0] for tags in each_frame])

    def message_stages(self) -> MessageStages:
        return MessageStages(
            beams=self.beams,
            conditioning=self._conditioning,
            condition=self.condition,
            room_of=self.room_of,
            beam_energies=self.beam_energies,
            judge=self.judge,
            sighter=self._sighter,
        )

    @cached_property
    def _static_suppressor(self) -> Suppressor:
        assert self.anchor
        scene = replace(self.beams.scene, symbols=_STATIC_SYMBOLS)
        suppressor = open_suppressor(scene, self.anchor, self._threads)
        self._resources.callback(suppressor.close)
        return suppressor

    def room_of(self, static: Array) -> StaticChannel:
        """What suppression takes out of a frame that holds only this complex64 static response (antennas, pilots)."""
        _, room = self._static_suppressor(np.tile(static, (1, _STATIC_SYMBOLS, 1, 1)))
        self.judge.check_room(float(room.mismatch[0]))
        return room

    def beam_energies(self, samples: Array) -> Array:
        """The energy on each of the region's beams, of corrected samples (count, entries) that fill whole frames."""
        frames = samples.reshape(-1, *self.beams.scene.frame_shape)
        no_correction = np.ones_like(self._conditioning.correction)
        levels, energies_at_unit_level = self._kernels.energies(frames, no_correction)
        return levels**2 @ energies_at_unit_level


def _anchor_for(setup: Setup) -> Anchor | None:
    if not setup.conditioning.suppressed:
        return None
    if setup.measured_static is None:
        return Anchor.direct_path(setup.scene, setup.conditioning.correction)
    return Anchor(setup.measured_static, measured=True)
