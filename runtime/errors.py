"""The errors and the warning that geoframe raises."""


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
