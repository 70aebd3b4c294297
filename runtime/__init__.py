"""geoframe's deployed receiver: a tag's position and bits from one frame of channel responses."""

from runtime.calibration import Calibration
from runtime.common.moved import keep_old_names
from runtime.common.sighting import Sighting
from runtime.errors import BackendError, GeoframeError, GeoframeWarning, InputError, ModelError
from runtime.messages.format import TagFormat
from runtime.messages.listener import Message
from runtime.receiver import Receiver
from runtime.result import Result
from runtime.scene import Scene
from runtime.sightings.position import combine

__all__ = [
    "BackendError",
    "Calibration",
    "GeoframeError",
    "GeoframeWarning",
    "InputError",
    "Message",
    "ModelError",
    "Receiver",
    "Result",
    "Scene",
    "Sighting",
    "TagFormat",
    "combine",
]

keep_old_names(
    __name__,
    {
        "architecture": "models.architecture",
        "backlog": "stream.backlog",
        "batching": "stream.batching",
        "backends.notices": "common.notices",
        "captures.wifi_logs": "captures.logs.reading",
        "command": "cli.command",
        "estimators.crowd": "estimators.separate.ica",
        "estimators.follow": "estimators.separate.follow",
        "estimators.interference": "estimators.separate.whitening",
        "estimators.separate.interference": "estimators.separate.whitening",
        "estimators.posterior": "estimators.locate.posterior",
        "estimators.symbols": "estimators.separate.symbols",
        "common.tuning": "estimators.tuning",
        "frontend.lock": "estimators.lock",
        "frontend.suppress": "estimators.suppress",
        "frontend.cuda_scale": "polish.gpu.cuda_scale",
        "frontend.cuda_suppress": "polish.gpu.cuda_suppress",
        "backends.gpu.separation": "polish.gpu.separation",
        "backends.gpu.check_separation": "polish.gpu.check_separation",
        "backends.gpu.trial_frames": "polish.gpu.trial_frames",
        "backends.gpu.site_engine": "polish.gpu.site_engine",
        "backends.site": "polish.site_network",
        "judge": "polish.judge",
        "report": "polish.report",
        "sightings.sighter": "estimators.locate.sighter",
        "sightings.sighting": "common.sighting",
        "native.beams": "polish.native.beams",
        "native.follow": "polish.native.follow",
        "native.kernels": "polish.native.kernels",
        "native.locate": "polish.native.locate",
        "native.separate": "polish.native.separate",
        "native.suppress": "polish.native.suppress",
        "estimators.whitening": "estimators.separate.whitening",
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
        "lattice": "scene.lattice",
        "metrics": "simulate.metrics",
        "model": "models.folder",
        "scene_file": "scene.file",
        "weights": "models.weights",
    },
)
