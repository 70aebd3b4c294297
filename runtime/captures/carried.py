"""The scene that a capture carries, where geoframe wrote it in a format that has room for one."""

import json
import warnings
from typing import Any

from runtime.captures.blocks import Wanted
from runtime.common.text import whole
from runtime.errors import GeoframeWarning, InputError
from runtime.scene import Scene
from runtime.scene.file import differences

#: The name of the variable or attribute that holds it, as JSON. In SigMF it is the global field geoframe:scene.
SCENE_KEY = "geoframe_scene"


def check_scene(carried: Any, wanted: Wanted) -> None:
    """Where the tag may stand does not change the samples, so the region may differ."""
    if not wanted.scene:
        return
    settings = json.loads(carried) if isinstance(carried, str | bytes) else carried
    made_in, ours = Scene(**{key: whole(value) for key, value in settings.items()}), wanted.scene
    ignored = ("region_x", "region_y", "keep_out_m", "carrier_hz")
    if mismatch := differences(made_in, ours, ignored):
        raise InputError(f"it was made in another scene, in which {mismatch}: pass that one with --scene")
    if made_in.carrier_hz != ours.carrier_hz:
        message = f"the capture was made in a scene whose carrier_hz is {made_in.carrier_hz}, not {ours.carrier_hz}"
        warnings.warn(f"{message}: pass that one with --scene", GeoframeWarning, stacklevel=2)
