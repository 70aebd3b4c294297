"""geoframe's deployed receiver: a tag's position and bits from one frame of channel responses.

Importing this package loads only the core. The names of the layers above it are imported when they are first used.
"""

import importlib
from typing import TYPE_CHECKING

from runtime.calibration import Calibration
from runtime.common.moved import keep_old_names
from runtime.common.sighting import Sighting
from runtime.errors import BackendError, GeoframeError, GeoframeWarning, InputError, ModelError
from runtime.receiver import Receiver
from runtime.result import Location, Result
from runtime.scene import Scene

if TYPE_CHECKING:
    from runtime.messages.format import TagFormat
    from runtime.messages.message import Message
    from runtime.sightings.position import combine

__all__ = [
    "BackendError",
    "Calibration",
    "GeoframeError",
    "GeoframeWarning",
    "InputError",
    "Location",
    "Message",
    "ModelError",
    "Receiver",
    "Result",
    "Scene",
    "Sighting",
    "TagFormat",
    "combine",
]

#: The module of each name that is imported when it is first used.
_LATER_NAMES = {
    "Message": "runtime.messages.message",
    "TagFormat": "runtime.messages.format",
    "combine": "runtime.sightings.position",
}
#: A program may use these as `runtime.stream`, and so on, with no import of their own.
_LATER_PACKAGES = ("estimators", "messages", "sightings", "stream")

if not TYPE_CHECKING:  # or a type checker would take any misspelt name for one of ours

    def __getattr__(name: str) -> object:
        if name in _LATER_NAMES:
            return getattr(importlib.import_module(_LATER_NAMES[name]), name)
        if name in _LATER_PACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


keep_old_names(
    __name__,
    {
        "architecture": "models.architecture",
        "backends.gpu.check_graphs": "backends.gpu.self_test",
        "backends.gpu.check_separation": "polish.gpu.check_separation",
        "backends.gpu.separation": "polish.gpu.separation",
        "backends.gpu.site_engine": "polish.gpu.site_engine",
        "backends.gpu.trial_frames": "polish.gpu.trial_frames",
        "backends.notices": "common.notices",
        "backends.request": "backends.interface",
        "backends.site": "polish.site_network",
        "backlog": "stream.backlog",
        "batching": "stream.batching",
        "captures.wifi_logs": "captures.logs.reading",
        "command": "cli.command",
        "common.tuning": "estimators.tuning",
        "estimators.crowd": "estimators.separate.ica",
        "estimators.follow": "estimators.separate.follow",
        "estimators.interference": "estimators.separate.whitening",
        "estimators.posterior": "estimators.locate.posterior",
        "estimators.separate.interference": "estimators.separate.whitening",
        "estimators.symbols": "estimators.separate.symbols",
        "estimators.whitening": "estimators.separate.whitening",
        "frontend.cuda_scale": "polish.gpu.cuda_scale",
        "frontend.cuda_suppress": "polish.gpu.cuda_suppress",
        "frontend.lock": "estimators.lock",
        "frontend.steady": "frontend.watch",
        "frontend.suppress": "estimators.suppress",
        "gpu": "backends.gpu",
        "gpu.backend": "backends.gpu.backend",
        "gpu.builder": "backends.gpu.builder",
        "gpu.cache": "backends.gpu.cache",
        "gpu.onnx_runner": "backends.gpu.onnx_runner",
        "gpu.opening": "backends.gpu.opening",
        "gpu.plan": "backends.gpu.plan",
        "gpu.tensorrt_runner": "backends.gpu.tensorrt_runner",
        "installation": "backends.gpu.installation",
        "intake": "frontend.checks",
        "judge": "polish.judge",
        "lattice": "scene.lattice",
        "messages.length": "messages.fields",
        "metrics": "simulate.metrics",
        "model": "models.folder",
        "native.beams": "polish.native.beams",
        "native.follow": "polish.native.follow",
        "native.kernels": "polish.native.kernels",
        "native.locate": "polish.native.locate",
        "native.separate": "polish.native.separate",
        "native.suppress": "polish.native.suppress",
        "report": "polish.report",
        "scene_file": "scene.file",
        "sightings.sighter": "estimators.locate.sighter",
        "sightings.sighting": "common.sighting",
        "weights": "models.weights",
    },
)
