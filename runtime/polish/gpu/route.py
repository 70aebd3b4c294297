"""A route that separates frames on the GPU, and leaves to the host only those that the GPU cannot finish."""

import numpy as np

from runtime.backends.gpu.backend import GpuBackend
from runtime.backends.gpu.self_test import GraphCheck, open_or_warn
from runtime.common.arrays import Frames
from runtime.core import Core
from runtime.estimators.locate.survey import SurveyLocator
from runtime.estimators.separate.from_device import FirstPass, device_readings
from runtime.estimators.suppress import Anchor
from runtime.frontend.checks import FrameError, on_host
from runtime.models.folder import Model, graph_name
from runtime.options import Setup
from runtime.paper_route import Route, in_parts, result_of
from runtime.polish.gpu.check_separation import SeparationCheck
from runtime.polish.gpu.separation import GpuSeparator
from runtime.polish.gpu.site_engine import SiteEngine
from runtime.polish.gpu.trial_frames import trial_frames
from runtime.polish.polisher import Polisher
from runtime.result import Result, joined, overwrite

#: The separation graph tells coloured noise only by its beams, and a smaller array than this has too few of those.
_FEWEST_SUPPRESSED_ANTENNAS = 8
#: "auto" leaves a smaller batch than this to the CPU, which we estimate to be through with it before the GPU's launches
#: are. TensorRT replays separation as one CUDA graph of fused kernels. ONNX Runtime launches each of 1,100 nodes.
_LEAST_AUTO_BATCH = {"tensorrt": 4, "cuda": 32}


def with_device_first(on_the_host: Route, setup: Setup, core: Core, polisher: Polisher) -> Route:
    """Put separation on the GPU in front of a route. If it cannot run there, that route is given back as it is."""
    if setup.conditioning.suppressed and setup.scene.antennas < _FEWEST_SUPPRESSED_ANTENNAS:
        return on_the_host
    network = core.network
    model = setup.model
    assert model and isinstance(network, GpuBackend | SiteEngine)
    separator = open_or_warn(
        network.device,
        "separation",
        lambda: tested_separator(network, model, setup, polisher.anchor),
        "the CPU separates every frame",
    )
    if not separator:
        return on_the_host
    network.device.on_close(separator.close)

    is_automatic = setup.request.backend == "auto" and setup.request.engine is None
    least_batch = _LEAST_AUTO_BATCH[network.name] if is_automatic else 1
    return DeviceRoute(separator, on_the_host, core, polisher, least_batch)


def tested_separator(
    network: GpuBackend | SiteEngine, model: Model, setup: Setup, anchor: Anchor | None
) -> GpuSeparator:
    """Raises if the model has no separation graph, if there is no engine for it, or if it fails its self-test."""
    device = network.device
    file = graph_name("separation", device.engines.precision)
    if file not in model.files:
        raise model.lacks(file)
    every_output = GraphCheck(device, model, "separation")
    correction = setup.conditioning.correction
    separator = GpuSeparator(network, model.scene, correction, anchor, "points" in every_output.output_names)

    place_on_host = None
    if isinstance(network, SiteEngine):
        network.open_confidence()
        place_on_host = SurveyLocator(model, network.run).place
    trials = trial_frames(model.scene, correction, anchor)
    SeparationCheck(separator, trials, every_output, place_on_host)(device.sizes)
    return separator


class DeviceRoute:
    """A `Route`. A batch in host memory of fewer than `least_batch` frames goes straight to the host's route."""

    def __init__(
        self, separator: GpuSeparator, on_the_host: Route, core: Core, polisher: Polisher, least_batch: int
    ) -> None:
        self._separator = separator
        self._on_the_host = on_the_host
        self._least_batch = least_batch
        self._polishes = on_the_host is polisher
        self._max_batch = core.max_batch
        self._levels = core.levels
        self._waves = polisher.beams.waves
        self._layout = polisher.sites
        self._judge = polisher.judge
        self._report = polisher.report

    def receive(self, batch: Frames) -> Result:
        if len(batch) < self._least_batch and isinstance(batch, np.ndarray):
            return self._on_the_host.receive(batch)
        results = []
        is_plain = []
        for first_pass in self._separator(in_parts(batch, self._max_batch), self._polishes):
            results.append(self._finish(first_pass))
            is_plain.append(first_pass.plain)
        result = joined(results)

        unfinished = np.flatnonzero(~np.concatenate(is_plain)).tolist()
        for first in range(0, len(unfinished), self._max_batch):
            rows = unfinished[first : first + self._max_batch]
            overwrite(result, rows, self._receive_on_host(batch, rows))
        return result

    def fuse(self, group: Frames) -> Result:
        return self._on_the_host.fuse(group)

    def _finish(self, first_pass: FirstPass) -> Result:
        """A row for each frame. Only those of the plain frames mean anything."""
        if first_pass.tags:
            return self._report(self._judge(device_readings(first_pass, self._waves)))
        assert first_pass.outputs
        if first_pass.mismatch is not None:
            self._judge.check_room(float(first_pass.mismatch.max()))
        self._levels.check(first_pass.level[first_pass.plain].tolist())
        return result_of(first_pass.outputs, self._layout)

    def _receive_on_host(self, batch: Frames, rows: list[int]) -> Result:
        frames = np.concatenate([on_host(batch[row : row + 1]) for row in rows])
        try:
            return self._on_the_host.receive(frames)
        except FrameError as error:
            raise FrameError(rows[error.frame], error.cause) from None
