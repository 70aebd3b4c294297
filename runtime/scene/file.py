"""Read a `Scene` from a TOML file."""

import difflib
from dataclasses import fields

from runtime.common.text import read_text, read_toml, whole

__all__ = ["as_scene", "differences", "load_scene", "read_text"]
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.scene.site import Scene

FORMAT_VERSION = 1


def load_scene(path: PathLike) -> Scene:
    """Keys are `Scene`'s fields; those left out keep the paper's values."""
    settings = {key: whole(value) for key, value in read_toml(path, "scene").items()}
    if not settings:
        raise InputError(f"scene {path} is empty: it sets no key")
    version = settings.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"scene {path} has format_version {version!r}, but this release reads {FORMAT_VERSION}: upgrade geoframe"
        )
    known = [field.name for field in fields(Scene)]
    for key in settings:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean '{close[0]}'?" if close else f"the keys, all at the top level, are {', '.join(known)}"
            raise InputError(f"scene {path} has an unknown key {key!r}: {hint}")
    try:
        return Scene(**settings)
    except InputError as error:
        raise InputError(f"scene {path}: {error}") from error


def as_scene(scene: Scene | PathLike | None) -> Scene:
    return Scene() if scene is None else scene if isinstance(scene, Scene) else load_scene(scene)


def differences(ours: Scene, theirs: Scene, ignored: tuple[str, ...] = ()) -> str:
    """The fields in which two scenes differ, in words."""
    pairs = ((field.name, getattr(ours, field.name), getattr(theirs, field.name)) for field in fields(Scene))
    return "; ".join(f"{name} is {a}, not {b}" for name, a, b in pairs if a != b and name not in ignored)
