"""Suppression, separation and a network on a GPU, one after another, so that the host need not read the frame.

Separation is one of the model's graphs. It finds the strongest tag of each frame, and says whether the frame holds
more than that tag in white noise. The host must take over any frame that does.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.ring import one_ahead
from runtime.backends.gpu.runner import Runner
from runtime.common.arrays import Array, Frames
from runtime.common.stages import Outputs
from runtime.estimators.separate.from_device import DEVICE_PEAKS, FirstPass, StrongestTags
from runtime.estimators.separate.tags import PEAK_PATH, Placed
from runtime.estimators.suppress import Anchor
from runtime.polish.gpu.cuda_scale import LEAST_LEVEL, CudaScale
from runtime.polish.gpu.cuda_suppress import CudaSuppress
from runtime.polish.gpu.site_engine import SiteEngine
from runtime.scene import Scene
from runtime.scene.response import Waves

#: The columns of the separation graph's output `measures`.
MEASURES = ("log_evidence", "noise_rms", "certainty", "more")


def _as_complex(parts: Array) -> Array:
    """From (..., (re, im))."""
    return parts.view(np.complex64)[..., 0]


class GpuSeparator:
    """Goes from batches of frames, as the radio measured them, to a `FirstPass` for each.

    Args:
        network: GeoFrameNet, which then runs on the frames, or a site's network, which runs on the tag's channel.
        scene: The model's.
        correction: As `Conditioning.correction`.
        anchor: What suppression restores timing and level from, or None if the frames are not suppressed.
        has_points: Whether the graph gives the tag's constellation. One that an earlier release exported does not.
    """

    def __init__(
        self,
        network: GpuBackend | SiteEngine,
        scene: Scene,
        correction: Array,
        anchor: Anchor | None,
        has_points: bool = True,
    ) -> None:
        device = network.device
        self._device = device
        self._network = network
        entries = scene.antennas * scene.pilots
        path_values = 1 + Waves(scene).rank  # a delay, and a cosine along each axis of the array
        with device.setting_up():
            suppress = CudaSuppress(device.cupy, scene, anchor, device.frames) if anchor else None
            static = suppress.static if suppress else device.rows(scene.antennas, scene.pilots, dtype=np.complex64)
            self._scale = CudaScale(device.cupy, scene, correction, device.frames, static)
            self._found = {
                "bit_logits": device.rows(scene.symbols - 1),
                "channel": device.rows(entries, 2),
                "nulls": device.rows(2, entries, 2),
                "peaks": device.rows(DEVICE_PEAKS, PEAK_PATH + 2 * path_values),  # each value has a variance
                "measures": device.rows(len(MEASURES)),
                "lost_waveform": device.rows(scene.symbols, 2),
            }
            if has_points:
                self._found["points"] = device.rows(scene.symbols, 2)
            if isinstance(network, SiteEngine):
                self._found |= network.inputs
            inputs = {"frames": self._scale.unit_frames, "static": self._scale.unit_static}
            runners: list[Runner] = [self._scale, device.runner("separation", inputs, self._found)]
            if suppress:
                runners.insert(0, suppress)
            self._step = device.step(*runners)

            #: What goes back to the host with no polish.
            self._unpolished = network.outputs | {"measures": self._found["measures"], "frame_level": self._scale.level}
            if suppress:
                self._unpolished["suppression"] = suppress.outcomes
            #: What goes back with polish. A site's network has placed the tag, so the host needs no channel from it.
            self._polished = self._unpolished | {"tag_logits": self._found["bit_logits"], "peaks": self._found["peaks"]}
            if has_points:
                self._polished["points"] = self._found["points"]
            if isinstance(network, GpuBackend):
                self._polished["channel"] = self._found["channel"]
                if suppress:
                    self._polished["nulls"] = self._found["nulls"]
            device.ring.expect(self._polished)

    def __call__(self, batches: Iterator[Frames], polish: bool) -> Iterator[FirstPass]:
        work = partial(self._work, polish=polish)
        outputs = self._polished if polish else self._unpolished
        lanes = (self._device.submit(frames, work, outputs) for frames in batches)
        for lane in one_ahead(lanes):
            yield self._first_pass(self._device.collect(lane))

    def _work(self, size: int, polish: bool) -> None:
        self._step.launch(size)
        if not polish:  # GeoFrameNet then reads the bits, and it expects the tag's mean, which suppression took
            self._scale.put_back(self._found["lost_waveform"], self._found["channel"], size)
        self._network.launch(size)

    def _first_pass(self, results: dict[str, Array]) -> FirstPass:
        *_, holds_more = results["measures"].T
        level = results["frame_level"]
        # A frame that the kernel could not suppress comes out as zeros, so its level sends it to the host too.
        plain = (holds_more == 0) & (level > LEAST_LEVEL) & (level < 1 / LEAST_LEVEL)
        mismatch = None
        if "suppression" in results:
            mismatch, antennas_with_own_gain = results["suppression"].T
            plain &= antennas_with_own_gain == 0  # the graph has no null for such an antenna
        tags = _strongest_tags(results) if "tag_logits" in results else None

        if isinstance(self._network, SiteEngine):
            table = np.hstack([results[name] for name in ("position", "radius", "fit", "energy")])
            placed = [Placed(*row) for row in table.tolist()]
            return FirstPass(plain, level, mismatch, tags, outputs=None, placed=placed)
        outputs = Outputs(*(results[name] for name in Outputs._fields))
        return FirstPass(plain, level, mismatch, tags, outputs, placed=None)

    def channels(self, count: int) -> Array:
        """For the self-test: the channels of the last batch."""
        with self._device.working():
            return _as_complex(self._found["channel"][:count].get())

    def frames(self, count: int) -> Array:
        """For the self-test: the last batch, as the network was given it."""
        with self._device.working():
            return self._device.frames[:count].get()

    def close(self) -> None:
        """Let go of the buffers. The device must have finished with them."""
        del self._step  # first, since its CUDA graphs point into the rest
        del self._scale, self._found, self._unpolished, self._polished


def _strongest_tags(results: dict[str, Array]) -> StrongestTags:
    """What was left on the device is an array with no columns here."""
    count = len(results["measures"])
    log_evidence, unit_noise_rms, certainty, _ = results["measures"].T
    channel = _as_complex(results["channel"]) if "channel" in results else np.zeros((count, 0), np.complex64)
    no_nulls = np.zeros((count, 0, channel.shape[1]), np.complex64)
    return StrongestTags(
        bit_logits=results["tag_logits"],
        channel=channel,
        nulls=_as_complex(results["nulls"]) if "nulls" in results else no_nulls,
        peaks=results["peaks"],
        log_evidence=log_evidence,
        noise_rms=unit_noise_rms * results["frame_level"],
        certainty=certainty,
        points=_as_complex(results["points"]) if "points" in results else None,
    )
