"""Suppression, separation and a network on a GPU, one after another, so that the host need not read the frame."""

from collections.abc import Iterator
from functools import partial
from typing import Any, Protocol

import numpy as np

from runtime.backends.gpu.device import Device
from runtime.backends.gpu.ring import one_ahead
from runtime.common.arrays import Array, Frames
from runtime.common.stages import Outputs
from runtime.estimators.separate.from_device import DEVICE_PEAKS, FirstPass, StrongestTags
from runtime.estimators.separate.tags import PEAK_PATH, Placed
from runtime.estimators.suppress import Anchor
from runtime.polish.gpu.cuda_scale import LEAST_LEVEL, CudaScale
from runtime.polish.gpu.cuda_suppress import CudaSuppress
from runtime.scene import Scene
from runtime.scene.response import Waves

#: The columns of the separation graph's `measures`.
MEASURES = ("log_evidence", "noise_rms", "certainty", "more")


class DeviceNetwork(Protocol):
    """GeoFrameNet, which works on the device's frames, or a site's network, which works on a channel's fingerprint."""

    device: Device
    #: The buffers that the separation graph fills for it, and those that go to the host.
    inputs: dict[str, Any]
    outputs: dict[str, Any]

    def launch(self, size: int) -> None: ...


def _complex(parts: Array) -> Array:
    return parts.view(np.complex64)[..., 0]


class GpuSeparator:
    def __init__(
        self, network: DeviceNetwork, scene: Scene, correction: Array, anchor: Anchor | None, has_points: bool = True
    ) -> None:
        self._device, self._launch_network, self._of_site = network.device, network.launch, bool(network.inputs)
        device, rows, entries = self._device, self._device.rows, scene.antennas * scene.pilots
        with device.setting_up():
            suppress = anchor and CudaSuppress(device.cupy, scene, anchor, device.frames)
            static = suppress.static if suppress else rows(*scene.frame_shape[1:], dtype=np.complex64)
            self._scale = scale = CudaScale(device.cupy, scene, correction, device.frames, static)
            self._found = found = {
                "bit_logits": rows(scene.symbols - 1),
                "channel": rows(entries, 2),
                "nulls": rows(2, entries, 2),
                "peaks": rows(DEVICE_PEAKS, PEAK_PATH + 2 * (1 + Waves(scene).rank)),
                "measures": rows(len(MEASURES)),
                "lost_waveform": rows(scene.symbols, 2),
            }
            points = {"points": rows(scene.symbols, 2)} if has_points else {}
            inputs = {"frames": scale.unit_frames, "static": scale.unit_static}
            graph = device.runner("separation", inputs, found | points | network.inputs)
            self._separate = device.step(suppress, scale, graph) if suppress else device.step(scale, graph)

            #: What goes to the host with no polish, and with it.
            self._plain = network.outputs | {"measures": found["measures"], "frame_level": scale.level}
            self._plain |= {"suppression": suppress.outcomes} if suppress else {}
            self._polished = self._plain | {"tag_logits": found["bit_logits"], "peaks": found["peaks"]} | points
            if not self._of_site:
                self._polished |= {name: found[name] for name in ("channel", "nulls")[: 1 + bool(suppress)]}
            device.ring.expect(self._polished)

    def _work(self, size: int, polish: bool) -> None:
        self._separate.launch(size)
        if not polish:  # the network reads the bits, and expects the tag's mean to be there
            self._scale.put_back(self._found["lost_waveform"], self._found["channel"], size)
        self._launch_network(size)

    def _first_pass(self, out: dict[str, Array]) -> FirstPass:
        evidence, noise_rms, certainty, more = out["measures"].T
        level, mismatch, tags = out["frame_level"], None, None
        plain = (more == 0) & (level > LEAST_LEVEL) & (level < 1 / LEAST_LEVEL)  # what is not suppressed is zeros
        if "suppression" in out:  # the graph has no null for an antenna with a gain of its own
            mismatch, own_gains = out["suppression"].T
            plain &= own_gains == 0
        if "tag_logits" in out:
            nothing = np.zeros((len(level), 0, 0), np.complex64)
            channel = _complex(out["channel"]) if "channel" in out else nothing
            nulls = _complex(out["nulls"]) if "nulls" in out else nothing.reshape(len(level), 0, channel.shape[1])
            points = _complex(out["points"]) if "points" in out else None
            tags = StrongestTags(
                out["tag_logits"], channel, nulls, out["peaks"], evidence, noise_rms * level, certainty, points
            )
        if self._of_site:
            columns = np.hstack([out[name] for name in ("position", "radius", "fit", "energy")])
            return FirstPass(plain, level, mismatch, tags, None, list(map(Placed._make, columns.tolist())))
        return FirstPass(plain, level, mismatch, tags, Outputs(*(out[name] for name in Outputs._fields)), None)

    def channels(self, count: int) -> Array:
        """Those of the last batch, which a site's model does not otherwise send to the host."""
        with self._device.working():
            return _complex(self._found["channel"][:count].get())

    def frames(self, count: int) -> Array:
        """The last batch, as the network was given it."""
        with self._device.working():
            return self._device.frames[:count].get()

    def __call__(self, batches: Iterator[Frames], polish: bool) -> Iterator[FirstPass]:
        work, outputs = partial(self._work, polish=polish), self._polished if polish else self._plain
        lanes = (self._device.submit(frames, work, outputs) for frames in batches)
        return (self._first_pass(self._device.collect(lane)) for lane in one_ahead(lanes))
