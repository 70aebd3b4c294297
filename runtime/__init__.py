"""geoframe's deployed receiver: a tag's position and bits from one frame of channel responses."""

from runtime.calibration import Calibration
from runtime.common.moved import keep_old_names
from runtime.errors import BackendError, GeoframeError, GeoframeWarning, InputError, ModelError
from runtime.messages.format import TagFormat
from runtime.messages.listener import Message
from runtime.receiver import Receiver
from runtime.result import Result
from runtime.scene import Scene
from runtime.sightings.position import combine
from runtime.sightings.sighting import Sighting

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
        "estimators.tuning": "common.tuning",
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
