"""Read a `Scene` from a TOML file."""

from dataclasses import fields
from typing import Any

from runtime.common.text import check_keys, read_text, read_toml, whole

__all__ = ["as_scene", "differences", "load_scene", "read_text"]
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.scene.site import Scene

FORMAT_VERSION = 1


def load_scene(path: PathLike, fixed: dict[str, Any] | None = None, defaults: dict[str, Any] | None = None) -> Scene:
    """Keys are `Scene`'s fields. Those left out keep `defaults`, or the paper's values. `fixed` ones override them."""
    settings = {key: whole(value) for key, value in read_toml(path, "scene").items()}
    if not settings:
        raise InputError(f"scene {path} is empty: it sets no key")
    check_keys(settings, [field.name for field in fields(Scene)], FORMAT_VERSION, f"scene {path}")
    try:
        return Scene(**({} if "antenna_positions" in settings else defaults or {}) | settings | (fixed or {}))
    except InputError as error:
        raise InputError(f"scene {path}: {error}") from error


def as_scene(scene: Scene | PathLike | None) -> Scene:
    return Scene() if scene is None else scene if isinstance(scene, Scene) else load_scene(scene)


def differences(ours: Scene, theirs: Scene, ignored: tuple[str, ...] = ()) -> str:
    """The fields in which two scenes differ, in words. A tolerance describes the survey, and not the site."""
    ignored += ("tolerance_m",)
    pairs = ((field.name, getattr(ours, field.name), getattr(theirs, field.name)) for field in fields(Scene))
    return "; ".join(f"{name} is {a}, not {b}" for name, a, b in pairs if a != b and name not in ignored)
