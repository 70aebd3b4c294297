"""The errors and the warning that geoframe raises."""

import inspect
import warnings


class GeoframeError(Exception):
    """Base of every geoframe error."""


class InputError(GeoframeError, ValueError):
    """A frame, file, scene or argument cannot be used as given."""


class ModelError(InputError):
    """A model folder is missing, damaged, incomplete or from a newer release."""


class BackendError(GeoframeError, RuntimeError):
    """A backend or an engine cannot run here, or gave wrong results."""


class GeoframeWarning(UserWarning):
    """The receiver goes on, but slower or less accurately than it could."""


def warn(message: str) -> None:
    """Give a `GeoframeWarning` that points at the user's own line: the nearest caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("runtime."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, GeoframeWarning, stacklevel=level)
