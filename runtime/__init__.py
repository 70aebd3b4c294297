"""geoframe's deployed receiver: a tag's position and bits from one frame of channel responses."""

from runtime.calibration import Calibration
from runtime.errors import BackendError, GeoframeError, GeoframeWarning, InputError, ModelError
from runtime.receiver import Receiver
from runtime.result import Result
from runtime.scene import Scene

__all__ = [
    "BackendError",
    "Calibration",
    "GeoframeError",
    "GeoframeWarning",
    "InputError",
    "ModelError",
    "Receiver",
    "Result",
    "Scene",
]
