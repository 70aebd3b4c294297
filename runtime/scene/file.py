"""Read a `Scene` from a TOML file."""

from dataclasses import fields
from typing import Any

from runtime.common.text import check_keys, read_text, read_toml, whole
from runtime.errors import InputError
from runtime.files import PathLike
from runtime.scene.site import Scene

__all__ = ["as_scene", "differences", "load_scene", "read_text"]

#: The newest version of the scene file that this release reads.
FORMAT_VERSION = 1


def load_scene(path: PathLike, fixed: dict[str, Any] | None = None, defaults: dict[str, Any] | None = None) -> Scene:
    """Read a scene file, whose keys are the fields of `Scene`.

    A field takes its value from the first of these that has it: `fixed`, the file, `defaults`, and the paper's scene.
    `defaults` is not used if the file has `antenna_positions`.
    """
    settings = {key: whole(value) for key, value in read_toml(path, "scene").items()}
    if not settings:
        raise InputError(f"scene {path} is empty: it sets no key")
    check_keys(settings, [field.name for field in fields(Scene)], FORMAT_VERSION, f"scene {path}")
    if defaults and "antenna_positions" not in settings:
        settings = defaults | settings
    if fixed:
        settings |= fixed
    try:
        return Scene(**settings)
    except InputError as error:
        raise InputError(f"scene {path}: {error}") from error


def as_scene(scene: Scene | PathLike | None) -> Scene:
    """The scene that a caller means: a `Scene` as it is, the one in a file, or for None the paper's."""
    if scene is None:
        return Scene()
    if isinstance(scene, Scene):
        return scene
    return load_scene(scene)


def differences(ours: Scene, theirs: Scene, ignored: tuple[str, ...] = ()) -> str:
    """The fields in which two scenes differ, in words, or "" if there are none.

    `tolerance_m` is always ignored: it says how well the site was measured, and not what the site is.
    """
    phrases = []
    for field in fields(Scene):
        if field.name in ignored or field.name == "tolerance_m":
            continue
        our_value = getattr(ours, field.name)
        their_value = getattr(theirs, field.name)
        if our_value != their_value:
            phrases.append(f"{field.name} is {our_value}, not {their_value}")
    return "; ".join(phrases)
