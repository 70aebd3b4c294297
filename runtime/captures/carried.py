"""The scene that a capture carries, where geoframe wrote it in a format that has room for one."""

import json
import warnings
from collections.abc import Mapping

from runtime.captures.blocks import Wanted
from runtime.common.text import whole
from runtime.errors import GeoframeWarning, InputError
from runtime.scene import Scene
from runtime.scene.file import differences

#: The name of the variable or attribute that holds it, as JSON. In SigMF it is the global field geoframe:scene.
SCENE_KEY = "geoframe_scene"
#: The scene's fields that say where the tag may stand. They do not change the samples, so they may differ.
_REGION_FIELDS = ("region_x", "region_y", "keep_out_m")


def check_scene(carried: str | bytes | Mapping[str, object], wanted: Wanted) -> None:
    """Refuse a capture that was made in another scene than the wanted one. Another carrier gives only a warning.

    `carried` is the settings of the capture's scene, as JSON or already parsed.
    """
    ours = wanted.scene
    if not ours:
        return
    settings = json.loads(carried) if isinstance(carried, str | bytes) else carried
    made_in = Scene(**{key: whole(value) for key, value in settings.items()})
    mismatch = differences(made_in, ours, ignored=(*_REGION_FIELDS, "carrier_hz"))
    if mismatch:
        raise InputError(f"it was made in another scene, in which {mismatch}: pass that one with --scene")
    if made_in.carrier_hz != ours.carrier_hz:
        message = f"the capture was made in a scene whose carrier_hz is {made_in.carrier_hz}, not {ours.carrier_hz}"
        warnings.warn(f"{message}: pass that one with --scene", GeoframeWarning, stacklevel=2)
